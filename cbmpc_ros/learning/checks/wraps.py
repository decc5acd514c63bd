"""Readings that jump by whole turns, though the task declares no angle."""

from dataclasses import replace
from itertools import product

import numpy as np

from cbmpc_ros.learning.angles import TURNS, is_turn, turned_by
from cbmpc_ros.learning.checks.findings import Findings
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.sensing import whole_turns


def unwrapped(stream: Stream, readings: Readings, theta: Array, findings: Findings) -> Readings:
    """Undo the jumps by a turn of readings that stay within one, and report them.

    A filter that met a wrap would be thrown, so the steps beside it stand in for its prediction.
    """
    model = stream.space.model
    values = readings.values.copy()
    found = np.zeros(model.ny, bool)
    highest = np.fmax.reduce(values)
    lowest = np.fmin.reduce(values)
    extent = np.maximum(highest - lowest, np.maximum(highest, -lowest))
    for index, turn in product(np.flatnonzero(highest - lowest > np.pi).tolist(), TURNS):
        known = np.flatnonzero(np.isfinite(values[:, index]))
        steps = np.diff(values[known, index])
        jumps = whole_turns(steps, turn)
        if not jumps.any() or extent[index] > turn * (1 + 1e-6):
            continue
        # A spike's two jumps undo each other, and a wrap goes on as the angle went before or after.
        beside = np.pad(steps - jumps, 1)
        noise = stream.regression.noise[index]
        jumps *= np.any(
            [is_turn(steps - move, noise, turn) for move in (0, beside[:-2], beside[2:])], axis=0
        )
        if not jumps.any() or turned_by(model, index, turn) is None:
            continue
        turns = np.zeros(len(values))
        turns[known[1:]] = jumps
        start = model.read(stream.space.start, theta)[index]
        branch = whole_turns(values[known[0], index] - start, turn) if model.sensors else 0.0
        values[:, index] -= np.cumsum(turns) + branch
        found[index] = True
    if found.any():
        findings.angle(found)
    return replace(readings, values=values)
