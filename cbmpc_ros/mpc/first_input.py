"""Chooses a guarded plan's first input by the margins that this very input needs.

The margins were taken along an earlier plan, and a larger input makes for a larger error. So they
may be too narrow for the new plan. They may also be so wide that it strains to meet them, with an
input that does more harm than the strain does good. Each try is judged by what it really lacks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.guard import Guard
from cbmpc_ros.mpc.margins.tightening import CAUSES, NEGLIGIBLE, slack, within
from cbmpc_ros.mpc.problem import Plan, Problem
from cbmpc_ros.native.twins import twin

# A wider margin may take a larger input, which needs a wider margin. So later tries get ahead.
_OVERSHOOTS = 0.0, 0.5, 2.0, 8.0
# The parts that are tried of margins which cannot be met.
_SHARES = 0.5, 0.25, 0.125

Solved = tuple[Problem, Plan]


class _Try(NamedTuple):
    """A plan, judged over the stages in which its first input takes effect.

    Attributes:
        problem: The one that it solves.
        plan: The plan.
        lack: By stage and constraint, the shortage that the problem's margins are to blame for.
        shortage: The sum of squares of what it is short of each margin that it needs, as a part.
    """

    problem: Problem
    plan: Plan
    lack: Array
    shortage: float


@dataclass
class FirstInput:
    """The choice at one step.

    Attributes:
        model: The task's.
        guard: The one that set the margins.
        delta: δₖ by stage and constraint.
        taken: The part of the room that the state's clearance takes, of the same shape, if any.
        widest: The largest margin, in parts of a constraint's scale.
        solve: Solves a problem from a nearby plan, if it can. Unless it is told to do so strictly,
            it may give up reserves for that.
        pose_along: Poses the problem with margins along a plan.
        learn: Learns the latest step, if the method adapts, and says whether the belief has moved.
    """

    model: Model
    guard: Guard
    delta: Array
    taken: Array | None
    widest: float
    solve: Callable[[Problem, Plan, bool], Solved | None]
    pose_along: Callable[[Plan], Problem]
    learn: Callable[[], bool]

    def choose(self, problem: Problem, plan: Plan) -> Solved:
        """Return the plan to use in place of a problem's solution, with the problem of that."""
        posed = self._judged(problem, plan)
        reserves = self._gentle_reserves(problem)
        if reserves is None and not self._lacks(posed) and not self._narrower(posed):
            return problem, plan
        if problem.overdue and reserves is None:
            return problem, plan.unfinished()
        # The belief is in the way, so the latest step is worth the wait.
        if self.learn() and (solved := self.solve(self.pose_along(plan), plan, False)):
            posed = self._judged(*solved)
            reserves = self._gentle_reserves(posed.problem)
        gentle = None if reserves is None else self._try(posed.problem, posed.plan, reserves)
        gentle = gentle and self._settled(gentle, reserves)
        if gentle and gentle.shortage <= NEGLIGIBLE**2:
            return gentle.problem, gentle.plan
        best = self._settled(posed)
        # A gentle move guards against an unlikely plant, which is not worth a likely one's margin.
        if gentle and gentle.shortage <= best.shortage + NEGLIGIBLE**2:
            best = gentle
        return best.problem, best.plan

    def _gentle_reserves(self, problem: Problem) -> Array | None:
        reserves = self.guard.gentle_reserves(problem.contexts[0], problem.state)
        return None if problem.reserves is None else reserves

    def _settled(self, first: _Try, reserves: Array | None = None) -> _Try:
        """Return the best try, with wider margins where they lack, and then with narrower ones."""
        tries = [first]
        for overshoot in _OVERSHOOTS:
            last = tries[-1]
            if not self._lacks(last):
                break
            if first.problem.overdue:
                return _unfinished(tries)
            found = self._try(self._wider(last, overshoot), last.plan, reserves)
            if found is None:
                break
            tries.append(found)
        best = _best(tries)
        for narrower in self._narrower(best):
            if _best(tries).shortage <= NEGLIGIBLE**2:
                break
            if first.problem.overdue:
                return _unfinished(tries)
            if found := self._try(narrower, best.plan, reserves):
                # What is reported is the slack on the margins that were given up.
                missed = float(best.problem.slack(self.model, found.plan.states).max())
                tries.append(found._replace(plan=replace(found.plan, max_slack=missed)))
        return _best(tries)

    def _try(self, problem: Problem, guess: Plan, reserves: Array | None) -> _Try | None:
        """Solve and judge a problem, with these least reserves for its first input."""
        if reserves is not None:
            problem = problem.with_first_reserves(reserves)
        # A move that has given up its reserves is no longer a gentle one.
        solved = self.solve(problem, guess, reserves is not None)
        return solved and self._judged(*solved)

    def _lacks(self, one: _Try) -> bool:
        return one.shortage > 0 and bool(
            (one.lack > NEGLIGIBLE * self.delta[: len(one.lack)]).any()
        )

    def _judged(self, problem: Problem, plan: Plan) -> _Try:
        needed = self.guard.first_margins(problem.contexts, plan.states, plan.inputs, self.delta)
        first = slice(len(needed))
        if self.taken is not None:
            needed = within(self.taken[first], needed)
        reached = plan.states[1:][first]
        g = self.model.constraints(reached, problem.parameters, problem.contexts[1:][first])
        return _Try(problem, plan, *_shortfall(g, needed, problem.margins[first]))

    def _wider(self, last: _Try, overshoot: float) -> Problem:
        posed = self.pose_along(last.plan)
        margins = posed.margins.copy()
        first = slice(len(last.lack))
        aim = np.minimum(margins[first] + overshoot * last.lack, self.widest)
        # None narrows again, or the plan would dodge each by moving a stage later or earlier.
        margins[first] = np.max([margins[first], last.problem.margins[first], aim], axis=0)
        return replace(posed, margins=margins)

    def _narrower(self, best: _Try) -> list[Problem]:
        """Return the problem with less of the parameters' margins, if the plan misses any."""
        problem = best.problem
        if best.shortage <= NEGLIGIBLE**2 or problem.causes is None:
            return []
        # The noise's margins do not depend on the input.
        wide = problem.causes == CAUSES.index("parameters")
        missed = problem.slack(self.model, best.plan.states) > NEGLIGIBLE * self.delta
        if not missed[wide].any():
            return []
        delta = self.delta if self.taken is None else within(self.taken, self.delta)
        least = np.where(wide, delta, problem.margins)
        return [replace(problem, margins=np.maximum(s * problem.margins, least)) for s in _SHARES]


def unguarded_limit(model: Model, guard: Guard, problem: Problem, plan: Plan) -> int | None:
    """Return the limit of whose margin a plan's first input lacks most, if that is much.

    Only the margin for the noise and the parameters counts, since no risk is derived from δₖ.
    """
    if problem.causes is None:
        return None
    no_delta = np.zeros(problem.margins.shape)
    needed = guard.first_margins(problem.contexts, plan.states, plan.inputs, no_delta)
    first = slice(len(needed))
    g = model.constraints(plan.states[1:][first], problem.parameters, problem.contexts[1:][first])
    parts = _parts(slack(g, needed), needed) * ~problem.early_ends(model)[first]
    if problem.step:
        # Earlier plans kept the noise's margins for it to use up, and in a long episode it will.
        parts *= problem.causes[first] == CAUSES.index("parameters")
    return int(parts.max(axis=0).argmax()) if parts.max() > NEGLIGIBLE else None


@twin("shortfall")
def _shortfall(g: Array, needed: Array, margins: Array) -> tuple[Array, float]:
    """Return a try's `lack` and `shortage`."""
    short = slack(g, needed)
    parts = _parts(short, needed)
    return np.clip(needed - margins, 0.0, short), float(np.vdot(parts, parts))


def _parts(short: Array, needed: Array) -> Array:
    return short / np.maximum(needed, 1e-6)


def _best(tries: list[_Try]) -> _Try:
    return min(tries, key=lambda one: one.shortage)


def _unfinished(tries: list[_Try]) -> _Try:
    best = _best(tries)
    return best._replace(plan=best.plan.unfinished())
