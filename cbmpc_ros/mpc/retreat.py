"""What a guarded plan does when it would break a limit: use the inputs' reserves to get away.

They were held back for just this. But a plan that is merely given them spends them on reward, and
then meets the next error with nothing left.
"""

from dataclasses import replace

import numpy as np

from cbmpc_ros.model.arrays import Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

# The slack's square is weighed so that the last part of a margin costs 1 + 2 × this times as much
# as the first. With the slack alone, the widest margin's low priority would lose to the reward.
_STEEPNESS = 10.0
# The parts of the margins that are tried, where it is they that drive a plan past another limit.
_SHARES = 0.5, 0.125


def retreat(
    model: Model, backend: Backend, problem: Problem, plan: Plan, guess: Plan, widest: float
) -> Plan:
    """Return a plan that breaks no limit, if the reserves allow one, and else the least violation.

    Args:
        model: The task's.
        backend: The solver that found the plan.
        problem: The one that was solved.
        plan: Its solution.
        guess: The plan from which that was found. Unlike the solution, it has not run away.
        widest: The largest margin, in parts of a constraint's scale.
    """
    if problem.reserves is None or not problem.broken(model, plan).any():
        return plan
    away = _away_from_broken_limits(model, problem, plan, widest)
    # The first input's reserves go last, since the margins were judged for an input within them.
    first = problem.reserves[:, 0]
    freer = [away.holding_back(share).with_first_reserves(first) for share in (0.5, 0.0)]
    # The plain sum of slack violates least. A square would break a second limit for a lost one.
    plain = problem.holding_back(0.0)
    for tried in *freer, plain:
        if problem.overdue:
            return plan.unfinished()
        plan = _solved(model, backend, problem, tried, guess) or plan
        if not problem.broken(model, plan).any():
            return plan
    for share in _SHARES:
        broken = problem.broken(model, plan)
        # A tail is too coarse to give up margins on its word.
        if not broken[: problem.fine].any():
            break
        if problem.overdue:
            return plan.unfinished()
        narrower = replace(plain, margins=share * plain.margins)
        found = _solved(model, backend, problem, narrower, guess)
        # They are given up only to save a limit, and at no other's cost.
        if found and _limits(problem.broken(model, found)) < _limits(broken):
            plan = found
    return plan


def _solved(
    model: Model, backend: Backend, problem: Problem, tried: Problem, guess: Plan
) -> Plan | None:
    """Return the solution of `tried`, with the slack that it takes in the `problem`."""
    found = backend.improve(tried, guess)
    if found is None:
        backend.reset()
        return None
    return replace(found, max_slack=float(problem.slack(model, found.states).max()))


def _limits(broken: Mask) -> set[int]:
    return set(np.flatnonzero(broken.any(axis=0)).tolist())


def _away_from_broken_limits(model: Model, problem: Problem, plan: Plan, widest: float) -> Problem:
    """Return the problem with the widest margins on those limits, at a priority to match."""
    assert problem.priorities is not None
    broken = problem.broken(model, plan)
    margins = np.where(broken.any(axis=0), np.maximum(problem.margins, widest), problem.margins)
    c2 = problem.c2 + _STEEPNESS * problem.c1 / problem.margins[broken].min()
    # The way to a terminal set that is still far off keeps the price that it had.
    far_off = problem.slack(model, plan.states) * problem.early_ends(model)
    lowered = (problem.margins / margins) ** 2 / (1 + 2 * far_off * c2 / problem.c1)
    return replace(problem, margins=margins, c2=c2, priorities=problem.priorities * lowered)
