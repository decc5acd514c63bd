"""A regression for θ on a filter's innovations, which noisy readings do not bias.

A noisy reading used as a regressor shares its noise with the residual. An innovation is
independent of all that came before it, so least squares on the whitened innovations,

    L⁻¹·(y − h(x̂(θ))) ≈ L⁻¹·(y − h(x̂(θ̂))) − L⁻¹·H·S·(θ − θ̂),

is the prediction-error method. It is solved by Gauss-Newton steps, each one pass of the filter.
"""

import casadi as ca
import numpy as np

from cbmpc_ros.learning.blocks import REGRESSORS, Rows
from cbmpc_ros.learning.checks.start import start_filter
from cbmpc_ros.learning.kalman import KalmanFilter, Noise
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.regression import UNPADDED, Transitions
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.learning.trial_fit import TrialFit
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.outputs import REWARD_COUNT, REWARDS

# Gauss-Newton has settled once a step changes no fitted value by this many standard deviations.
# What is left is of second order in that step.
_SETTLED = 0.3
_MOST_PASSES = 8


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
            batches = posterior.rows(*self.evaluate(readings, noise, theta[UNPADDED]))
            moved = 0.0
            for number, (blocks, rows) in enumerate(zip(posterior.blocks, batches, strict=True)):
                rows = rows.over(level[blocks.batch.outputs])
                step = TrialFit(blocks.triangle, rows).solve(np.ones(1)).step
                centre = blocks.centre + (blocks.inverse @ step[..., None])[..., 0]
                change = rows.flat[REGRESSORS] @ (centre - centres[number])[..., None]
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
        own = regression.rows < regression.noise.size - REWARD_COUNT
        rows = regression.rows[own]
        columns = regression.columns[own]
        residuals = np.full((count, regression.noise.size), np.nan)
        features = np.zeros((count, own.size))
        kalman = KalmanFilter(self.space, theta, noise)
        start_filter(kalman, readings)
        states = [kalman.state]
        covariances = [kalman.covariance]
        contexts = readings.contexts
        # A state that remembers an input has no innovation.
        regressors = np.zeros((regression.noise.size, theta.size))
        for step in range(count):
            kalman.predict(readings.inputs[step], contexts[step + 1])
            whitened = kalman.correct(readings.values[step + 1])
            residuals[step, : model.ny] = whitened.error
            regressors[: model.ny] = whitened.regressors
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

    def _reward_shares(self, data: Transitions, covariances: Array, theta: Array) -> Array:
        """Return σ/√(σ² + ∇ℓ·P·∇ℓᵀ): the state's error is further noise on a reward."""
        count = len(data.steps)
        noise = self._posterior.regression.noise[REWARDS]
        shares = np.ones((count, REWARD_COUNT))
        # The stage reward is that of the state before a step, and the terminal one of the next.
        for kind in np.flatnonzero(noise):
            at = (data.final_contexts, data.next_states) if kind else (data.contexts, data.states)
            (slopes,) = self._slopes.batch(count, *at, data.inputs, theta)
            slopes = slopes.reshape(count, REWARD_COUNT, -1)[:, kind]
            added = np.einsum("ki,kij,kj->k", slopes, covariances[kind : kind + count], slopes)
            shares[:, kind] = noise[kind] / np.sqrt(noise[kind] ** 2 + np.abs(added))
        return shares
