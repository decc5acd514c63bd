"""Handing back a vehicle whose supervisor is gone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.airspace import Airspace
from cbmpc_ros.plants.vehicle.autopilots import BY_NAME
from cbmpc_ros.plants.vehicle.faults import Fault
from cbmpc_ros.plants.vehicle.handover import Handback
from cbmpc_ros.plants.vehicle.link import Link
from cbmpc_ros.plants.vehicle.steering import Steering
from cbmpc_ros.plants.vehicle.thrust import ThrustMap
from cbmpc_ros.plants.vehicle.watchdog import Watchdog

# The link's first odometry and reports are this long in coming, and are not missed until then.
_START_SECONDS = 0.3


def rescue_state(
    link: Link, steering: Steering, airspace: Airspace, handback: Handback | None
) -> dict[str, Any]:
    """Return, as plain data, what a rescue needs to know of the flight."""
    return {
        "autopilot": link.autopilot.name,
        "cause": handback.cause._replace(blind=handback.blind)
        if handback
        else Fault(faults.STALLED),
        "box": [airspace.lower.tolist(), airspace.upper.tolist()],
        "limits": steering.limits.tolist(),
        "hover": steering.thrust.hover,
        "trim": steering.guidance.trim.tolist(),
        "yaw": steering.yaw,
    }


class Rescue:
    """The supervisor's own handback, from its last `rescue_state`. Call `tick` until `over`."""

    def __init__(
        self,
        config: Vehicle,
        link: Link,
        flight: dict[str, Any],
        warn: Callable[[str], None],
        now: float,
    ) -> None:
        self._config = config
        self._link = link
        link.inherit(BY_NAME.get(flight["autopilot"], link.autopilot))
        self._airspace = Airspace(config, *np.array(flight["box"]))
        self._watchdog = Watchdog(config, link)
        self._steering = Steering(config, link, np.array(flight["limits"]))
        self._steering.thrust = ThrustMap(flight["hover"])
        self._steering.yaw = flight["yaw"]
        self._steering.guidance.trim = np.array(flight["trim"])
        link.now = self._began = now
        self._watchdog.doubt_backlog(now)
        parts = link, self._watchdog, self._steering, self._airspace
        self._handback = Handback(*parts, Fault(*flight["cause"]), warn)
        self.action = self._handback.action
        self._sent = -np.inf

    @property
    def over(self) -> bool:
        return self._handback.over

    def tick(self, now: float) -> None:
        watchdog = self._watchdog
        samples = watchdog.listen(now)
        if now - self._began < _START_SECONDS:
            watchdog.forgive()
        # Only the newest of a backlog is worth steering by.
        for sample in samples[-1:] if watchdog.odometry is None else samples:
            dt = sample.stamp - (watchdog.odometry or sample).stamp
            if odometry := watchdog.accept(sample):
                self._steering.guidance.observe(odometry, dt)
                self._steering.thrust.update(odometry, False, watchdog.estimate.accuracy.speed)
                self._handback.steer(odometry, dt)
        self._handback.tick(watchdog.fault())
        if (
            not self.over
            and watchdog.informed
            and now - self._sent >= 0.9 / self._config.setpoint_rate
        ):
            self._sent = now
            self._handback.send()
