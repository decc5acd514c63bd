"""What the supervisor needs of a connection to an autopilot."""

import math

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.vehicle import Handover
from cbmpc_ros.vehicles.autopilots import Autopilot
from cbmpc_ros.vehicles.frames import Odometry


class Link:
    """A subclass translates messages and decides nothing. It has no way to arm a vehicle.

    `engaged` says that the vehicle is armed and in the mode that obeys setpoints, as of the last
    of `reports` reports. `battery` is from 0 to 1, or NaN. `source` says where odometry is
    expected, for messages.
    """

    def __init__(self, autopilot: Autopilot, source: str) -> None:
        self.autopilot, self.source = autopilot, source
        self.engaged, self.reports = False, 0
        self.battery = math.nan
        self.hover_thrust: float | None = None
        self._arrived: list[Odometry] = []

    def poll(self, now: float) -> str:
        """Do the link's chores. Return what it still lacks for flight, or an empty text.

        Raise InputError for a set-up that must not be flown.
        """
        raise NotImplementedError

    def send(self, attitude: Array, thrust: float) -> None:
        raise NotImplementedError

    def request(self, action: Handover) -> None:
        """Ask the autopilot to take the vehicle."""
        raise NotImplementedError

    def close(self) -> None:
        """Free the connection."""

    def take(self) -> list[Odometry]:
        """Return the odometry that has come since the last call."""
        arrived, self._arrived = self._arrived, []
        return arrived

    def measured(self, odometry: Odometry | None) -> None:
        if odometry is not None:
            self._arrived.append(odometry)

    def reported(self, engaged: bool) -> None:
        self.engaged, self.reports = engaged, self.reports + 1

    def charged(self, fraction: float) -> None:
        """Take a battery level. The stacks say "unknown" with a negative number or NaN."""
        if fraction >= 0:
            self.battery = fraction
