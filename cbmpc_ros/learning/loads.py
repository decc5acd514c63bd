"""Loads on states that are read directly: a scalar Kalman filter for each, over all steps at once.

A load d is added to a state at each step, and moves by a random walk. The filter is linear, so it
takes d out of the residuals and of the features alike, and what is left is a regression for θ that
the load cannot bias. Its estimate is an integrator of the model's error, as in a PI controller.
"""

from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array, Indices

# A load of which nothing is known, as a variance over the noise's. One that is larger still costs
# no more than an outlier.
UNKNOWN_LOAD = 1e4


class LoadState(NamedTuple):
    """Given θ, each output's load is its entry of `residuals` less `features`·(θ − θ₀).

    Attributes:
        residuals: The filtered residuals, by output.
        features: The filtered nonzeros of Φ.
        variance: That of each load's error, over the noise's. It is 0 where there is no load.
    """

    residuals: Array
    features: Array
    variance: Array


def without_loads(
    state: LoadState, rates: Array, residuals: Array, features: Array, rows: Indices
) -> tuple[Array, Array, Array, LoadState]:
    """Filter a regression's steps.

    Args:
        state: What is known of the loads before them.
        rates: By output, the variance of a load's move in a step, over the noise's.
        residuals: y − ŷ, by step and output.
        features: The nonzeros of Φ, by step.
        rows: The output of each of those.

    Returns:
        The whitened residuals and features, the variance of each innovation over the noise's, and
        the state after the steps.
    """
    valid = np.isfinite(residuals)
    spoilt = np.nonzero(~np.isfinite(features))
    valid[spoilt[0], rows[spoilt[1]]] = False
    variances = _riccati(state.variance, rates, np.cumsum(np.vstack([0 * rates, valid]), axis=0))
    outputs = np.r_[np.arange(rates.size), rows]
    spread = 1 + variances[:-1]
    gains = (valid * (1 - 1 / spread))[:, outputs]
    values = np.where(valid[:, outputs], np.hstack([residuals, features]), 0.0)
    estimates = _recursion(np.r_[state.residuals, state.features], 1 - gains, gains * values)
    whitened = (values - estimates[:-1]) / np.sqrt(spread)[:, outputs]
    errors, features = np.split(whitened, [rates.size], axis=1)
    last, last_features = np.split(estimates[-1], [rates.size])
    following = LoadState(last, last_features, variances[-1])
    return np.where(valid, errors, np.nan), features, spread, following


def steady_variance(rates: Array) -> Array:
    """Return the variance at which a load's error settles, over the noise's."""
    return np.asarray((rates + np.sqrt(rates**2 + 4 * rates)) / 2)


def _riccati(first: Array, rates: Array, counts: Array) -> Array:
    """Return p after so many steps of p ← p/(1 + p) + rate, in closed form."""
    upper = steady_variance(rates)
    lower = rates - upper
    with np.errstate(invalid="ignore"):
        ratio = (first - upper) / (first - lower) * (1 + upper) ** (-2 * counts)
        return np.where(rates > 0, (upper - ratio * lower) / (1 - ratio), 0.0)


def _recursion(first: Array, kept: Array, added: Array) -> Array:
    """Return d₀ … dₙ for dₖ₊₁ = keptₖ·dₖ + addedₖ, in log₂ n passes over all the steps."""
    span = 1
    while span < len(kept):
        added[span:] = added[span:] + kept[span:] * added[:-span]
        kept[span:] = kept[span:] * kept[:-span]
        span *= 2
    return np.vstack([first, kept * first + added])
