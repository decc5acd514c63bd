"""Raises the slack's weights until no reward can buy a violation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.tightening import NEGLIGIBLE
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

# Slack that could not be avoided is looked at again once it has grown by this factor.
_GROWTH = 2.0
# A plan may pay this part more than a plan for safety alone does, where both pay.
_TOLERATED = 0.25
# Past this the solvers' tolerances, which grow with the weights, would hide the reward.
_MOST_RAISES = 12


class _Attempt(NamedTuple):
    """A solve with the weights raised some number of times, and the avoidable penalty it paid."""

    problem: Problem
    plan: Plan
    bought: float


class ExactPenalty:
    """Compares a plan that takes slack with one for safety alone, and raises the weights to match.

    Args:
        model: The task's.
        backend: The solver that found the plans.
        delta: δ₀, in parts of a constraint's scale.

    Attributes:
        factor: It multiplies c₁ and c₂ in planning, and only rises within an episode.
    """

    def __init__(self, model: Model, backend: Backend, delta: float) -> None:
        self._model = model
        self._backend = backend
        self._negligible = NEGLIGIBLE * delta
        self._unavoidable = np.zeros(model.ng)
        self.factor = 1.0

    def begin(self) -> None:
        """Start an episode from the config's weights."""
        self.factor = 1.0
        self._unavoidable = np.zeros(self._model.ng)

    def search(self, problem: Problem, plan: Plan) -> tuple[Problem, Plan]:
        """Do as `enforce` for a searched plan, whose local optimum the weights helped to pick."""
        if plan.max_slack <= self._negligible:
            return problem, plan
        problem, plan = self.enforce(problem, plan)
        self._unavoidable[:] = 0.0
        # A convex task's back end gives the costates of its last solve, so that has to be this.
        found = self._backend.search(problem) if self.factor > 1 or self._model.is_convex else None
        if found is None or self._model.is_convex:
            return problem, found or plan
        best = max(plan, found, key=lambda p: problem.objective(self._model, p.states, p.inputs))
        return problem, best

    def enforce(self, problem: Problem, plan: Plan) -> tuple[Problem, Plan]:
        """Return the problem with weights that are large enough, and its plan."""
        if plan.max_slack <= self._negligible:
            self._unavoidable[:] = 0.0
            return problem, plan
        backend = self._backend
        slack = self._slack(problem, plan).max(axis=0)
        if (slack <= np.maximum(self._negligible, _GROWTH * self._unavoidable)).all():
            self._unavoidable = np.minimum(self._unavoidable, slack)
            return problem, plan
        if problem.overdue:
            return problem, plan.unfinished()
        # The solvers are at their best with weights near those that they were tuned for.
        scale = 100 / problem.c1
        alone = replace(problem, reward_weight=0.0, c1=100.0, c2=scale * problem.c2)
        safest = backend.improve(alone, replace(plan, multipliers=None), converge=plan.converged)
        tried = [_Attempt(problem, plan, self._bought(alone, plan, safest) if safest else 0.0)]
        while safest and tried[-1].bought > 0 and len(tried) <= _MOST_RAISES:
            problem, plan, _ = tried[-1]
            if problem.overdue:
                # The raises so far were too small, so the next step goes on from them.
                self.factor *= 10 ** (len(tried) - 1)
                return problem, replace(safest, multipliers=None).unfinished()
            raised = replace(problem, c1=10 * problem.c1, c2=10 * problem.c2)
            if (better := backend.improve(raised, plan, converge=True)) is None:
                break
            tried.append(_Attempt(raised, better, self._bought(alone, better, safest)))
        # A raise that gained nothing would only hide the reward for the rest of the episode.
        enough = (1 + _TOLERATED) * min(attempt.bought for attempt in tried)
        raises = next(count for count, attempt in enumerate(tried) if attempt.bought <= enough)
        problem, plan, _ = tried[raises]
        self.factor *= 10**raises
        self._unavoidable = self._slack(problem, plan).max(axis=0)
        return problem, plan

    def _bought(self, alone: Problem, plan: Plan, safest: Plan) -> float:
        """Return the penalty that was avoidable. Slack at one place excuses none at another."""
        paid = self._slack(alone, plan)
        least = self._slack(alone, safest)
        priorities = 1.0 if alone.priorities is None else alone.priorities
        weights = priorities * (alone.c1 + alone.c2 * (paid + least))
        more = np.maximum(paid - (1 + _TOLERATED) * least - self._negligible, 0.0)
        difference = weights * (more - np.maximum(least - paid, 0.0))
        return max(float(difference.sum()), 0.0)

    def _slack(self, problem: Problem, plan: Plan) -> Array:
        return np.fmin(problem.slack(self._model, plan.states), 1e100)
