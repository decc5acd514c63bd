"""What a guarded plan does when it cannot keep its margins.

The margins assume a feedback that lets an error take some of each margin, and some of each input's
reserve. A linear penalty does neither. It keeps the next margin whole whatever that costs later,
which an inverse response makes worse at every step, and it never touches the reserves.
"""

from dataclasses import replace

import numpy as np

from cbmpc_ros.config.schema import Caution
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

# Once slack takes this part of a margin, the plan holds back only that part of the reserves. A
# margin is about four standard deviations, so the first is an everyday error, and at the others a
# limit is about to break.
_STAGES = (0.25, 1.0), (1.0, 0.5), (1.0, 0.0)
# The last part of a margin then costs 1 + 2 × this times as much as the first.
_STEEPNESS = 10.0


def share_shortfall(
    model: Model, backend: Backend, problem: Problem, plan: Plan, caution: Caution
) -> Plan:
    """Return a plan that spreads this one's slack over its margins and the inputs' reserves."""
    if problem.reserves is None or plan.max_slack <= _STAGES[0][0] * caution.delta:
        return plan

    def taken(slack: Array) -> Array:
        """A margin at its cap says that nothing is known there, and no reserve would mend that."""
        return np.where(problem.margins < caution.max_margin, slack / problem.margins, 0.0)

    slack = problem.slack(model, plan.states)
    short = taken(slack).max(axis=0) > _STAGES[0][0]
    # A plan aims as far inside its margins as it has come outside them.
    margins = problem.margins * (1 + np.minimum(taken(slack), 1.0))
    c2 = problem.c2 + _STEEPNESS * problem.c1 / problem.margins.flat[taken(slack).argmax()]
    for threshold, kept in _STAGES:
        if not taken(slack).max() > threshold:
            break
        if problem.overdue:
            return plan.unfinished()
        shared = replace(problem.holding_back(kept), margins=margins, c2=c2)
        found = backend.improve(shared, plan, converge=plan.converged)
        if found is None:
            backend.reset()
            break
        # A plan that has more than it needs would spend the rest of the reserves on reward.
        if kept < 1 and shared.slack(model, found.states)[:, short].max() < 1e-6:
            break
        slack = problem.slack(model, found.states)
        plan = replace(found, max_slack=float(slack.max()))
    return plan
