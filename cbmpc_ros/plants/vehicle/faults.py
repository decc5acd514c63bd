"""The reasons not to fly. A cause is stored as an episode's outcome."""

from typing import NamedTuple

from cbmpc_ros.model.arrays import Array

LINK = "link lost"
STALE = "stale odometry"
SLOW = "slow odometry"
JUMP = "position jump"
MISMATCH = "velocity mismatch"
ESTIMATE = "bad estimate"
FAILSAFE = "autopilot failsafe"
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
UNTRUE = (MISMATCH, ESTIMATE)
# After these, holding would only put off a fall.
LANDING = (BATTERY, THRUST)


class Fault(NamedTuple):
    """`detail` is for the operator. `blind` says that the odometry is not to be steered by."""

    cause: str
    detail: str = ""
    blind: bool = False

    def __str__(self) -> str:
        return f"{self.cause} ({self.detail})" if self.detail else self.cause


def place(position: Array) -> str:
    return "({:.2f}, {:.2f}, {:.2f})".format(*position)
