"""What a guarded plan does when it cannot keep its margins.

The margins assume a feedback that lets an error take some of each margin, and some of each input's
reserve. A linear penalty does neither. It keeps the next margin whole whatever that costs later,
which an inverse response makes worse at every step, and it never touches the reserves.
"""

from dataclasses import replace

import numpy as np

from cbmpc_ros.config.schema import Caution
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

# A margin is about four standard deviations, so slack of this part of it is an everyday error.
_NOTABLE = 0.25
# The last part of a margin costs 1 + 2 × this times as much as the first.
_STEEPNESS = 10.0


class Shortfall:
    """Plans again, with a penalty on the slack's square and with the reserves at hand.

    Args:
        model: The task's.
        backend: The solver that found the plans.
        caution: The config's.
    """

    def __init__(self, model: Model, backend: Backend, caution: Caution) -> None:
        self._model = model
        self._backend = backend
        self._caution = caution

    def share(self, problem: Problem, plan: Plan, guess: Plan) -> Plan:
        """Return a plan that spreads this one's slack over its margins and the inputs' reserves.

        Args:
            problem: The one that was solved.
            plan: Its solution.
            guess: The plan from which that was found. Unlike the solution, it has not run away.
        """
        if problem.reserves is None or plan.max_slack <= _NOTABLE * self._caution.delta:
            return plan
        taken = self._taken(problem, plan)
        short = taken.max(axis=0) > _NOTABLE
        if not short.any():
            return plan
        if problem.overdue:
            return plan.unfinished()
        squared = self._squared(problem, plan, taken)
        if taken.max() <= 1:
            return self._solved(squared, plan, problem) or plan
        # A limit would break. The reserves must then go into distance from it, and not into
        # reward. If that fails too, the least violation is the least sum of slack: its square would
        # break a second limit for the sake of one that is far gone.
        retreat = self._retreating(squared, short)
        for freer in retreat.holding_back(0.5), retreat.holding_back(0), problem.holding_back(0):
            plan = self._solved(freer, guess, problem) or plan
            if self._taken(problem, plan).max() <= 1 or problem.overdue:
                break
        return plan

    def _squared(self, problem: Problem, plan: Plan, taken: Array) -> Problem:
        """Return the problem with a steep penalty on the slack's square."""
        assert problem.priorities is not None
        c2 = problem.c2 + _STEEPNESS * problem.c1 / problem.margins.flat[taken.argmax()]
        # The way to a terminal set that is still far off keeps the price that it had.
        far_off = problem.slack(self._model, plan.states) * problem.early_ends(self._model)
        priorities = problem.priorities / (1 + 2 * far_off * c2 / problem.c1)
        # A plan aims as far inside its margins as it has come outside them.
        margins = self._widened(problem, problem.margins * (1 + np.minimum(taken, 1.0)))
        return replace(problem, margins=margins, c2=c2, priorities=priorities)

    def _retreating(self, problem: Problem, rows: Mask) -> Problem:
        """Return the problem with the widest margins on some constraints, at a low priority."""
        assert problem.priorities is not None
        margins = self._widened(problem, np.where(rows, np.inf, problem.margins))
        priorities = problem.priorities * (problem.margins / margins) ** 2
        return replace(problem, margins=margins, priorities=priorities)

    def _widened(self, problem: Problem, margins: Array) -> Array:
        """Return margins that are no wider than they may be, and no narrower than the problem's."""
        return np.maximum(problem.margins, np.minimum(margins, self._caution.max_margin))

    def _taken(self, problem: Problem, plan: Plan) -> Array:
        """Return the part of each margin that slack takes.

        A margin at its cap says only that little is known there, so it counts once it is all gone.
        """
        taken = np.nan_to_num(problem.slack(self._model, plan.states) / problem.margins)
        taken[problem.early_ends(self._model)] = 0.0
        return np.where((problem.margins < self._caution.max_margin) | (taken > 1), taken, 0.0)

    def _solved(self, changed: Problem, guess: Plan, posed: Problem) -> Plan | None:
        """Return the solution of a changed problem, with its slack in the problem as posed."""
        plan = self._backend.improve(changed, guess, converge=False)
        if plan is None:
            self._backend.reset()
            return None
        return replace(plan, max_slack=float(posed.slack(self._model, plan.states).max()))
