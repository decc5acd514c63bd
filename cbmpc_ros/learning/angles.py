"""Readings that jump by whole turns: of declared angles, and of states that behave like one."""

from itertools import product

import numpy as np

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.sensing import TURN, whole_turns

TURNS = (TURN, 360.0)
_PROBES = 4


def on_branch(model: Model, index: int, first: float) -> float:
    """Move an angle's first reading by whole turns into its range, if it has one."""
    if model.sensors:
        return first
    low = model.state_lower[index]
    high = model.state_upper[index]
    if np.isinf(high - low):
        return first
    return float(first - whole_turns(first - (low + high) / 2))


def is_periodic(model: Model, index: int, turn: float = TURN, goal: bool = False) -> bool:
    """Say whether a turn of a state changes nothing else that is measured, at scattered points.

    With `goal`, the costs and the constraints must not change either.
    """
    rng = np.random.default_rng(0)
    theta = model.ranges.towards(model.prior.mean, rng.normal(model.prior.mean, model.prior.std))
    states = model.draw_start(rng) + rng.uniform(0, 1, (_PROBES, model.nx))
    inputs = rng.uniform(model.input_lower, model.input_upper, (_PROBES, model.nu))

    def effects(state: Array, applied: Array) -> Array:
        following, reward = model.step(0, state, applied, theta)
        measured = np.r_[following - state, reward, model.final_reward(state, theta)]
        if not goal:
            return measured
        values = model.values(np.array([state, state]), applied[None], theta)
        hard = model.input_constraints(state[None], applied[None], theta)[0]
        soft = model.constraints(state[None], theta, model.steps - 1)[0]
        return np.r_[measured, values, soft, hard]

    moved = turn * (np.arange(model.nx) == index)
    pairs = zip(states, inputs, strict=True)
    return all(np.allclose(effects(x, u), effects(x + moved, u), atol=1e-9) for x, u in pairs)


def turned_by(model: Model, reading: int, turn: float) -> Array | None:
    """Return the move of one periodic state that adds a turn to a measurement, and to no other.

    A measurement may give in degrees what the model has in radians, or count the other way.
    """
    start = model.draw_start(np.random.default_rng(0))
    wanted = turn * (np.arange(model.ny) == reading)
    here = model.read(start)
    for index, size in product(range(model.nx), (TURN, -TURN, 360.0, -360.0)):
        move = size * (np.arange(model.nx) == index)
        if np.allclose(model.read(start + move) - here, wanted) and is_periodic(model, index, size):
            return move
    return None


def measured_wraps(model: Model, values: Array, noise: Array) -> Array:
    """Return the whole turns to take off measurements that wrap, by row and measurement.

    A filter that met a wrap would be thrown, so the step before stands in for its prediction.
    """
    turns = np.zeros_like(values)
    for index, turn in product(range(model.ny), TURNS):
        known = np.flatnonzero(np.isfinite(values[:, index]))
        own = values[known, index]
        jumps = whole_turns(np.diff(own), turn)
        if not jumps.any() or noise[index] >= turn / 40 or not _within(own, turn):
            continue
        moves = np.diff(own) - jumps
        beside = np.pad(moves, 1)
        # A spike's two jumps undo each other, and a wrap goes on as the angle went before or after.
        bend = np.abs([moves, moves - beside[:-2], moves - beside[2:]]).min(axis=0)
        if (jumps := jumps * (bend < turn / 10)).any() and turned_by(
            model, index, turn
        ) is not None:
            start = model.read(model.draw_start(np.random.default_rng(0)))[index]
            turns[known[1:], index] = jumps
            turns[:, index] = np.cumsum(turns[:, index]) + whole_turns(own[0] - start, turn)
    return turns


def wraps(model: Model, values: Array, errors: Array, noise: Array) -> Array:
    """Return the jumps by one turn, in radians or degrees, of readings that stay within a turn."""
    jumps = np.zeros_like(errors)
    for turn in TURNS:
        # The model's own error has a tenth of a turn, which noise alone must not be able to span.
        near = (np.abs(np.abs(errors) - turn) < turn / 10) & (noise < turn / 40)
        for index in np.flatnonzero(near.any(axis=0) & _within(values, turn)).tolist():
            if is_periodic(model, index, turn):
                jumps[:, index] += np.where(near[:, index], np.sign(errors[:, index]) * turn, 0.0)
    return jumps


def _within(values: Array, turn: float) -> Mask:
    highest = np.fmax.reduce(values)
    lowest = np.fmin.reduce(values)
    extent = np.maximum(highest - lowest, np.maximum(highest, -lowest))
    return np.asarray(extent <= turn * (1 + 1e-6))
