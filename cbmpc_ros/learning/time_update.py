"""What a posterior becomes when its parameters vary: the time update of a Kalman filter.

Let δ = θ − θ⁺ be what the varying parameters lose, so that z = z⁺ + D·δ. The law of
`model/variation.py` is then one more set of rows, with G·Gᵀ the covariance that it adds:

    G⁻¹·((1 − a)·(θ⁺ − θ̄) − a·δ) ≈ 0.

A QR factorisation eliminates δ. What is known of the other parameters is left as it was.
"""

from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.blocks import REGRESSORS, Blocks, transposed, upper_triangle
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.variation import Variation


class TimeUpdate(NamedTuple):
    """That of one batch of blocks.

    Attributes:
        moves: D, by block.
        law: Its rows, whose columns are δ, z⁺ and the target.
    """

    moves: Array
    law: Array

    @classmethod
    def of(
        cls, blocks: Blocks, centre: Array, variation: Variation, kept: Array
    ) -> "TimeUpdate | None":
        """Return the update for the a in `kept`, or None if none of these parameters varies.

        Args:
            blocks: The posteriors.
            centre: θ₀, at which z is 0.
            variation: The task's.
            kept: a, for each of θ.
        """
        parameters = blocks.batch.parameters
        places = np.flatnonzero((np.append(kept, 1.0)[parameters] < 1).any(axis=0))
        if not places.size:
            return None
        own = parameters[:, places]
        a = np.append(kept, 1.0)[own]
        added = variation.added(kept)
        added.resize(kept.size + 1, kept.size + 1)
        pairs = np.repeat(own, places.size, 1).ravel(), np.tile(own, places.size).ravel()
        covariance = np.asarray(added[pairs]).reshape(*own.shape, -1)
        # A parameter that stays has a δ that moves nothing, and a row that says only δ ≈ 0.
        whitening = _inverse_root(covariance + (a == 1)[..., None] * np.eye(places.size))
        moves = blocks.unmixing[..., places] * (a < 1)[:, None]
        usual = np.append(variation.usual.mean - centre, 0.0)[own]
        pull = (1 - a)[..., None] * np.concatenate([blocks.root[:, places], usual[..., None]], 2)
        return cls(moves, whitening @ np.concatenate([-a[..., None] * np.eye(a.shape[1]), pull], 2))

    def after(self, triangle: Array, steps: Array | None = None) -> Array:
        """Return the triangle after one update or, given rows by block and step, after each."""
        count = self.moves.shape[-1]
        if steps is None:
            steps = triangle[:, None, :0]
        height = count + triangle.shape[1]
        table = np.zeros((len(triangle), height + steps.shape[2], count + triangle.shape[2]))
        table[:, :count] = self.law
        for rows in steps.swapaxes(0, 1):
            table[:, count:height, count:] = triangle
            table[:, height:, count:] = rows
            table[:, count:, :count] = table[:, count:, count:][REGRESSORS] @ self.moves
            triangle = upper_triangle(table)[:, count:, count:]
        return triangle


def _inverse_root(covariance: Array) -> Array:
    """Return G⁻¹, in any units. A direction without variance gets next to none."""
    std = np.sqrt(np.einsum("bii->bi", covariance))
    values, axes = np.linalg.eigh(covariance / std[..., None] / std[:, None])
    return np.asarray(
        transposed(axes) / np.sqrt(np.maximum(values, 1e-12))[..., None] / std[:, None]
    )
