"""Giving the vehicle back to its autopilot: first stop it, then ask."""

import math
from collections.abc import Callable

import numpy as np

from cbmpc_ros.config.vehicle import Handover
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.airspace import Airspace
from cbmpc_ros.plants.vehicle.faults import Fault
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.link import Link
from cbmpc_ros.plants.vehicle.steering import Steering
from cbmpc_ros.plants.vehicle.watchdog import Watchdog

_STOP_SECONDS = 3.0
_PATIENCE_SECONDS = 4.0
LONGEST_SECONDS = _STOP_SECONDS + _PATIENCE_SECONDS
# ArduCopter's BRAKE runs on for 1.6 s at the speed that it is given, and keeps a lean for as long.
_CALM_SPEED = 0.15
_CALM_SECONDS = 0.3
_ANSWER_SECONDS = 0.5
_TRIES_BEFORE_LANDING = 2


class Handback:
    """Brakes for as long as the estimate allows, then asks for hold or land.

    It asks for land if hold is refused, as it is without a position. It asks only on a new report
    that the mode is still ours: a blind request could take the vehicle from a pilot who has
    stepped in.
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
        self.blind = cause.blind
        self.over = False
        self.returns = True
        # Thrust that hovers would lift a vehicle that has landed.
        self._landed = cause.cause == faults.GROUNDED
        self._began = self._moving = link.now
        self._switches = link.switches
        self._stopped: float | None = None
        self._asked = -math.inf
        self._reports = -1
        self._tries = 0

    def steer(self, odometry: Odometry, dt: float) -> None:
        """Come to rest, and come back if it is our own flight that has left the box."""
        self._notice(self._watchdog.fault())
        if self.blind:
            return
        accuracy = self._watchdog.estimate.accuracy
        calm = _CALM_SPEED + 2 * accuracy.speed
        speed = float(np.linalg.norm(odometry.velocity))
        if speed > calm:
            self._moving = self._link.now
        outside = self.returns and not self._airspace.contains(odometry.position)
        goal = self._airspace.nearest_safe(odometry.position, accuracy) if outside else None
        self._steering.guidance.lean_into_gust(odometry, calm)
        # Braking is no wind, so the integral rests until the first second is over.
        self._steering.steer(odometry, goal, dt * (self._link.now - self._began > 1.0), urgent=True)

    def tick(self, fault: Fault | None) -> None:
        link = self._link
        now = self._link.now
        self._notice(fault)
        calm = self._landed or now - self._moving >= _CALM_SECONDS
        if self._stopped is None and (self.blind or calm or now - self._began >= _STOP_SECONDS):
            self._stopped = now
        if not link.engaged or link.switches != self._switches:
            self.over = True
        elif self._stopped is not None and now - self._stopped > _PATIENCE_SECONDS:
            self.over = True
            link.release()
            self._warn(
                "TAKE OVER: the autopilot has not confirmed the handover. Setpoints stop now, "
                "which leaves the vehicle to its failsafe."
            )
        elif self._stopped is not None:
            self._ask(now)

    def send(self) -> None:
        watchdog = self._watchdog
        link = self._link
        if self._landed or not (link.gated or watchdog.hears_mode):
            return
        if self.blind or watchdog.odometry is None:
            self._steering.send_blind(link.send)
        else:
            self._steering.send_steered(watchdog.odometry, link.send)

    def _notice(self, fault: Fault | None) -> None:
        if fault and fault.blind and not self.blind:
            self.blind = True
            self._warn(f"The vehicle cannot be stopped first: {fault}.")

    def _ask(self, now: float) -> None:
        if now - self._asked < _ANSWER_SECONDS:
            self._reports = self._link.reports
        elif self._link.reports > self._reports and self._watchdog.knows_mode:
            self._link.request("land" if self._tries >= _TRIES_BEFORE_LANDING else self.action)
            self._asked = now
            self._tries = self._tries + 1
