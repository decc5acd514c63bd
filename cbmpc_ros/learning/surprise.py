"""How one step compares with what the belief foresaw of it."""

from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.stream import Innovations, Stream
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.native.twins import twin


class Foreseen(NamedTuple):
    """A step's rows, and by output their errors at the mean and the variance that θ adds."""

    innovations: Innovations
    batches: list[Rows]
    errors: Array
    doubt: Array


@twin("surprise")
def surprise_of(
    errors: Array, doubt: Array, level: Array, recent: Array, kept: float
) -> tuple[Array, float, float]:
    """Return the fading sum with a step's surprises, the largest of either, and the most doubt."""
    surprises = errors / np.sqrt(level**2 + doubt)
    recent = kept * recent + np.sqrt(1 - kept**2) * surprises
    return recent, float(np.abs([surprises, recent]).max()), float(doubt.max())


def step_alone(stream: Stream, step: Readings, theta: Array) -> Innovations:
    """Return a step's innovations with no allowance for drift, which the belief has followed."""
    found = stream.advance(step, theta)
    if found.allowance is None:
        return found
    variances = found.variances / found.allowance**2
    return Innovations(*found.for_learning(), variances, found.states, found.following)
