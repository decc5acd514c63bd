"""What the filter and the checks derive from a model once, and keep from episode to episode."""

from functools import cached_property

import casadi as ca
import numpy as np

from cbmpc_ros.learning.kalman import KalmanFilter
from cbmpc_ros.limits import FILTERED_STATES_IN_A_STEP
from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.kernel import Kernel, pattern
from cbmpc_ros.model.model import Model

# Enough draws for the start's covariance to be within a tenth.
_START_DRAWS = 256


class StateSpace:
    """A model's derivatives, its filters, and what is known of its start, each built on first use.

    Attributes:
        model: The task's model.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        if model.is_integrated:
            # Every reading needs it, and the first may come with a deadline.
            model.watch  # noqa: B018
        self._filters: dict[tuple[bytes, bool], KalmanFilter] = {}

    @cached_property
    def start(self) -> Array:
        """The mean of the first state, of shape (nx,)."""
        return np.asarray(self._starts.mean(axis=0))

    @cached_property
    def start_covariance(self) -> Array:
        """The covariance of the first state."""
        return np.atleast_2d(np.cov(self._starts.T))

    @cached_property
    def reach(self) -> Array:
        """How far off each state may be when nothing is known of it, of shape (nx,)."""
        model = self.model
        width = (model.state_upper - model.state_lower) / 2
        reach = np.where(np.isfinite(width), width, np.abs(self.start) + 1)
        # Inputs under way are known.
        reach[model.nx_task :] = 0.0
        return reach

    def filter(self, columns: Indices, loaded: bool) -> KalmanFilter:
        """Return the filter for these entries of θ, with or without loads among its states."""
        key = columns.tobytes(), loaded
        if key not in self._filters:
            self._filters[key] = KalmanFilter(self.model, columns, loaded, self.reach)
        return self._filters[key]

    def build_derivatives(self) -> None:
        """Build now what a wild reading asks for, since its step will have no time to."""
        if self.model.nx <= FILTERED_STATES_IN_A_STEP:
            self._by_theta  # noqa: B018

    def build_filters(self, columns: Indices) -> None:
        """Build now the filters that a review within a step may ask for."""
        if self.model.nx <= FILTERED_STATES_IN_A_STEP:
            self.model.tangents  # noqa: B018
            self.filter(columns, loaded=False)
            self.filter(columns, loaded=True)

    def slopes(self, at: Array, state: Array, applied: Array, theta: Array) -> Array:
        """Return A = ∂f/∂x, with 0 where it is not finite."""
        tangent = self.model.tangents.along(at.reshape(1, -1), state[None], applied[None], theta)
        return tangent.jacobians[0, :, : state.size]

    def parameter_variance(
        self, at: Array, state: Array, applied: Array, theta: Array, std: Array
    ) -> Array:
        """Return the next state's variance, were the parameters off independently by `std`."""
        kernel, (rows, columns) = self._by_theta
        squares = np.nan_to_num((kernel(at, state, applied, theta)[0] * std[columns]) ** 2)
        return np.bincount(rows, squares, state.size).astype(float)

    @cached_property
    def _starts(self) -> Array:
        rng = np.random.default_rng(0)
        return np.array([self.model.draw_start(rng) for _ in range(_START_DRAWS)])

    @cached_property
    def _by_theta(self) -> tuple[Kernel, tuple[Indices, Indices]]:
        jacobian = ca.jacobian(self.model.dynamics, self.model.theta)
        return self.model.kernel(jacobian).fast(), pattern(jacobian)
