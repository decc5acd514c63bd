"""What becomes of a convex solve that runs out of time."""

import time

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import INPUT_TOLERANCE, Plan, Problem

# A convex solve has little to show before its end, so it may take so many times the time left.
_GRACE = 1.6


class OutOfTime(Exception):
    """`solution` is where the solver stood, if anywhere. It need not meet any constraint."""

    def __init__(self, solution: Array | None) -> None:
        self.solution = solution


def seconds_for(problem: Problem) -> float:
    """Return how long a solve that starts now may take."""
    return _GRACE * max(problem.deadline - time.perf_counter(), 0.0)


def best_of(model: Model, problem: Problem, candidates: list[Array]) -> Plan | None:
    """Return the plan of the inputs that do best when simulated, among those that are allowed."""
    plans = [Plan(problem.step, problem.rollout(model, inputs), inputs) for inputs in candidates]
    allowed = [plan for plan in plans if problem.input_excess(model, plan, 1) <= INPUT_TOLERANCE]
    if not allowed:
        return None
    best = max(allowed, key=lambda plan: problem.objective(model, plan.states, plan.inputs))
    slack = float(problem.slack(model, best.states).max(initial=0.0))
    return Plan(problem.step, best.states, best.inputs, slack, converged=False, settled=False)
