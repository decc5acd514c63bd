"""An extended Kalman filter that keeps the parameters' share of the state apart."""

from collections import deque
from copy import copy
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import solve_triangular

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import At, Model
from cbmpc_ros.model.sensing import whole_turns

# A reading this many standard deviations off is wild: clean data do that once in 10¹¹.
WILD = 7.0
# So many wild readings in a row are ridden out on the model. After that the sensors are right.
PATIENCE = 3
# Enough draws for the start's covariance to be within a tenth.
_START_DRAWS = 256
# The readings whose median error tells whether the noise is larger than stated.
_RECENT = 15


class StateSpace:
    """A model's dynamics and readings with their derivatives, and what is known of its start."""

    def __init__(self, model: Model) -> None:
        self.model = model
        x = model.x
        reading = model.reading
        parts = [ca.jacobian(model.dynamics, by) for by in (x, model.theta)]
        self._move = model.kernel(model.dynamics, *parts)
        slopes = [ca.jacobian(reading, by) for by in (x, model.theta)]
        self._read = model.kernel(reading, *slopes)
        self._read_patterns = list(map(pattern, slopes))
        self._patterns = [pattern(part) for part in parts]
        self.dynamic = np.union1d(self._patterns[1][1], self._read_patterns[1][1])
        rng = np.random.default_rng(0)
        self._starts = np.array([model.draw_start(rng) for _ in range(_START_DRAWS)])
        self.start = self._starts.mean(axis=0)
        # How far off a state may be when nothing is known of it. Inputs under way are known.
        width = (model.state_upper - model.state_lower) / 2
        self.reach = np.where(np.isfinite(width), width, np.abs(self.start) + 1)
        self.reach[model.nx_task :] = 0.0

    @cached_property
    def start_covariance(self) -> Array:
        return np.atleast_2d(np.cov(self._starts.T))

    def parameter_variance(
        self, at: Array, state: Array, applied: Array, theta: Array, std: Array
    ) -> Array:
        """Return the next state's variance, were the parameters off independently by `std`."""
        (rows, columns) = self._patterns[1]
        features = self._move(at, state, applied, theta)[2]
        return np.bincount(rows, (features * std[columns]) ** 2, state.size).astype(float)

    def move(
        self, at: At, state: Array, applied: Array, theta: Array
    ) -> tuple[Array, Array, Array]:
        """Return f, A = ∂f/∂x and Φ = ∂f/∂θ."""
        following, *entries = self._move(self.model.rows(at, 1), state, applied, theta)
        a = np.zeros((state.size, state.size))
        features = np.zeros((state.size, theta.size))
        a[self._patterns[0]], features[self._patterns[1]] = entries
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
        reading, *entries = self._read(at, state, 0.0, theta)
        slopes = np.zeros((reading.size, state.size))
        features = np.zeros((reading.size, theta.size))
        slopes[self._read_patterns[0]], features[self._read_patterns[1]] = entries
        return reading, slopes, features


class KalmanFilter:
    """Friedland's two stages: given θ, the state is N(x̂ + S·(θ − θ̂), P).

    With a `spread` D, θ = θ̂ + D·z is estimated along with the state. Without one, θ̂ stays fixed,
    and the innovations with their derivatives H·S + G are a regression for θ. `begin` and
    `predict` take the context of the state that they lead to.
    """

    def __init__(
        self,
        space: StateSpace,
        theta: Array,
        noise: tuple[Array, Array],
        spread: Array | None = None,
    ) -> None:
        """`noise` holds the standard deviations of the process and of the sensors."""
        self._space = space
        self.theta = theta
        self._spread = spread
        self._context = space.model.rows(0, 1)[0]
        self._process = np.diag(noise[0] ** 2)
        self._sensors = noise[1] ** 2
        self.state = space.start
        self.covariance = space.start_covariance + self._process
        width = theta.size if spread is None else spread.shape[1]
        self._sensitivity = np.zeros((self.state.size, width))
        self._z_covariance = np.eye(0 if spread is None else width)
        self._streaks = np.zeros(noise[1].size)
        self.recent: deque[Array] = deque(maxlen=_RECENT)
        # The entries that were wild at the start, and those that were just believed after all.
        self.false_start = self.gave_in = np.zeros(noise[1].size, bool)
        self._undisturbed: KalmanFilter | None = None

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
        self.covariance = self.covariance + np.diag((breadth * self._space.reach) ** 2)

    def predict(self, applied: Array, context: Array) -> None:
        if self._undisturbed:
            self._undisturbed.predict(applied, context)
        process = self._process
        at = self._context
        self._context = context
        if not np.isfinite(applied).all():
            applied, added = self._space.unknown_input(at, self.state, applied, self.theta)
            process = process + added
        following, a, features = self._space.move(at, self.state, applied, self.theta)
        if not np.abs(following).sum() + np.abs(a).sum() + np.abs(features).sum() < 1e30:
            self.lose_track()
            return
        features = features if self._spread is None else features @ self._spread
        self.state = following
        self._sensitivity = a @ self._sensitivity + features
        self.covariance = a @ self.covariance @ a.T + process

    def correct(self, reading: Array) -> tuple[Array, Array]:
        """Take a reading. Return L⁻¹(y − h) and L⁻¹(H·S + G), for L·Lᵀ = H·P·Hᵀ + R, or NaN."""
        error, slopes, direct = self._innovation(reading)
        seen = np.isfinite(error) & np.isfinite(slopes).all(axis=1)
        whitened = np.full(error.size, np.nan)
        regressors = np.zeros((error.size, self._sensitivity.shape[1]))
        if not seen.any():
            return whitened, regressors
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
            self.theta = self._space.model.ranges.towards(self.theta, moved)
        return whitened, regressors

    def begin(self, reading: Array, at_start: bool, context: Array) -> None:
        """Take the first reading. It overrules the stated start, unless the second does not."""
        self._context = context
        error, deviation = self.error(reading)
        if self._spread is None:
            # A sensor whose calibration is still to be found says nothing against the start.
            unknown = self._innovation(reading)[2] * self._space.model.prior.std
            deviation = np.hypot(deviation, np.linalg.norm(unknown, axis=1))
        wild = np.nan_to_num(np.abs(error) / deviation) > WILD
        if at_start and wild.any():
            self._undisturbed = copy(self)
            self._undisturbed.false_start = wild
        if not at_start or wild.any():
            self.lose_track()
        self.correct(reading)

    def correct_unless_wild(self, reading: Array, patience: int = PATIENCE) -> Mask:
        """Take a reading without its wild entries, and return which those were."""
        other = self._undisturbed
        self._undisturbed = None
        if other and (other.surprise(reading) < WILD / 2).all():
            vars(self).update(vars(other))
        surprise = self.surprise(reading)
        wild = surprise > WILD
        if wild.any() and len(self.recent) > PATIENCE:
            wild &= surprise > WILD * 1.4826 * np.median(self.recent, axis=0)
        self.recent.append(surprise)
        self._streaks = np.where(wild, self._streaks + 1, 0)
        self.gave_in = self._streaks > patience
        if self.gave_in.any():
            self.lose_track()
            wild[:] = False
            self._streaks[:] = 0
        self.correct(np.where(wild, np.nan, reading))
        return wild

    def surprise(self, reading: Array) -> Array:
        """Return each entry's distance from its prediction, in standard deviations."""
        error, deviation = self.error(reading)
        return np.nan_to_num(np.abs(error) / deviation)

    def error(self, reading: Array) -> tuple[Array, Array]:
        """Return each entry less its prediction, and the standard deviation of that."""
        error, slopes, direct = self._innovation(reading)
        variance = np.einsum("ij,ij->i", slopes @ self.covariance, slopes) + self._sensors
        if self._spread is not None:
            moved = slopes @ self._sensitivity + direct
            variance += np.einsum("ij,ij->i", moved @ self._z_covariance, moved)
        return error, np.sqrt(variance)

    def _innovation(self, reading: Array) -> tuple[Array, Array, Array]:
        expected, slopes, direct = self._space.read(self._context, self.state, self.theta)
        error = reading - expected
        angles = self._space.model.angles
        error[angles] -= whole_turns(error[angles])
        return error, slopes, direct if self._spread is None else direct @ self._spread
