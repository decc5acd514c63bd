"""Whether the autopilot's own estimate is to be trusted, and how far."""

import math

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.faults import Fault
from cbmpc_ros.plants.vehicle.link import Accuracy, Flag, Link

# A receiver gives five fixes a second or more, and the other reports come at least once a second.
_FIX_SECONDS = 1.0
_REPORT_SECONDS = 3.0
# PX4 flags each rejected measurement, and one alone is chance.
_GLITCH_SECONDS = 0.7
# So long may it take to hear that the estimate has gone bad.
NOTICE_SECONDS = _FIX_SECONDS + 0.3
# An estimator needs a moment to take up a fix that has come back.
_RECOVERY_SECONDS = 3.0
# ArduCopter calls its estimate valid for up to 10 s without GPS, and PX4 for 5 s. One that stays
# valid for longer rests on something else, such as motion capture.
_DEAD_RECKONING_SECONDS = 12.0
# The reported accuracy is a sawtooth between measurements, so its peaks are held this long.
_FADING_SECONDS = 5.0


class EstimateMonitor:
    """`accuracy` is the recent worst of what the link reports, unless the config states it."""

    def __init__(self, config: Vehicle, link: Link) -> None:
        self._config = config
        self._link = link
        self.accuracy = Accuracy()
        self._began: float | None = None
        self._updated = self._troubled = -math.inf
        self._trouble = Fault(faults.ESTIMATE)
        self._had_fix = False

    def fault(self, now: float) -> Fault | None:
        fading = math.exp((self._updated - now) / _FADING_SECONDS)
        worst = np.maximum(self._link.accuracy, fading * np.array(self.accuracy)).tolist()
        horizontal, vertical = self._config.accuracy or worst[:2]
        self.accuracy = Accuracy(horizontal, vertical, worst[2])
        self._updated = now
        if trouble := self._present_trouble(now):
            self._trouble = trouble
            self._troubled = now
        return self._trouble if now - self._troubled < _RECOVERY_SECONDS else self._unproven(now)

    def _present_trouble(self, now: float) -> Fault | None:
        link = self._link
        slack = self._config.odometry_timeout
        self._had_fix |= bool(link.fix.value) and self._config.use_gps
        if link.valid.value is False:
            detail = f"{link.valid.source} says that the position estimate is not valid"
            return Fault(faults.ESTIMATE, detail, blind=True)
        if link.consistent.value is False and now - link.consistent.changed > _GLITCH_SECONDS:
            detail = "the estimator is rejecting its position measurements"
            return Fault(faults.ESTIMATE, detail, blind=True)
        # Not blind: for the seconds of a stop, dead reckoning is good, and the best there is.
        if self._had_fix and not (
            link.fix.value and now - link.fix.heard < max(_FIX_SECONDS, slack)
        ):
            return Fault(faults.ESTIMATE, "the GPS fix is lost")
        if overdue(link.valid, now, slack):
            return Fault(faults.ESTIMATE, f"{link.valid.source} has stopped")
        return None

    def _unproven(self, now: float) -> Fault | None:
        link = self._link
        if link.valid.required and link.valid.value is None:
            return Fault(faults.ESTIMATE, f"nothing has come from {link.valid.source}")
        self._began = now if self._began is None else self._began
        doubtful = link.fix.source and self._config.use_gps and not self._had_fix
        if doubtful and now - self._began < _DEAD_RECKONING_SECONDS:
            return Fault(
                faults.ESTIMATE,
                f"there is no GPS fix; the estimate must last {_DEAD_RECKONING_SECONDS:g} s "
                "without one, unless `vehicle.use_gps` is false",
            )
        return None


def overdue(flag: Flag, now: float, slack: float) -> bool:
    """Say whether a report that used to come has stopped."""
    return flag.value is not None and now - flag.heard > max(_REPORT_SECONDS, slack)
