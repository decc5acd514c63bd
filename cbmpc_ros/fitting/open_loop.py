"""Of the parameters that a wrong model allows, those that predict furthest.

A filter's innovations judge a model by its next step. If the model is right, that is best for any
number of steps. If it is not, the best parameters depend on how far ahead they must predict, and a
controller plans far ahead. A filter that trusts its readings less is nearer to a free run.
"""

import numpy as np

from cbmpc_ros.fitting.steps import spread_over
from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.explanation import Noise
from cbmpc_ros.learning.gauss_newton import SETTLED, GaussNewton
from cbmpc_ros.limits import FILTERED_STATES_IN_A_STEP
from cbmpc_ros.model.arrays import Array

# By how much the process noise is lowered in turn. Each lengthens a filter's memory by 2 to 4
# times.
_SOFTENINGS = (4, 16, 64, 256)
# The free runs that a candidate is judged by, and the most steps of each.
_RUNS = 200
_LONGEST = 100
# A candidate's next step may be off by three times as much.
_WORSE = 3.0**2


def best_ahead(account: Account, theta: Array) -> Array:
    """Return `theta`, or parameters that fit an account's readings and predict clearly better."""
    stream = account.stream
    model = stream.space.model
    judge = account.judge
    plain = account.explained(load_rates=None)
    noise = stream.noise or Noise(stream.process, stream.process[: model.ny])
    options = [plain]
    if model.nx <= FILTERED_STATES_IN_A_STEP:
        options += [
            plain.explained(noise=Noise(noise.process / factor, noise.sensors))
            for factor in _SOFTENINGS
        ]
    free_runs = _FreeRuns(plain)
    best = theta
    least = free_runs.error(theta)
    # Under feedback, a plant that stays put is predicted best by inputs that do nothing.
    allowed = _WORSE * _one_step(account, theta)
    near = account.centres
    for option in options:
        level = np.sqrt(np.maximum(np.square(option.residuals).mean(axis=0), 1.0))
        source = judge.source(option.stream, account.readings)
        candidate = GaussNewton(judge.posterior, account.beliefs, source, level).estimate(near=near)
        error = free_runs.error(candidate)
        if error < (1 - SETTLED) * least and (_one_step(account, candidate) <= allowed).all():
            best = candidate
            least = error
    return best


def _one_step(account: Account, theta: Array) -> Array:
    """Return each output's mean square innovation at θ, over the stated one, and at least 1."""
    regression = account.stream.regression
    found = account.stream.advance(account.readings, theta)
    errors = found.residuals.copy()
    np.subtract.at(
        errors.T,
        regression.rows,
        (found.features * (theta - regression.mean)[regression.columns]).T,
    )
    kept = account.valid & ~account.outliers
    squares = np.where(kept, errors / regression.noise, 0.0) ** 2
    return np.asarray(np.maximum(squares.sum(axis=0) / np.maximum(kept.sum(axis=0), 1), 1.0))


class _FreeRuns:
    """Predictions under the logged inputs alone, as long as an episode, from all over a log."""

    def __init__(self, account: Account) -> None:
        model = account.stream.space.model
        self._account = account
        self._read = model.kernel(model.reading)
        self._step = model.kernel(model.dynamics)
        count = len(account.readings)
        self._length = max(min(model.steps - 1, _LONGEST, count // 4), 1)
        self._starts = spread_over(count - self._length + 1, _RUNS)

    def error(self, theta: Array) -> float:
        """Return the geometric mean, over the readings, of their mean square errors."""
        readings = self._account.readings
        at = readings.contexts
        inputs = readings.inputs
        x = self._account.stream.advance(readings, theta).states[self._starts]
        squares = []
        known = []
        for steps in self._starts + np.arange(self._length)[:, None]:
            (x,) = self._step.batch(len(x), at[steps], x, inputs[steps], theta)
            (y,) = self._read.batch(len(x), at[steps + 1], x, 0, theta)
            squares.append((y - readings.values[steps + 1]) ** 2)
            known.append(np.isfinite(squares[-1]))
        counts = np.sum(known, axis=(0, 1))
        means = np.sum(np.where(known, squares, 0.0), axis=(0, 1))[counts > 0] / counts[counts > 0]
        return float(np.exp(np.log(means).mean())) if means.size else np.inf
