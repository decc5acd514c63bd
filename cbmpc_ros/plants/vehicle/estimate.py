"""Whether the autopilot's own estimate is to be trusted, and how far."""

import math

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.faults import Fault, Sight
from cbmpc_ros.plants.vehicle.link import Accuracy, Flag, Link

# A receiver gives five fixes a second or more, and the other reports come at least once a second.
_FIX_SECONDS = 1.0
_REPORT_SECONDS = 3.0
# PX4 flags each rejected measurement, and one alone is chance.
_GLITCH_SECONDS = 0.7
# So long may it take the autopilot to report that the estimate has gone bad.
_NOTICE_SECONDS = _FIX_SECONDS + 0.1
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

    def vouches_for(self, time: float) -> bool:
        """Say whether a fault at that time would have been heard of by now."""
        link = self._link
        flags = [link.valid, *[link.has_fix] * self._had_fix]
        heard = (flag.heard for flag in flags if flag.value is not None)
        return min(heard, default=link.now) >= time + _NOTICE_SECONDS + link.gauge.round_trip

    def _present_trouble(self, now: float) -> Fault | None:
        link = self._link
        slack = self._config.odometry_timeout
        self._had_fix |= bool(link.has_fix.value) and self._config.use_gps
        if link.valid.value is False:
            detail = f"{link.valid.source} says that the position estimate is not valid"
            return Fault(faults.ESTIMATE, detail, Sight.BLIND)
        for sensor, flag in link.accepts.items():
            # Between reports, not up to now: one that is late prolongs nothing.
            if flag.value is False and flag.heard - flag.changed > _GLITCH_SECONDS:
                detail = f"the estimator is rejecting its {sensor} measurements"
                return Fault(faults.ESTIMATE, detail, Sight.RECKONED)
        # For the seconds of a stop, the estimator's dead reckoning is the best there is.
        repeated = link.has_fix.heard - link.fixed > max(_FIX_SECONDS, slack)
        if self._had_fix and (repeated or not link.has_fix.value):
            return Fault(faults.ESTIMATE, "the GPS fix is lost")
        for flag in (link.valid, *[link.has_fix] * self._had_fix):
            if overdue(flag, link, slack):
                return Fault(faults.ESTIMATE, f"{flag.source} has stopped")
        return None

    def _unproven(self, now: float) -> Fault | None:
        link = self._link
        if link.valid.required and link.valid.value is None:
            return Fault(faults.ESTIMATE, f"nothing has come from {link.valid.source}")
        self._began = now if self._began is None else self._began
        doubtful = link.has_fix.source and self._config.use_gps and not self._had_fix
        if doubtful and now - self._began < _DEAD_RECKONING_SECONDS:
            return Fault(
                faults.ESTIMATE,
                f"there is no GPS fix; the estimate must last {_DEAD_RECKONING_SECONDS:g} s "
                "without one, unless `vehicle.use_gps` is false",
            )
        return None


def overdue(flag: Flag, link: Link, slack: float) -> bool:
    """Say whether a report that used to come has stopped, and is not just lost on the way."""
    patience = max(_REPORT_SECONDS, slack, (link.gauge.tries() + 1) * flag.interval)
    return flag.value is not None and link.now - flag.heard > patience
