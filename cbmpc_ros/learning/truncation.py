"""A Gaussian centre + F·z, with z ~ N(0, I), that is cut off at bounds."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import log_ndtr, ndtri_exp

from cbmpc_ros.model.arrays import Array

# All of so many draws miss bounds that hold 5% of the mass with a chance of under 4%.
_TRIES = 64
# Gibbs' sampler only runs where the bounds hold under 5% of the mass, and then starts at the mode.
_SWEEPS = 20


def mode(centre: Array, factor: Array, lower: Array, upper: Array) -> Array:
    """Return the shortest z that keeps the bounds, by Lawson and Hanson's least distance."""
    rows, room = _sides(centre, factor, lower, upper)
    if not (room < 0).any():
        return np.zeros(factor.shape[1])
    size = -room.min()
    matrix = np.vstack([-rows.T, -room / size])
    target = np.r_[np.zeros(rows.shape[1]), 1.0]
    residual = matrix @ nnls(matrix, target)[0] - target
    return -size * residual[:-1] / min(residual[-1], -1e-300)


def draw(
    centre: Array, factor: Array, lower: Array, upper: Array, rng: np.random.Generator
) -> Array:
    """Draw z: exactly, by rejection, unless the bounds leave only a far tail."""
    rows, room = _sides(centre, factor, lower, upper)
    tries = rng.standard_normal((_TRIES, factor.shape[1]))
    if (kept := tries[(tries @ rows.T <= room).all(axis=1)]).size:
        return kept[0]
    z = mode(centre, factor, lower, upper)
    # One axis points from the centre to the mode, so the others move along the bound that is met.
    axes = np.linalg.qr(np.column_stack([z, np.eye(z.size)]))[0].T
    for axis in np.tile(axes, (_SWEEPS, 1)):
        slopes = rows @ axis
        here = z @ axis
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = here + np.maximum(room - rows @ z, 0.0) / slopes
        low = ends[slopes < 0].max(initial=-np.inf)
        high = ends[slopes > 0].min(initial=np.inf)
        z = z + (_normal_between(low, high, rng.random()) - here) * axis
    return z


def _sides(centre: Array, factor: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the bounds as rows·z ≤ room, with rows of unit length."""
    rows = np.vstack([factor, -factor])
    room = np.r_[upper - centre, centre - lower]
    lengths = np.linalg.norm(rows, axis=1)
    used = np.isfinite(room) & (lengths > 0)
    return rows[used] / lengths[used, None], room[used] / lengths[used]


def _normal_between(low: float, high: float, share: float) -> float:
    """Return a quantile of a standard normal between two values, however far out they lie."""
    if low > 0:
        return -_normal_between(-high, -low, share)
    level = np.logaddexp(np.log1p(-share) + log_ndtr(low), np.log(share or 1e-300) + log_ndtr(high))
    return float(np.clip(ndtri_exp(level), low, high))
