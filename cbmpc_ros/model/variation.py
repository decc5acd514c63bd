"""How the true parameters vary: by a drift, or by a new draw for each episode.

Both are one law, under which the task's prior N(θ̄, Σ) says where a parameter may be at any time:

    θ⁺ − θ̄ = a·(θ − θ̄) + √(1 − a²)·w,    w ~ N(0, Σ).

A step of a drift has a just below 1, which is an Ornstein-Uhlenbeck process. A new draw has a = 0.
So a belief that gets no data returns to the prior, and never grows wider than that.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array, Mask, as_array
from cbmpc_ros.model.prior import Prior


@dataclass(frozen=True)
class Variation:
    """Arrays have an entry for each of θ.

    Attributes:
        usual: The task's prior, within which the parameters vary.
        rates: The variance that a step of the drift adds, or 0.
        redrawn: Marks those that each episode draws anew.
    """

    usual: Prior
    rates: Array
    redrawn: Mask

    @cached_property
    def drifts(self) -> bool:
        """Whether any parameter drifts."""
        return bool(self.rates.any())

    @cached_property
    def varying(self) -> Mask:
        """Marks the parameters that drift or are drawn anew."""
        return (self.rates > 0) | self.redrawn

    def kept(self, steps: float, new_episode: bool = False) -> Array:
        """Return a, over so many steps and perhaps the start of an episode."""
        variances = np.where(self.rates > 0, self.usual.std**2, 1.0)
        return np.exp(-steps * self.rates / (2 * variances)) * ~(self.redrawn & new_episode)

    def added(self, kept: Array) -> sparse.csr_matrix:
        """Return the covariance of √(1 − a²)·w."""
        share = sparse.diags(np.sqrt(1 - kept**2))
        return (share @ self.usual.covariance @ share).tocsr()

    def for_new_episode(self, belief: Prior) -> Prior:
        """Return what a belief says of the next episode, which begins a step later."""
        if not self.varying.any():
            return belief
        kept = self.kept(1, new_episode=True)
        share = sparse.diags(kept)
        covariance = (share @ belief.covariance @ share + self.added(kept)).tocsr()
        covariance.eliminate_zeros()
        mean = belief.mean + (1 - kept) * (self.usual.mean - belief.mean)
        return replace(belief, mean=mean, covariance=covariance)

    def spread(self, steps: int) -> Array:
        """Return how far the drift may go in so many steps, as a column for each that drifts."""
        std = self.usual.std * np.sqrt(1 - self.kept(steps) ** 2)
        drifting = np.flatnonzero(self.rates > 0)
        columns = np.zeros((std.size, drifting.size))
        columns[drifting, np.arange(drifting.size)] = std[drifting]
        return columns


def stated_drift(
    name: str, shape: tuple[int, ...], drift: Any, per_episode: Any, variances: Array
) -> Array:
    """Check how one parameter is said to vary, and return its drift, flattened row by row."""
    rates = as_array(drift, shape, f"The drift of '{name}'").ravel()
    if (rates < 0).any():
        raise InputError(f"The drift of '{name}' is negative. Give a standard deviation, or 0.")
    if not isinstance(per_episode, bool | np.bool_):
        raise InputError(f"`per_episode` of '{name}' is {per_episode!r:.40}. Give true or false.")
    if (rates.any() or per_episode) and not variances.any():
        raise InputError(
            f"'{name}' varies within its prior, which has no width. Give it a `std`: how far it "
            "may be from its mean at any time."
        )
    return rates * (variances > 0)
