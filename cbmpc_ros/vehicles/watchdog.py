"""The checks that a vehicle is fit to be flown."""

import math
from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.vehicle import Vehicle
from cbmpc_ros.vehicles.frames import Odometry
from cbmpc_ros.vehicles.link import Link

# The causes of an abort, as they are stored.
LINK = "link lost"
STALE = "stale odometry"
JUMP = "position jump"
MISMATCH = "velocity mismatch"
BATTERY = "low battery"
FENCE = "geofence"
PILOT = "pilot took over"
UNREACHED = "start not reached"
MANAGER = "manager silent"
STOPPED = "stopped"
# After these, the odometry is not to be steered by.
BLIND = (STALE, JUMP, MISMATCH)

# Autopilots report their mode at least once a second.
_REPORT_SECONDS = 3.0
# How long an event keeps the vehicle from being taken again.
_QUARANTINE_SECONDS = 1.0
# Position less integrated velocity is summed, and fades with this time constant.
_MISMATCH_SECONDS = 1.0


class Fault(NamedTuple):
    cause: str
    detail: str


class Watchdog:
    """`odometry` is the latest sample, in the task's frame."""

    def __init__(self, config: Vehicle, link: Link, lower: Array, upper: Array) -> None:
        self._config, self._link = config, link
        self._fence = lower - config.fence_margin, upper + config.fence_margin
        self.odometry: Odometry | None = None
        self._measured = self._reported = self._event_time = -math.inf
        self._reports = 0
        self._event = Fault("", "")
        self._mismatch = np.zeros(3)

    def accept(self, odometry: Odometry, now: float) -> bool:
        """Take a sample, unless it is a repeat or was overtaken."""
        last = self.odometry
        if last and -self._config.odometry_timeout <= odometry.stamp - last.stamp <= 0:
            return False
        self.odometry, self._measured = odometry, now
        if last and (event := self._compare(last, odometry)):
            self._event, self._event_time, self._mismatch = event, now, np.zeros(3)
        return True

    def fault(self, now: float, lacking: str) -> Fault | None:
        """Return the first reason not to fly. `lacking` is what the link said of itself."""
        config, link = self._config, self._link
        if link.reports != self._reports:
            self._reports, self._reported = link.reports, now
        if lacking:
            return Fault(LINK, lacking)
        if self.odometry is None or now - self._measured > config.odometry_timeout:
            return Fault(STALE, f"no valid odometry is coming from {link.source}")
        if now - self._event_time < _QUARANTINE_SECONDS:
            return self._event
        if now - self._reported > _REPORT_SECONDS:
            return Fault(LINK, "the autopilot is not reporting its mode")
        if link.battery < config.min_battery:
            return Fault(BATTERY, f"the battery is at {link.battery:.0%}")
        position = self.odometry.position
        if (position < self._fence[0]).any() or (position > self._fence[1]).any():
            return Fault(FENCE, f"the vehicle is at {place(position)}, outside the geofence")
        return None

    def _compare(self, last: Odometry, new: Odometry) -> Fault | None:
        config, dt = self._config, new.stamp - last.stamp
        if not 0 < dt <= config.odometry_timeout:
            return Fault(STALE, f"the odometry's time stamps stepped by {dt:.2f} s")
        if new.resets != last.resets:
            return Fault(JUMP, "the autopilot's estimator was reset")
        unexplained = new.position - last.position - dt * (new.velocity + last.velocity) / 2
        if (size := np.linalg.norm(unexplained)) > config.max_jump:
            return Fault(JUMP, f"the position jumped by {size:.2f} m")
        self._mismatch = self._mismatch * math.exp(-dt / _MISMATCH_SECONDS) + unexplained
        if np.linalg.norm(self._mismatch) > 2 * config.max_jump:
            return Fault(
                MISMATCH,
                "the velocity does not match the change of position; with `stack: ros`, check "
                "`vehicle.linear_twist`",
            )
        return None


def place(position: Array) -> str:
    return "({:.2f}, {:.2f}, {:.2f})".format(*position)
