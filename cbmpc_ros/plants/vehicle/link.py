"""What the supervisor needs of a connection to an autopilot."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from cbmpc_ros.config.vehicle import Handover, Vehicle
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.autopilots import Autopilot
from cbmpc_ros.plants.vehicle.earth import Fix, Geodetic
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.gauge import LinkGauge

# Caps on what is reported, which may be infinite or a placeholder. A greater error of velocity
# would make any speed pass for standing still.
_WORST = 10.0
_WORST_SPEED = 0.15
# No report is expected less often than this, in seconds.
_SLOWEST = 1.0
# How often to ask where the autopilot's origin is: as a routine, and while that is in doubt.
_DATUM_SECONDS = 1.0
_URGENT_SECONDS = 0.1
# What PX4 and ArduCopter say when their own geofence acts.
_BREACH = re.compile(r"fence.*(breached|violat|exceed)", re.IGNORECASE)
# MAV_SYS_STATUS_GEOFENCE.
_FENCE_BIT = 1 << 20


class Accuracy(NamedTuple):
    """Standard deviations: of x and of y, of the height (m), and of the velocity (m/s)."""

    horizontal: float = 0.0
    vertical: float = 0.0
    speed: float = 0.0


@dataclass
class Flag:
    """A yes or no that the autopilot keeps reporting: None before the first report.

    A `required` one must be heard before a flight. `source` names it, for messages.
    `interval` is the usual time between reports.
    """

    source: str = ""
    required: bool = False
    value: bool | None = None
    heard: float = -math.inf
    changed: float = -math.inf
    interval: float = _SLOWEST

    def set(self, value: bool, now: float) -> None:
        self.changed = self.changed if bool(value) == self.value else now
        self.value = bool(value)
        self.interval += (min(now - self.heard, _SLOWEST) - self.interval) / 4
        self.heard = now


class Link:
    """A subclass translates messages and decides nothing. It has no way to arm a vehicle.

    `engaged` says that the vehicle is armed and in the mode that obeys setpoints, as of the last
    of `reports` reports, and `switches` counts its changes. `deliberate` says that the last change
    came from armed flight in another mode, with no failsafe. `battery` is from 0 to 1, and like
    `voltage` NaN if unknown. `source` says where odometry is expected, for messages.

    `mode` is the name of the present one, if it is among the autopilot's `modes`. `accepts` says,
    by the sensor's name, whether the estimator takes its measurements. `datum` is the place of the
    odometry's origin, and `fix` the receiver's latest. `breached` is when the autopilot last said
    that it is outside a geofence of its own.
    """

    # Whether the autopilot itself drops setpoints outside the mode that obeys them.
    gated = True
    # The seconds after which a report of the mode is overdue.
    report_timeout = 3.0
    mismatch_advice = "the autopilot's estimator may be failing"

    def __init__(self, config: Vehicle, autopilot: Autopilot, source: str) -> None:
        self.gauge = LinkGauge(config)
        self.autopilot = autopilot
        self.source = source
        self.now = 0.0
        self.armed = self.selected = self.failsafe = self.engaged = self.deliberate = False
        self.reports = self.switches = 0
        self.airborne = Flag()
        self.valid = Flag()
        self.accepts: defaultdict[str, Flag] = defaultdict(Flag)
        self.has_fix = Flag()
        self.fix: Fix | None = None
        # When the receiver last gave a fix that was not a repeat.
        self.fixed = -math.inf
        self.mode = ""
        self.datum: Geodetic | None = None
        self.datum_heard = self.breached = self._datum_asked = -math.inf
        self._doubted = -math.inf
        self.accuracy = Accuracy()
        self.battery = self.voltage = math.nan
        self.hover_thrust: float | None = None
        self._arrived: list[Odometry] = []

    def poll(self, now: float) -> str:
        """Do the link's chores. Return what it still lacks for flight, or an empty text.

        Raise InputError for a set-up that must not be flown.
        """
        self.now = now
        lacking = self._poll()
        if number := self.gauge.ping(now):
            self._ping(number)
        pause = _DATUM_SECONDS if self.datum_is_current else _URGENT_SECONDS
        if now - self._datum_asked >= pause:
            self._datum_asked = now
            self._ask_datum()
        return lacking

    def _poll(self) -> str:
        raise NotImplementedError

    def _ping(self, number: int) -> None:
        """Send what the autopilot echoes, and does not act on."""

    def _ask_datum(self) -> None:
        """Ask for the origin's place, where that is not sent unasked."""

    @property
    def datum_is_current(self) -> bool:
        """Whether any datum that there is has been heard since `doubt_datum`."""
        return self.datum is None or self.datum_heard > self._doubted

    def doubt_datum(self) -> None:
        self._doubted = self.now
        self._datum_asked = -math.inf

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

    def reported(
        self, *, armed: bool, selected: bool, failsafe: bool = False, mode: str = ""
    ) -> None:
        """Take a report of the mode. `selected` says that it is the one that obeys setpoints."""
        if (armed and selected) != self.engaged:
            self.switches += 1
            self.deliberate = self.armed and not (self.selected or self.failsafe or failsafe)
        self.armed = armed
        self.selected = selected
        self.failsafe = failsafe
        self.mode = mode
        self.engaged = armed and selected
        self.reports = self.reports + 1

    def judged(self, **accepted: bool) -> None:
        """Take the estimator's verdict on some of its sensors."""
        for sensor, verdict in accepted.items():
            self.accepts[sensor].set(verdict, self.now)

    def located(self, datum: Geodetic) -> None:
        if datum.is_valid:
            self.datum = datum
            self.datum_heard = self.now

    def received(self, fix: Fix | None, is_new: bool = True) -> None:
        """Take the receiver's report, which is None without a fix."""
        self.has_fix.set(fix is not None, self.now)
        if fix and is_new:
            self.fix = fix
            self.fixed = self.now

    def said(self, text: str) -> None:
        """Take a line of the autopilot's to its operator."""
        if _BREACH.search(text):
            self.breached = self.now

    def sensed(self, enabled: int, healthy: int) -> None:
        """Take the bits of MAVLink's SYS_STATUS."""
        if enabled & ~healthy & _FENCE_BIT:
            self.breached = self.now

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

    def receiver_spread(self, fix: Fix) -> None:
        """Take the accuracy from the receiver, where the estimator does not tell its own.

        A receiver that tells none is taken for the worst, since a margin of zero would be a guess.
        """
        horizontal, vertical = (min(std or _WORST, _WORST) for std in fix[1:])
        self.accuracy = Accuracy(horizontal, min(vertical, self.autopilot.barometer or _WORST))
