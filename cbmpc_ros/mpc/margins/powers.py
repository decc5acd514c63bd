"""Many steps of one linear map, at the cost of a few: by repeated squaring."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.native.twins import twin


class Repeated(NamedTuple):
    """What n steps of e⁺ = A·e + c + w come to, for a constant c and white noise w.

    Attributes:
        power: Aⁿ, the factor on the first e.
        total: I + A + … + Aⁿ⁻¹, the factor on c.
        noise: The covariance that the noise has built up.
    """

    power: Array
    total: Array
    noise: Array

    def then(self, later: "Repeated") -> "Repeated":
        """Return these steps followed by others."""
        return Repeated(
            later.power @ self.power,
            later.power @ self.total + later.total,
            later.power @ self.noise @ later.power.T + later.noise,
        )


class Powers:
    """Gives `Repeated` for any number of steps, and keeps what it has worked out.

    Args:
        matrix: A.
        noise: The covariance of one step's w, if there is any.
    """

    def __init__(self, matrix: Array, noise: Array | None = None) -> None:
        one = Repeated(matrix, np.eye(len(matrix)), 0 * matrix if noise is None else noise)
        self._known = {1: one}

    def __call__(self, count: int) -> Repeated:
        """Return what so many steps come to."""
        if count not in self._known:
            half = self(count // 2)
            steps = half.then(half)
            self._known[count] = steps.then(self._known[1]) if count % 2 else steps
        return self._known[count]


@twin("totals_of")
def totals_of(matrices: Array, counts: Sequence[int]) -> Array:
    """Return I + A + … + Aⁿ⁻¹ for each A and n. A lone matrix serves for all."""
    own = [Powers(matrix) for matrix in matrices] * (len(counts) // len(matrices))
    return np.array([powers(count).total for powers, count in zip(own, counts, strict=True)])
