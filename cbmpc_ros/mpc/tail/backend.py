"""Lets either back end solve problems that have a tail."""

from collections.abc import Callable

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.records import changed
from cbmpc_ros.mpc.coarse import CoarseModel
from cbmpc_ros.mpc.margins.powers import totals_of
from cbmpc_ros.mpc.problem import Backend, Plan, Problem


class TailBackend:
    """Hands a back end the `CoarseModel`, and each problem in that model's contexts.

    Args:
        model: The task's.
        make: Builds the back end of a model.
    """

    def __init__(self, model: Model, make: Callable[[Model], Backend]) -> None:
        self._coarse = CoarseModel(model)
        self._inner = make(self._coarse)
        self._tangents = model.tangents
        # The last problem that had a guess, that guess, and the problem's wide contexts.
        self._last: tuple[Problem, Plan, Array] | None = None

    def search(self, problem: Problem, hint: Array | None = None) -> Plan | None:
        """A tail is linearised along a plan, so it is added only once the search has found one."""
        assert not problem.tail
        return self._inner.search(self._widened(problem, None), hint)

    def hint(self) -> Array:
        return self._inner.hint()

    def prepare(self, problem: Problem, guess: Plan) -> None:
        self._inner.prepare(self._widened(problem, guess), guess)

    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        plan = self._inner.improve(self._widened(problem, guess), guess, converge)
        return plan and changed(plan, tail=problem.tail)

    def costates(self, plan: Plan) -> Array:
        return self._inner.costates(plan)

    def reset(self) -> None:
        self._inner.reset()

    def _widened(self, problem: Problem, guess: Plan | None) -> Problem:
        if self._last:
            before, earlier_guess, contexts = self._last
            alike = before.contexts is problem.contexts and before.parameters is problem.parameters
            if alike and earlier_guess is guess:
                return changed(problem, contexts=contexts)
        nx = self._coarse.nx
        means = problem.contexts[:0]
        totals = np.empty((0, nx, nx))
        if guess and problem.tail_contexts is not None:
            means = problem.tail_contexts
            totals = self._totals(problem, means, guess)
        contexts = self._coarse.widened(problem.contexts, means, totals)
        self._last = (problem, guess, contexts) if guess else None
        return changed(problem, contexts=contexts)

    @np.errstate(over="ignore", invalid="ignore")
    def _totals(self, problem: Problem, means: Array, guess: Plan) -> Array:
        """Return I + A + … + Aⁿ⁻¹ for each stage of the tail."""
        fine = problem.fine
        # Those of all stages, since the margins and the solver ask for the same.
        contexts = np.concatenate([problem.contexts[:fine], means])
        points = contexts, guess.states[:-1], guess.inputs, problem.parameters
        slopes = self._tangents.along(*points).jacobians[fine:, :, : self._coarse.nx]
        return totals_of(slopes[:1] if self._tangents.constant else slopes, problem.tail)
