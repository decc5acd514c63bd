"""The parameters at the edge of a belief, where a model's tangent in θ may be far off."""

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.ranges import Ranges

# The outer half of a way. A model's pole may lie before its end, so that alone would not do.
_OUTER = np.linspace(0.5, 1.0, 6)


def edges(ranges: Ranges, mean: Array, ways: Array) -> Array:
    """Return θ at some points of each way from the mean, by way and point, within the bounds."""
    return ranges.clip(mean + _OUTER[:, None] * ways[:, None])
