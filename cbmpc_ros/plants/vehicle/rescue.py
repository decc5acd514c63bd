"""Handing back a vehicle whose supervisor is gone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.airspace import Airspace
from cbmpc_ros.plants.vehicle.autopilots import BY_NAME
from cbmpc_ros.plants.vehicle.constraints import FlightLimits
from cbmpc_ros.plants.vehicle.faults import Fault, Sight
from cbmpc_ros.plants.vehicle.handover import Handback
from cbmpc_ros.plants.vehicle.link import Link
from cbmpc_ros.plants.vehicle.steering import Steering
from cbmpc_ros.plants.vehicle.watchdog import Watchdog

# The link's first odometry and reports are this long in coming, and are not missed until then.
_START_SECONDS = 0.3


def rescue_state(
    link: Link, origin: Array, steering: Steering, airspace: Airspace, handback: Handback | None
) -> dict[str, Any]:
    """Return, as plain data, what a rescue needs to know of the flight."""
    cause = Fault(faults.STALLED)
    if handback:
        # A rescue has no sample from before the fault to reckon from.
        cause = handback.cause._replace(sight=Sight.BLIND if handback.sight else Sight.CLEAR)
    return {
        "autopilot": link.autopilot.name,
        "cause": cause,
        "origin": origin.tolist(),
        "round_trip": link.gauge.round_trip,
        "box": [airspace.lower.tolist(), airspace.upper.tolist()],
        "known": airspace.constraints.known.tolist(),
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
        constraints: FlightLimits,
        flight: dict[str, Any],
        warn: Callable[[str], None],
        now: float,
    ) -> None:
        self._config = config
        self._link = link
        link.inherit(BY_NAME.get(flight["autopilot"], link.autopilot))
        link.gauge.stated = flight["round_trip"]
        constraints.known = np.array(flight["known"])
        lower, upper = np.array(flight["box"])
        self._airspace = Airspace(config, lower, upper, constraints)
        placed = config.model_copy(update={"origin": flight["origin"], "earth_origin": None})
        self._watchdog = Watchdog(placed, link)
        self._steering = Steering(link, self._airspace)
        self._steering.begin(flight["hover"])
        self._steering.yaw = flight["yaw"]
        self._steering.guidance.trim = np.array(flight["trim"])
        link.now = self._began = now
        self._watchdog.doubt_backlog(now)
        parts = link, self._watchdog, self._steering, self._airspace
        cause, detail, sight, turn = flight["cause"]
        self._handback = Handback(*parts, Fault(cause, detail, Sight(sight), turn), warn)
        # The next vehicle node is waiting for this to end.
        self._handback.persists = False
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
            odometry = watchdog.accept(sample)
            self._handback.notice(watchdog.fault())
            if odometry and self._handback.sight is Sight.CLEAR:
                age = samples[-1].stamp - sample.stamp
                self._steering.see(odometry, watchdog.estimate.accuracy, age, learn=False)
        self._handback.tick(watchdog.fault())
        if (
            not self.over
            and watchdog.informed
            and now - self._sent >= 0.9 / self._config.setpoint_rate
        ):
            self._sent = now
            self._handback.send()
