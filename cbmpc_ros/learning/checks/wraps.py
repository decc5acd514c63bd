"""Readings that jump by whole turns, though the task declares no angle."""

from itertools import product

import numpy as np

from cbmpc_ros.learning.angles import TURNS, is_periodic, turned_by
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.sensing import whole_turns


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
        jumps = jumps * (bend < turn / 10)
        if jumps.any() and turned_by(model, index, turn) is not None:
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
