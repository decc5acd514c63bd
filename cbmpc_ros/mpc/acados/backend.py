"""Plans for any task, by sequential quadratic programming with acados."""

from dataclasses import replace

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.acados.cache import load_solver
from cbmpc_ros.mpc.acados.formulation import Formulation
from cbmpc_ros.mpc.acados.solver import AcadosSolver
from cbmpc_ros.mpc.acados.starts import starts
from cbmpc_ros.mpc.problem import Plan, Problem

# Bounds the memory of the solvers kept, one for each horizon, to some hundred megabytes.
_MOST_ENTRIES = 3_000_000
_INPUT_TOLERANCE = 1e-6
# Bounds the time of a descent that oscillates; one that converges needs far fewer.
_ITERATIONS = 60
# A start's estimated value ignores the way there, and may err by this share of the starts' range.
_ESTIMATE_ERROR = 0.1
# A descent is dropped once this many more steps like its last would not catch the leader.
_PATIENCE = 10
# A real-time step is followed by more while it moves an input by over this part of its half range.
_LONG_STRIDE = 0.05
_EXTRA_STEPS = 4


class _Descent:
    """SQP from one guess, an iteration at a time.

    Steps are full, since a line search stalls on the steep slack penalty. Damping rises when the
    steps stop shrinking, and the best plan by its simulated objective is the one that counts.
    `planned_objective` is taken on the iterate's own states, which need not obey the dynamics yet.
    """

    def __init__(self, backend: "AcadosBackend", problem: Problem, guess: Plan) -> None:
        self._backend, self._problem, self.iterate = backend, problem, guess
        self.best: Plan | None = None
        self.objective = self.planned_objective = -np.inf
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
        stride = self._backend.solver(problem.horizon).stride
        states = model.rollout(problem.state, plan.inputs, problem.parameters)
        with np.errstate(invalid="ignore", over="ignore"):
            objective = problem.objective(model, states, plan.inputs)
        before, self.planned_objective = (
            self.planned_objective,
            problem.objective(model, plan.states, plan.inputs),
        )
        allowed = model.input_excess(plan.states[:-1], plan.inputs) <= _INPUT_TOLERANCE
        improved = allowed and objective > self.objective
        tolerance = 1e-5 * max(1.0, abs(self.planned_objective))
        settled = (
            abs(self.planned_objective - before) < 3 * tolerance
            and abs(self.planned_objective - objective) < tolerance
        )
        self.done = allowed and (model.is_convex or stride < 1e-5 or settled)
        if improved or (self.done and self.best is None):
            self.best, self.objective = plan, objective
        if stride > 0.7 * self._stride and not improved:
            self._damping = max(4 * self._damping, 1e-3 * max(1.0, abs(self.planned_objective)))
        elif improved:
            self._damping /= 2
        self.iterate, self._stride = plan, stride

    def finish(self, rival: float = -np.inf, iterations: int = _ITERATIONS) -> Plan | None:
        """Iterate to convergence, or until an objective of `rival` is out of reach."""
        while not self.done and self.iterations < iterations:
            before = self.planned_objective
            self.advance()
            if self.planned_objective + _PATIENCE * abs(self.planned_objective - before) < rival:
                break
        return self.best and replace(self.best, converged=self.done)


class AcadosBackend:
    """Keeps a solver for each horizon, so no work goes into stages past the episode's end."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._form = Formulation(model)
        self._library = load_solver(self._form)
        self._solvers: dict[int, AcadosSolver] = {}
        self._prepared: Plan | None = None

    def search(self, problem: Problem, hint: Array | None = None) -> Plan | None:
        """Descend from the most promising starts first, and give up on those that cannot win."""
        if self.model.is_convex:
            rest = np.zeros((problem.horizon, self.model.nu))
            guess = Plan(problem.step, np.tile(problem.state, (problem.horizon + 1, 1)), rest)
            return _Descent(self, problem, guess).finish()
        ranked = sorted(starts(self.model, problem), key=lambda start: -start.estimated_value)
        values = [start.estimated_value for start in ranked if np.isfinite(start.estimated_value)]
        # An estimate is no bound: allow for its error, and for the most that one was exceeded by.
        allowance = _ESTIMATE_ERROR * (max(values, default=0.0) - min(values, default=0.0))
        excess, leader, best = 0.0, None, -np.inf
        for start in ranked:
            if start.estimated_value + allowance + excess < best:
                break
            descent = _Descent(self, problem, start.guess)
            descent.finish(rival=best)
            excess = max(excess, descent.objective - start.estimated_value)
            if leader is None or descent.objective > best:
                leader, best = descent, descent.objective
        return leader.finish() if leader else None

    def hint(self) -> Array:
        return np.empty(0)

    def prepare(self, problem: Problem, guess: Plan) -> None:
        if not self.model.is_convex:
            ready = self.solver(problem.horizon).prepare(problem, guess, 0.0)
            self._prepared = guess if ready else None

    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        model = self.model
        if converge or model.is_convex:
            return _Descent(self, problem, guess).finish()
        if self._prepared is not guess:
            self.prepare(problem, guess)
        ready, self._prepared = self._prepared, None
        solver = self.solver(problem.horizon)
        plan = solver.feedback(problem, rough=True) if ready else None
        if plan is None:
            return None
        # One step meets nonlinear input constraints to first order only, and they are hard.
        if model.nh and model.input_excess(plan.states[:1], plan.inputs[:1]) > _INPUT_TOLERANCE:
            return _Descent(self, problem, plan).finish()
        if solver.stride > _LONG_STRIDE:
            return _Descent(self, problem, plan).finish(iterations=_EXTRA_STEPS)
        return plan

    def costates(self, plan: Plan) -> Array:
        return -np.asarray(plan.multipliers)[:, : self.model.nx]

    def reset(self) -> None:
        self._solvers.clear()
        self._prepared = None

    def iterate(self, problem: Problem, guess: Plan, damping: float) -> Plan | None:
        """Take one full SQP step."""
        self._prepared = None
        solver = self.solver(problem.horizon)
        plan = (
            solver.feedback(problem, rough=False)
            if solver.prepare(problem, guess, damping)
            else None
        )
        if plan is None:
            # A failure can leave NaN in HPIPM's memory.
            del self._solvers[problem.horizon]
        return plan

    def solver(self, horizon: int) -> AcadosSolver:
        if horizon not in self._solvers:
            per_stage = (self.model.nx + self.model.nu + 10) ** 2
            while self._solvers and (sum(self._solvers) + horizon) * per_stage > _MOST_ENTRIES:
                self._solvers.popitem()
            self._solvers[horizon] = AcadosSolver(self._library, self.model, self._form, horizon)
        return self._solvers[horizon]
