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
    """The bounds on θ.

    Attributes:
        lower: Each entry's lower bound as stated, or -inf.
        upper: Each entry's upper bound as stated, or inf.
        centre: The prior mean, which lies within them.
    """

    lower: Array
    upper: Array
    centre: Array

    @cached_property
    def stated(self) -> bool:
        """Whether any parameter has a bound."""
        return bool(np.isfinite([self.lower, self.upper]).any())

    @cached_property
    def inner(self) -> tuple[Array, Array]:
        """The lowest and the highest values that θ may take, just inside the bounds."""
        low = (1 - _OPEN) * self.lower + _OPEN * self.centre
        high = (1 - _OPEN) * self.upper + _OPEN * self.centre
        return low, high

    def clip(self, theta: Array) -> Array:
        """Return the nearest θ that is allowed."""
        if not self.stated:
            return theta
        low, high = self.inner
        return np.minimum(np.maximum(theta, low), high)

    def towards(self, origin: Array, target: Array) -> Array:
        """Return the target, or what lies safely short of a bound on the way there."""
        if not self.stated:
            return target
        low, high = self.inner
        lowest = origin + _NEAREST * (low - origin)
        highest = origin + _NEAREST * (high - origin)
        return np.minimum(np.maximum(target, lowest), highest)


def stated_range(name: str, shape: tuple[int, ...], lower: Any, upper: Any) -> tuple[Array, Array]:
    """Return one parameter's bounds, flattened row by row."""
    what = f"A bound of '{name}'"
    low = np.full(shape, -np.inf) if lower is None else as_array(lower, shape, what)
    high = np.full(shape, np.inf) if upper is None else as_array(upper, shape, what)
    if (low >= high).any():
        raise InputError(f"The bounds of '{name}' leave it no value. Give lower < upper.")
    return low.ravel(), high.ravel()


def require_within(what: str, values: Array, lower: Array, upper: Array) -> None:
    """Refuse values outside their bounds. `what` begins the message."""
    outside = np.flatnonzero((values < lower) | (values > upper))
    if outside.size:
        index = outside[0]
        raise InputError(
            f"{what} is {values[index]:g}. Give a value within its bounds, "
            f"{lower[index]:g} to {upper[index]:g}."
        )
