"""Giving the vehicle back to its autopilot: first stop it, then ask."""

import math
from collections.abc import Callable

import numpy as np

from cbmpc_ros.config.vehicle import Handover
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.airspace import Airspace
from cbmpc_ros.plants.vehicle.faults import Fault, Sight
from cbmpc_ros.plants.vehicle.guidance import Guidance
from cbmpc_ros.plants.vehicle.link import Link
from cbmpc_ros.plants.vehicle.steering import Steering
from cbmpc_ros.plants.vehicle.watchdog import Watchdog

_STOP_SECONDS = 3.0
_PATIENCE_SECONDS = 4.0
LONGEST_SECONDS = _STOP_SECONDS + _PATIENCE_SECONDS
# ArduCopter drifts in GUIDED for as long as a link is dead. After this long, someone has acted.
_DEAD_LINK_SECONDS = 30.0
# ArduCopter's BRAKE runs on for 1.6 s at the speed that it is given, and keeps a lean for as long.
_CALM_SPEED = 0.15
_CALM_SECONDS = 0.3
_ANSWER_SECONDS = 0.5
_TRIES_BEFORE_LANDING = 2


class Handback:
    """Brakes on the best that is known of the vehicle's motion, then asks for hold or land.

    It asks for land if hold is refused, as it is without a position. It asks only on a new report
    that the mode is still ours: a blind request could take the vehicle from a pilot who has
    stepped in.

    Attributes:
        sight: the worst that any fault has left it.
        returns: whether a vehicle outside the box is first brought back.
        persists: whether it waits for a dead link to come back.
        has_slowed: whether the stop is as good as over.
        has_touched: whether the vehicle has met the ground.
    """

    def __init__(
        self,
        link: Link,
        watchdog: Watchdog,
        steering: Steering,
        airspace: Airspace,
        cause: Fault,
        warn: Callable[[str], None],
    ) -> None:
        self._link = link
        self._watchdog = watchdog
        self._steering = steering
        self._airspace = airspace
        self.cause = cause
        self._warn = warn
        self.action: Handover = (
            "land" if cause.cause in faults.LANDING else airspace.config.handover
        )
        self.sight = cause.sight
        self.over = self.has_slowed = False
        self.returns = self.persists = True
        # Thrust that hovers would lift a vehicle that has landed.
        self._landed = cause.cause in (faults.GROUNDED, faults.CONTACT)
        self.has_touched = cause.cause == faults.CONTACT
        self._began = self._moving = self._alive = link.now
        self._switches = link.switches
        self._stopped: float | None = None
        self._asked = self._first_asked = -math.inf
        self._reports = -1
        self._tries = 0
        self._was_dead = False
        self._turn(cause)

    def tick(self, fault: Fault | None) -> None:
        link = self._link
        now = self._link.now
        self.notice(fault)
        self._watch_link(now)
        if self._stopped is None and self._has_stopped(now):
            self._stopped = now
            self.has_slowed = True
        # PX4 goes into its failsafe in a dropout, and out of it when our setpoints arrive again.
        if not link.engaged or (link.switches != self._switches and link.deliberate):
            self.over = True
        elif self._stopped is None:
            return
        elif now - self._stopped > self._patience:
            self.over = True
            link.release()
            self._warn(
                "TAKE OVER: the autopilot has not confirmed the handover. Setpoints stop now, "
                "which leaves the vehicle to its failsafe."
            )
        else:
            self._ask(now)

    def notice(self, fault: Fault | None) -> None:
        """Take a fault that has come since the first."""
        if fault and fault.sight > self.sight:
            self.sight = fault.sight
            self._warn(f"The odometry can no longer be steered by: {fault}.")
        if fault and self._turn(fault) and fault.sight is Sight.CLEAR:
            self._warn(f"The true cause: {fault}.")
        if fault and fault.cause == faults.CONTACT and not self._landed:
            self._landed = self.has_touched = True
            self.action = "land"
            self._warn(f"Asking the autopilot to land: {fault}.")

    def send(self) -> None:
        link = self._link
        steering = self._steering
        if self._landed or not (link.gated or self._watchdog.hears_mode):
            return
        if self._was_dead and self._stopped is not None:
            # If it hears us at all, the autopilot knows better than a reckoning where it is.
            link.release()
        elif self.sight is Sight.BLIND or steering.odometry is None:
            steering.send_blind(link.send)
        else:
            self._brake()

    def _turn(self, fault: Fault) -> bool:
        """Steer by the true heading, if this is the first fault to tell it."""
        steering = self._steering
        odometry = self._watchdog.odometry
        if steering.turn or not (fault.turn and odometry):
            return False
        steering.correct_heading(fault.turn, odometry)
        if fault.sight is Sight.CLEAR:
            # The heading has been wrong for a while, and what it did was taken for wind.
            steering.guidance = Guidance()
        return True

    def _brake(self) -> None:
        """Come to rest, and come back if it is our own flight that has left the box."""
        steering = self._steering
        airspace = self._airspace
        motion = steering.expected()
        sees = self.sight is Sight.CLEAR and self._watchdog.hears_odometry
        outside = sees and self.returns and not airspace.contains(motion.position)
        accuracy = self._watchdog.estimate.accuracy
        goal = airspace.nearest_safe(motion.position, accuracy) if outside else None
        if sees:
            steering.guidance.lean_into_gust(motion, self._calm_speed)
        # Braking is no wind, so the integral rests until the first second is over.
        trims = sees and self._link.now - self._began > 1.0
        steering.send_steered(goal, self._link.send, trims, self.cause.cause == faults.WIND)

    @property
    def _calm_speed(self) -> float:
        return _CALM_SPEED + 2 * self._watchdog.estimate.accuracy.speed

    @property
    def _patience(self) -> float:
        return _DEAD_LINK_SECONDS if self._was_dead and self.persists else _PATIENCE_SECONDS

    def _watch_link(self, now: float) -> None:
        """Begin the stop again when data return, since the braking may never have arrived."""
        is_dead = not (self._watchdog.hears_odometry or now - self._alive < _ANSWER_SECONDS)
        if self._watchdog.knows_mode:
            self._alive = now
        if self._was_dead and not is_dead:
            self._began = self._moving = now
            self._stopped = None
        elif is_dead and not self._was_dead:
            self._warn("TAKE OVER: nothing is heard of the vehicle. It is braked on a reckoning.")
        self._was_dead = is_dead

    def _has_stopped(self, now: float) -> bool:
        steering = self._steering
        if self._landed or self.sight is Sight.BLIND:
            return True
        if steering.odometry is None:
            return not self._watchdog.hears_odometry
        is_slow = np.linalg.norm(steering.expected().velocity) <= self._calm_speed
        self.has_slowed |= bool(is_slow) and self._watchdog.hears_odometry
        self._moving = self._moving if is_slow else now
        # A reckoning has no noise to wait out.
        dwell = _CALM_SECONDS * (self.sight is Sight.CLEAR)
        return (is_slow and now - self._moving >= dwell) or now - self._began >= _STOP_SECONDS

    def _ask(self, now: float) -> None:
        """On a lossy link, ask so often that a request without an answer has been refused."""
        link = self._link
        repeats = link.gauge.tries()
        if now - self._asked < _ANSWER_SECONDS / repeats:
            self._reports = link.reports
        elif link.reports > self._reports and self._watchdog.knows_mode:
            self._first_asked = self._first_asked if self._tries else now
            waited = now - self._first_asked - link.gauge.round_trip
            refused = self._tries > repeats and waited > _TRIES_BEFORE_LANDING * _ANSWER_SECONDS
            link.request("land" if refused else self.action)
            self._asked = now
            self._tries = self._tries + 1
