"""Plans for any task, by sequential quadratic programming with acados."""

from dataclasses import replace

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.acados_solver import AcadosSolver
from cbmpc_ros.mpc.cache import load_solver
from cbmpc_ros.mpc.formulation import Formulation
from cbmpc_ros.mpc.problem import Plan, Problem
from cbmpc_ros.mpc.starts import starts

# Bounds the memory of the solvers kept, one for each horizon, to some hundred megabytes.
_MOST_ENTRIES = 3_000_000
_INPUT_TOLERANCE = 1e-6
_ITERATIONS = 60


class _Descent:
    """SQP from one guess, an iteration at a time.

    Steps are full, since a line search stalls on the steep slack penalty. Damping rises when the
    steps stop shrinking, and the best plan by its simulated objective is the one that counts.
    """

    def __init__(self, backend: "AcadosBackend", problem: Problem, guess: Plan) -> None:
        self._backend, self._problem, self.iterate = backend, problem, guess
        self.best: Plan | None = None
        self.objective = self.promise = -np.inf
        self.done, self.iterations = False, 0
        self._damping, self._stride = 0.0, np.inf

    def advance(self) -> None:
        model, problem = self._backend.model, self._problem
        plan = self._backend.iterate(problem, self.iterate, self._damping)
        self.iterations += 1
        if plan is None:
            self.done = self._damping > 0
            self._damping = max(10 * self._damping, 1.0)
            return
        stride = self._backend.stride(self.iterate, plan)
        states = model.rollout(problem.state, plan.inputs, problem.parameters)
        with np.errstate(invalid="ignore", over="ignore"):
            objective = problem.objective(model, states, plan.inputs)
        before, self.promise = self.promise, problem.objective(model, plan.states, plan.inputs)
        allowed = model.input_excess(plan.states[:-1], plan.inputs) <= _INPUT_TOLERANCE
        improved = allowed and objective > self.objective
        tolerance = 1e-5 * max(1.0, abs(self.promise))
        settled = max(abs(self.promise - before), abs(self.promise - objective)) < tolerance
        self.done = allowed and (model.is_convex or stride < 1e-5 or settled)
        if improved or (self.done and self.best is None):
            self.best, self.objective = plan, objective
        if stride > 0.7 * self._stride and not improved:
            self._damping = max(4 * self._damping, 1e-3 * max(1.0, abs(self.promise)))
        elif improved:
            self._damping /= 2
        self.iterate, self._stride = plan, stride

    def finish(self, iterations: int = _ITERATIONS) -> Plan | None:
        while not self.done and self.iterations < iterations:
            self.advance()
        return self.best and replace(self.best, converged=self.done)


class AcadosBackend:
    """Keeps a solver for each horizon, so no work goes into stages past the episode's end."""

    name = "acados"

    def __init__(self, model: Model) -> None:
        self.model = model
        self._form = Formulation(model)
        self._library = load_solver(self._form)
        self._solvers: dict[int, AcadosSolver] = {}
        self._prepared: Plan | None = None
        self.count = 0

    def search(self, problem: Problem, hint: Array | None = None) -> Plan | None:
        guesses = starts(self.model, problem)
        if self.model.is_convex:
            return _Descent(self, problem, guesses[0]).finish()
        descents = [_Descent(self, problem, guess) for guess in guesses]
        for descent in descents:
            descent.finish()
        return max(descents, key=lambda descent: descent.objective).finish()

    def hint(self) -> Array:
        return np.empty(0)

    def prepare(self, problem: Problem, guess: Plan) -> None:
        ready = self._solver(problem.horizon).prepare(problem, guess, 0.0)
        self._prepared = guess if ready else None

    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        if converge:
            return _Descent(self, problem, guess).finish()
        if self._prepared is guess:
            self._prepared = None
            plan = self._solver(problem.horizon).feedback(problem)
        else:
            plan = self.iterate(problem, guess, 0.0)
        return plan

    def reset(self) -> None:
        self._solvers.clear()
        self._prepared = None

    def iterate(self, problem: Problem, guess: Plan, damping: float) -> Plan | None:
        """Take one full SQP step."""
        self._prepared = None
        self.count += 1
        solver = self._solver(problem.horizon)
        plan = solver.feedback(problem) if solver.prepare(problem, guess, damping) else None
        if plan is None:
            # A failure can leave NaN in HPIPM's memory.
            del self._solvers[problem.horizon]
        return plan

    def stride(self, before: Plan, after: Plan) -> float:
        """Return the largest change of an input, as a part of half its range."""
        return float((np.abs(after.inputs - before.inputs) / self._form.half_range).max())

    def _solver(self, horizon: int) -> AcadosSolver:
        if horizon not in self._solvers:
            per_stage = (self.model.nx + self.model.nu + 10) ** 2
            while self._solvers and (sum(self._solvers) + horizon) * per_stage > _MOST_ENTRIES:
                self._solvers.popitem()
            self._solvers[horizon] = AcadosSolver(self._library, self.model, self._form, horizon)
        return self._solvers[horizon]
