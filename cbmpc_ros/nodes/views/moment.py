"""What a task's scene is told of the run."""

import numpy as np

from cbmpc_ros.episodes.episode import COMPLETE, counted
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.nodes.protocol.messages import Phase
from cbmpc_ros.nodes.views.watch import Watch
from cbmpc_ros.scene.font import shortened
from cbmpc_ros.scene.scene import Moment

# In heights of the caption, which must end before the panel.
_NAME_WIDTH = 10


def moment(watch: Watch) -> Moment:
    model = watch.setup.model
    states = _by_step(watch.states, model.nx)
    inputs = _by_step({number: step.input for number, step in watch.steps.items()}, model.nu)
    # A finished episode's record has the steps that went by too fast to be heard.
    for episode in watch.history.trajectories:
        if watch.tag and episode.episode == watch.tag.episode and not model.sensors:
            states = episode.states
            inputs = episode.inputs
    return Moment(
        state=watch.state,
        input=watch.steps[max(watch.steps)].input if watch.steps else None,
        plan=watch.plan.states if watch.plan else None,
        margins=watch.margins,
        mean=watch.belief.mean,
        std=watch.belief.std,
        sample=watch.belief.parameters if watch.sampled else None,
        earlier=watch.history.trajectories,
        caption=_caption(watch),
        states=states,
        inputs=inputs,
        plan_step=watch.plan.step if watch.plan else 0,
        plan_margins=watch.plan.margins if watch.plan else np.empty((0, model.ng)),
        timeline=watch.timeline,
    )


def own_states(model: Model) -> list[str]:
    """Return the names of the states, less those that only hold past inputs."""
    return model.state_names[: model.nx_task]


def _by_step(rows: dict[int, Array], size: int) -> Array:
    table = np.full((max(rows, default=-1) + 1, size), np.nan)
    for step, row in rows.items():
        table[step] = row
    return table


def _caption(watch: Watch) -> str:
    """Say where the run is, and how its last episode went."""
    config = watch.setup.config
    directive = watch.directive
    last = watch.history.last
    if directive is None:
        where = "waiting for the run"
    elif directive.phase is Phase.DONE:
        where = f"ended after {directive.tag.episode} episodes"
    else:
        tag = max(directive.tag, watch.tag or directive.tag)
        step = max(watch.states) if tag == watch.tag else 0
        waiting = not step and directive.phase is Phase.PREPARE
        doing = "at the start" if waiting else f"step {step}/{watch.setup.model.steps - 1}"
        where = f"episode {counted(tag.episode, config.episodes).strip()}, {doing}"
        where = "stopped in " * watch.stopped + where
    text = f"{shortened(watch.setup.model.name, _NAME_WIDTH)}, {config.method}: {where}"
    if last:
        text += f"\nepisode {last.index + 1}: reward {last.reward:.2f}"
        text += ", UNSAFE" * last.unsafe + ", aborted" * (last.trace.outcome != COMPLETE)
    return text
