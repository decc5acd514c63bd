"""An extended Kalman filter that keeps the parameters' share of the state apart.

It believes each reading that it is given, and learns no parameter. A noisy reading that is used as
a regressor shares its noise with the residual. An innovation is independent of all that came before
it, so least squares on the whitened innovations,

    L⁻¹·(y − h(x̂(θ))) ≈ L⁻¹·(y − h(x̂(θ̂))) − L⁻¹·H·S·(θ − θ̂),

is the prediction-error method. A step is one CasADi function, so a whole log is filtered in C.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.expressions import is_finite, zero_unless_finite
from cbmpc_ros.model.kernel import Kernel
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.sensing import TURN
from cbmpc_ros.model.signals import LAST

# A step with fewer products than this is faster when it is written out in scalars.
_SCALAR_PRODUCTS = 40_000
# The most numbers that one call returns, which bounds its memory.
_BUFFER = 100_000


class FilterState(NamedTuple):
    """Friedland's two stages: given θ, the state is N(x̂ + S·(θ − θ̂), P). Any loads follow x."""

    mean: Array
    covariance: Array
    sensitivity: Array
    theta: Array


class FilterSteps(NamedTuple):
    """What a filter is given, with a row for each step.

    Attributes:
        moves: 1, or 0 for a reading that no step leads to.
        contexts: Those in which the steps begin.
        next_contexts: Those of the readings.
        inputs: What acted. NaN stands for any input within the bounds.
        readings: NaN marks an entry that was not measured.
        process: The variance that the step adds to each state.
        sensors: The variance of each reading's noise.
    """

    moves: Array
    contexts: Array
    next_contexts: Array
    inputs: Array
    readings: Array
    process: Array
    sensors: Array


class Filtered(NamedTuple):
    """What a filter returns, with a row for each step, and with L·Lᵀ = H·P·Hᵀ + R.

    Attributes:
        errors: L⁻¹(y − h), with NaN for what was not measured.
        regressors: L⁻¹(H·S + G), by step, reading and the filter's column of θ.
        variances: The squares of L's diagonal.
        states: x̂ after each reading.
        reward_variances: What the state's error adds to that of the stage and the terminal reward.
        last: Where the filter stands after them.
    """

    errors: Array
    regressors: Array
    variances: Array
    states: Array
    reward_variances: Array
    last: FilterState


class KalmanFilter:
    """A model's filter.

    Args:
        model: The task's model.
        columns: The entries of θ whose share of the state is followed.
        loaded: Whether each of the task's states has a load, which is a further state.
        reach: How far off each state is taken to be once the model has diverged.
    """

    def __init__(self, model: Model, columns: Indices, loaded: bool, reach: Array) -> None:
        self._model = model
        self._columns = columns
        self._size = model.nx + model.nx_task * loaded
        self._step = _step(model, columns, self._size, reach)

    def run(self, state: FilterState, steps: FilterSteps, theta: Array) -> Filtered:
        """Filter some steps at this θ, from a state that may have been found at another."""
        model = self._model
        mean = state.mean + state.sensitivity @ (theta - state.theta)[self._columns]
        packed = np.concatenate([mean, state.covariance.ravel(), state.sensitivity.T.ravel()])
        known = np.isfinite(steps.inputs)
        seen = np.isfinite(steps.readings)
        width = model.input_upper - model.input_lower
        table = np.column_stack(
            [
                steps.moves,
                steps.contexts,
                steps.next_contexts,
                np.where(known, steps.inputs, model.input_lower + width / 2),
                ~known * width,
                np.where(seen, steps.readings, 0.0),
                seen,
                steps.process,
                steps.sensors,
            ]
        )
        parts = []
        most = max(_BUFFER // packed.size, 1)
        for first in range(0, len(table), most):
            rows = table[first : first + most]
            later, *results = self._step.chain(len(rows), packed, rows, theta)
            packed = later[-1]
            parts.append(results)
        errors, regressors, variances, states, rewards = map(
            np.concatenate, zip(*parts, strict=True)
        )
        size = self._size
        mean, covariance, sensitivity = np.split(packed, [size, size + size**2])
        # In the layout of a stored one, since a product's rounding depends on that.
        sensitivity = sensitivity.reshape(self._columns.size, size).T.copy()
        last = FilterState(mean, covariance.reshape(size, size), sensitivity, theta)
        regressors = regressors.reshape(len(errors), model.ny, self._columns.size)
        return Filtered(errors, regressors, variances, states, rewards, last)


def _step(model: Model, columns: Indices, size: int, reach: Array) -> Kernel:
    """Return (packed state, a row of `run`'s table, θ) to the next packed state and the results."""
    ny = model.ny
    width = columns.size
    packed = ca.MX.sym("s", size * (1 + size + width))
    sizes = [1, *[model.context.numel()] * 2, model.nu, model.nu, ny, ny, size, ny]
    row = ca.MX.sym("r", sum(sizes))
    theta = ca.MX.sym("p", model.theta.numel())
    moves, at, next_at, applied, doubt, reading, seen, process, sensors = ca.vertsplit(
        row, np.cumsum([0, *sizes]).tolist()
    )
    x, covariance, sensitivity = ca.vertsplit(packed, [0, size, size + size**2, packed.numel()])
    covariance = ca.reshape(covariance, size, size)
    sensitivity = ca.reshape(sensitivity, size, width)
    move, read, reward_slopes = _derivatives(model, columns, size)

    stage_slope, _ = reward_slopes(at, x, applied, theta)
    stage_variance = ca.bilin(covariance, stage_slope, stage_slope)
    x, a, b, features, diverged = move(at, x, applied, theta, moves)
    unknown = b @ ca.diag(doubt)
    lost = diverged * np.pad(reach, (0, size - model.nx)) ** 2
    covariance = a @ covariance @ a.T + unknown @ unknown.T + ca.diag(process + lost)
    covariance = (covariance + covariance.T) / 2
    sensitivity = a @ sensitivity + features

    innovation, slopes, direct, readable = read(next_at, x, theta, reading)
    correction = ca.MX.zeros(size)
    errors = []
    regressors = []
    variances = []
    # One reading at a time, which gives the rows of Cholesky's factor without forming it.
    for i in range(ny):
        slope = slopes[i, :]
        shared = covariance @ slope.T
        # The floor keeps it positive where two precise sensors read one uncertain state.
        variance = ca.fmax((1 + 1e-12) * (slope @ shared), 0) + sensors[i] + 1e-300
        taken = seen[i] * readable[i]
        weight = taken / ca.sqrt(variance)
        error = weight * (innovation[i] - slope @ correction)
        regressor = weight * (slope @ sensitivity + direct[i, :])
        gain = weight * shared
        correction += gain * error
        sensitivity -= gain @ regressor
        covariance -= gain @ gain.T
        errors.append(ca.if_else(taken, error, np.nan))
        regressors.append(regressor)
        variances.append(variance)
    x += correction

    final = ca.vertcat(next_at[:LAST], 1, next_at[LAST + 1 :] if at.numel() > LAST + 1 else [])
    _, terminal_slope = reward_slopes(final, x, applied, theta)
    results = [
        ca.veccat(x, covariance, sensitivity),
        ca.vertcat(*errors),
        ca.horzcat(*regressors).T,
        ca.vertcat(*variances),
        x,
        ca.vertcat(stage_variance, ca.bilin(covariance, terminal_slope, terminal_slope)),
    ]
    step = Kernel([packed, row, theta], list(map(ca.densify, results)))
    if size**2 * (size + width) < _SCALAR_PRODUCTS:
        step.function = step.function.expand()
    return step.fast()


def _derivatives(model: Model, columns: Indices, size: int) -> list[ca.Function]:
    """Return the step, the reading and the rewards' slopes, with nothing that is not finite."""
    loads = ca.SX.sym("d", size - model.nx)
    x = ca.vertcat(model.x, loads)
    theta = ca.vertcat(ca.SX(0, 1), *(model.theta[int(column)] for column in columns))
    moves = ca.SX.sym("m")
    reading = ca.SX.sym("y", model.ny)

    following, slopes = model.differentiated
    by_loads = ca.vertcat(loads, ca.SX(model.nx - loads.numel(), 1), loads)
    f = ca.vertcat(following, ca.SX(loads.numel(), 1)) + by_loads
    slopes = ca.vertcat(slopes, ca.SX(loads.numel(), slopes.size2()))
    others = [*range(model.nx, model.nx + model.nu), *(model.nx + model.nu + columns).tolist()]
    slopes = ca.horzcat(slopes[:, : model.nx], ca.jacobian(by_loads, loads), slopes[:, others])
    # A model that has diverged predicts nothing.
    diverged = moves * ca.logic_not(ca.logic_all(is_finite(f)))
    acts = moves - diverged
    jacobian = ca.if_else(acts, zero_unless_finite(slopes), 0)
    a, b, features = ca.horzsplit(jacobian, [0, size, size + model.nu, jacobian.size2()])
    moved = [ca.if_else(acts, f, x), a + (1 - acts) * ca.SX.eye(size), b, features, diverged]

    error = reading - model.reading
    for index in model.angles.tolist():
        error[index] -= TURN * ca.floor(error[index] / TURN + 0.5)
    slopes, direct = (zero_unless_finite(ca.jacobian(model.reading, by)) for by in (x, theta))
    read = [zero_unless_finite(error), slopes, direct, is_finite(model.reading)]

    rewards = [
        zero_unless_finite(ca.gradient(r, x)) for r in (model.stage_reward, model.terminal_reward)
    ]
    return [
        ca.Function("move", [model.context, x, model.u, model.theta, moves], moved),
        ca.Function("read", [model.context, x, model.theta, reading], read),
        ca.Function("rewards", [model.context, x, model.u, model.theta], rewards),
    ]
