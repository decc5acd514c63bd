"""Laplace's approximation, for a model that is not linear in its parameters.

An episode's rows are linearised at the estimate that they lead to. As long as the model still
curves within the belief, the episode is held, and is linearised again whenever a later one moves
the estimate.
"""

import numpy as np

from cbmpc_ros.learning.blocks import RevisableBlocks, Rows
from cbmpc_ros.learning.gauss_newton import GaussNewton, RowsAt
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.model.arrays import Array

# This keeps an episode's cost from growing with the run.
_MOST_HELD = 8


class Linearisation:
    """The episodes that a posterior has learnt, and may have to learn again."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._blocks = [b for b in posterior.blocks if isinstance(b, RevisableBlocks)]
        self._held: list[RowsAt] = []

    def anticipate(self, source: RowsAt, level: Array) -> None:
        """Linearise the held episodes where new data lead, so that those do not seem a change."""
        if not self._held:
            return

        def beliefs_at(theta: Array) -> list[Array]:
            self._revise(theta)
            return self._posterior.triangles

        posterior = self._posterior
        self._revise(
            GaussNewton(posterior, posterior.triangles, source, level, beliefs_at).estimate()
        )

    def hold(self, source: RowsAt) -> None:
        """Take the data that the posterior has just learnt, and let go of what is settled."""
        if not self._blocks:
            return
        posterior = self._posterior
        self._held.append(source)
        batches = self._revise(posterior.mean)
        level = np.ones(posterior.regression.noise.size)
        for index in reversed(range(len(self._held))):
            weights = [blocks.weights[index] for blocks in self._blocks]
            crowded = index == 0 and len(self._held) > _MOST_HELD
            search = GaussNewton(posterior, posterior.triangles, self._held[index], level)
            if crowded or not search.curves(batches[index], weights):
                self._settle(index, batches[index])

    def settle(self) -> None:
        """Make all that is held final, since the plant that it speaks of is about to change."""
        if self._held:
            for batches in self._revise(self._posterior.mean):
                self._settle(0, batches)

    def _settle(self, index: int, batches: list[Rows]) -> None:
        del self._held[index]
        for blocks, rows in zip(self._blocks, batches, strict=True):
            blocks.settle(index, rows)

    def _revise(self, theta: Array) -> list[list[Rows]]:
        batches = [source(theta) for source in self._held]
        for number, blocks in enumerate(self._blocks):
            blocks.revise([rows[number] for rows in batches])
        return batches
