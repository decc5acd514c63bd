"""Finds the fastest mode that continuous dynamics have within a task's limits."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from cbmpc_ros.casadi_install import repair
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.equations import Equations
from cbmpc_ros.model.expressions import MOST_SUBSTEPS
from cbmpc_ros.model.kernel import depends

# Runge-Kutta turns a stable mode unstable once |λ|·h passes 2.8, and is far off well before that.
STABLE = 2.0
# The paths that are simulated from the start, and their steps.
_PATHS = 16
_STEPS = 100
# The points of each kind that are looked at, unless their eigenvalues would take over about 0.1 s.
_POINTS = 128
_MOST_PRODUCTS = 2e7


class FastestMode(NamedTuple):
    """A mode of ẋ = rate(x).

    Attributes:
        speed: |λ|, per unit of time.
        is_at_start: Whether the start itself is too stiff for the task's substeps.
    """

    speed: float
    is_at_start: bool


def fastest_mode(model: Equations) -> FastestMode:
    """Look at the start, along paths from there, and at states scattered within the bounds."""
    assert model.rate is not None
    rng = np.random.default_rng(0)
    start = model.draw_start(rng)
    slopes = ca.jacobian(model.rate, model.x)
    kernel = model.kernel(ca.densify(slopes))

    def speed(states: Array, inputs: Array, thetas: Array) -> float:
        count = len(states)
        contexts = model.timeline()[np.linspace(0, model.steps - 1, count).astype(int)]
        (entries,) = kernel.batch(count, contexts, states, inputs, thetas)
        # An infinite slope, as of √x at 0, is at a single point, and says nothing of those near it.
        finite = np.nan_to_num(entries, posinf=0.0, neginf=0.0)
        return float(np.abs(np.linalg.eigvals(finite.reshape(count, model.nx, -1))).max())

    middle = (model.input_lower + model.input_upper) / 2
    at_start = speed(start[None], middle, model.prior.mean)
    is_at_start = at_start * model.dt > STABLE * model.substeps
    if not depends(slopes, ca.vertcat(model.context, model.x, model.u, model.theta)):
        return FastestMode(at_start, is_at_start)
    count = int(np.clip(_MOST_PRODUCTS / model.nx**3, 2, _POINTS))
    fastest = at_start
    for states, inputs in _scattered(model, start, rng), _along_paths(model, start, rng):
        if len(states):
            chosen = np.linspace(0, len(states) - 1, count).astype(int)
            thetas = _plausible_parameters(model, count, rng)
            fastest = max(fastest, speed(states[chosen], inputs[chosen], thetas))
    return FastestMode(fastest, is_at_start)


def too_fast(mode: FastestMode, dt: float, substeps: int, asked: str) -> str:
    """Say why Runge-Kutta cannot be used, where it was asked for or CasADi allows nothing else."""
    # A few more substeps cost nothing, and many do.
    needed = np.ceil(min(mode.speed * dt, 4 + mode.speed * dt / STABLE))
    more = f"set `substeps` to {needed:.0f}" if needed <= MOST_SUBSTEPS else "shorten dt"
    if asked != "explicit":
        return f"The implicit integrator needs a newer CasADi. {repair()} Or else {more}."
    return (
        f"The continuous dynamics have a mode of {mode.speed:.3g} per unit of time, too fast to "
        f"integrate in {substeps} explicit substeps. Remove `integrator`, or {more}."
    )


def _scattered(model: Equations, start: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return states and inputs within the limits, often on a bound. An open side is the start."""
    lower = np.where(np.isfinite(model.state_lower), model.state_lower, start)
    upper = np.where(np.isfinite(model.state_upper), model.state_upper, start)
    lower = np.r_[lower, model.input_lower]
    upper = np.r_[upper, model.input_upper]
    shares = rng.uniform(-0.25, 1.25, (_POINTS, lower.size)).clip(0, 1)
    states, inputs = np.hsplit(lower + shares * (upper - lower), [model.nx])
    kept = _within_limits(model, states, 0)
    return states[kept], inputs[kept]


def _along_paths(model: Equations, start: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return those that held inputs lead to, until they leave the limits.

    Each is where Runge-Kutta first looks ahead, since a model may be stiff one instant after its
    start, and the next state that Runge-Kutta gives is then of no use.
    """
    assert model.rate is not None
    theta = model.prior.mean
    rate = model.kernel(model.rate)
    states = np.tile(start, (_PATHS, 1))
    inputs = rng.uniform(model.input_lower, model.input_upper, (_PATHS, model.nu))
    inputs[:2] = model.input_lower, model.input_upper
    found = []
    for step in range(min(_STEPS, model.steps - 1)):
        (rates,) = rate.batch(len(states), model.rows(step, 1), states, inputs, theta)
        ahead = states + model.dt / model.substeps / 2 * rates
        found.append(np.hstack([ahead.clip(model.state_lower, model.state_upper), inputs]))
        states = model.steps_from(step, states, inputs, theta)
        kept = _within_limits(model, states, step + 1)
        states = states[kept]
        inputs = inputs[kept]
        if not len(states):
            break
    points = np.vstack(found)
    states, inputs = np.hsplit(points[np.isfinite(points).all(axis=1)], [model.nx])
    return states, inputs


def _within_limits(model: Equations, states: Array, step: int) -> Mask:
    g = model.constraints(states, at=model.rows(step, 1))
    # Rounding may put a state that is on a bound just beyond it.
    return np.asarray((g <= 1 + 1e-9).all(axis=1) & (np.abs(states) < 1e30).all(axis=1))


def _plausible_parameters(model: Equations, count: int, rng: np.random.Generator) -> Array:
    """Return the mean and, in every other row, values up to two standard deviations from it.

    None is below half of its mean. A mass near zero would make any model stiff.
    """
    mean = model.prior.mean
    moves = model.prior.std * rng.uniform(-2, 2, (count, mean.size))
    moves[::2] = 0.0
    moves = np.where(moves * mean < -(mean**2) / 2, -mean / 2, moves)
    return np.clip(mean + moves, model.ranges.lower, model.ranges.upper)
