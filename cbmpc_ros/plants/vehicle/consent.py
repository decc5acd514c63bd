"""When the operator has given the vehicle to this package."""

import math

from cbmpc_ros.plants.consent import Consent
from cbmpc_ros.plants.vehicle.link import Link

# An autopilot may have obeyed the standby setpoints for this long before it says so.
_REPORT_LAG = 1.5


class ModeConsent:
    """Consent is one change of mode, from another mode, made while the offer stands.

    The mode alone is none: PX4 returns to OFFBOARD by itself when a failsafe clears and when it
    disarms, and a vehicle may be armed in the mode or be found in it after a restart.
    """

    def __init__(self, link: Link) -> None:
        self._link = link
        self._consent = Consent()
        self._offered = self._interrupted = -math.inf

    def offer(self) -> None:
        """Say that the vehicle is fit to be taken just now."""
        self._consent.offer(self._link.switches)
        self._offered = self._link.now

    def withdraw(self) -> None:
        self._consent.withdraw()

    def interrupt(self) -> None:
        """Note that the setpoints stop, which matters if a failsafe has just taken the vehicle."""
        if self._link.failsafe and not self._link.engaged:
            self._interrupted = self._link.now

    def accept(self) -> bool:
        """Take the vehicle if the operator has switched. The offer ends with that."""
        link = self._link
        if not (link.engaged and link.deliberate and self._consent.accept(link.switches)):
            return False
        self._offered = self._interrupted = -math.inf
        return True

    @property
    def holds(self) -> bool:
        """Whether the mode has been ours, without a break, since `accept`."""
        return self._link.engaged and self._consent.holds(self._link.switches)

    def crossed(self) -> bool:
        """Say, once, that our last setpoints have let the mode be entered with nobody flying.

        A switch may cross the offer's withdrawal, and PX4 leaves its failsafe when they arrive.
        """
        link = self._link
        recent = link.now - _REPORT_LAG - link.gauge.round_trip
        invited = self._interrupted > recent or (self._offered > recent and link.deliberate)
        # One that needs no stream before the switch holds its position without one.
        if not (invited and link.engaged and link.autopilot.needs_stream):
            return False
        self._offered = self._interrupted = -math.inf
        return True
