"""A regression for θ on a filter's innovations, which noisy readings do not bias.

A noisy reading used as a regressor shares its noise with the residual. An innovation is
independent of all that came before it, so least squares on the whitened innovations,

    L⁻¹·(y − h(x̂(θ))) ≈ L⁻¹·(y − h(x̂(θ̂))) − L⁻¹·H·S·(θ − θ̂),

is the prediction-error method. It is solved by Gauss-Newton steps, each one pass of the filter.
"""

import casadi as ca
import numpy as np

from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.kalman import PATIENCE, KalmanFilter, StateSpace
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.regression import Transitions
from cbmpc_ros.learning.robust import Trial
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARDS

# Gauss-Newton has settled once a step changes no fitted value by this many standard deviations.
# What is left is of second order in that step.
_SETTLED = 0.3
_MOST_PASSES = 8
# The standard deviations of the process and of the sensors.
Noise = tuple[Array, Array]


class Innovations:
    """Runs the filter over recorded readings."""

    def __init__(self, space: StateSpace, posterior: Posterior) -> None:
        self.space = space
        self._posterior = posterior
        model = space.model
        rewards = ca.vertcat(model.stage_reward, model.terminal_reward)
        slopes = ca.densify(ca.jacobian(rewards, model.x).T)
        self._slopes = model.kernel(slopes)

    def rows(self, readings: Readings, noise: Noise, level: Array) -> list[Rows]:
        """Return the rows, linearised at the mean that they lead to. `level` scales the noise."""
        posterior = self._posterior
        level = np.append(level, 1.0)
        theta = np.append(posterior.mean, 0.0)
        origin = np.append(posterior.prior.mean, 0.0)
        centres = [b.centre for b in posterior.blocks]
        for _ in range(_MOST_PASSES):
            batches = posterior.rows(*self.evaluate(readings, noise, theta[:-1]))
            moved = 0.0
            for number, (blocks, rows) in enumerate(zip(posterior.blocks, batches, strict=True)):
                rows = rows.over(level[blocks.batch.outputs])
                step = Trial(blocks.triangle, rows).solve(np.ones(1)).step
                centre = blocks.centre + (blocks.inverse @ step[..., None])[..., 0]
                change = rows.flat[..., :-1] @ (centre - centres[number])[..., None]
                moved = max(moved, np.abs(change).max())
                centres[number] = centre
                own = blocks.batch.parameters
                theta[own] = origin[own] + (blocks.root @ centre[..., None])[..., 0]
            if moved < _SETTLED:
                break
        return batches

    def evaluate(self, readings: Readings, noise: Noise, theta: Array) -> tuple[Array, Array]:
        """Return residuals about the prior mean, and features, laid out as the regression's."""
        model = self.space.model
        regression = self._posterior.regression
        count = len(readings.inputs)
        own = regression.rows < regression.noise.size - 2
        rows = regression.rows[own]
        columns = regression.columns[own]
        residuals = np.full((count, regression.noise.size), np.nan)
        features = np.zeros((count, own.size))
        kalman = started(self.space.model, readings, KalmanFilter(self.space, theta, noise))
        states = [kalman.state]
        covariances = [kalman.covariance]
        contexts = readings.contexts
        # A state that remembers an input has no innovation.
        regressors = np.zeros((regression.noise.size, theta.size))
        for step in range(count):
            kalman.predict(readings.inputs[step], contexts[step + 1])
            residuals[step, : model.ny], regressors[: model.ny] = kalman.correct(
                readings.values[step + 1]
            )
            features[step, own] = regressors[rows, columns]
            states.append(kalman.state)
            covariances.append(kalman.covariance)
        moved = features[:, own] * (theta - self._posterior.prior.mean)[columns]
        np.add.at(residuals.T, rows, moved.T)

        data = readings.along(np.array(states))
        direct, direct_features = regression.evaluate(data, theta)
        residuals[:, REWARDS] = direct[:, REWARDS]
        features[:, ~own] = direct_features[:, regression.reward_features]
        # The rows are divided by the stated noise later, and the innovations are white already.
        scales = np.tile(regression.noise, (count, 1))
        scales[:, REWARDS] = self._reward_shares(data, np.array(covariances), theta)
        return residuals * scales, features * scales[:, regression.rows]

    def spikes(self, readings: Readings, noise: Noise) -> Mask:
        """Mark the wild readings, a row for each, before they can pull the filter off.

        θ is estimated along, from its prior, so that a changed plant does not look wild.
        """
        posterior = self._posterior
        wild = np.zeros(readings.values.shape, bool)
        size = posterior.prior.mean.size
        spread = np.zeros((size + 1, size + 1))
        for blocks in posterior.blocks:
            spread[blocks.pairs] = (blocks.root / blocks.empty[:, :1, :1]).ravel()
        used = posterior.regression.dynamic & (posterior.prior.std > 0)
        recent: list[Array] = []
        contexts = readings.contexts
        # The second sweep knows from its first step on how noisy the readings are.
        for _ in range(2):
            kalman = KalmanFilter(self.space, posterior.mean, noise, spread[:-1, :-1][:, used])
            started(self.space.model, readings, kalman).recent.extend(recent)
            for step, applied in enumerate(readings.inputs, 1):
                kalman.predict(applied, contexts[step])
                wild[step] = kalman.correct_unless_wild(readings.values[step])
                if kalman.gave_in.any():
                    wild[max(step - PATIENCE, 0) : step, kalman.gave_in] = False
            wild[0] = kalman.false_start
            recent = list(kalman.recent)
            if not wild.any():
                break
        return wild

    def _reward_shares(self, data: Transitions, covariances: Array, theta: Array) -> Array:
        """Return σ/√(σ² + ∇ℓ·P·∇ℓᵀ): the state's error is further noise on a reward."""
        count = len(data.steps)
        noise = self._posterior.regression.noise[REWARDS]
        shares = np.ones((count, 2))
        for kind in np.flatnonzero(noise):
            at = (data.final_contexts, data.next_states) if kind else (data.contexts, data.states)
            (slopes,) = self._slopes.batch(count, *at, data.inputs, theta)
            slopes = slopes.reshape(count, 2, -1)[:, kind]
            added = np.einsum("ki,kij,kj->k", slopes, covariances[kind : kind + count], slopes)
            shares[:, kind] = noise[kind] / np.sqrt(noise[kind] ** 2 + np.abs(added))
        return shares


def started(model: Model, readings: Readings, kalman: KalmanFilter) -> KalmanFilter:
    """Give a new filter the first reading, and return it."""
    if not model.sensors:
        # The task never claimed that its start is exact enough to filter from.
        first = readings.values[0]
        kalman.state = kalman.state.copy()
        kalman.state[: model.ny] = np.where(np.isfinite(first), first, kalman.state[: model.ny])
    if not readings.from_start:
        unknown = np.tile((model.input_upper - model.input_lower) / 2, model.delay.length)
        under_way = np.pad(unknown, (model.nx - unknown.size, 0))
        kalman.covariance = kalman.covariance + np.diag(under_way**2)
    if readings.astray:
        kalman.lose_track(readings.astray)
    at_start = bool(model.sensors) and readings.from_start
    kalman.begin(readings.values[0], at_start, readings.contexts[0])
    return kalman
