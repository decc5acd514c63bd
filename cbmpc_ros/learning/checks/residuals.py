"""The size of each output's innovations and their correlation in time, over many episodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr

from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.odds import CLEAR, FALSE_ALARM
from cbmpc_ros.model.arrays import Array, Mask

# What a fading sum keeps at each episode. Ten episodes show noise a third larger than stated.
MEMORY = 0.9
# A contradiction, once shown, stands for as long as the odds for it are clear.
_STANDS = np.exp(-CLEAR / 2)
# The rows of the sums: rₖ², their degrees of freedom, rₖ·rₖ₊₁, the number of those, and Hₖ,ₖ₊₁.
_SQUARES, _FREEDOM, _PRODUCTS, _PAIRS, _OVERLAP = range(5)


@dataclass(frozen=True)
class ResidualStatistics:
    """Fading sums of rₖ² and rₖ·rₖ₊₁, in units of the stated noise.

    A fit with the hat matrix H leaves E[rₖ²] = σ²(1 − Hₖₖ) and E[rₖ·rₖ₊₁] = −σ²·Hₖ,ₖ₊₁, which the
    estimates allow for.

    Attributes:
        sums: By kind and output.
        fading: The same with squared weights, which tell how many terms a fading sum is worth.
        too_large: Marks the outputs whose residuals are larger than stated.
        correlated: Marks those whose errors last from one step to the next.
        filtered: Whether they are a filter's. Its errors last wherever it overrates a sensor's
            noise.
    """

    sums: Array
    fading: Array
    too_large: Mask
    correlated: Mask
    filtered: bool = False

    @classmethod
    def at(cls, level: Array) -> "ResidualStatistics":
        """Start from a level that was found elsewhere, and that counts as a few measurements."""
        sums = np.zeros((5, level.size))
        sums[_FREEDOM] = (level > 1) / (1 - MEMORY)
        sums[_SQUARES] = sums[_FREEDOM] * level**2
        return cls(sums, sums, level > 1, np.zeros(level.size, bool))

    def after(self, account: Account, counted: Mask) -> "ResidualStatistics":
        """Add an account's residuals. Of its outliers, the `counted` ones stand at their limit."""
        whitened = [
            fit.solution.spread * np.sqrt(fit.solution.precision)[..., None] for fit in account.fits
        ]
        gather = account.judge.posterior.by_output
        leverage = gather([(part * part).sum(axis=-1) for part in whitened])
        overlap = gather([(part[:, 1:] * part[:, :-1]).sum(axis=-1) for part in whitened])
        known = (account.valid & ~account.outliers) | counted
        limit = account.limit * np.maximum(self.level, np.sqrt(account.variance))
        values = known * np.where(counted, account.residuals.clip(-limit, limit), account.residuals)
        pairs = known[1:] & known[:-1]
        terms = values**2, known * (1 - leverage), values[1:] * values[:-1], pairs, pairs * overlap
        new = np.array([term.sum(axis=0) for term in terms])
        level = FALSE_ALARM / max(1, known.any(axis=0).sum())
        # An episode unlike those before it starts the sums anew, so that a fault's onset and its
        # end both show at once. Under one degree of freedom, the χ² tail would be far too thin.
        freedom = np.maximum(new[_FREEDOM], 1.0)
        relative = new[_SQUARES] / self.level**2
        unlike = (chdtrc(freedom, relative) < level) | (
            self.too_large & (new[_FREEDOM] >= 1) & (chdtr(freedom, relative) < level)
        )
        kept = np.where(unlike, 0.0, MEMORY)
        sums = kept * self.sums + new
        fading = kept**2 * self.fading + new

        worth = np.maximum(sums[_FREEDOM] ** 2 / np.maximum(fading[_FREEDOM], 1e-12), 1.0)
        squares = sums[_SQUARES] * worth / np.maximum(sums[_FREEDOM], 1.0)
        too_large = chdtrc(worth, squares) < np.where(self.too_large, _STANDS, level)
        found = ResidualStatistics(sums, fading, too_large, self.correlated)
        worth = sums[_PAIRS] / np.sqrt(np.maximum(fading[_PAIRS], 1e-12))
        chance = ndtr(-found.correlation * worth)
        # Where the size already contradicts the model, white noise has no benefit of the doubt.
        correlated = chance < np.where(self.correlated | too_large, _STANDS**2, level)
        return ResidualStatistics(sums, fading, too_large, correlated, bool(account.stream.noise))

    @cached_property
    def variance(self) -> Array:
        """The residuals' variance over the stated one."""
        return self.sums[_SQUARES] / np.maximum(self.sums[_FREEDOM], 1.0)

    @cached_property
    def correlation(self) -> Array:
        """The correlation of neighbouring residuals."""
        sums = self.sums
        products = sums[_PRODUCTS] / np.maximum(self.variance, 1e-300)
        return (products + sums[_OVERLAP]) / np.maximum(sums[_PAIRS], 1.0)

    @cached_property
    def persistent(self) -> Mask:
        """The outputs whose errors last, and so add up to more than the stated noise would."""
        return (
            self.correlated
            & (self.variance * self._alike > 1)
            & (self.too_large | (not self.filtered))
        )

    @cached_property
    def level(self) -> Array:
        """The noise's standard deviation over the stated one: exactly 1 unless shown otherwise."""
        return np.where(self.too_large, np.sqrt(np.maximum(self.variance, 1.0)), 1.0)

    @cached_property
    def redundancy(self) -> Array:
        """How many measurements are worth one, if they are taken to be of that level."""
        return np.where(self.persistent, np.minimum(self.variance, 1.0) * self._alike, 1.0)

    @cached_property
    def _alike(self) -> Array:
        """The variance of a long sum over that of white noise: (1 + ρ)/(1 − ρ), at first order."""
        # An estimate nearer to 1 would be mostly error, and would discount the data without bound.
        rho = self.correlation.clip(0.0, MEMORY)
        return (1 + rho) / (1 - rho)
