"""The constraints that are broken between episodes."""

from collections.abc import Callable

import numpy as np

from cbmpc_ros.episodes.episode import Excursion
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.constraints import Constraints


class Excursions:
    """Keeps the worst until an episode is handed in, and so can carry it."""

    def __init__(self, constraints: Constraints, warn: Callable[[str], None]) -> None:
        self._constraints = constraints
        self._warn = warn
        self._worst: Excursion | None = None
        self._broken = np.zeros(len(constraints.names), bool)
        self.excuse()

    def excuse(self) -> None:
        """Count no constraint until it has been kept: the pilot, or an episode, left it broken."""
        self._excused = np.ones_like(self._broken)

    def see(self, state: Array, stage: str) -> None:
        g = self._constraints.values(state[None], np.zeros(3))[0][0]
        self._excused &= g > 1
        broken = (g > 1) & ~self._excused
        for index in np.flatnonzero(broken & ~self._broken):
            self._warn(f"UNSAFE: '{self._constraints.names[index]}' is broken in {stage}.")
        self._broken |= broken
        if not broken.any():
            return
        index = np.where(broken, g, -np.inf).argmax()
        if self._worst is None or 1 - g[index] < self._worst.margin:
            self._worst = Excursion(self._constraints.names[index], float(1 - g[index]), stage)

    def take(self) -> Excursion | None:
        worst = self._worst
        self._worst = None
        self._broken[:] = False
        self.excuse()
        return worst
