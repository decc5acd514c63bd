"""The reasons not to fly. A cause is stored as an episode's outcome."""

from enum import IntEnum
from typing import NamedTuple

from cbmpc_ros.model.arrays import Array

LINK = "link lost"
POOR = "poor link"
STALE = "stale odometry"
SLOW = "slow odometry"
JUMP = "position jump"
FRAME = "frame moved"
HEADING = "heading error"
MISMATCH = "velocity mismatch"
ESTIMATE = "bad estimate"
FAILSAFE = "autopilot failsafe"
AUTOPILOT_FENCE = "autopilot geofence"
CONTACT = "ground contact"
GROUNDED = "not airborne"
BATTERY = "low battery"
THRUST = "too little thrust"
WIND = "too much wind"
FENCE = "geofence"
PILOT = "pilot took over"
UNREACHED = "start not reached"
MISSED = "missed deadlines"
STALLED = "vehicle node stalled"
MANAGER = "manager silent"
STOPPED = "stopped"

# Nobody knows since when such an estimate was wrong, so no step of its episode is kept.
UNTRUE = (MISMATCH, ESTIMATE, HEADING)
# After these, holding would only put off a fall.
LANDING = (BATTERY, THRUST, CONTACT)


class Sight(IntEnum):
    """What a stop can be steered by, from the best to the worst."""

    CLEAR = 0  # the odometry, as it comes
    RECKONED = 1  # the last sample before the fault, and the commands since
    BLIND = 2


class Fault(NamedTuple):
    """`detail` is for the operator.

    `turn` is the angle (rad) by which a lean must be turned from now on, to push the intended way.
    """

    cause: str
    detail: str = ""
    sight: Sight = Sight.CLEAR
    turn: float = 0.0

    def __str__(self) -> str:
        return f"{self.cause} ({self.detail})" if self.detail else self.cause


def place(position: Array) -> str:
    return "({:.2f}, {:.2f}, {:.2f})".format(*position)
