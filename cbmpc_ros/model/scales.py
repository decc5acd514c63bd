"""The sizes of a model's numbers, found by simulating it. They change as its units do."""

from dataclasses import dataclass

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model

_PATHS = 16
_PLACES = 64
# Long enough for an input to move a position, and too short for most plants to blow up.
_STEPS = 10
# The solvers need no help with states and inputs, or with a reward's range, within these sizes.
_PLAIN_SIZES = (1 / 32, 32.0)
_PLAIN_VALUES = (0.25, 16384.0)
# Nor with a state constraint that ranges over up to so many of its scales.
_PLAIN_RANGE = 1024.0
# What a reward's range is scaled to otherwise. Near the optimum it varies far less.
_VALUE = 256.0


@dataclass(frozen=True)
class Scales:
    """Of each state, input, input constraint and state constraint, and of the reward less cost."""

    states: Array
    inputs: Array
    limits: Array
    constraints: Array
    value: float

    @property
    def are_one(self) -> bool:
        return bool(
            (np.r_[self.states, self.inputs, self.limits, self.constraints, self.value] == 1).all()
        )


def wander(model: Model, steps: int) -> tuple[Array, Array]:
    """Return states and inputs by step and path: at each end of the inputs' range, and between."""
    rng = np.random.default_rng(0)
    states = [np.tile(model.draw_start(rng), (_PATHS, 1))]
    levels = rng.uniform(model.input_lower, model.input_upper, (2, _PATHS, model.nu))
    levels[:, 0] = model.input_lower
    levels[:, 1] = model.input_upper
    inputs = levels[2 * np.arange(steps) // steps]
    for step, applied in enumerate(inputs):
        states.append(model.steps_from(step, states[-1], applied, model.prior.mean))
    return np.where(np.abs(states) < 1e100, states, np.nan), inputs


def find_scales(model: Model) -> Scales:
    """Return powers of two, or ones where the model's own units will do."""
    states, inputs = wander(model, min(_STEPS, model.steps - 1))
    start = states[0, 0]
    width = (model.state_upper - model.state_lower) / 2
    reach = np.median(np.fmax.reduce(np.abs(states - start)), axis=0)
    fallback = np.where(np.isfinite(width), width, np.abs(start))
    # A state that hardly moves has only rounding errors to show for its size.
    sizes = np.where(reach > 1e-6 * fallback, np.fmin(reach, width), fallback)
    halves = (model.input_upper - model.input_lower) / 2

    near = np.nan_to_num(np.clip(states[1:], start - 2 * sizes, start + 2 * sizes)).reshape(
        -1, model.nx
    )
    places = np.vstack([near, _places(model, start, width)])
    applied = np.resize(inputs, (len(places), model.nu))
    at = np.resize(model.timeline()[:-1], (len(places), model.context.numel()))
    theta = model.prior.mean
    # In one context at a time, since a limit's own moves say nothing of the constraint's size.
    rows = model.timeline()[[0, model.steps // 2, -1]]
    limits = (
        np.max([_range(model.input_constraints(places, applied, theta, row)) for row in rows], 0)
        / 2
    )
    soft = np.max([_range(model.constraints(places, theta, row)) for row in rows], 0)
    soft = np.where(soft > _PLAIN_RANGE, _power_of_two(soft / _PLAIN_SIZES[1]), 1.0)
    value = 0.0
    # A reward may be zero at the prior mean, and not in a sample.
    for theta in (model.prior.mean, model.ranges.clip(model.prior.mean + model.prior.std)):
        stage = np.subtract(*model.stage.batch(len(places), at, places, applied, theta))
        final = np.subtract(*model.terminal.batch(len(places), model.timeline()[-1], places, theta))
        value = max(value, float(_range(stage)[0] + _range(final)[0] / _STEPS))

    every = np.r_[sizes, halves, limits]
    plain = ((every == 0) | ((every >= _PLAIN_SIZES[0]) & (every <= _PLAIN_SIZES[1]))).all()
    by_state, by_input, by_limit = (
        np.ones_like(part) if plain else _power_of_two(part) for part in (sizes, halves, limits)
    )
    if _PLAIN_VALUES[0] <= value <= _PLAIN_VALUES[1]:
        value = _VALUE
    return Scales(
        by_state, by_input, by_limit, soft, float(_power_of_two(np.array(value / _VALUE)))
    )


def _places(model: Model, start: Array, width: Array) -> Array:
    """Return the search targets, and states scattered within the bounds."""
    boxed = np.isfinite(width)
    places = np.tile(start, (_PLACES + len(model.search_targets), 1))
    corners = model.state_lower[boxed], model.state_upper[boxed]
    places[:_PLACES, boxed] = np.random.default_rng(0).uniform(*corners, (_PLACES, boxed.sum()))
    for place, target in zip(places[_PLACES:], model.search_targets, strict=True):
        place[list(target)] = list(target.values())
    return places


def _range(values: Array) -> Array:
    finite = np.where(np.isfinite(values), values, np.nan)
    return np.nan_to_num(np.fmax.reduce(finite) - np.fmin.reduce(finite))


def _power_of_two(sizes: Array) -> Array:
    return np.asarray(2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))
