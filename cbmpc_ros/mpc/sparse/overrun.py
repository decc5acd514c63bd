"""What becomes of a linear program that runs out of time."""

import time
from dataclasses import replace

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import INPUT_TOLERANCE, Plan, Problem

# An LP's solver has little to show before its end, so it may take so many times the time left.
_GRACE = 1.6
# The part of its margins that an unfinished plan may use up at its first step.
_SHORTFALL = 0.25


class OutOfTime(Exception):
    """`solution` is where the solver stood, if anywhere. It need not meet any constraint."""

    def __init__(self, solution: Array | None) -> None:
        self.solution = solution


def seconds_for(problem: Problem) -> float:
    """Return how long a solve that starts now may take."""
    return _GRACE * max(problem.deadline - time.perf_counter(), 0.0)


def stopgap(model: Model, problem: Problem, last: Plan, unfinished: Array | None) -> Plan | None:
    """Return the better of the last plan and the solver's unfinished inputs, if either will do.

    Simulated from the present state, it must keep the limits. Otherwise a late command, for which
    the plant takes its safe input, is the lesser evil.
    """
    plans = [
        Plan(problem.step, problem.rollout(model, inputs), inputs, converged=False, settled=False)
        for inputs in (last.inputs, unfinished)
        if inputs is not None
    ]
    best = max(plans, key=lambda plan: problem.objective(model, plan.states, plan.inputs))
    # Keeping to the last plan twice running would leave the plant without feedback.
    if np.array_equal(best.inputs[0], last.inputs[0]) and not last.settled:
        return None
    slack = problem.slack(model, best.states)
    if (
        (slack <= problem.margins).all()
        and (slack[0] <= _SHORTFALL * problem.margins[0]).all()
        and problem.input_excess(model, best, 1) <= INPUT_TOLERANCE
    ):
        return replace(best, max_slack=float(slack.max(initial=0.0)))
    return None
