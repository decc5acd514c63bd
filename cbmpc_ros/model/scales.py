"""The sizes of a model's numbers, found by simulating it. They change as its units do."""

from dataclasses import dataclass

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model

# The paths that are simulated from the start.
_PATHS = 16
# The states that are scattered within the bounds, where those paths may not reach.
_PLACES = 64
# Long enough for an input to move a position, and too short for most plants to blow up.
_STEPS = 10
# The solvers need no help with states and inputs between these sizes.
_SMALLEST_PLAIN_SIZE = 1 / 32
_LARGEST_PLAIN_SIZE = 32.0
# Nor with a reward whose range is between these.
_SMALLEST_PLAIN_VALUE = 0.25
_LARGEST_PLAIN_VALUE = 16384.0
# Nor with a state constraint that ranges over up to so many of its scales.
_PLAIN_RANGE = 1024.0
# What a reward's range is scaled to otherwise. Near the optimum it varies far less.
_VALUE = 256.0


@dataclass(frozen=True)
class Scales:
    """The powers of two that a model's numbers are divided by, to bring them near 1.

    Attributes:
        states: One for each state.
        inputs: One for each input.
        limits: One for each input constraint h.
        constraints: One for each state constraint g.
        value: That of the reward less the cost.
    """

    states: Array
    inputs: Array
    limits: Array
    constraints: Array
    value: float

    @property
    def are_one(self) -> bool:
        """Whether the model's own units will do throughout."""
        every = np.r_[self.states, self.inputs, self.limits, self.constraints, self.value]
        return bool((every == 1).all())


def wander(model: Model, steps: int) -> tuple[Array, Array]:
    """Return states and inputs by step and path: at each end of the inputs' range, and between."""
    rng = np.random.default_rng(0)
    states = [np.tile(model.draw_start(rng), (_PATHS, 1))]
    # Each path holds one level through the first half of the steps, and another through the second.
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
    sizes = _state_sizes(model, states)
    halves = (model.input_upper - model.input_lower) / 2

    near = np.nan_to_num(np.clip(states[1:], start - 2 * sizes, start + 2 * sizes))
    places = np.vstack([near.reshape(-1, model.nx), _places(model, start)])
    applied = np.resize(inputs, (len(places), model.nu))
    hard_ranges, soft_ranges = _constraint_ranges(model, places, applied)
    limits = hard_ranges / 2
    wide = soft_ranges > _PLAIN_RANGE
    constraints = np.where(wide, _power_of_two(soft_ranges / _LARGEST_PLAIN_SIZE), 1.0)
    value = 1.0 if model.has_move_cost else _value_scale(model, places, applied)

    every = np.r_[sizes, halves, limits]
    plain = (every >= _SMALLEST_PLAIN_SIZE) & (every <= _LARGEST_PLAIN_SIZE)
    if (plain | (every == 0)).all():
        return Scales(np.ones(model.nx), np.ones(model.nu), np.ones(model.nh), constraints, value)
    return Scales(
        _power_of_two(sizes), _power_of_two(halves), _power_of_two(limits), constraints, value
    )


def _state_sizes(model: Model, states: Array) -> Array:
    """Return how far each state typically moves from the start, given `wander`'s states."""
    start = states[0, 0]
    half_width = (model.state_upper - model.state_lower) / 2
    reach = np.median(np.fmax.reduce(np.abs(states - start)), axis=0)
    fallback = np.where(np.isfinite(half_width), half_width, np.abs(start))
    # A state that hardly moves has only rounding errors to show for its size.
    return np.where(reach > 1e-6 * fallback, np.fmin(reach, half_width), fallback)


def _places(model: Model, start: Array) -> Array:
    """Return states scattered within the bounds, and then the search targets."""
    boxed = np.isfinite(model.state_upper - model.state_lower)
    places = np.tile(start, (_PLACES + len(model.search_targets), 1))
    places[:_PLACES, boxed] = np.random.default_rng(0).uniform(
        model.state_lower[boxed], model.state_upper[boxed], (_PLACES, boxed.sum())
    )
    for place, target in zip(places[_PLACES:], model.search_targets, strict=True):
        place[list(target)] = list(target.values())
    return places


def _constraint_ranges(model: Model, places: Array, applied: Array) -> tuple[Array, Array]:
    """Return how far each h and each g ranges over some states and inputs."""
    theta = model.prior.mean
    hard = []
    soft = []
    # In one context at a time, since a limit's own moves say nothing of the constraint's size.
    for context in model.timeline()[[0, model.steps // 2, -1]]:
        hard.append(_range(model.input_constraints(places, applied, theta, context)))
        soft.append(_range(model.constraints(places, theta, context)))
    return np.max(hard, axis=0), np.max(soft, axis=0)


def _value_scale(model: Model, places: Array, applied: Array) -> float:
    """Return the scale of the reward less the cost, from its range over some states and inputs."""
    count = len(places)
    timeline = model.timeline()
    stage_contexts = np.resize(timeline[:-1], (count, model.context.numel()))
    prior = model.prior
    widest = 0.0
    # A reward may be zero at the prior mean, and not in a sample.
    for theta in (prior.mean, model.ranges.clip(prior.mean + prior.std)):
        rewards, costs = model.stage.batch(count, stage_contexts, places, applied, theta)
        stage = _range(rewards - costs)[0]
        rewards, costs = model.terminal.batch(count, timeline[-1], places, theta)
        final = _range(rewards - costs)[0]
        widest = max(widest, float(stage + final / _STEPS))
    if _SMALLEST_PLAIN_VALUE <= widest <= _LARGEST_PLAIN_VALUE:
        return 1.0
    return float(_power_of_two(np.array(widest / _VALUE)))


def _range(values: Array) -> Array:
    """Return each column's largest finite value less its smallest, or 0 if it has none."""
    finite = np.where(np.isfinite(values), values, np.nan)
    return np.nan_to_num(np.fmax.reduce(finite) - np.fmin.reduce(finite))


def _power_of_two(sizes: Array) -> Array:
    """Return the nearest powers of two, and 1 for a size of 0."""
    return np.asarray(2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))
