"""Odometry on a grid in time."""

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.frames import Odometry

# The share of a step by which the motion may be extrapolated, so as not to wait for a sample.
EARLY = 0.2


class GridSampler:
    """Follows the odometry's stamps, so that jitter on the way is not taken for dynamics.

    The grid begins at the time `first`. `gap` is the time between the last two samples.
    """

    def __init__(self, odometry: Odometry, first: float, dt: float) -> None:
        self.stamp = odometry.stamp
        self._motion = odometry.motion()
        self._first = first
        self._dt = dt
        self._count = 0
        self.gap = 0.0

    def add(self, odometry: Odometry) -> list[Array]:
        """Return the motion at the grid's times that are nearer to this sample than to the next."""
        before = self.stamp
        old = self._motion
        self.stamp = odometry.stamp
        self._motion = odometry.motion()
        self.gap = self.stamp - before
        latest = self.stamp + min(self.gap / 2, EARLY * self._dt)
        motions = []
        while (time := self._first + self._count * self._dt) <= latest:
            share = (time - before) / self.gap if self.gap else 0.0
            motions.append(old + share * (self._motion - old))
            self._count += 1
        return motions
