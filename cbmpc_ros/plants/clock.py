"""The time by which a plant counts its steps."""

import math
from typing import Protocol

# Gazebo Classic ticks ten times a second.
_COARSEST_TICK = 0.1
# Of the wall clock, and long enough for such ticks in a slow simulation.
_STILL_SECONDS = 0.5


class TimeSource(Protocol):
    """Where a plant's time comes from. `simulated` says that `use_sim_time` is set."""

    simulated: bool

    def steady(self) -> float:
        """Return the seconds of a wall clock that nothing can step."""

    def stamp(self) -> float:
        """Return the seconds that messages carry. If `simulated`, they are /clock's or 0."""

    def is_published(self) -> bool:
        """Say whether anything publishes /clock."""


class PlantClock:
    """The steady clock or, under `use_sim_time`, /clock. It never runs backwards.

    Attributes:
        simulated: whether it follows /clock.
        jumps: how often /clock has begun or gone back, as when a simulator is reset.
        tick: the least seconds that it has moved by.
    """

    def __init__(self, source: TimeSource) -> None:
        self._source = source
        self.simulated = source.simulated
        self._now = self._stamp = self._newest = 0.0
        self._moved = -math.inf
        self.jumps = 0
        self.tick = math.inf if self.simulated else 0.0

    def now(self) -> float:
        if not self.simulated:
            return self.steady()
        stamp = self.stamp()
        if stamp != self._stamp:
            if stamp < self._stamp or not self._stamp:
                self._now += max(0.0, self._newest - self._stamp)
                self.jumps = self.jumps + 1
                self._newest = 0.0
            else:
                self._now += stamp - self._stamp
                self.tick = min(self.tick, stamp - self._stamp)
            self._stamp = stamp
            self._moved = self.steady()
        return self._now + max(0.0, self._newest - self._stamp)

    def heed(self, stamp: float | None) -> None:
        """Take a message's stamp as the time, if it has overtaken its tick of /clock."""
        self.now()
        if stamp and self._stamp and 0 < stamp - self._stamp <= _COARSEST_TICK:
            self._newest = max(self._newest, stamp)

    def stamp(self) -> float:
        """Return the time as ROS messages carry it."""
        return self._source.stamp()

    def steady(self) -> float:
        """Return the wall clock's seconds, for what goes on while a simulator is paused."""
        return self._source.steady()

    def poll_seconds(self, dt: float) -> float:
        """Return how often to look at the time. A simulator may run far ahead of the wall clock."""
        return max(0.001, min(dt / 10, 0.005 if self.simulated else 0.02))

    @property
    def still(self) -> bool:
        self.now()
        return self.simulated and self.steady() - self._moved > _STILL_SECONDS

    @property
    def absent(self) -> bool:
        return self.still and not self._source.is_published()

    @property
    def ignored(self) -> bool:
        """Whether /clock is there, and is not followed."""
        return not self.simulated and self._source.is_published()

    def problem(self) -> str:
        if self.absent:
            return "`use_sim_time` is set, but nothing publishes /clock. Start the simulator"
        return "/clock stands still. Let the simulator run" if self.still else ""
