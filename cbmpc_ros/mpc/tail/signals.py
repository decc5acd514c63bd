"""What signals and limits do between the ends of a tail's long steps."""

import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.kernel import Kernel
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import LAST
from cbmpc_ros.model.timeline import Timeline
from cbmpc_ros.mpc.margins.sensitivity import Stages


def mean_contexts(timeline: Timeline, ends: Indices, is_level: bool = False) -> Array:
    """Return the mean context of the steps from each of these step numbers to the next.

    With `is_level`, no signal changes among them.
    """
    if is_level:
        return (timeline[ends[:-1]] + timeline[ends[1:] - 1]) / 2
    sums = np.add.reduceat(timeline[ends[0] : ends[-1]], ends[:-1] - ends[0])
    return np.asarray(sums / (ends[1:] - ends[:-1])[:, None])


@np.errstate(over="ignore", invalid="ignore")
def signal_drift(
    steps: Kernel, timeline: Timeline, ends: Indices, stages: Stages, theta: Array, slope: Array
) -> Array:
    """Return how far the signals' course takes the state from where their mean does.

    Args:
        steps: The task's f.
        timeline: The episode's contexts.
        ends: The step at which the tail begins, and those at which its stages end.
        stages: An earlier plan's tail, in the mean contexts.
        theta: The parameters.
        slope: ∂f/∂x near there.

    Returns:
        A row for each step of each stage, its start and its end included.
    """
    stage, offsets = _every_step(ends)
    before = timeline[ends[stage] + np.maximum(offsets - 1, 0)]
    (moved,) = steps.batch(stage.size, before, stages.states[stage], stages.inputs[stage], theta)
    (usual,) = steps.batch(len(stages.inputs), *stages, theta)
    drift = np.where(offsets[:, None] > 0, moved - usual[stage], 0.0)
    # Each pass doubles the number of earlier steps whose pushes a row has added up.
    back = 1
    while back < offsets.max():
        later = np.flatnonzero(offsets > back)
        drift[later] += drift[later - back] @ slope.T
        slope = slope @ slope
        back *= 2
    return np.nan_to_num(drift, posinf=0.0, neginf=0.0)


def for_moving_limits(
    model: Model,
    timeline: Timeline,
    ends: Indices,
    states: Array,
    theta: Array,
    drift: Array | None = None,
) -> Array:
    """Return how much further from each limit to keep at each of these ends of a tail's stages.

    A limit that bulges inwards between two ends would not be seen, nor would a state that a signal
    pushes towards it. So the line between them is moved until it clears the limit all the way: no
    further than the limit ever comes at the end where that is nearer, and as far as it takes at the
    other.

    Args:
        model: The task's.
        timeline: The episode's contexts.
        ends: The step at which the tail begins, and those at which its stages end.
        states: An earlier plan's, at the end of each stage.
        theta: The parameters.
        drift: What `signal_drift` returned, if signals move the states.
    """
    lengths = np.diff(ends)
    stage, offsets = _every_step(ends)
    firsts = np.flatnonzero(offsets == 0)
    contexts = timeline[ends[stage] + offsets]
    # A terminal constraint holds at one step, and has no course in between.
    contexts[:, LAST] = 0.0

    def constraints(points: Array, at: Array) -> Array:
        return np.nan_to_num(model.constraints(points, theta, at), posinf=0.0, neginf=0.0)

    g = constraints(states[stage] if drift is None else states[stage] + drift, contexts)
    at_start = g[firsts]
    at_end = constraints(states, contexts[firsts + lengths])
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


def _every_step(ends: Indices) -> tuple[Indices, Indices]:
    """Return the stage of each step between these ends, and its offset there. Ends count twice."""
    counts = np.diff(ends) + 1
    stage = np.repeat(np.arange(counts.size), counts)
    return stage, np.arange(stage.size) - (np.cumsum(counts) - counts)[stage]
