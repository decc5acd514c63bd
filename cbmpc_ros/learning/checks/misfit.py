"""Errors of the model's form, which come back each time and so do not average out.

A fit shows only the part of such an error that no parameter can take up. The part that the
parameters did take up is unseen, and is taken to be as large. So the belief never claims to predict
better than the model does: its fitted values stay as uncertain as the misfit is large.
"""

import numpy as np
from scipy.special import ndtr

from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.residuals import ResidualStatistics
from cbmpc_ros.learning.loads import steady_variance
from cbmpc_ros.learning.odds import CLEAR
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.model.arrays import Array


def systematic(account: Account, statistics: ResidualStatistics) -> Array:
    """Return, by output, the variance of the innovations' lasting part, over the stated noise's."""
    share = statistics.persistent * statistics.correlation.clip(0.0, 1.0)
    share *= np.minimum(statistics.variance, 1.0)
    explanation = account.stream.explanation

    if (rates := explanation.load_rates) is not None:
        # The part of an innovation that is a load's move.
        moves = rates / (1 + steady_variance(rates))
        if account.stream.space.model.sensors:
            moves = np.full(account.stream.space.model.ny, moves.max())
        share[: moves.size] = np.maximum(share[: moves.size], moves)
    return np.asarray(share * statistics.level**2)


def doubts(posterior: Posterior, lasting: Array) -> list[Array]:
    """Return, for each block, how many times less its data must count for such lasting errors.

    The variances of N fitted values add up to that of p measurements, for p parameters. A misfit
    of variance m² in each of them adds N·m².
    """
    found = []
    used = posterior.by_block(posterior.regression.noise > 0)
    for blocks, own, outputs in zip(
        posterior.blocks, posterior.by_block(lasting), used, strict=True
    ):
        mean = (
            own.sum(axis=1)
            / np.maximum(outputs.sum(axis=1), 1)
            / posterior.noise_scale(blocks) ** 2
        )
        found.append(
            1 + blocks.measurements * mean / np.maximum(blocks.root.any(axis=2).sum(axis=1), 1)
        )
    return found


def find_dependence(residuals: Array, variables: Array) -> tuple[int, float] | None:
    """Return the variable of which the residuals are some function, and the share that it explains.

    Sorted by such a variable, neighbouring residuals are alike (von Neumann's test). This finds a
    misfit under inputs so lively that its errors do not last.
    """
    known = np.isfinite(residuals) & np.isfinite(variables).all(axis=1)
    errors = residuals[known]
    variables = variables[known]
    if errors.size < 2 or not errors.std() > 0:
        return None
    ordered = ((errors - errors.mean()) / errors.std())[np.argsort(variables, 0, kind="stable")]
    shares = (ordered[1:] * ordered[:-1]).mean(axis=0) * (np.ptp(variables, axis=0) > 0)
    # Either way the model is known to be wrong by then, so this needs no proof.
    clear = ndtr(-shares.max() * errors.size**0.5) * shares.size < np.exp(-CLEAR)
    return (int(shares.argmax()), float(shares.max())) if clear else None
