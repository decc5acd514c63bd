"""Whether the estimate moves as the GPS receiver says that the vehicle does."""

from collections import deque

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.plants.vehicle.earth import Fix, Geodetic
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.link import Accuracy, Link

# A fix is of some moment in the last so many seconds: receivers take up to 0.25 s, and the
# autopilot reports five times a second.
_LATENCY_SECONDS = 0.5
# The two may drift apart more slowly than this, as a barometer does with the weather.
_DRIFT_SECONDS = 20.0
# Of the receiver's stated accuracy, which is mostly a slow error and so not seen here.
_DEVIATIONS = 2.0
# So many fixes are averaged to find how the two lie to each other.
_FIRST = 5
# One wild fix is chance.
_IN_A_ROW = 2


class ReceiverCheck:
    """An estimator follows a glitch of the fix, or of the barometer, smoothly and within seconds.

    Until it has, the fix and the estimate are apart, and that is all that can be seen of it.
    """

    def __init__(self, config: Vehicle, link: Link) -> None:
        self._config = config
        self._link = link
        self._path: deque[Odometry] = deque()
        self._compared = link.fixed
        self.reset()

    def reset(self) -> None:
        """Take the next fix as agreeing with the estimate."""
        self._path.clear()
        self._reference: Geodetic | None = None
        self._offset = np.zeros(3)
        self._count = 0
        self._apart = 0

    def dispute(self, odometry: Odometry, accuracy: Accuracy) -> str:
        """Take a sample, and say how a new fix disagrees with the recent ones, if it does."""
        link = self._link
        if not (self._config.use_gps and link.has_fix.value and link.airborne.value and link.fix):
            self.reset()
            return ""
        path = self._path
        path.append(odometry)
        while path[0].stamp < odometry.stamp - _LATENCY_SECONDS:
            path.popleft()
        elapsed = link.fixed - self._compared
        self._compared = link.fixed
        # After a gap in the odometry, the fix may be of a moment that is not in the path.
        whole = odometry.stamp - path[0].stamp > _LATENCY_SECONDS / 2
        if not (elapsed and whole and link.fix.place.is_valid):
            return ""
        return self._compare(link.fix, min(elapsed, 1.0), accuracy)

    def _compare(self, fix: Fix, elapsed: float, accuracy: Accuracy) -> str:
        config = self._config
        self._reference = self._reference or fix.place
        where = self._reference.to(fix.place, self._link.autopilot.earth_radius)
        gaps = where - self._offset - [odometry.position for odometry in self._path]
        gap = gaps[np.linalg.norm(gaps, axis=1).argmin()] if self._count else gaps[-1]
        apart = np.array([np.hypot(gap[0], gap[1]), abs(gap[2])])
        # Within the margin that is kept anyway, it does not matter which of the two is right.
        margin = config.accuracy_margin * np.array(accuracy[:2])
        allowed = config.max_jump + np.maximum(_DEVIATIONS * np.array(fix[1:]), margin)
        if not self._count or (apart <= allowed).all():
            self._count += 1
            self._offset += gap * (
                1 / self._count if self._count <= _FIRST else elapsed / _DRIFT_SECONDS
            )
            self._apart = 0
            return ""
        self._apart += 1
        if self._apart < _IN_A_ROW:
            return ""
        self.reset()
        way = int(np.argmax(apart / allowed))
        how = ("across", "in height")[way]
        return f"the GPS fix and the estimate have parted by {apart[way]:.1f} m {how}"
