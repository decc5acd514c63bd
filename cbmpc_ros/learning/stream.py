"""The one stream that all learning and all checks read: each step's innovation.

An innovation is a reading less its prediction. It is whitened by all that is uncertain except the
parameters: the noise, a filter's error, the sensor's resolution and any load. With its slopes by θ
it is a row of a regression, and the belief about θ adds the rest of its variance.

States that are read directly are their own regressors, which is the fast path. Otherwise a Kalman
filter runs. A stream is never changed, so any stretch can be read again under another explanation.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.explanation import AS_STATED, LONGEST_DELAY, Explanation, Noise
from cbmpc_ros.learning.kalman import Filtered, FilterState, FilterSteps, KalmanFilter
from cbmpc_ros.learning.loads import UNKNOWN_LOAD, LoadState, without_loads
from cbmpc_ros.learning.odds import WILD, WINDOW
from cbmpc_ros.learning.readings import GAP, Break, Readings, runs_of
from cbmpc_ros.learning.regression import Regression, Transitions
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.outputs import REWARDS
from cbmpc_ros.model.records import changed

# An integrator's error counts as so many times as much noise. Unlike noise it does not average out,
# so n such steps still move the belief, but by no more than √n / 30 of its standard deviation.
_DISTRUST = 30.0


class Innovations(NamedTuple):
    """Some steps as a regression about the prior mean, in the outputs' units.

    Attributes:
        residuals: By step and output, whitened to the regression's noise. NaN was not measured.
        features: The nonzeros of Φ, whitened alike.
        variances: Each innovation's variance before that, over the regression's noise.
        states: The state at each reading, as read or as filtered.
        following: The stream after these steps.
        allowance: How many times smaller they were made for the checks, if parameters drift.
        is_inexact: Whether the integrator's error has taken weight from any of them.
    """

    residuals: Array
    features: Array
    variances: Array
    states: Array
    following: "Stream"
    allowance: Array | None = None
    is_inexact: bool = False

    def for_learning(self) -> tuple[Array, Array]:
        """Return the residuals and the features in full, for an update that follows the drift."""
        if self.allowance is None:
            return self.residuals, self.features
        rows = self.following.regression.rows
        return self.residuals * self.allowance, self.features * self.allowance[:, rows]


@dataclass(frozen=True, eq=False)
class Stream:
    """Turns readings into innovations.

    Attributes:
        space: The model.
        regression: Its regression, about the prior.
        process: The states' noise levels, as the prior has them.
        explanation: What the plant does besides.
        sent: The latest inputs, the oldest first. Each of these is None until it is needed.
        filter: The state of the Kalman filter.
        loads: That of the loads' filters, where the states are read directly.
        repeats: How many times in a row each reading has repeated.
        drifts: Whether the checks are to allow for the task's drift.
        watches: Whether the integrator's error is looked at.
        watched_at: The θ for that, if it is not the one of the linearisation.
    """

    space: StateSpace
    regression: Regression
    process: Array
    explanation: Explanation = AS_STATED
    sent: Array | None = None
    filter: FilterState | None = None
    loads: LoadState | None = None
    repeats: Array | float = 0.0
    drifts: bool = False
    watches: bool = True
    watched_at: Array | None = None

    @property
    def noise(self) -> Noise | None:
        """That of the filter, or None if the readings are taken as states."""
        model = self.space.model
        explanation = self.explanation
        if explanation.noise:
            return explanation.noise
        if model.sensors:
            return Noise(self.process, model.sensors.noise)
        return None if explanation.resolution is None else Noise(self.process, np.zeros(model.ny))

    def explained(self, explanation: Explanation) -> "Stream":
        """Return the stream under another explanation. It keeps what still holds."""
        other = changed(self, explanation=explanation)
        if other.noise and self.noise:
            return other
        return other if not (other.noise or self.noise) else changed(other, filter=None, loads=None)

    def advance(self, readings: Readings, theta: Array) -> Innovations:
        """Return the innovations of some steps, linearised at θ."""
        found = self._advance(readings, theta)
        return self._allowing_for_drift(found) if self.drifts else found

    def _allowing_for_drift(self, found: Innovations) -> Innovations:
        """The checks take θ as fixed for up to n = 2·WINDOW steps, and must not claim its drift.

        The covariance of a random walk of n steps is below that of white noise with (2n/π)² times
        a step's variance. So with that noise added, no check fires more often than without a drift.
        """
        regression = self.regression
        rates = self.space.model.variation.rates[regression.columns]
        added = np.zeros(found.residuals.shape)
        np.add.at(added.T, regression.rows, (np.nan_to_num(found.features) ** 2 * rates).T)
        noise = np.where(regression.noise > 0, regression.noise, np.inf)
        factor = 1 + (4 * WINDOW / np.pi) ** 2 * added / noise**2
        allowance = np.sqrt(factor)
        return found._replace(
            residuals=found.residuals / allowance,
            features=found.features / allowance[:, regression.rows],
            variances=found.variances * factor,
            allowance=allowance,
        )

    def _advance(self, readings: Readings, theta: Array) -> Innovations:
        theta = self.space.model.ranges.clip(theta) if not self.regression.is_linear else theta
        if not readings.breaks:
            return self._piece(readings, None, theta)
        firsts = sorted(row for row, kind in readings.breaks.items() if row and kind.begins)
        if not firsts:
            return self._piece(readings, readings.breaks.get(0), theta)
        outputs = self.regression.noise.size
        link = np.full((1, outputs), np.nan), np.zeros((1, self.regression.rows.size))
        parts: list[tuple[Array, ...]] = []
        stream = self
        is_inexact = False
        for first, following in pairwise([0, *firsts, len(readings) + 1]):
            piece = readings.between(first, following - 1)
            found = stream._piece(piece, readings.breaks.get(first), theta)
            stream = found.following
            is_inexact |= found.is_inexact
            parts += [found[:4], (*link, np.ones((1, outputs)), found.states[:0])]
        residuals, features, variances, states = map(np.concatenate, zip(*parts[:-1], strict=True))
        return Innovations(residuals, features, variances, states, stream, is_inexact=is_inexact)

    def state(self, theta: Array, spread: Array | None = None) -> tuple[Array, Array]:
        """Return the filter's state at θ, and how it moves along each column of a spread of θ."""
        assert self.filter
        spread = np.empty((theta.size, 0)) if spread is None else spread
        columns = self.regression.learnt_dynamic
        moved = self.filter.sensitivity @ (theta - self.filter.theta)[columns]
        return self.filter.mean + moved, self.filter.sensitivity @ spread[columns]

    def load(self, theta: Array, spread: Array | None = None) -> tuple[Array, Array]:
        """Return the load on each of the task's states at θ, and its error as `state` does."""
        model = self.space.model
        regression = self.regression
        size = model.nx_task
        explanation = self.explanation
        spread = np.empty((theta.size, 0)) if spread is None else spread
        errors = np.zeros((size, spread.shape[1]))
        if explanation.load_rates is None:
            return np.zeros(size), errors
        if self.filter and self.filter.mean.size > model.nx:
            state, errors = self.state(theta, spread)
            return state[model.nx :], errors[model.nx :]
        if not self.loads:
            return self._first_load, errors
        own = regression.rows < size
        rows = regression.rows[own]
        columns = regression.columns[own]
        features = self.loads.features[own]
        moved = np.bincount(rows, features * (theta - regression.mean)[columns], size)
        np.subtract.at(errors, rows, features[:, None] * spread[columns])
        return self.loads.residuals[:size] - moved, errors

    def detached(self, reopened: Mask, theta: Array, std: Array) -> "Stream":
        """Return the stream after a change: the state so far owes nothing to the new parameters."""
        regression = self.regression
        if self.filter:
            own = reopened[regression.learnt_dynamic]
            mean, _ = self.state(np.where(reopened, theta, self.filter.theta))
            errors = self.filter.sensitivity * (std * reopened)[regression.learnt_dynamic]
            covariance = self.filter.covariance + errors @ errors.T
            state = FilterState(mean, covariance, self.filter.sensitivity * ~own, self.filter.theta)
            return changed(self, filter=state)
        if self.loads:
            residuals, features, variance = self.loads
            moving = features * reopened[regression.columns]
            shift = (theta - regression.mean)[regression.columns]
            residuals = residuals - np.bincount(regression.rows, moving * shift, residuals.size)
            return changed(self, loads=LoadState(residuals, features - moving, variance))
        return self

    def memory(self, centre: Array) -> dict[str, Array]:
        """Return what it keeps of the readings, for a regression about another θ."""
        kept = {"repeats": np.asarray(self.repeats, dtype=float)}
        if self.sent is not None:
            kept["sent"] = self.sent
        if self.filter:
            kept |= {f"filter {name}": part for name, part in self.filter._asdict().items()}
        if loads := self.loads:
            regression = self.regression
            moved = loads.features * (centre - regression.mean)[regression.columns]
            residuals = loads.residuals - np.bincount(regression.rows, moved, loads.residuals.size)
            loads = loads._replace(residuals=residuals)
            kept |= {f"loads {name}": part for name, part in loads._asdict().items()}
        return kept

    def recalling(self, kept: Mapping[str, Array]) -> "Stream":
        """Return the stream that goes on from another's `memory`."""
        stream = changed(self, sent=kept.get("sent"), repeats=kept["repeats"])
        if "filter mean" in kept:
            state = FilterState(*(kept[f"filter {name}"] for name in FilterState._fields))
            stream = changed(stream, filter=state)
        if "loads variance" in kept:
            loads = LoadState(*(kept[f"loads {name}"] for name in LoadState._fields))
            stream = changed(stream, loads=loads)
        return stream

    @property
    def _first_load(self) -> Array:
        explanation = self.explanation
        if explanation.load is None or explanation.load_rates is None:
            return np.zeros(self.space.model.nx_task)
        return np.asarray(explanation.load * (explanation.load_rates > 0))

    def _piece(self, readings: Readings, first: Break | None, theta: Array) -> Innovations:
        """Read steps that follow each other."""
        model = self.space.model
        stream = self
        if first and first.begins:
            before = model.delay.initial if first.at_start else np.full(model.nu, np.nan)
            sent = np.tile(before, (model.delay.length + LONGEST_DELAY, 1))
            stream = changed(self, sent=sent, filter=None, loads=None, repeats=0.0)
        assert stream.sent is not None, "a stream's first readings begin with a break"
        history = np.concatenate([stream.sent, readings.inputs])
        stream = changed(stream, sent=history[len(readings) :])
        history = _late(history, self.explanation.delay)
        # Each state's remembered inputs, the newest first.
        length = model.delay.length
        ages = [history[length - age :][: len(readings) + 1] for age in range(1, length + 1)]
        states = np.concatenate([readings.values, *ages], axis=1) if ages else readings.values
        if self.explanation.delay:
            readings = changed(readings, inputs=history[length:])
        if noise := self.noise:
            return stream._filtered(readings, states[0, model.ny :], first or GAP, noise, theta)
        return stream._direct(readings, states, theta)

    def _direct(self, readings: Readings, states: Array, theta: Array) -> Innovations:
        regression = self.regression
        steps = readings.along(states)
        residuals, features = regression.evaluate(steps, theta)
        widened = np.ones(residuals.shape)
        errors = self._inexact(steps, theta)
        is_inexact = errors is not None
        if errors is not None:
            noise = regression.noise[: errors.shape[1]]
            widened[:, : noise.size] += (errors / np.where(noise > 0, noise, np.inf)) ** 2
            residuals = residuals / np.sqrt(widened)
            features = features / np.sqrt(widened[:, regression.rows])
        rates = self.explanation.load_rates
        if rates is None:
            following = changed(self, loads=None) if self.loads else self
            return Innovations(residuals, features, widened, states, following, None, is_inexact)
        others = regression.noise.size - rates.size
        rates = np.append(rates, np.zeros(others))
        first = np.append(self._first_load, np.zeros(others))
        last = self.loads or LoadState(first, np.zeros(regression.rows.size), 0 * rates)
        kept = rates > 0
        variance = np.where(last.variance > 0, last.variance, UNKNOWN_LOAD)
        last = LoadState(last.residuals * kept, last.features * kept[regression.rows], variance)
        residuals, features, variances, loads = without_loads(
            last, rates, residuals, features, regression.rows
        )
        following = changed(self, loads=loads)
        return Innovations(
            residuals, features, widened * variances, states, following, None, is_inexact
        )

    def _inexact(self, steps: Transitions, theta: Array) -> Array | None:
        """Return the noise that stands for the integrator's errors, by step and state, if any."""
        model = self.space.model
        if not (self.watches and model.is_integrated):
            return None
        theta = theta if self.watched_at is None else self.watched_at
        excess = model.watch.excess(steps.contexts, steps.states, steps.inputs, theta)
        return None if excess is None else _DISTRUST * np.minimum(excess, model.largest)

    def _filtered(
        self, readings: Readings, memory: Array, first: Break, noise: Noise, theta: Array
    ) -> Innovations:
        model = self.space.model
        regression = self.regression
        rates = self.explanation.load_rates
        kalman = self.space.filter(regression.learnt_dynamic, rates is not None)
        process = noise.process**2
        if not model.sensors:
            # A state stated to have no noise is no measurement, and just follows its reading.
            process = np.where(self.process > 0, process, self.space.reach**2)
        loads = np.empty(0) if rates is None else noise.process[: rates.size] ** 2 * (rates > 0)
        count = len(readings)
        added = np.tile(np.r_[process, loads * (0 if rates is None else rates)], (count + 1, 1))
        for row, kind in {**readings.breaks, 0: first}.items():
            added[row, : model.nx] += (kind.breadth * self.space.reach) ** 2
        sensors, repeats = self._sensor_variances(readings, noise)
        at = readings.contexts
        inputs = np.vstack([model.delay.initial, readings.inputs])
        moves = np.sign(np.arange(count + 1.0))
        steps = FilterSteps(
            moves, np.vstack([at[0], at[:-1]]), at, inputs, readings.values, added, sensors
        )
        state = self.filter or self._first_state(kalman, steps, memory, loads, theta)
        state = _with_loads(state, model.nx, UNKNOWN_LOAD * loads)
        stream = changed(self, filter=state, repeats=repeats)
        before = stream.state(theta)[0][None, : model.nx]
        residuals = np.full((count, regression.noise.size), np.nan)
        features = np.zeros((count, regression.rows.size))
        if not count:
            return Innovations(residuals, features, np.ones(residuals.shape), before, stream)
        steps = FilterSteps(*(part[1:] for part in steps))
        found = kalman.run(state, steps, theta if self.watched_at is None else self.watched_at)
        states = np.vstack([before, found.states[:, : model.nx]])
        errors = self._inexact(readings.along(states), theta) if model.is_integrated else None
        if errors is not None:
            size = errors.shape[1]
            steps.process[:, :size] += np.minimum(errors, _DISTRUST * self.space.reach[:size]) ** 2
        if errors is not None or self.watched_at is not None:
            found = kalman.run(state, steps, theta)
            states = np.vstack([before, found.states[:, : model.nx]])
        residuals, features, variances = self._as_regression(readings, found, states, theta)
        following = changed(stream, filter=found.last)
        return Innovations(
            residuals, features, variances, states, following, None, errors is not None
        )

    def _sensor_variances(self, readings: Readings, noise: Noise) -> tuple[Array, Array | float]:
        """Return each reading's variance, and `repeats` after the last.

        Rounding to counts of Δ has the variance Δ²/12. It is the same all through a run of repeats,
        so the run counts as one reading. And a reading that flickers is off by all of Δ/2.
        """
        variances = np.tile(noise.sensors**2, (len(readings) + 1, 1))
        resolution = self.explanation.resolution
        if resolution is None:
            return variances, 0.0
        lengths = np.ones(variances.shape)
        lengths[0] += self.repeats
        for sensor, run in runs_of(readings.values[1:] == readings.values[:-1]):
            lengths[run.start : run.stop + 1, sensor] = (
                lengths[run.start, sensor] + run.stop - run.start
            )
        return variances + (lengths + 1) * resolution**2 / 12, lengths[-1] - 1

    def _first_state(
        self, kalman: KalmanFilter, steps: FilterSteps, memory: Array, loads: Array, theta: Array
    ) -> FilterState:
        """Return the filter's state once it has taken its first reading."""
        space = self.space
        model = space.model
        mean = space.start.copy()
        covariance = space.start_covariance.copy()
        half_range = np.tile((model.input_upper - model.input_lower) / 2, model.delay.length)
        mean[model.nx_task :] = np.where(np.isnan(memory), mean[model.nx_task :], memory)
        doubt = np.r_[np.zeros(model.nx_task), np.isnan(memory) * half_range]
        if not model.sensors:
            # The task never claimed that its start is exact enough to filter from.
            reading = steps.readings[0]
            mean[: model.ny] = np.where(np.isnan(reading), mean[: model.ny], reading)
            doubt += space.reach
        sensitivity = np.zeros((model.nx, self.regression.learnt_dynamic.size))
        state = FilterState(mean, covariance + np.diag(doubt**2), sensitivity, theta)
        state = _with_loads(state, model.nx, UNKNOWN_LOAD * loads)
        state.mean[model.nx :] = self._first_load[: loads.size]
        first = FilterSteps(*(part[:1] for part in steps))
        found = kalman.run(state, first, theta)
        # A sensor whose calibration is still to be found says nothing against the start.
        unknown = found.regressors[0] * model.prior.std[self.regression.learnt_dynamic]
        if (found.errors[0] ** 2 > WILD**2 * (1 + np.square(unknown).sum(axis=1))).any():
            # Of the stated start and a reading that rules it out, the reading is of this episode.
            state.covariance[: model.nx, : model.nx] += np.diag(space.reach**2)
            found = kalman.run(state, first, theta)
        return found.last

    def _as_regression(
        self, readings: Readings, found: Filtered, states: Array, theta: Array
    ) -> tuple[Array, Array, Array]:
        """Lay a filter's results out as the regression's residuals, features and variances."""
        regression = self.regression
        size = self.space.model.ny
        noise = regression.noise
        own = np.flatnonzero(
            (regression.rows < size) & np.isin(regression.columns, regression.learnt_dynamic)
        )
        rows = regression.rows[own]
        columns = regression.columns[own]
        residuals = np.full((len(readings), noise.size), np.nan)
        features = np.zeros((len(readings), regression.rows.size))
        variances = np.ones(residuals.shape)
        slopes = found.regressors[:, rows, np.searchsorted(regression.learnt_dynamic, columns)]
        features[:, own] = slopes * noise[rows]
        residuals[:, :size] = found.errors * noise[:size]
        np.add.at(residuals.T, rows, (features[:, own] * (theta - regression.mean)[columns]).T)
        variances[:, :size] = found.variances / np.where(noise > 0, noise, 1.0)[:size] ** 2
        if noise[REWARDS].any():
            # The state's error is further noise on a reward.
            variances[:, REWARDS] += (
                np.abs(found.reward_variances) / np.where(noise > 0, noise, 1.0)[REWARDS] ** 2
            )
            direct, direct_features = regression.evaluate(readings.along(states), theta)
            paid = regression.rows >= noise.size + REWARDS.start
            residuals[:, REWARDS] = direct[:, REWARDS] / np.sqrt(variances[:, REWARDS])
            features[:, paid] = direct_features[:, regression.reward_features]
            features[:, paid] /= np.sqrt(variances[:, regression.rows[paid]])
        return residuals, features, variances


def _late(history: Array, delay: float) -> Array:
    """Return the inputs as they act, without the first `LONGEST_DELAY`, which only lead up."""
    whole = int(delay)
    share = delay - whole
    count = len(history) - LONGEST_DELAY
    newer = history[LONGEST_DELAY - whole :][:count]
    if not share:
        return newer
    return np.asarray((1 - share) * newer + share * history[LONGEST_DELAY - whole - 1 :][:count])


def _with_loads(state: FilterState, nx: int, variances: Array) -> FilterState:
    """Return a filter's state with as many loads as there are `variances`, which new ones get."""
    if state.mean.size == nx + variances.size:
        return state
    more = variances.size
    covariance = np.pad(state.covariance[:nx, :nx], (0, more))
    covariance[nx:, nx:] = np.diag(variances)
    sensitivity = np.pad(state.sensitivity[:nx], ((0, more), (0, 0)))
    return FilterState(np.pad(state.mean[:nx], (0, more)), covariance, sensitivity, state.theta)
