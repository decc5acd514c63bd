"""The paper's tightening δₖ, and the penalty on what is left of it."""

import numpy as np

from cbmpc_ros.config.schema import Caution
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model


def schedule(caution: Caution, horizon: int, episode: int) -> Array:
    """Return δₖ for k = 1 … horizon, with the early episodes' extra tightening."""
    offsets = np.arange(1, horizon + 1)
    delta = np.minimum(caution.delta + caution.delta_growth * offsets, caution.delta_max)
    extra = caution.early_delta * max(0.0, 1 - episode / caution.early_episodes)
    return np.minimum(delta + extra, 1.0)


def for_clearance(model: Model, states: Array, distances: Array, at: Array) -> Array:
    """Return how much each constraint could rise, if each state is off by its distance."""
    g = model.constraints(states, at=at)
    squares = np.zeros((len(states), model.ng))
    for offset in np.diag(distances)[distances > 0]:
        moved = np.maximum(*(model.constraints(states + side, at=at) for side in (offset, -offset)))
        squares += np.fmax(moved - g, 0.0) ** 2
    return np.sqrt(squares)


def slack(g: Array, margins: Array | float) -> Array:
    """Return ρ = max(0, g − (1 − δ))."""
    return np.maximum(g - 1 + margins, 0.0)


def penalty(rho: Array, c1: float, c2: float) -> float:
    """Return c₁·Σρ + c₂·ρᵀρ."""
    return float(c1 * rho.sum() + c2 * np.vdot(rho, rho))
