"""Checks one kind of rows, direct or filtered, against the belief."""

import numpy as np
from scipy.special import chdtr, ndtri

from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.checks.change import (
    SMALL_RESIDUALS,
    Repeats,
    Thresholds,
    Verdict,
    screen,
)
from cbmpc_ros.learning.checks.drift import score, shift_chance
from cbmpc_ros.learning.checks.evidence import Evidence
from cbmpc_ros.learning.checks.residuals import ResidualStatistics
from cbmpc_ros.learning.checks.settings import FALSE_ALARM, CheckSettings
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.regression import UNPADDED
from cbmpc_ros.learning.trial_fit import TrialFit
from cbmpc_ros.model.arrays import Array, Mask


class Audit:
    """Finds outliers and changes in each episode, and keeps the `statistics` of the residuals."""

    def __init__(self, posterior: Posterior, settings: CheckSettings) -> None:
        self._posterior = posterior
        self._settings = settings
        self._outputs = posterior.regression.noise.size
        self.statistics = ResidualStatistics(self._outputs)
        self._repeats = [Repeats(blocks) for blocks in posterior.blocks]

    def weigh(self, batches: list[Rows]) -> list[Evidence]:
        """Put each batch's rows beside its belief, and the noise that is expected of them."""
        statistics = self.statistics
        trusted = self._settings.trusts_stated_noise
        level = np.append(statistics.level if trusted else np.sqrt(statistics.variance), 1.0)
        evidence = []
        for blocks, rows in zip(self._posterior.blocks, batches, strict=True):
            unit = np.maximum(self._posterior.noise_scale(blocks), 1.0)
            floor = np.maximum(level[blocks.batch.outputs], unit[:, None])
            evidence.append(Evidence(blocks, rows, floor, unit))
        return evidence

    def recovered(self, evidence: list[Evidence]) -> Mask:
        """Mark the outputs whose residuals were too large and, fitted alone, are as stated again.

        What was learnt while the fault lasted would otherwise keep their residuals large.
        """
        found = np.zeros(self._outputs + 1, bool)
        level = np.append(self.statistics.level, 1.0)
        for part in evidence:
            alone = TrialFit(part.prior, part.rows).solve(np.ones(1))
            outputs = part.blocks.batch.outputs
            squares = (alone.residuals**2).sum(axis=1)
            freedom = np.maximum(part.rows.valid.sum(axis=1) - part.rows.values.shape[-1] + 1, 0)
            smaller = chdtr(freedom, squares / level[outputs] ** 2) < FALSE_ALARM / self._outputs
            found[outputs] = smaller & (squares < SMALL_RESIDUALS * freedom) & (level[outputs] > 1)
        return found[UNPADDED]

    def thresholds(self, evidence: list[Evidence]) -> Thresholds:
        """Share the false alarms among the measurements, and among the blocks."""
        measurements = max(1, sum(int(part.rows.valid.sum()) for part in evidence))
        outlier = -float(ndtri(FALSE_ALARM / 2 / measurements))
        # Under the null hypothesis, a Bayes factor exceeds 1/α with a chance of α at most.
        chance = FALSE_ALARM / sum(len(part.floor) for part in evidence)
        settings = self._settings
        return Thresholds(
            outlier=outlier * settings.outlier_factor,
            change=-2 * float(np.log(chance)),
            per_row=settings.change_gain,
            chance=chance if settings.finds_small_changes else 0.0,
            steps=settings.change_steps,
            wider=settings.widens_prior,
        )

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
            if not self._settings.finds_small_changes:
                verdict.change = screened
            if not self._settings.widens_prior:
                verdict.breadth = np.ones(screened.size)
            found.append(verdict)
        return found

    def record(self, evidence: list[Evidence], lasting: Array | None = None) -> Array:
        """Add the residuals to the statistics, and the `lasting` errors that were left out.

        Return what was added, by step and output.
        """
        errors = []
        leverages = []
        overlaps = []
        for part in evidence:
            fit = part.solution
            whitened = fit.spread * np.sqrt(fit.precision)[..., None]
            errors.append(np.where(part.rows.valid, fit.residuals, np.nan))
            leverages.append(np.einsum("...i,...i->...", whitened, whitened))
            overlaps.append(np.einsum("...i,...i->...", whitened[:, 1:], whitened[:, :-1]))
        residuals = self.by_output(errors, np.nan)
        if lasting is not None:
            residuals = np.where(lasting != 0, lasting, residuals)
        self.statistics.add(residuals, self.by_output(leverages), self.by_output(overlaps))
        return residuals

    def by_output(self, parts: list[Array] | list[Mask], fill: float = 0.0) -> Array:
        """Gather arrays by block, step and output into one by step and output."""
        whole = np.full((parts[0].shape[1], self._outputs + 1), fill)
        for blocks, part in zip(self._posterior.blocks, parts, strict=True):
            whole[:, blocks.batch.outputs] = part.transpose(1, 0, 2)
        return whole[:, UNPADDED]
