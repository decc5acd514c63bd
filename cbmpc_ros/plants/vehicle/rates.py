"""When to ask a MAVLink autopilot again for its messages' rates."""

import math

from cbmpc_ros.plants.vehicle.link import Link

ODOMETRY_HZ = 50
# Hertz by message, besides the odometry's. PX4 keeps its heartbeat at 1 Hz whatever is asked.
STATUS_RATES = {"SYS_STATUS": 5, "EXTENDED_SYS_STATE": 5, "GPS_RAW_INT": 5}
HEARTBEAT_HZ = 10
ESTIMATOR_HZ = 10

# Under a step of the tasks, and over the jitter of three samples.
_GAP_SECONDS = 0.07
_WINDOW_SECONDS = 0.5
_LEAST_SHARE = 0.6
# Three of the slowest report's periods.
_LATE_SECONDS = 0.6
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 2.0


class RateKeeper:
    """A ground station may lower the rates at any time, as MAVProxy does every 15 s.

    The pause between requests doubles while they do not help, so that a slow link is not choked.
    """

    def __init__(self, link: Link) -> None:
        self._link = link
        self._last = self._asked = self._began = -math.inf
        self._count = 0
        self._slow = False
        self._pause = _FIRST_PAUSE

    def count(self) -> None:
        """Note a sample of odometry."""
        self._last = self._link.now
        self._count = self._count + 1

    def due(self) -> bool:
        link = self._link
        now = self._link.now
        if now - self._began >= _WINDOW_SECONDS:
            self._slow = self._count < _LEAST_SHARE * ODOMETRY_HZ * (now - self._began)
            self._began = now
            self._count = 0
        flags = (f for f in (link.airborne, link.valid, link.has_fix) if f.required or f.value)
        late = any(now - flag.heard > _LATE_SECONDS for flag in flags)
        if not (self._slow or late or now - self._last > _GAP_SECONDS):
            if now - self._asked > _LONGEST_PAUSE:
                self._pause = _FIRST_PAUSE
            return False
        if now - self._asked < self._pause:
            return False
        self._asked = now
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        self._slow = False
        return True
