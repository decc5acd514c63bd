"""Plans for any task, by sequential quadratic programming with acados."""

import numpy as np

from cbmpc_ros.config.schema import AcadosOptions
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.records import changed
from cbmpc_ros.mpc.acados.cache import load_solver
from cbmpc_ros.mpc.acados.descent import LONG_STRIDE, Descent, Paths
from cbmpc_ros.mpc.acados.formulation import Formulation
from cbmpc_ros.mpc.acados.hessian import Hessian
from cbmpc_ros.mpc.acados.singularities import Singularities
from cbmpc_ros.mpc.acados.solver import AcadosSolver
from cbmpc_ros.mpc.acados.starts import Start, starts
from cbmpc_ros.mpc.margins.tightening import NEGLIGIBLE
from cbmpc_ros.mpc.problem import INPUT_TOLERANCE, Plan, Problem

# Bounds the memory of the solvers kept, one for each horizon, to some hundred megabytes.
_MOST_ENTRIES = 3_000_000
# The most stages that a tail has.
_TAIL_STAGES = 40
# A start's estimated value ignores the way there, and may err by this share of the starts' range.
_ESTIMATE_ERROR = 0.1
# A real-time step that is long is followed by so many full ones, and then by so many cut ones.
_EXTRA_STEPS = 4
_CUT_STEPS = 8
_SEARCH_CUT_STEPS = 30
# Where the horizon recedes, this last part of a plan and any tail are shaped by the horizon's end.
# The guess has them a step early, so they always move far, which says nothing of the other inputs.
_END = 1 / 4


class AcadosBackend:
    """A `Backend` that keeps a solver for each horizon, so no work goes past the episode's end."""

    def __init__(self, model: Model, options: AcadosOptions | None = None) -> None:
        options = options or AcadosOptions.model_validate({})
        model.speed_up()
        self.model = model
        self._form = Formulation(model, options.hessian)
        self._library = load_solver(self._form, options.qp_solver)
        self._singularities = Singularities(model)
        self._solvers: dict[int, AcadosSolver] = {}
        self._has_met_a_tail = False
        # The guess about which a real-time step stands linearised.
        self._prepared: Plan | None = None

    def search(self, problem: Problem, hint: Array | None = None) -> Plan | None:
        """Descend from the most promising starts first, and give up on those that cannot win."""
        if self.model.is_convex:
            rest = np.zeros((problem.horizon, self.model.nu))
            guess = Plan(problem.step, np.tile(problem.state, (problem.horizon + 1, 1)), rest)
            return self._descent(problem, guess).finish()
        found = problem.starts or starts(self.model, problem)
        ranked = sorted(found, key=lambda start: -start.estimated_value)
        values = [start.estimated_value for start in ranked if np.isfinite(start.estimated_value)]
        # An estimate is no bound: allow for its error, and for the most that one was exceeded by.
        allowance = _ESTIMATE_ERROR * (max(values, default=0.0) - min(values, default=0.0))
        excess = 0.0
        leader = None
        best = -np.inf
        paths = Paths(self._form.half_range)
        optima = []
        for start in ranked:
            if start.estimated_value + allowance + excess < best:
                break
            if leader and leader.best and problem.overdue:
                return leader.best.unfinished()
            descent = self._descent(problem, start.guess)
            descent.finish(rival=best, paths=paths)
            if descent.has_joined:
                continue
            optima.append(Start(descent.best or descent.iterate, start.estimated_value))
            excess = max(excess, descent.objective - start.estimated_value)
            if leader is None or descent.objective > best:
                leader = descent
                best = descent.objective
        if leader is None:
            return None
        plan = self._settled(leader, leader.finish(), [], _SEARCH_CUT_STEPS)
        return plan and changed(plan, optima=optima)

    def hint(self) -> Array:
        return np.empty(0)

    def prepare(self, problem: Problem, guess: Plan) -> None:
        if not self.model.is_convex:
            ready = self.solver(problem.horizon).prepare(problem, guess, 0.0)
            self._prepared = guess if ready else None

    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        model = self.model
        if problem.tail and not self._has_met_a_tail:
            # The first comes with an episode's first plan, when there is time.
            self._has_met_a_tail = True
            self._make_solvers(problem)
        if converge or model.is_convex:
            descent = self._descent(problem, guess)
            return self._settled(descent, descent.finish(), [guess], _SEARCH_CUT_STEPS)
        if self._prepared is not guess:
            self.prepare(problem, guess)
        ready = self._prepared
        self._prepared = None
        solver = self.solver(problem.horizon)
        near = problem.fine - int(_END * problem.fine)
        plan = solver.feedback(problem, real_time=True, near=near) if ready else None
        if plan is None:
            return self._off_singularities(problem, guess)
        # One step meets nonlinear input constraints to first order only, and they are hard.
        if problem.input_excess(model, plan, 1) > INPUT_TOLERANCE:
            return self._descent(problem, plan).finish()
        if plan.stride > LONG_STRIDE:
            if solver.near_stride <= LONG_STRIDE and self._may_leave_its_end(problem, plan):
                return plan
            if problem.overdue:
                return plan.unfinished()
            descent = self._descent(problem, guess)
            descent.keep(plan)
            # Steps away from a saddle are short too, but a large model has no time to follow them.
            further = descent.go_on(1 + _EXTRA_STEPS, self._form.hessian is not Hessian.EXACT)
            return self._settled(descent, further, [guess], _CUT_STEPS)
        return plan

    def costates(self, plan: Plan) -> Array:
        # A stage's multipliers begin with those of its dynamics.
        return -np.asarray(plan.multipliers)[:, : self.model.nx]

    def reset(self) -> None:
        """A solver keeps nothing from solve to solve, and one that has failed is replaced."""
        self._prepared = None

    def iterate(
        self, problem: Problem, guess: Plan, damping: float, curves: bool = False
    ) -> Plan | None:
        """Take one full SQP step."""
        plan = self._step(problem, guess, damping, curves)
        if plan is None and (moved := self._singularities.avoided(problem, guess)):
            return self._step(problem, moved, damping, curves)
        return plan

    def _may_leave_its_end(self, problem: Problem, plan: Plan) -> bool:
        """Say whether a plan's end can wait for later steps to settle it.

        It can if it is only where a receding horizon stops, and if the plan keeps its margins even
        with what the linearisation has left out of each stage.
        """
        model = self.model
        if problem.step + problem.fine >= model.last_step or problem.proposal is not None:
            return False
        states = plan.states
        theta = problem.parameters
        exact = model.steps_from(problem.contexts[:-1], states[:-1], plan.inputs, theta)
        corrected = states[1:] + (exact - states[1:]).cumsum(axis=0)
        g = model.constraints(corrected, theta, problem.contexts[1:])
        return bool((g + (1 - NEGLIGIBLE) * problem.margins <= 1).all())

    def _off_singularities(self, problem: Problem, guess: Plan) -> Plan | None:
        """Make up for a real-time step that failed for want of a derivative."""
        moved = self._singularities.avoided(problem, guess)
        if moved is None:
            return None
        return self.improve(problem, moved, converge=True)

    def _descent(self, problem: Problem, guess: Plan) -> Descent:
        can_curve = self._form.hessian is Hessian.AS_NEEDED
        return Descent(self.model, self.iterate, problem, guess, can_curve)

    def _settled(
        self, descent: Descent, plan: Plan | None, others: list[Plan], steps: int
    ) -> Plan | None:
        """Return a descent's plan or, if it still oscillates, what so many cut steps make of it."""
        if plan is None or plan.settled or self.model.is_convex:
            return plan
        return descent.backtrack(others, steps) or plan

    def _step(self, problem: Problem, guess: Plan, damping: float, curves: bool) -> Plan | None:
        self._prepared = None
        solver = self.solver(problem.horizon)
        ready = solver.prepare(problem, guess, damping, curves)
        return solver.feedback(problem, real_time=False) if ready else None

    def solver(self, horizon: int) -> AcadosSolver:
        """Return the solver of a horizon. Others are dropped if a new one needs their memory."""
        if horizon not in self._solvers or self._solvers[horizon].has_failed:
            self._solvers.pop(horizon, None)
            while self._solvers and not self._has_room(horizon):
                self._solvers.popitem()
            self._solvers[horizon] = AcadosSolver(self._library, self.model, self._form, horizon)
        return self._solvers[horizon]

    def _has_room(self, horizon: int) -> bool:
        per_stage = (self.model.nx + self.model.nu + 10) ** 2
        return (sum(self._solvers) + horizon) * per_stage <= _MOST_ENTRIES

    def _make_solvers(self, problem: Problem) -> None:
        """Make those of any tail and of the episode's end, since each takes several steps' time."""
        longest = int(min(problem.fine + _TAIL_STAGES, self.model.last_step))
        shortest = problem.fine if self.model.endless else 1
        for horizon in sorted(range(shortest, longest + 1), key=lambda n: abs(n - problem.horizon)):
            if self._has_room(horizon):
                self.solver(horizon)
