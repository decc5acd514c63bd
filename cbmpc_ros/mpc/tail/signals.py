"""What signals and limits do between the ends of a tail's long steps."""

import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import LAST


def mean_contexts(timeline: Array, ends: Indices) -> Array:
    """Return the mean context of the steps from each of these step numbers to the next."""
    sums = np.add.reduceat(timeline[ends[0] : ends[-1]], ends[:-1] - ends[0])
    return np.asarray(sums / np.diff(ends)[:, None])


def for_moving_limits(
    model: Model, timeline: Array, ends: Indices, states: Array, theta: Array
) -> Array:
    """Return how much further from each limit to keep at each of these ends of a tail's stages.

    A limit that bulges inwards between two ends would not be seen. So the line between them is
    moved until it clears the limit all the way: no further than the limit ever comes at the end
    where that is nearer, and as far as it takes at the other.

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
    contexts = timeline[ends[stage] + offsets]
    # A terminal constraint holds at one step, and has no course in between.
    contexts[:, LAST] = 0.0
    g = np.nan_to_num(model.constraints(states[stage], theta, contexts), posinf=0.0, neginf=0.0)
    at_start = g[firsts]
    at_end = g[firsts + lengths]
    progress = (offsets / lengths[stage])[:, None]
    excess = g - at_start[stage] - progress * (at_end - at_start)[stage]

    comes_in = at_end > at_start
    deepest = np.maximum.reduceat(g, firsts) - np.maximum(at_start, at_end)
    near = np.minimum(np.maximum.reduceat(excess, firsts), deepest)
    far_share = np.where(comes_in[stage], 1 - progress, progress)
    left = excess - (1 - far_share) * near[stage]
    far = np.maximum.reduceat(left / np.where(far_share > 0, far_share, np.inf), firsts)

    further = np.zeros((len(ends), model.ng))
    further[:-1] = np.where(comes_in, far, near)
    further[1:] = np.maximum(further[1:], np.where(comes_in, near, far))
    return further
