"""The states that a whole turn leaves as they were: declared angles, and others like them."""

from itertools import product

import numpy as np

from cbmpc_ros.learning.odds import WILD
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.sensing import TURN, whole_turns

TURNS = (TURN, 360.0)
# One random point settles it for an analytic model. The others are for one with branches.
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


def is_turn(errors: Array, deviation: Array | float, turn: float) -> Mask:
    """Mark the errors that are one turn, give or take a tenth, which noise alone could not span."""
    return np.asarray((np.abs(np.abs(errors) - turn) < turn / 10) & (WILD * deviation < turn / 2))
