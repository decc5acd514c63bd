"""A posterior with what the checks make of its data. All learning goes through its update."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cbmpc_ros.learning.blocks import Blocks, Rows
from cbmpc_ros.learning.checks.change import detached
from cbmpc_ros.learning.checks.diagnosis import Diagnosis
from cbmpc_ros.learning.checks.judge import Judge
from cbmpc_ros.learning.checks.misfit import doubts
from cbmpc_ros.learning.checks.settings import CheckSettings
from cbmpc_ros.learning.explanation import Explanation
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.learning.time_update import TimeUpdate
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.variation import Variation


class Snapshot(NamedTuple):
    """A belief as it once was."""

    triangles: list[Array]
    measurements: list[Array]
    diagnosis: Diagnosis


class CheckedBelief:
    """Rows are learnt with no more weight than their residuals bear out.

    Attributes:
        posterior: The belief about θ.
        checks: Which checks run, and how strictly.
        diagnosis: What they make of the model so far.
    """

    def __init__(self, posterior: Posterior, checks: CheckSettings, diagnosis: Diagnosis) -> None:
        self.posterior = posterior
        self.checks = checks
        self.diagnosis = diagnosis
        self._discounted: tuple[Diagnosis, list[Array]] | None = None

    def follow_drift(self, variation: Variation) -> None:
        """From now on, let the parameters drift after each step that is learnt."""
        for blocks, update in self._time_updates(variation, variation.kept(1)):
            blocks.drift = update.after

    def redraw(self, variation: Variation) -> None:
        """Return to the prior for the parameters that each episode draws anew."""
        for blocks, update in self._time_updates(variation, variation.kept(0, new_episode=True)):
            blocks.move_to(update.after(blocks.triangle))

    def judge(self, standing: Explanation, **options: Any) -> Judge:
        """Return the judge of the next readings. The options are its further attributes."""
        statistics = self.diagnosis.statistics
        # A rough model's stated noise is not trusted even until it is refuted.
        level = statistics.level if self.checks.explains else np.sqrt(statistics.variance)
        level = np.maximum(level, np.maximum(self.posterior.of_blocks(self._units()), 1.0))
        return Judge(self.posterior, self.checks, standing, level, **options)

    def triangles(self) -> list[Array]:
        """Return the belief that they are judged by, which is as wide as any misfit makes it."""
        parts = zip(self.posterior.blocks, self._doubts(), self._units(), strict=True)
        return [blocks.tempered(doubt) / unit[:, None, None] for blocks, doubt, unit in parts]

    def update(self, batches: list[Rows]) -> None:
        for blocks, rows, own in zip(
            self.posterior.blocks, batches, self._discounts(), strict=True
        ):
            blocks.update(rows, own)

    def reopen(self, stream: Stream, breadths: list[Array]) -> Stream:
        """Allow for a change of each block, and return the stream that goes on after it."""
        stream = detached(self.posterior, stream, self.posterior.triangles, breadths)
        for blocks, own in zip(self.posterior.blocks, breadths, strict=True):
            blocks.reopen(own)
        return stream

    def report(self, moves: list[Array] | None, lags: list[Array] | None = None) -> None:
        """Widen what the posterior reports: for a misfit, a change that is open, and a drift."""
        for number, (blocks, doubt) in enumerate(
            zip(self.posterior.blocks, self._doubts(), strict=True)
        ):
            move = moves[number] if moves else 0 * blocks.shift
            blocks.report(doubt * lags[number] if lags else doubt, move)

    def snapshot(self) -> Snapshot:
        counts = [blocks.measurements for blocks in self.posterior.blocks]
        return Snapshot(self.posterior.triangles, counts, self.diagnosis)

    def restore(self, snapshot: Snapshot) -> None:
        for blocks, triangle, count in zip(self.posterior.blocks, *snapshot[:2], strict=True):
            blocks.restore(triangle, count)
        self.diagnosis = snapshot.diagnosis

    def _time_updates(
        self, variation: Variation, kept: Array
    ) -> Iterator[tuple[Blocks, TimeUpdate]]:
        for blocks in self.posterior.blocks:
            if update := TimeUpdate.of(blocks, self.posterior.prior.mean, variation, kept):
                yield blocks, update

    def _discounts(self) -> list[Array]:
        """Return how many rows count as one, by batch. That changes only with the diagnosis."""
        diagnosis = self.diagnosis
        if self._discounted is None or self._discounted[0] is not diagnosis:
            discount = diagnosis.discount
            if self.posterior.learns_noise:
                # It widens for the residuals' size by itself.
                discount = diagnosis.statistics.redundancy
            by_block = [np.maximum(own, 1.0) for own in self.posterior.by_block(discount)]
            self._discounted = diagnosis, by_block
        return self._discounted[1]

    def _doubts(self) -> list[Array]:
        return doubts(self.posterior, self.diagnosis.systematic)

    def _units(self) -> list[Array]:
        """Return each block's learnt noise scale, which widens its belief too."""
        posterior = self.posterior
        return [np.maximum(posterior.noise_scale(blocks), 1.0) for blocks in posterior.blocks]
