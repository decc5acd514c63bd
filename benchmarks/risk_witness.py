"""Shows that a problem has a safe policy, in NumPy and with none of this package.

The policy holds the plant at its start: a saturated, rate-limited LQR on the prior mean, with a
Kalman filter and a predictor for the delay. It neither learns nor seeks any reward.
"""

from dataclasses import dataclass

import numpy as np
from risk_plants import Array, Generator, Plant
from scipy.linalg import solve_discrete_are

SYSTEMS = 4000
# With no more than this, the risk is below 0.2% at a confidence of 98%.
MOST_UNSAFE = 2
_SCREENED = 300
_INPUT_WEIGHTS = (1.0, 0.1, 10.0, 0.01)


@dataclass(frozen=True)
class Situation:
    """A plant with all else that bears on its safety, in the plant's own units.

    Attributes:
        plant: It starts at x = 0, after inputs of 0.
        noise: Each state's standard deviation in a step.
        lower: The states' limits, a row for each step and infinite where there is none.
        upper: Likewise.
        sensors: The standard deviation of each measured state, by its index. If there is none,
            all the states are read exactly.
        delay: The steps by which inputs act late.
        change: The most that an input may change in a step.
    """

    plant: Plant
    noise: Array
    lower: Array
    upper: Array
    sensors: dict[int, float]
    delay: int = 0
    change: float = np.inf


def has_safe_policy(situation: Situation, rng: Generator) -> bool:
    """Say whether the policy, tuned on a few systems, stays safe on many fresh ones."""
    margins = {w: least_margins(situation, w, _SCREENED, rng).min() for w in _INPUT_WEIGHTS}
    best = max(margins, key=margins.__getitem__)
    if margins[best] < 0:
        return False
    return int((least_margins(situation, best, SYSTEMS, rng) < 0).sum()) <= MOST_UNSAFE


def least_margins(situation: Situation, weight: float, systems: int, rng: Generator) -> Array:
    """Return each drawn system's least distance from a limit, for the LQR's input weight."""
    plant = situation.plant
    a, b = _linearised(plant)
    price = weight * np.eye(plant.lower.size)
    value = solve_discrete_are(a, b, np.diag([1.0] + [0.1] * (plant.order - 1)), price)
    feedback = np.linalg.solve(price + b.T @ value @ b, b.T @ value @ a)
    measured = list(situation.sensors)
    sensor_noise = np.array(list(situation.sensors.values()))

    theta = rng.normal(plant.mean, plant.std, (systems, plant.mean.size)).T
    state = np.zeros((plant.order, systems))
    estimate = state
    covariance = np.zeros_like(a)
    sent = np.zeros((plant.lower.size, systems))
    under_way = [sent] * situation.delay
    least = np.full(systems, np.inf)
    for lower, upper in zip(situation.lower[1:], situation.upper[1:], strict=True):
        ahead = estimate
        for earlier in under_way:
            ahead = a @ ahead + b @ earlier
        wanted = np.clip(-feedback @ ahead, plant.lower[:, None], 1.0)
        sent = np.clip(wanted, sent - situation.change, sent + situation.change)
        under_way.append(sent)
        applied = under_way.pop(0)
        with np.errstate(all="ignore"):
            state = plant.advance(state, applied, theta)
        state += situation.noise[:, None] * rng.standard_normal(state.shape)
        least = np.minimum(least, np.minimum(upper - state.T, state.T - lower).min(axis=1))
        if not measured:
            estimate = state
            continue
        estimate = a @ estimate + b @ applied
        # The added part stands for the parameters' error, without which the filter would drift.
        covariance = a @ covariance @ a.T + np.diag(situation.noise**2 + 1e-6)
        spread = covariance[np.ix_(measured, measured)] + np.diag(sensor_noise**2)
        gain = np.linalg.solve(spread, covariance[measured]).T
        errors = sensor_noise[:, None] * rng.standard_normal((len(measured), systems))
        estimate += gain @ (state[measured] + errors - estimate[measured])
        covariance -= gain @ covariance[measured]
    return np.nan_to_num(least, nan=-np.inf)


def _linearised(plant: Plant) -> tuple[Array, Array]:
    """Return A and B at the start and the prior mean."""
    nudges = 1e-6 * np.eye(plant.order + plant.lower.size)
    slopes = plant.advance(nudges[: plant.order], nudges[plant.order :], plant.mean) / 1e-6
    return slopes[:, : plant.order], slopes[:, plant.order :]
