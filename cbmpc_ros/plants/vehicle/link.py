"""What the supervisor needs of a connection to an autopilot."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cbmpc_ros.config.vehicle import Handover
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.autopilots import Autopilot
from cbmpc_ros.plants.vehicle.frames import Odometry

# Caps on what is reported, which may be infinite or a placeholder. A greater error of velocity
# would make any speed pass for standing still.
_WORST = 10.0
_WORST_SPEED = 0.15


class Accuracy(NamedTuple):
    """Standard deviations: of x and of y, of the height (m), and of the velocity (m/s)."""

    horizontal: float = 0.0
    vertical: float = 0.0
    speed: float = 0.0


@dataclass
class Flag:
    """A yes or no that the autopilot keeps reporting: None before the first report.

    A `required` one must be heard before a flight. `source` names it, for messages.
    """

    source: str = ""
    required: bool = False
    value: bool | None = None
    heard: float = -math.inf
    changed: float = -math.inf

    def set(self, value: bool, now: float) -> None:
        self.changed = self.changed if bool(value) == self.value else now
        self.value = bool(value)
        self.heard = now


class Link:
    """A subclass translates messages and decides nothing. It has no way to arm a vehicle.

    `engaged` says that the vehicle is armed and in the mode that obeys setpoints, as of the last
    of `reports` reports, and `switches` counts its changes. `deliberate` says that the last change
    came from armed flight in another mode, with no failsafe. `battery` is from 0 to 1, and like
    `voltage` NaN if unknown. `source` says where odometry is expected, for messages.
    """

    # Whether the autopilot itself drops setpoints outside the mode that obeys them.
    gated = True
    # The seconds for which a report of the mode may be acted on, and after which one is overdue.
    report_lifetime = 0.15
    report_timeout = 3.0
    mismatch_advice = "the autopilot's estimator may be failing"

    def __init__(self, autopilot: Autopilot, source: str) -> None:
        self.autopilot = autopilot
        self.source = source
        self.now = 0.0
        self.armed = self.selected = self.failsafe = self.engaged = self.deliberate = False
        self.reports = self.switches = 0
        self.airborne = Flag()
        self.valid = Flag()
        self.consistent = Flag()
        self.fix = Flag()
        self.accuracy = Accuracy()
        self.battery = self.voltage = math.nan
        self.hover_thrust: float | None = None
        self._arrived: list[Odometry] = []

    def poll(self, now: float) -> str:
        """Do the link's chores. Return what it still lacks for flight, or an empty text.

        Raise InputError for a set-up that must not be flown.
        """
        self.now = now
        return self._poll()

    def _poll(self) -> str:
        raise NotImplementedError

    def offer(self, attitude: Array, thrust: float) -> None:
        """Send what the autopilot wants before it allows the switch, and nothing that acts."""
        if self.autopilot.needs_stream:
            self.send(attitude, thrust)

    def send(self, attitude: Array, thrust: float) -> None:
        raise NotImplementedError

    def request(self, action: Handover) -> None:
        """Ask the autopilot to take the vehicle."""
        raise NotImplementedError

    def release(self) -> None:
        """Leave an unconfirmed handover as safe as can be, by nothing that acts in another mode."""

    def close(self) -> None:
        """Free the connection."""

    def inherit(self, autopilot: Autopilot) -> None:
        """Go on where another link, which had the vehicle a moment ago, has fallen silent."""
        self.autopilot = autopilot
        self.armed = self.selected = self.engaged = True

    def take(self) -> list[Odometry]:
        """Return the odometry that has come since the last call."""
        arrived = self._arrived
        self._arrived = []
        return arrived

    def measured(self, odometry: Odometry | None) -> None:
        if odometry is not None:
            self._arrived.append(odometry)

    def reported(self, *, armed: bool, selected: bool, failsafe: bool = False) -> None:
        """Take a report of the mode. `selected` says that it is the one that obeys setpoints."""
        if (armed and selected) != self.engaged:
            self.switches += 1
            self.deliberate = self.armed and not (self.selected or self.failsafe or failsafe)
        self.armed = armed
        self.selected = selected
        self.failsafe = failsafe
        self.engaged = armed and selected
        self.reports = self.reports + 1

    def charged(self, fraction: float, volts: float = math.nan) -> None:
        """Take a battery's state. The stacks say "unknown" with NaN, a negative number or 0 V."""
        if fraction >= 0:
            self.battery = fraction
        if volts > 0:
            self.voltage = volts

    def spread(self, position: list[float], velocity: list[float]) -> None:
        """Take the accuracy from variances along x, y and z. Unknown ones count as none."""
        x, y, z, *speeds = (
            min(math.sqrt(v), _WORST) if v > 0 else 0.0 for v in (*position, *velocity)
        )
        self.accuracy = Accuracy(max(x, y), z, min(max(speeds), _WORST_SPEED))

    def receiver_spread(self, horizontal: float, vertical: float) -> None:
        """Take a GPS receiver's standard deviations, where the estimator does not tell its own."""
        self.accuracy = Accuracy(
            min(horizontal, _WORST), min(vertical, self.autopilot.barometer or _WORST)
        )
