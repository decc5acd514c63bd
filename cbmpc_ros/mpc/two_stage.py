"""The solve of the paper's footnote: the least slack first, then the best reward."""

from dataclasses import replace

from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

_TOLERANCE = 1e-6
_RAISES = 10


def least_slack_first(model: Model, backend: Backend, problem: Problem, plan: Plan) -> Plan | None:
    """Return the best plan among those of least slack, given the soft problem's solution.

    A solution without slack is that plan already. Otherwise the least slack ρ* is found with the
    reward switched off, and the reward is then maximised within ρ*. The second stage's hard
    constraints are met by raising the penalty until it is exact, so every solve stays feasible.
    """
    if plan.max_slack <= _TOLERANCE:
        return plan
    if problem.overdue:
        return plan.unfinished()
    # Without c₂ an LP stays an LP.
    slack_only = replace(problem, reward_weight=0.0, c1=1.0, c2=float(problem.c2 > 0))
    safest = backend.improve(slack_only, replace(plan, multipliers=None), converge=True)
    if safest is None:
        return None
    allowed = problem.slack(model, safest.states) + _TOLERANCE
    within = replace(problem, margins=problem.margins - allowed)
    for _ in range(_RAISES):
        if problem.overdue:
            safer = min(plan, safest, key=lambda p: problem.slack(model, p.states).sum())
            return safer.unfinished()
        within = replace(within, c1=10 * within.c1)
        best = backend.improve(within, safest, converge=True)
        if best is not None and within.slack(model, best.states).max() <= _TOLERANCE:
            return replace(best, max_slack=safest.max_slack)
    return safest
