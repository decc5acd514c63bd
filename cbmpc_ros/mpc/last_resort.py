"""A plan for a problem that the solvers fail on, since it runs away from its limits.

Soft limits make every problem feasible. But once an unstable plant cannot be held, its planned
states grow until they drown the solver's tolerances. Fewer stages grow less.
"""

import numpy as np

from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Backend, Plan, Problem, stage_ends
from cbmpc_ros.mpc.two_stage import least_slack_first


def shorter_plan(
    model: Model, backend: Backend, problem: Problem, last: Plan | None
) -> tuple[Problem, Plan] | None:
    """Return the longest first part of a problem that can be solved, halving it, and its plan.

    That plan takes the least slack, whatever the reward.

    Args:
        model: The task's.
        backend: The solver.
        problem: The one that failed.
        last: An earlier plan, if there is any, to start from.
    """
    ends = stage_ends(problem.fine, problem.tail)
    count = problem.horizon
    while count > 1:
        count = int(np.clip(np.searchsorted(ends, ends[count] / 2), 1, count - 1))
        part = problem.first(count)
        backend.reset()
        plan = last
        if plan is None or plan.step > part.step:
            plan = backend.search(part.first(min(count, part.fine)))
        if plan is not None:
            plan = backend.improve(part, plan.shifted(part.step, part.fine, part.tail), True)
        if plan is not None and np.isfinite(plan.inputs).all():
            return part, least_slack_first(model, backend, part, plan) or plan
        if problem.overdue and last is not None:
            break
    return None
