"""The task `flight`, with a pillar in the middle of its box."""

from functools import wraps
from typing import Any

import casadi as ca

from cbmpc_ros import Task
from cbmpc_ros.tasks import flight

AXIS = 0.0, 0.05
RADIUS = 0.7


@wraps(flight.build)
def build(**settings: Any) -> Task:
    task = flight.build(**settings)
    distance = ca.sqrt(ca.sumsqr(task.x[:2] - ca.DM(AXIS)) + 1e-6)
    task.constrain(-distance, upper=-RADIUS, scale=1.0, name="pillar")
    return task
