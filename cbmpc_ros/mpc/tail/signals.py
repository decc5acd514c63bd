"""What signals and limits do between the ends of a tail's long steps."""

import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.model import Model


def mean_contexts(timeline: Array, ends: Indices) -> Array:
    """Return the mean context of the steps from each of these step numbers to the next."""
    sums = np.add.reduceat(timeline[ends[0] : ends[-1]], ends[:-1] - ends[0])
    return np.asarray(sums / np.diff(ends)[:, None])


def for_moving_limits(
    model: Model, timeline: Array, ends: Indices, states: Array, theta: Array
) -> Array:
    """Return how much further from each limit to keep at the end of each stage of a tail.

    A limit that bulges inwards between two ends would not be seen. So both keep further off by
    that bulge, or as far as the limit ever comes in between, if that is less.

    Args:
        model: The task's.
        timeline: The episode's contexts.
        ends: The step at which the tail begins, and those at which its stages end.
        states: An earlier plan's, at the end of each stage.
        theta: The parameters.
    """
    lengths = np.diff(ends)
    stage = np.repeat(np.arange(lengths.size), lengths + 1)
    firsts = np.r_[0, np.cumsum(lengths + 1)[:-1]]
    offsets = np.arange(stage.size) - firsts[stage]
    g = model.constraints(states[stage], theta, timeline[ends[stage] + offsets])
    at_start = g[firsts]
    at_end = g[firsts + lengths]
    chord = at_start[stage] + (offsets / lengths[stage])[:, None] * (at_end - at_start)[stage]
    bulge = np.maximum.reduceat(g - chord, firsts)
    highest = np.maximum.reduceat(g, firsts)
    further = np.minimum(bulge, highest - at_end)
    further[:-1] = np.maximum(further[:-1], np.minimum(bulge, highest - at_start)[1:])
    return np.asarray(np.where(np.isfinite(further), further, 0.0))
