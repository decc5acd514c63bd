"""The radial basis functions of the wind and of the reward."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import Kernel


@dataclass(frozen=True)
class Bumps:
    """φⱼ(p) = exp(−‖p − cⱼ‖²/(2·width²)), about centres that are heights or points."""

    centres: Sequence[float] | Sequence[tuple[float, float, float]]
    width: float

    def __call__(self, place: ca.SX) -> ca.SX:
        squares = ca.vertcat(*(ca.sumsqr(place - ca.DM(centre)) for centre in self.centres))
        return ca.exp(-squares / (2 * self.width**2))

    def at(self, places: Array) -> Array:
        """Evaluate the same expression at numbers, with a row for each place."""
        rows = np.reshape(places, (len(places), -1))
        symbol = ca.SX.sym("p", rows.shape[1])
        (values,) = Kernel([symbol], [self(symbol)]).batch(len(rows), rows)
        return values
