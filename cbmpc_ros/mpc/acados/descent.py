"""Sequential quadratic programming from one guess."""

import time
from collections.abc import Callable

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.records import changed
from cbmpc_ros.mpc.problem import INPUT_TOLERANCE, Plan, Problem

# A step that moves an input by over this part of its half range was far from the optimum.
LONG_STRIDE = 0.05
# Bounds the time of a descent that oscillates; one that converges needs far fewer.
_ITERATIONS = 60
# A descent is dropped once this many more steps like its last would not catch the leader.
_PATIENCE = 10
# The parts of a step that are tried where full ones oscillate.
_SHARES = 0.5 ** np.arange(8)
# A step that gains under this part of the objective has settled, however far it moves the inputs.
_SMALL_GAIN = 1e-3
# A slope is worth following if a long stride along it would gain this part of the objective.
_LEFT = 0.02

# One full SQP step, from a problem, a guess, the damping and whether to add the dynamics'
# curvature to Gauss-Newton's Hessian. None is a failure.
SqpStep = Callable[[Problem, Plan, float, bool], Plan | None]


def _held_back(pull: float, objective: float) -> bool:
    """Say whether only the damping kept a step short: its `pull` is the slope that is left."""
    return pull * LONG_STRIDE > _LEFT * abs(objective)


class Paths:
    """The iterates of a search's descents. One that comes to another's would end as that one did.

    Args:
        half_range: That of each input. The states are near 1 in size.
    """

    def __init__(self, half_range: Array) -> None:
        self._half_range = half_range
        self._points: Array | None = None

    def add(self, plans: list[Plan]) -> None:
        """Take the iterates of a descent that has ended."""
        if points := [self._point(plan)[None] for plan in plans]:
            earlier = [] if self._points is None else [self._points]
            self._points = np.concatenate(earlier + points)

    def passes(self, plan: Plan) -> bool:
        """Say whether any of them is within a short stride of a plan."""
        if self._points is None:
            return False
        return bool(np.abs(self._points - self._point(plan)).max(axis=1).min() <= LONG_STRIDE)

    def _point(self, plan: Plan) -> Array:
        return np.concatenate([plan.states, plan.inputs / self._half_range], axis=None)


class Descent:
    """Steps are full, since a line search stalls on the steep slack penalty.

    When the steps stop shrinking, a Gauss-Newton descent starts again with the exact Hessian, if
    there is time. Otherwise the damping rises.

    Args:
        model: The model.
        step: Takes one SQP step.
        problem: What is solved.
        guess: The first iterate.
        can_curve: Whether the steps are Gauss-Newton's, and the curvature is to be had.

    Attributes:
        iterate: The plan from which the next step starts.
        best: The allowed plan whose inputs do best in simulation, if any. That one counts.
        objective: Its simulated objective.
        planned_objective: That of the iterate's own states, which need not obey the dynamics yet.
        done: Whether the steps have converged, or fail in spite of damping.
        has_joined: Whether it has stopped on an earlier descent's path.
        iterations: The number of steps so far.
    """

    def __init__(
        self, model: Model, step: SqpStep, problem: Problem, guess: Plan, can_curve: bool
    ) -> None:
        self._model = model
        self._step = step
        self._problem = problem
        self._guess = guess
        self._can_curve = can_curve
        self._curves = False
        self._start()

    def _start(self) -> None:
        self.iterate = self._guess
        self.best: Plan | None = None
        self.objective = -np.inf
        self.planned_objective = -np.inf
        self.done = False
        self.has_joined = False
        self.iterations = 0
        self._damping = 0.0
        # Of the last step: its stride, the planned objective's change, and the damping's slope.
        self._stride = np.inf
        self._change = np.inf
        self._pull = 0.0

    @property
    def settled(self) -> bool:
        """Whether further steps would change little."""
        gain = _SMALL_GAIN * abs(self.planned_objective)
        # Two ends of an oscillation can be equally bad.
        level = max(self._change, self.objective - self.planned_objective) <= gain
        near = self.done or self._stride <= LONG_STRIDE or level
        return bool(near and not _held_back(self._pull, self.planned_objective))

    def keep(self, plan: Plan) -> None:
        """Count a step that was taken elsewhere, and that this descent goes on from."""
        self.iterations += 1
        self.iterate = plan
        self.planned_objective = self._problem.objective(self._model, plan.states, plan.inputs)

    def advance(self) -> None:
        """Take one step, keep its plan if that is the best, and adjust the damping."""
        model = self._model
        problem = self._problem
        began = time.perf_counter()
        plan = self._step(problem, self.iterate, self._damping, self._curves)
        self.iterations += 1
        if plan is None:
            self.done = self._damping > 0
            self._damping = max(10 * self._damping, 1.0)
            return
        self._pull = self._damping * plan.stride
        objective, _ = self._simulated(plan)
        allowed = self._allowed(plan)
        before = self.planned_objective
        self.planned_objective = problem.objective(model, plan.states, plan.inputs)
        improved = allowed and objective > self.objective
        tolerance = 1e-5 * max(1.0, abs(self.planned_objective))
        self._change = abs(self.planned_objective - before)
        still = self._change < 3 * tolerance and abs(self.planned_objective - objective) < tolerance
        self.done = allowed and (model.is_convex or plan.stride < 1e-5 or still)
        if improved or (self.done and self.best is None):
            self.best = plan
            self.objective = objective
        stalls = plan.stride > 0.7 * self._stride and not improved
        if stalls and plan.stride > LONG_STRIDE and self._may_start_again(began):
            # From the guess, since steps that have diverged lead to another optimum.
            self._curves = True
            self._start()
            return
        if stalls:
            self._damping = max(4 * self._damping, 1e-3 * max(1.0, abs(self.planned_objective)))
        elif improved:
            self._damping /= 2
        self.iterate = plan
        self._stride = plan.stride

    def go_on(self, iterations: int, until_short: bool) -> Plan | None:
        """Iterate so many times, to convergence, or `until_short` steps like a real-time one."""
        while not self.done and self.iterations < iterations:
            is_short = self._stride <= LONG_STRIDE and self.best is self.iterate
            if until_short and is_short and self.settled:
                break
            if self.best and self._problem.overdue:
                return self.best.unfinished()
            self.advance()
        return self._result()

    def finish(self, rival: float = -np.inf, paths: Paths | None = None) -> Plan | None:
        """Iterate to convergence, or until an objective of `rival` is out of reach.

        It also stops on one of the `paths`, unless it is the best so far. Its own is added to them.
        """
        path = []
        while not self.done and self.iterations < _ITERATIONS:
            if self.best and self._problem.overdue:
                return self.best.unfinished()
            before = self.planned_objective
            self.advance()
            if paths and self.objective <= rival > -np.inf and paths.passes(self.iterate):
                self.has_joined = True
                break
            path.append(self.iterate)
            if self.planned_objective + _PATIENCE * abs(self.planned_objective - before) < rival:
                break
        if paths:
            paths.add(path)
        return self._result()

    def _may_start_again(self, began: float) -> bool:
        """Say whether the curvature is to be had in time, given when the last step began."""
        if self._curves or not self._can_curve:
            return False
        # It takes a linearisation for each state and input.
        now = time.perf_counter()
        return now + (self._model.nx + self._model.nu) * (now - began) < self._problem.deadline

    def _result(self) -> Plan | None:
        if self.best is None:
            return None
        settled = self.best.settled and self.settled
        return changed(self.best, converged=self.done and settled, settled=settled)

    def backtrack(self, others: list[Plan], iterations: int) -> Plan | None:
        """Go on from the best of this descent's plan and others, by steps cut until they gain."""
        simulated = [self._simulated(plan) for plan in (self.best, *others) if plan]
        found = [
            (value, plan) for value, plan in simulated if np.isfinite(value) and self._allowed(plan)
        ]
        if not found:
            return None
        value, plan = max(found, key=lambda pair: pair[0])
        settled = False
        damping = 0.0
        for _ in range(iterations):
            if self._problem.overdue:
                break
            aim = self._step(self._problem, plan, damping, self._curves)
            if aim is None:
                break
            for share in _SHARES:
                inputs = plan.inputs + share * (aim.inputs - plan.inputs)
                states = plan.states + share * (aim.states - plan.states)
                tried, trial = self._simulated(changed(aim, inputs=inputs, states=states))
                if tried > value and self._allowed(trial):
                    break
            gain = tried - value
            size = max(abs(value), 1e-9)
            if gain > 0 and self._allowed(trial):
                value = tried
                plan = trial
            near = aim.stride <= LONG_STRIDE or (share == 1 and gain <= _SMALL_GAIN * size)
            settled = near and not _held_back(damping * aim.stride, value)
            if settled:
                break
            damping = damping / 4 if share == 1 else max(damping / share, size / share / 4)
        slack = float(self._problem.slack(self._model, plan.states).max(initial=0.0))
        return changed(plan, max_slack=slack, converged=False, settled=settled)

    def _simulated(self, plan: Plan) -> tuple[float, Plan]:
        """Return the objective of a plan's inputs, and the plan with the states they lead to.

        A tail keeps its planned states. Without feedback, its long steps would blow up any error.
        """
        fine = self._problem.fine
        states = self._problem.rollout(self._model, plan.inputs[:fine])
        if self._problem.tail:
            states = np.vstack([states, plan.states[fine + 1 :]])
        with np.errstate(invalid="ignore", over="ignore"):
            objective = self._problem.objective(self._model, states, plan.inputs)
        return objective, changed(plan, states=states)

    def _allowed(self, plan: Plan) -> bool:
        return self._problem.input_excess(self._model, plan) <= INPUT_TOLERANCE
