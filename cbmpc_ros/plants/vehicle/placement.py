"""Where the task's frame lies in the autopilot's, and whether that still holds."""

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.earth import Geodetic
from cbmpc_ros.plants.vehicle.faults import Fault, Sight
from cbmpc_ros.plants.vehicle.link import Link

CONFIRM_FRAME = "vehicle/confirm_frame"


class Placement:
    """The box is where the user put it for as long as the autopilot's origin stays on the Earth.

    Where that place, the datum, is not told, or no GPS ties the estimate to it, the only evidence
    is that the odometry goes on without a break. Whatever puts the frame in doubt stays so until
    the operator confirms it.

    Attributes:
        origin: the task's origin in the odometry's frame.
        established: whether a flight has been offered in this frame. Until then an estimator that
            is starting up may jump and turn as it likes.
        service: the name under which the operator reaches `confirm`.
    """

    def __init__(self, config: Vehicle, link: Link) -> None:
        self._config = config
        self._link = link
        self.origin = np.array(config.origin)
        self.established = False
        self.service = f"/{CONFIRM_FRAME}"
        self._anchor: Geodetic | None = None
        self._seen: Geodetic | None = None
        self._recalled = False
        self._doubt = ""
        self._shift = np.zeros(3)

    @property
    def anchor(self) -> Geodetic | None:
        """The datum under which `origin` is right."""
        return self._anchor

    def recall(self, stated: Array, anchor: Geodetic) -> None:
        """Take, once, the config's origin and the anchor that the run had before it was resumed.

        An operator who has changed that origin since has looked at the frame anew.
        """
        applies = (stated == self._config.origin).all() and not self._config.earth_origin
        if applies and not self._recalled:
            self._anchor = anchor
        self._recalled = True

    def follow(self) -> Fault | None:
        """Take the link's datum. Return a fault, once, if that has moved."""
        link = self._link
        datum = link.datum
        before = self._seen
        if datum is None or datum == before:
            return None
        self._seen = datum
        self._anchor = self._anchor or datum
        if earth := self._config.earth_origin:
            self._fix_to_earth(earth, datum, self._anchor)
        if before is None or self._distance(before, datum) <= self._config.max_jump:
            return None
        self.established = False
        return Fault(faults.FRAME, "the autopilot's origin has moved", Sight.RECKONED)

    def jumped(self, step: Array) -> None:
        """Note a jump of the position. In a pinned frame it is a correction, and no move."""
        self._link.doubt_datum()
        if self.established and not self._is_pinned:
            self._shift += step

    def broke_off(self, how: str) -> None:
        """Note that the odometry was away for long enough to have begun anew."""
        self._link.doubt_datum()
        if not self._is_pinned:
            self.doubt(how)

    def doubt(self, reason: str) -> None:
        # On the ground, an estimator that is pinned realigns itself as it likes.
        if self.established and (self._link.armed or not self._is_pinned):
            self._doubt = self._doubt or reason

    def confirm(self) -> None:
        """Take the operator's word that `vehicle.origin` is right in the frame as it is now."""
        self._anchor = self._link.datum
        self._recalled = True
        self._doubt = ""
        self._shift = np.zeros(3)
        self.established = False

    def fault(self) -> Fault | None:
        link = self._link
        config = self._config
        if not link.datum_is_current or (self._anchor and not link.datum):
            return self._ask("the autopilot has not said where its origin now is")
        if config.earth_origin and not link.datum:
            return Fault(
                faults.FRAME,
                "`vehicle.earth_origin` needs the place of the autopilot's origin, which it has "
                "not told; wait for its GPS fix, or remove that key",
            )
        anchor = self._anchor
        if (
            anchor
            and link.datum
            and (moved := self._distance(anchor, link.datum)) > config.max_jump
        ):
            return self._ask(
                f"the autopilot's origin has moved by {moved:.1f} m, as after a reboot, and the "
                f"box with it; `vehicle.earth_origin: {anchor}` would keep the box in its place"
            )
        if (shift := np.linalg.norm(self._shift)) > config.max_jump:
            return self._ask(f"the position has jumped by {shift:.1f} m, and the box with it")
        return self._ask(self._doubt) if self._doubt else None

    @property
    def _is_pinned(self) -> bool:
        """On optical flow, a datum that is set by hand is the same wherever the vehicle boots."""
        return bool(self._link.datum and self._config.use_gps and self._link.fix)

    def _fix_to_earth(self, earth: tuple[float, ...], datum: Geodetic, before: Geodetic) -> None:
        """GPS knows heights too poorly to put a floor by, so without one the stack's zero holds."""
        latitude, longitude, altitude = (*earth, datum.altitude)[:3]
        way = datum.to(Geodetic(latitude, longitude, altitude), self._link.autopilot.earth_radius)
        self.origin = way + self._config.origin
        self._anchor = datum
        lifted = abs(datum.altitude - before.altitude)
        if len(earth) < 3 and self._link.airborne.value and lifted > self._config.max_jump:
            self._doubt = f"the origin's height has changed by {lifted:.1f} m in flight"

    def _distance(self, one: Geodetic, other: Geodetic) -> float:
        return float(np.linalg.norm(one.to(other, self._link.autopilot.earth_radius)))

    def _ask(self, reason: str) -> Fault:
        return Fault(
            faults.FRAME,
            f"{reason}. If the position on `vehicle/status` is right, say so: "
            f"ros2 service call {self.service} std_srvs/srv/Trigger",
        )
