"""An extended Kalman filter that keeps the parameters' share of the state apart.

It believes each reading that it is given. What to withhold from it is for the checks to decide,
from its `innovation`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.sensing import whole_turns


class Noise(NamedTuple):
    """Standard deviations: of each state's noise a step, and of each sensor's."""

    process: Array
    sensors: Array


class Innovation(NamedTuple):
    """A reading less its prediction, and the standard deviation of that, in the reading's units."""

    error: Array
    deviation: Array

    @property
    def surprise(self) -> Array:
        """Each entry's distance from its prediction in standard deviations, or 0 if missing."""
        return np.nan_to_num(np.abs(self.error) / self.deviation)


class Whitened(NamedTuple):
    """An innovation as rows of a regression for θ, with L·Lᵀ = H·P·Hᵀ + R.

    Attributes:
        error: L⁻¹(y − h), of shape (ny,), with NaN for what was not measured.
        regressors: L⁻¹(H·S + G), of shape (ny, parameters).
    """

    error: Array
    regressors: Array


class KalmanFilter:
    """Friedland's two stages: given θ, the state is N(x̂ + S·(θ − θ̂), P).

    It begins at the task's start. Each array is replaced and never changed, so a shallow copy of
    the filter can go its own way.

    Args:
        space: The model, with its derivatives.
        theta: θ̂, as a flat vector.
        noise: That of the process and of the sensors.
        spread: A matrix D with a row for each parameter. With it, θ = θ̂ + D·z is estimated along
            with the state. Without it θ̂ stays fixed, and the innovations are a regression for θ.

    Attributes:
        state: x̂, of shape (nx,).
        covariance: P, of shape (nx, nx).
        theta: θ̂.
        context: That of the present state.
    """

    def __init__(
        self, space: StateSpace, theta: Array, noise: Noise, spread: Array | None = None
    ) -> None:
        self.space = space
        self.theta = theta
        self._spread = spread
        self.context = space.model.rows(0, 1)[0]
        self._process = np.diag(noise.process**2)
        self._sensors = noise.sensors**2
        self.state = space.start
        self.covariance = space.start_covariance + self._process
        width = theta.size if spread is None else spread.shape[1]
        self._sensitivity = np.zeros((self.state.size, width))
        self._z_covariance = np.eye(0 if spread is None else width)

    @property
    def estimates_parameters(self) -> bool:
        """Whether the filter carries the parameters along with the state."""
        return self._spread is not None

    @property
    def total_covariance(self) -> Array:
        """The state's covariance, with the uncertainty of θ if that is being estimated."""
        if self._spread is None:
            return self.covariance
        return self.covariance + self._sensitivity @ self._z_covariance @ self._sensitivity.T

    @property
    def parameter_spread(self) -> Array:
        """What the readings have left of `spread`."""
        values, axes = np.linalg.eigh(self._z_covariance)
        return self._spread @ (axes * np.sqrt(np.maximum(values, 0.0)))

    def lose_track(self, breadth: float = 1.0) -> None:
        """Admit that the state may be anywhere, so that the next readings place it."""
        self.covariance = self.covariance + np.diag((breadth * self.space.reach) ** 2)

    def predict(self, applied: Array, context: Array) -> None:
        """Move on by a step under an input. `context` is that of the state that it leads to."""
        process = self._process
        at = self.context
        self.context = context
        if not np.isfinite(applied).all():
            applied, added = self.space.unknown_input(at, self.state, applied, self.theta)
            process = process + added
        following, a, features = self.space.move(at, self.state, applied, self.theta)
        if not np.abs(following).sum() + np.abs(a).sum() + np.abs(features).sum() < 1e30:
            # The model has diverged, and so predicts nothing.
            self.lose_track()
            return
        features = features if self._spread is None else features @ self._spread
        self.state = following
        self._sensitivity = a @ self._sensitivity + features
        self.covariance = a @ self.covariance @ a.T + process

    def correct(self, reading: Array) -> Whitened:
        """Take a reading, however unlikely it is. NaN marks an entry that was not measured."""
        error, slopes, direct = self._linearised(reading)
        seen = np.isfinite(error) & np.isfinite(slopes).all(axis=1)
        whitened = np.full(error.size, np.nan)
        regressors = np.zeros((error.size, self._sensitivity.shape[1]))
        if not seen.any():
            return Whitened(whitened, regressors)
        slopes = slopes[seen]
        noise = self._sensors[seen]
        predicted = slopes @ self.covariance @ slopes.T
        # The floor keeps the matrix definite where two precise sensors read one uncertain state.
        root = np.linalg.cholesky(predicted + np.diag(noise + 1e-12 * np.diag(predicted)))
        whiten = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        whitened[seen] = whiten @ error[seen]
        regressors[seen] = whiten @ slopes @ self._sensitivity
        regressors[seen] += whiten @ direct[seen]
        gain = self.covariance @ (whiten @ slopes).T @ whiten
        rest = np.eye(self.state.size) - gain @ slopes
        self.state = self.state + gain @ error[seen]
        self._sensitivity = rest @ self._sensitivity
        self._sensitivity -= gain @ direct[seen]
        self.covariance = rest @ self.covariance @ rest.T + gain * noise @ gain.T
        if self._spread is not None:
            shared = regressors[seen] @ self._z_covariance
            learn = np.linalg.solve(shared @ regressors[seen].T + np.eye(len(root)), shared).T
            step = learn @ whitened[seen]
            smaller = self._z_covariance - learn @ shared
            self._z_covariance = (smaller + smaller.T) / 2
            self.state = self.state + self._sensitivity @ step
            moved = self.theta + self._spread @ step
            self.theta = self.space.model.ranges.towards(self.theta, moved)
        return Whitened(whitened, regressors)

    def innovation(self, reading: Array) -> Innovation:
        """Compare a reading with its prediction, and leave the filter as it is."""
        error, slopes, direct = self._linearised(reading)
        variance = np.einsum("ij,ij->i", slopes @ self.covariance, slopes) + self._sensors
        if self._spread is not None:
            moved = slopes @ self._sensitivity + direct
            variance += np.einsum("ij,ij->i", moved @ self._z_covariance, moved)
        return Innovation(error, np.sqrt(variance))

    def log_likelihood(self, reading: Array) -> float:
        """Return the log density of a reading's measured entries, given all earlier readings."""
        error, slopes, direct = self._linearised(reading)
        covariance = slopes @ self.covariance @ slopes.T + np.diag(self._sensors)
        if self._spread is not None:
            moved = slopes @ self._sensitivity + direct
            covariance += moved @ self._z_covariance @ moved.T
        seen = np.isfinite(error)
        covariance = covariance[np.ix_(seen, seen)]
        squares = error[seen] @ np.linalg.solve(covariance, error[seen])
        _, volume = np.linalg.slogdet(2 * np.pi * covariance)
        return -float(squares + volume) / 2

    def _linearised(self, reading: Array) -> tuple[Array, Array, Array]:
        """Return y − h, H, and the derivative of h by θ or, with a spread, by z."""
        expected, slopes, direct = self.space.read(self.context, self.state, self.theta)
        error = reading - expected
        angles = self.space.model.angles
        error[angles] -= whole_turns(error[angles])
        return error, slopes, direct if self._spread is None else direct @ self._spread
