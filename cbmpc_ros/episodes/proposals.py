"""The controller that a simulation puts in front of a safety filter: a reckless one."""

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model


def reckless_proposals(model: Model, rng: np.random.Generator) -> Array:
    """Return a proposal for each state of an episode, or of a stretch.

    Each input holds a random level, which is a bound two times in three. The time that it is held
    for is spread evenly over all scales from a step to the whole, so that some reach any limit.
    """
    columns = []
    for lower, upper in zip(model.input_lower, model.input_upper, strict=True):
        lengths = (model.steps ** rng.uniform(size=model.steps)).astype(int)
        levels = np.clip(rng.uniform(-1, 2, model.steps), 0, 1)
        which = np.searchsorted(np.cumsum(lengths), np.arange(model.steps), side="right")
        columns.append(lower + (upper - lower) * levels[which])
    return np.column_stack(columns)
