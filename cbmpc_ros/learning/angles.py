"""Readings that jump by whole turns: of declared angles, and of states that behave like one."""

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.sensing import TURN, whole_turns

_PROBES = 4


def on_branch(model: Model, index: int, first: float) -> float:
    """Move an angle's first reading by whole turns into its range, if it has one."""
    if model.sensors:
        return first
    low, high = model.state_lower[index], model.state_upper[index]
    if np.isinf(high - low):
        return first
    return float(first - whole_turns(first - (low + high) / 2))


def is_periodic(model: Model, index: int, turn: float = TURN, goal: bool = False) -> bool:
    """Say whether a turn of a state changes nothing else that is measured, at scattered points.

    With `goal`, the costs and the constraints must not change either.
    """
    rng = np.random.default_rng(0)
    theta = rng.normal(model.prior.mean, model.prior.std)
    states = model.draw_start(rng) + rng.uniform(0, 1, (_PROBES, model.nx))
    inputs = rng.uniform(model.input_lower, model.input_upper, (_PROBES, model.nu))

    def effects(state: Array, applied: Array) -> Array:
        following, reward = model.step(0, state, applied, theta)
        measured = np.r_[following - state, reward, model.final_reward(state, theta)]
        if not goal:
            return measured
        values = model.values(np.array([state, state]), applied[None], theta)
        excess = model.input_excess(state[None], applied[None])
        return np.r_[measured, values, model.constraints(state[None])[0], excess]

    moved = turn * (np.arange(model.nx) == index)
    pairs = zip(states, inputs, strict=True)
    return all(np.allclose(effects(x, u), effects(x + moved, u), atol=1e-9) for x, u in pairs)


def wraps(model: Model, values: Array, errors: Array, noise: Array) -> Array:
    """Return the jumps by one turn, in radians or degrees, of readings that stay within a turn."""
    jumps = np.zeros_like(errors)
    highest, lowest = np.fmax.reduce(values), np.fmin.reduce(values)
    for turn in (TURN, 360.0):
        # The model's own error has a tenth of a turn, which noise alone must not be able to span.
        near = (np.abs(np.abs(errors) - turn) < turn / 10) & (noise < turn / 40)
        inside = np.maximum(highest - lowest, np.maximum(highest, -lowest)) <= turn * (1 + 1e-6)
        for index in np.flatnonzero(near.any(axis=0) & inside).tolist():
            if is_periodic(model, index, turn):
                jumps[:, index] += np.where(near[:, index], np.sign(errors[:, index]) * turn, 0.0)
    return jumps
