"""Raises the slack's weights until no reward can buy a violation."""

from dataclasses import replace

import numpy as np

from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

# Slack up to this part of δ₀ is not worth another solve.
_NEGLIGIBLE = 0.25
# Slack that could not be avoided is looked at again once it has grown by this factor.
_GROWTH = 2.0
# A plan has bought its slack if a plan for safety alone pays under this part of its penalty.
_AVOIDABLE = 0.8
# Past this the solvers' tolerances, which grow with the weights, would hide the reward.
_MOST_RAISES = 12


class ExactPenalty:
    """`factor` multiplies c₁ and c₂ in planning. It only rises within an episode."""

    def __init__(self, model: Model, backend: Backend, delta: float) -> None:
        self._model, self._backend, self._negligible = model, backend, _NEGLIGIBLE * delta
        self.begin()

    def begin(self) -> None:
        self.factor, self._unavoidable = 1.0, 0.0

    def search(self, problem: Problem, plan: Plan) -> tuple[Problem, Plan]:
        """Do as `enforce` for a searched plan, whose local optimum the weights helped to pick."""
        if plan.max_slack <= self._negligible:
            return problem, plan
        problem, plan = self.enforce(problem, plan)
        self._unavoidable = 0.0
        # A convex task's back end gives the costates of its last solve, so that has to be this.
        found = self._backend.search(problem) if self.factor > 1 or self._model.is_convex else None
        if found is None or self._model.is_convex:
            return problem, found or plan
        plans = plan, found
        return problem, max(plans, key=lambda p: problem.objective(self._model, p.states, p.inputs))

    def enforce(self, problem: Problem, plan: Plan) -> tuple[Problem, Plan]:
        """Return the problem with weights that are large enough, and its plan."""
        if plan.max_slack <= max(self._negligible, _GROWTH * self._unavoidable):
            return problem, plan
        backend, self._unavoidable = self._backend, plan.max_slack
        # The solvers are at their best with weights near those that they were tuned for.
        scale = 100 / problem.c1
        alone = replace(problem, reward_weight=0.0, c1=100.0, c2=scale * problem.c2)
        safest = backend.improve(alone, replace(plan, multipliers=None), converge=plan.converged)
        if safest is None:
            return problem, plan
        least, paid = (self._penalty(alone, found) for found in (safest, plan))
        if least > _AVOIDABLE * paid:
            return problem, plan
        enough = least / _AVOIDABLE + alone.c1 * self._negligible
        for _ in range(_MOST_RAISES):
            if paid <= enough:
                break
            raised = replace(problem, c1=10 * problem.c1, c2=10 * problem.c2)
            if (better := backend.improve(raised, plan, converge=True)) is None:
                break
            problem, plan, paid = raised, better, self._penalty(alone, better)
            self.factor *= 10
        self._unavoidable = plan.max_slack
        return problem, plan

    def _penalty(self, alone: Problem, plan: Plan) -> float:
        with np.errstate(invalid="ignore", over="ignore"):
            return -alone.objective(self._model, plan.states, plan.inputs)
