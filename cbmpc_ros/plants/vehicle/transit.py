"""The flight to an episode's start."""

import math

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.airspace import Airspace
from cbmpc_ros.plants.vehicle.faults import Fault, place
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.link import Accuracy
from cbmpc_ros.plants.vehicle.route import Router

# How often the way is looked at again, and searched for again if it is blocked or was not found.
_LOOK_SECONDS = 0.1
_SEARCH_SECONDS = 1.0
# An estimate wanders by this many of its standard deviations while the vehicle stands still.
_WANDER = 3.0


class Transit:
    """Follows a route, and finds another when a constraint moves across it.

    `waypoint` is the place to head for. While there is no way, that is where the vehicle is.
    `patience` is the seconds that it may take, beyond twice what its way should.
    """

    def __init__(self, airspace: Airspace, start: Array, now: float, patience: float) -> None:
        self._airspace = airspace
        self._start = start
        self._patience = patience
        self._began = now
        self._goal = self.waypoint = start
        self._way: list[Array] = []
        self._length = 0.0
        self._looked = self._searched = -math.inf

    def follow(self, position: Array, accuracy: Accuracy, now: float) -> None:
        if now - self._looked < _LOOK_SECONDS:
            return
        is_first = math.isinf(self._looked)
        self._looked = now
        router = self._airspace.router(accuracy)
        self._goal = router.nearest_clear(self._airspace.nearest_safe(self._start, accuracy))
        way = self._way
        if way:
            way[-1] = self._goal
        is_blocked = not (way and router.in_sight(position, way[0]))
        if is_blocked and now - self._searched >= _SEARCH_SECONDS:
            self._search(router, position, now)
            self.waypoint = position if way or is_first else self.waypoint
        while len(self._way) > 1 and self._may_skip(router, position):
            del self._way[0]
        self.waypoint = self._way[0] if self._way else self.waypoint

    def has_arrived(self, odometry: Odometry, accuracy: Accuracy) -> bool:
        tolerance = self._airspace.config.start_tolerance
        near = np.linalg.norm(odometry.position - self._goal) <= tolerance + max(accuracy[:2])
        still = np.linalg.norm(odometry.velocity) <= tolerance + _WANDER * accuracy.speed
        return bool(near and still and len(self._way) == 1)

    def renew(self, now: float) -> None:
        """Note that the vehicle is at the start, and so has all its time if it drifts off."""
        self._began = now

    def fault(self, now: float) -> Fault | None:
        allowed = self._patience + 2 * self._length / self._airspace.config.transit_speed
        if now - self._began <= allowed:
            return None
        if self._way:
            return Fault(faults.UNREACHED, "check the wind and `vehicle.start_tolerance`")
        return Fault(
            faults.UNREACHED, f"no way to {place(self._goal)} keeps the task's constraints"
        )

    def _search(self, router: Router, position: Array, now: float) -> None:
        self._searched = now
        self._way = router.search(position, self._goal)
        if self._way:
            legs = np.diff([position, *self._way], axis=0)
            self._length = max(self._length, float(np.linalg.norm(legs, axis=1).sum()))

    def _may_skip(self, router: Router, position: Array) -> bool:
        is_there = (
            np.linalg.norm(self._way[0] - position) < self._airspace.config.start_tolerance / 2
        )
        return bool(is_there) or router.in_sight(position, self._way[1])
