"""A model as a Kalman filter sees it."""

from functools import cached_property

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import At, Model

# Enough draws for the start's covariance to be within a tenth.
_START_DRAWS = 256


class StateSpace:
    """A model's dynamics and readings with their derivatives, and what is known of its start.

    Attributes:
        model: The task's model.
        dynamic: The indices of the parameters that the dynamics or the readings depend on.
        start: The mean of the first state, of shape (nx,).
        reach: How far off each state may be when nothing is known of it, of shape (nx,).
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        x = model.x
        reading = model.reading
        parts = [ca.jacobian(model.dynamics, by) for by in (x, model.theta)]
        self._move = model.kernel(model.dynamics, *parts)
        slopes = [ca.jacobian(reading, by) for by in (x, model.theta)]
        self._read = model.kernel(reading, *slopes)
        # The rows and the columns of each derivative's nonzeros.
        self._move_by_state, self._move_by_theta = map(pattern, parts)
        self._read_by_state, self._read_by_theta = map(pattern, slopes)
        self.dynamic = np.union1d(self._move_by_theta[1], self._read_by_theta[1])
        rng = np.random.default_rng(0)
        self._starts = np.array([model.draw_start(rng) for _ in range(_START_DRAWS)])
        self.start = self._starts.mean(axis=0)
        width = (model.state_upper - model.state_lower) / 2
        self.reach = np.where(np.isfinite(width), width, np.abs(self.start) + 1)
        # Inputs under way are known.
        self.reach[model.nx_task :] = 0.0

    @cached_property
    def start_covariance(self) -> Array:
        """The covariance of the state at an episode's start, estimated from draws."""
        return np.atleast_2d(np.cov(self._starts.T))

    def parameter_variance(
        self, at: Array, state: Array, applied: Array, theta: Array, std: Array
    ) -> Array:
        """Return the next state's variance, were the parameters off independently by `std`."""
        rows, columns = self._move_by_theta
        _, _, features = self._move(at, state, applied, theta)
        return np.bincount(rows, (features * std[columns]) ** 2, state.size).astype(float)

    def move(
        self, at: At, state: Array, applied: Array, theta: Array
    ) -> tuple[Array, Array, Array]:
        """Return f, A = ∂f/∂x and Φ = ∂f/∂θ."""
        following, by_state, by_theta = self._move(self.model.rows(at, 1), state, applied, theta)
        a = np.zeros((state.size, state.size))
        features = np.zeros((state.size, theta.size))
        a[self._move_by_state] = by_state
        features[self._move_by_theta] = by_theta
        if not np.isfinite(a.sum() + features.sum()):
            # At a point such as the √ of 0, the state is taken to keep its error.
            a = np.where(np.isfinite(a), a, np.eye(state.size))
            features = np.where(np.isfinite(features), features, 0.0)
        return following, a, features

    def unknown_input(
        self, at: Array, state: Array, applied: Array, theta: Array
    ) -> tuple[Array, Array]:
        """Fill an input's gaps with mid-range, and return the covariance that this adds to f."""
        model = self.model
        missing = ~np.isfinite(applied)
        half = (model.input_upper - model.input_lower) / 2
        filled = np.where(missing, model.input_lower + half, applied)
        ends = [
            [model.step(at, state, filled + side * shift, theta)[0] for side in (1, -1)]
            for shift in np.diag(half)[missing]
        ]
        effects = np.array([high - low for high, low in ends])
        return filled, effects.T @ effects

    def read(self, at: Array, state: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return h, H = ∂h/∂x and G = ∂h/∂θ."""
        reading, by_state, by_theta = self._read(at, state, 0.0, theta)
        slopes = np.zeros((reading.size, state.size))
        features = np.zeros((reading.size, theta.size))
        slopes[self._read_by_state] = by_state
        features[self._read_by_theta] = by_theta
        return reading, slopes, features
