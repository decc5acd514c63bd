"""A plant that keeps changing: one change after another, the same way."""

import numpy as np

from cbmpc_ros.learning.odds import PROOF
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.model.arrays import Array


class DriftWatch:
    """Remembers each block's last change.

    Between two changes that are found, a drift hides a lag of up to √PROOF standard deviations. The
    mean square of that is PROOF/3. The drift is over once the next change is overdue by the time
    that the last one took.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._moves = [np.zeros(blocks.shift.shape) for blocks in posterior.blocks]
        # In episodes: since the last change, and until the drift is over.
        self._ages = [np.zeros(len(move)) for move in self._moves]
        self._left = [np.zeros(len(move)) for move in self._moves]

    def begin(self) -> None:
        """Start on an episode."""
        self._ages = [age + 1 for age in self._ages]
        self._left = [left - 1 for left in self._left]

    @property
    def is_under_way(self) -> bool:
        """Whether any block is known to drift."""
        return any((left > 0).any() for left in self._left)

    def note(self, moves: list[Array], is_gradual: bool) -> bool:
        """Take a change, and say whether it is part of a drift."""
        found = False
        for move, last, age, left in zip(moves, self._moves, self._ages, self._left, strict=True):
            changed = move.any(axis=1)
            drifts = changed & (
                is_gradual | (left > 0) | ((move * last).sum(axis=1) > 0) & (age > 0)
            )
            left[changed] = (drifts * 2 * (age + 1))[changed]
            last[changed] = move[changed]
            age[changed] = 0
            found = found or bool(drifts.any())
        return found

    def doubts(self) -> list[Array]:
        """Return, for each block, how many times less its data count for the lag."""
        return [1 + PROOF / 3 * (left > 0) for left in self._left]
