"""A finite basis whose weights, if independent, give a squared-exponential Gaussian process."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.special import ndtri

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.kernel import Kernel

# Each function is differentiated twice and compiled, in every stage of the integrator.
_MOST_FUNCTIONS = 150
# The lengths that a range spans by default, in one, two and more variables.
_SPANS = 32, 8, 2
# The centres that a grid has along a variable, beyond one for each length of its range: one at the
# far end, and one past each end, which keeps the variance level up to the ends.
_EXTRA_CENTRES = 3


@dataclass(frozen=True)
class Basis:
    """Σ φᵢ(a)·φᵢ(b) ≈ exp(−‖(a − b)/length‖²/2) within the ranges.

    On a grid one length apart, bumps come within 2% of that. Where the grid would be too large,
    waves of quasi-random frequencies take its place, and come within about 15%.

    Attributes:
        lower: Where each variable's range begins, in its own unit.
        upper: Where it ends.
        length: Each variable's length scale, in its own unit.
    """

    lower: Array
    upper: Array
    length: Array

    @classmethod
    def stated(cls, name: str, ranges: Mapping[str, Any], length: Any) -> "Basis":
        """Check what a user gave to `Task.gaussian_process`, and return its basis."""
        what = f"The range of each variable of '{name}'"
        lower, upper = as_array(list(ranges.values()), (len(ranges), 2), what).T
        if (lower >= upper).any():
            raise InputError(f"{what} must be (lower, upper), with lower < upper.")
        if length is None:
            length = (upper - lower) / _SPANS[min(len(ranges), len(_SPANS)) - 1]
        lengths = as_array(length, lower.shape, f"The length of '{name}'")
        if (lengths <= 0).any():
            raise InputError(f"The length of '{name}' must be above 0.")
        basis = cls(lower, upper, lengths)
        # Waves cannot make up for a grid that is too fine along one variable.
        cells = math.prod(basis._counts - _EXTRA_CENTRES)
        if not basis._on_grid and cells > _MOST_FUNCTIONS * lower.size**2:
            raise InputError(
                f"'{name}' would need {math.prod(basis._counts.tolist()):,} basis functions, far "
                f"over the limit of {_MOST_FUNCTIONS}. Raise its length, or narrow its ranges."
            )
        return basis

    @property
    def size(self) -> int:
        """The number of basis functions, and so of weights."""
        return int(math.prod(self._counts)) if self._on_grid else _MOST_FUNCTIONS

    def __call__(self, point: ca.SX) -> ca.SX:
        """Return φ at a point. Past the ranges it stays as it is at their edge."""
        middle = (self.lower + self.upper) / 2
        reach = (self.upper - self.lower) / self.length / 2
        z = ca.fmin(ca.fmax((point - middle) / self.length, -reach - 0.5), reach + 0.5)
        if not self._on_grid:
            phases = ca.DM(self._frequencies) @ z
            return math.sqrt(2 / self.size) * ca.vertcat(ca.cos(phases), ca.sin(phases))
        features = ca.SX(1)
        for value, count in zip(ca.vertsplit(z), self._counts.tolist(), strict=True):
            bumps = ca.exp(-((value - ca.DM(np.arange(count) - (count - 1) / 2)) ** 2))
            features = ca.kron(features, (2 / math.pi) ** 0.25 * bumps)
        return features

    def at(self, points: Any) -> Array:
        """Return φ at numbers, a row for each point."""
        variables = self.lower.size
        if variables == 1:
            rows = np.ravel(points)
            shape: tuple[int, ...] = (len(rows),)
        else:
            rows = np.atleast_2d(points)
            shape = (len(rows), variables)
        rows = as_array(rows, shape, "The array of points").reshape(-1, variables)
        point = ca.SX.sym("z", variables)
        return Kernel([point], [self(point)]).batch(len(rows), rows)[0]

    @property
    def _counts(self) -> Array:
        """The number of a grid's centres along each variable."""
        return np.ceil((self.upper - self.lower) / self.length - 1e-9) + _EXTRA_CENTRES

    @property
    def _on_grid(self) -> bool:
        most = _MOST_FUNCTIONS
        # A single variable may span that many whole lengths.
        if self.lower.size == 1:
            most += _EXTRA_CENTRES
        return bool(math.prod(self._counts) <= most)

    @property
    def _frequencies(self) -> Array:
        """Roberts' sequence needs no random generator, so a stored run keeps its meaning."""
        root = 2.0
        for _ in range(100):
            root = (1 + root) ** (1 / (self.lower.size + 1))
        steps = root ** -np.arange(1.0, self.lower.size + 1)
        # Each frequency gives a cosine and a sine.
        multiples = np.arange(1, self.size // 2 + 1)
        uniform = np.modf(0.5 + np.outer(multiples, steps))[0]
        return np.asarray(ndtri(uniform))
