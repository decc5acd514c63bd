"""Checks one kind of rows, direct or filtered, against the belief."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtr, ndtri

from cbmpc_ros.learning.blocks import Blocks, Rows
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.residuals import FALSE_ALARM, ResidualStatistics
from cbmpc_ros.learning.robust import Solution, Trial
from cbmpc_ros.learning.screening import QUIET, Repeats, Thresholds, Verdict, screen
from cbmpc_ros.learning.shifts import score, shift_chance
from cbmpc_ros.model.arrays import Array, Mask

# A model that is known to be rough has heavy-tailed errors, so its outliers lie this much further.
_ROUGH_TAILS = 2.0
# Any refit of a rough model gains something. A change must also treble the residuals: 3² − 1 a row.
_ROUGH_GAIN = 8.0
# It must also outlast a gust, and stay within the prior: the next flight is planned on these steps.
_ROUGH_STEPS = 30


@dataclass(frozen=True)
class Evidence:
    """An episode's rows for one batch. `floor` is the noise expected, over the stated noise."""

    blocks: Blocks
    rows: Rows
    floor: Array  # (blocks, outputs)
    unit: Array  # (blocks,): the learnt noise scale, which widens the belief too

    @property
    def belief(self) -> Array:
        return self.blocks.triangle / self.unit[:, None, None]

    @property
    def prior(self) -> Array:
        return self.blocks.unit / self.unit[:, None, None]

    @cached_property
    def solution(self) -> Solution:
        return Trial(self.belief, self.rows).solve(1 / self.floor[:, None, :] ** 2)


class Audit:
    """`rough` says that the model is not expected to fit closely, as on a real vehicle."""

    def __init__(self, posterior: Posterior, rough: bool) -> None:
        self._posterior = posterior
        self._rough = rough
        self._outputs = posterior.regression.noise.size
        self.statistics = ResidualStatistics(self._outputs)
        # Those last recorded, by step and output.
        self.residuals = np.empty((0, self._outputs))
        self._repeats = [Repeats(blocks) for blocks in posterior.blocks]

    def weigh(self, batches: list[Rows]) -> list[Evidence]:
        statistics = self.statistics
        level = np.append(np.sqrt(statistics.variance) if self._rough else statistics.level, 1.0)
        evidence = []
        for blocks, rows in zip(self._posterior.blocks, batches, strict=True):
            unit = np.maximum(self._posterior.noise_scale(blocks), 1.0)
            floor = np.maximum(level[blocks.batch.outputs], unit[:, None])
            evidence.append(Evidence(blocks, rows, floor, unit))
        return evidence

    def recovered(self, evidence: list[Evidence]) -> Mask:
        """Mark the loud outputs whose rows, fitted alone, are as quiet as stated again.

        What was learnt while the fault lasted would otherwise keep their residuals large.
        """
        found = np.zeros(self._outputs + 1, bool)
        level = np.append(self.statistics.level, 1.0)
        for part in evidence:
            alone = Trial(part.prior, part.rows).solve(np.ones(1))
            outputs = part.blocks.batch.outputs
            squares = (alone.residuals**2).sum(axis=1)
            freedom = np.maximum(part.rows.valid.sum(axis=1) - part.rows.values.shape[-1] + 1, 0)
            quieter = chdtr(freedom, squares / level[outputs] ** 2) < FALSE_ALARM / self._outputs
            found[outputs] = quieter & (squares < QUIET * freedom) & (level[outputs] > 1)
        return found[:-1]

    def thresholds(self, evidence: list[Evidence]) -> Thresholds:
        """Share the false alarms among the measurements, and among the blocks."""
        measurements = max(1, sum(int(part.rows.valid.sum()) for part in evidence))
        outlier = -float(ndtri(FALSE_ALARM / 2 / measurements))
        # Under the null hypothesis, a Bayes factor exceeds 1/α with a chance of α at most.
        chance = FALSE_ALARM / sum(len(part.floor) for part in evidence)
        change = -2 * float(np.log(chance))
        if self._rough:
            outlier *= _ROUGH_TAILS
            return Thresholds(
                outlier, change, _ROUGH_GAIN, chance=0.0, steps=_ROUGH_STEPS, wider=False
            )
        return Thresholds(outlier, change, per_row=0.0, chance=chance)

    def suspects(self, evidence: list[Evidence]) -> list[Mask]:
        """Mark the blocks with a row far from what the others predict, or with a shift."""
        limits = self.thresholds(evidence)
        found = []
        for part in evidence:
            errors = part.solution.left_out(part.floor[:, None, :])
            scores = score(part.blocks, part.rows.over(part.floor / part.unit[:, None]))
            shifted = shift_chance(part.blocks, *scores, part.unit) < np.exp(-limits.change / 2)
            found.append(shifted | ~(np.abs(errors) <= limits.outlier).all(axis=(1, 2)))
        return found

    def verdicts(self, evidence: list[Evidence], suspects: list[Mask], new: bool) -> list[Verdict]:
        """Screen the suspects. `new` says that this is the first look at the episode."""
        limits = self.thresholds(evidence)
        found = []
        for part, which, repeats in zip(evidence, suspects, self._repeats, strict=True):
            verdict = Verdict.clear(part.rows)
            if which.any():
                beliefs = part.belief[which], part.prior[which]
                verdict.put(which, screen(*beliefs, part.rows.of(which), part.floor[which], limits))
            screened = verdict.change.copy()
            repeats.amend(part.rows, verdict, new)
            if self._rough:
                # Two flights that a gust cut short are no change, however alike.
                verdict.change = screened
                verdict.breadth = np.ones(screened.size)
            found.append(verdict)
        return found

    def record(self, evidence: list[Evidence], lasting: Array | None = None) -> None:
        """Add the residuals to the statistics, and the `lasting` errors that were left out."""
        parts: list[list[Array]] = [[], [], []]
        for part in evidence:
            fit = part.solution
            whitened = fit.spread * np.sqrt(fit.precision)[..., None]
            parts[0].append(np.where(part.rows.valid, fit.residuals, np.nan))
            parts[1].append(np.einsum("...i,...i->...", whitened, whitened))
            parts[2].append(np.einsum("...i,...i->...", whitened[:, 1:], whitened[:, :-1]))
        residuals = self.by_output(parts[0], np.nan)
        if lasting is not None:
            residuals = np.where(lasting != 0, lasting, residuals)
        self.residuals = residuals
        self.statistics.add(residuals, self.by_output(parts[1]), self.by_output(parts[2]))

    def by_output(self, parts: list[Array] | list[Mask], fill: float = 0.0) -> Array:
        """Gather arrays by block, step and output into one by step and output."""
        whole = np.full((parts[0].shape[1], self._outputs + 1), fill)
        for blocks, part in zip(self._posterior.blocks, parts, strict=True):
            whole[:, blocks.batch.outputs] = part.transpose(1, 0, 2)
        return whole[:, :-1]
