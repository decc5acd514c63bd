"""The values that a task's parameters can take. A belief is a Gaussian cut off at these."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array, as_array

# A bound itself, such as a mass of zero, is left out: by this part of the way to the prior mean.
_OPEN = 1e-3
# A model is often at its stiffest near a bound, so a deliberate move goes only this far to it.
_NEAREST = 0.8


@dataclass(frozen=True)
class Ranges:
    """`lower` and `upper` are as stated, and `centre` is the prior mean, which lies within them."""

    lower: Array
    upper: Array
    centre: Array

    @cached_property
    def stated(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    @cached_property
    def inner(self) -> tuple[Array, Array]:
        low, high = ((1 - _OPEN) * side + _OPEN * self.centre for side in (self.lower, self.upper))
        return low, high

    def clip(self, theta: Array) -> Array:
        return np.clip(theta, *self.inner) if self.stated else theta

    def towards(self, origin: Array, target: Array) -> Array:
        """Return the target, or what lies safely short of a bound on the way there."""
        if not self.stated:
            return target
        return np.clip(target, *(origin + _NEAREST * (side - origin) for side in self.inner))


def stated_range(name: str, shape: tuple[int, ...], lower: Any, upper: Any) -> tuple[Array, Array]:
    """Return one parameter's bounds, flattened row by row."""
    low, high = (
        np.full(shape, far) if side is None else as_array(side, shape, f"A bound of '{name}'")
        for side, far in ((lower, -np.inf), (upper, np.inf))
    )
    if (low >= high).any():
        raise InputError(f"The bounds of '{name}' leave it no value. Give lower < upper.")
    return low.ravel(), high.ravel()


def require_within(what: str, values: Array, lower: Array, upper: Array) -> None:
    for index in np.flatnonzero((values < lower) | (values > upper)):
        raise InputError(
            f"{what} is {values[index]:g}. Give a value within its bounds, "
            f"{lower[index]:g} to {upper[index]:g}."
        )
