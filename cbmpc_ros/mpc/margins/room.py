"""Finds the constraints whose margin leaves the plant little room to work in."""

import numpy as np

from cbmpc_ros.config.schema import Caution
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import wander
from cbmpc_ros.model.signals import ending

# Long enough for a slow plant to show its range, and short enough to cost no time.
_STEPS = 100
# The largest δ takes 8% of a range by default. This part of it is no longer a margin.
_TOO_MUCH = 0.25
_MOST_NAMED = 3


def margin_warnings(model: Model, caution: Caution) -> list[str]:
    """Compare each margin with how far inside its constraint the plant can get."""
    if not model.ng:
        return []
    states = wander(model, min(_STEPS, model.steps - 1))[0]
    contexts = model.timeline()[: len(states)]
    contexts[-1] = ending(model.timeline()[-1:])
    rooms = np.empty((len(states), model.ng))
    for step, paths in enumerate(states):
        rooms[step] = np.fmax.reduce(1 - model.constraints(paths, at=contexts[step]))
    # Until the end, a terminal constraint has all the room.
    room = np.where(model.ends, rooms[-1], np.fmax.reduce(rooms))
    longest = min(caution.delta + caution.delta_growth * (model.steps - 1), caution.delta_max)
    narrow = (room > 0) & (longest > _TOO_MUCH * room)
    return [
        f"The margin of '{model.constraint_names[row]}' is up to "
        f"{longest * model.constraint_scales[row]:.3g}, and the plant gets only about "
        f"{room[row] * model.constraint_scales[row]:.3g} inside that limit. The margin is δ times "
        f"the constraint's scale, which is {model.constraint_scales[row]:.4g}. Give a smaller "
        "`scale`: the distance from the limit to where the system is comfortably safe."
        for row in np.flatnonzero(narrow)[:_MOST_NAMED]
    ]
