"""Of the parameters that a wrong model allows, those that predict furthest.

A filter's innovations judge a model by its next step. If the model is right, that is best for any
number of steps. If it is not, the best parameters depend on how far ahead they must predict, and a
controller plans far ahead. A filter that trusts its readings less is nearer to a free run.
"""

import casadi as ca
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
    least_effect = free_runs.effect(theta) / 2
    near = account.centres
    for option in options:
        level = np.sqrt(np.maximum(np.square(option.residuals).mean(axis=0), 1.0))
        source = judge.source(option.stream, account.readings)
        candidate = GaussNewton(judge.posterior, account.beliefs, source, level).estimate(near=near)
        error = free_runs.error(candidate)
        if error < (1 - SETTLED) * least and free_runs.effect(candidate) >= least_effect:
            best = candidate
            least = error
    return best


class _FreeRuns:
    """Predictions under the logged inputs alone, as long as an episode, from all over a log."""

    def __init__(self, account: Account) -> None:
        model = account.stream.space.model
        self._account = account
        self._read = model.kernel(model.reading)
        self._step = model.kernel(model.dynamics)
        self._slopes = model.kernel(
            ca.jacobian(
                model.dynamics[: model.nx_task], ca.vertcat(model.u, model.x[model.nx_task :])
            )
        )
        count = len(account.readings)
        self._length = max(min(model.steps - 1, _LONGEST, count // 4), 1)
        self._starts = spread_over(count - self._length + 1, _RUNS)

    def effect(self, theta: Array) -> float:
        """Return the geometric mean of how much each input, as it acts, moves each state."""
        readings = self._account.readings
        points = readings.contexts, self._account.innovations.states, readings.inputs
        (slopes,) = self._slopes.batch(
            len(self._starts), *(own[self._starts] for own in points), theta
        )
        sizes = np.nansum(np.abs(slopes), axis=0)
        return float(np.exp(np.log(sizes[sizes > 0]).mean())) if sizes.any() else 0.0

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
