"""Running tests of the residuals' size and of their correlation in time, for each output."""

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr

from cbmpc_ros.learning.checks.settings import FALSE_ALARM
from cbmpc_ros.model.arrays import Array, Mask

# A contradiction, once shown, stands for as long as it is significant at this milder level.
_STANDS = 0.02
# The sums reach back some ten episodes: enough to show noise a third larger than stated.
_MEMORY = 0.9
# An estimate nearer to 1 would be mostly error, and would discount the data without bound.
_MOST_CORRELATION = 0.9
# The rows of the sums: rₖ², their degrees of freedom, rₖ·rₖ₊₁, the number of those, and Hₖ,ₖ₊₁.
_SQUARES, _FREEDOM, _PRODUCTS, _PAIRS, _OVERLAP = range(5)


class ResidualStatistics:
    """Fading sums of rₖ² and rₖ·rₖ₊₁, in units of the stated noise.

    A fit with the hat matrix H leaves E[rₖ²] = σ²(1 − Hₖₖ) and E[rₖ·rₖ₊₁] = −σ²·Hₖ,ₖ₊₁, which the
    estimates allow for. `too_large` and `correlated` mark the outputs that contradict the model.
    """

    def __init__(self, outputs: int) -> None:
        self._sums = np.zeros((5, outputs))
        # The same with squared weights, which tell how many terms a fading sum is worth.
        self._fading = np.zeros((5, outputs))
        self.too_large = np.zeros(outputs, bool)
        self.correlated = np.zeros(outputs, bool)

    def add(self, residuals: Array, leverage: Array, overlap: Array) -> None:
        """Take residuals by step and output, NaN where missing, with Hₖₖ and Hₖ,ₖ₊₁."""
        known = np.isfinite(residuals)
        values = np.where(known, residuals, 0.0)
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
        kept = np.where(unlike, 0.0, _MEMORY)
        self._sums = kept * self._sums + new
        self._fading = kept**2 * self._fading + new

        worth = np.maximum(
            self._sums[_FREEDOM] ** 2 / np.maximum(self._fading[_FREEDOM], 1e-12), 1.0
        )
        squares = self._sums[_SQUARES] * worth / np.maximum(self._sums[_FREEDOM], 1.0)
        self.too_large = chdtrc(worth, squares) < np.where(self.too_large, _STANDS, level)
        # Where the size already contradicts the model, white noise has no benefit of the doubt.
        chance = 2 * ndtr(-np.abs(self.correlation) * np.sqrt(self.pairs))
        self.correlated = chance < np.where(self.correlated | self.too_large, _STANDS / 4, level)

    @property
    def variance(self) -> Array:
        """The noise's variance over the stated one, and at least 1."""
        return np.maximum(self._sums[_SQUARES] / np.maximum(self._sums[_FREEDOM], 1.0), 1.0)

    @property
    def correlation(self) -> Array:
        """The correlation of neighbouring residuals, shrunk if they are smaller than stated."""
        sums = self._sums
        return (sums[_PRODUCTS] / self.variance + sums[_OVERLAP]) / np.maximum(sums[_PAIRS], 1.0)

    @property
    def pairs(self) -> Array:
        """How many independent pairs the correlation is worth."""
        return self._sums[_PAIRS] ** 2 / np.maximum(self._fading[_PAIRS], 1e-12)

    @property
    def level(self) -> Array:
        """The noise's standard deviation over the stated one: exactly 1 unless shown otherwise."""
        return np.where(self.too_large, np.sqrt(self.variance), 1.0)

    @property
    def inconsistent(self) -> Mask:
        """The outputs that contradict the model in either way."""
        return self.too_large | self.correlated

    @property
    def persistent(self) -> Mask:
        """The outputs whose errors last from one step to the next."""
        return self.correlated & (self.correlation > 0)

    @property
    def redundancy(self) -> Array:
        """How many measurements are worth one: (1 + ρ)/(1 − ρ), as for a first-order process."""
        rho = np.where(self.persistent, np.minimum(self.correlation, _MOST_CORRELATION), 0.0)
        return (1 + rho) / (1 - rho)
