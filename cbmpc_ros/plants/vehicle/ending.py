"""Why an episode has ended early. The first sign of that is often not its cause."""

from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.faults import Fault
from cbmpc_ros.plants.vehicle.link import Link

# An autopilot tells why it has changed its mode within this time, before or after.
_TELLING_SECONDS = 0.6
_EARLIER_SECONDS = 3.0
_GOING_ASTRAY = faults.WIND, faults.FENCE, faults.THRUST, faults.UNREACHED, faults.FAILSAFE
# By cause, what it may look like at first.
_SYMPTOMS = {
    **dict.fromkeys(faults.UNTRUE, _GOING_ASTRAY),
    faults.CONTACT: _GOING_ASTRAY,
    faults.FRAME: (faults.JUMP,),
}
_YIELDED = faults.PILOT, faults.FAILSAFE


class Ending:
    """`cause` is the best name so far."""

    def __init__(self, link: Link, cause: str) -> None:
        self._link = link
        self.cause = cause
        self._began = link.now

    def revise(self, fault: Fault | None) -> None:
        """Take what is known by now."""
        later = fault.cause if fault else ""
        has_breached = self._link.breached > self._began - _EARLIER_SECONDS
        if self.cause in _YIELDED and has_breached and self._may_be_automatic:
            self.cause = faults.AUTOPILOT_FENCE
        elif self.cause in _SYMPTOMS.get(later, ()):
            self.cause = later

    @property
    def is_explained(self) -> bool:
        """Whether there is nothing more to be heard of it."""
        link = self._link
        if link.now - self._began > _TELLING_SECONDS + link.gauge.round_trip:
            return True
        if self.cause == faults.JUMP:
            return link.datum_is_current
        if self.cause in _YIELDED:
            return not self._may_be_automatic
        # A blow is taken for a gust until it is over.
        return self.cause != faults.WIND

    @property
    def _may_be_automatic(self) -> bool:
        link = self._link
        return link.failsafe or (bool(link.mode) and not link.selected)
