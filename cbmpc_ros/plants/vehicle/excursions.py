"""The constraints that are broken between episodes."""

from collections.abc import Callable

import numpy as np

from cbmpc_ros.episodes.episode import Excursion
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.constraints import FlightLimits

# The way between two samples is checked at this spacing (m), and at no more than so many places.
_SPACING = 0.05
_MOST_PLACES = 200


class Excursions:
    """Keeps the worst until it is taken."""

    def __init__(self, constraints: FlightLimits, warn: Callable[[str], None]) -> None:
        self._constraints = constraints
        self._warn = warn
        self._worst: Excursion | None = None
        self._broken = np.zeros(len(constraints.names), bool)
        self.excuse()

    def excuse(self) -> None:
        """Count no constraint until it has been kept: it is not our flight that has broken it."""
        self._excused = np.ones_like(self._broken)
        self._last: Array | None = None

    def excuse_counted(self) -> None:
        """Count no violation that is still going on against a second episode."""
        self._excused |= self._broken
        self._broken[:] = False

    def see(self, state: Array, stage: str | None) -> None:
        """Take the next state. Without a stage, it is an episode's to judge."""
        last = state if self._last is None else self._last
        self._last = state
        if stage is None:
            self._excused[:] = False
            return
        # A dropout hides the way that the vehicle went, which was about straight.
        count = min(int(np.linalg.norm((state - last)[:3]) / _SPACING) + 1, _MOST_PLACES)
        states = np.linspace(state, last, count, endpoint=False)
        g = self._constraints.values(states, np.zeros(3))[0].max(axis=0)
        self._excused &= g > 1
        broken = (g > 1) & ~self._excused
        for index in np.flatnonzero(broken & ~self._broken):
            self._warn(f"UNSAFE: '{self._constraints.names[index]}' is broken in {stage}.")
        self._broken |= broken
        if broken.any():
            index = np.where(broken, g, -np.inf).argmax()
            found = Excursion(self._constraints.names[index], float(1 - g[index]), stage)
            self._worst = Excursion.worst(self._worst, found)

    def take(self) -> Excursion | None:
        worst = self._worst
        self._worst = None
        return worst
