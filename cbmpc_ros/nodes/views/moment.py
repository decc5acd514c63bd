"""What a task's scene is told of the run."""

from cbmpc_ros.episodes.episode import COMPLETE
from cbmpc_ros.model.scene import Moment
from cbmpc_ros.nodes.protocol.messages import Phase
from cbmpc_ros.nodes.views.watch import Watch


def moment(watch: Watch) -> Moment:
    return Moment(
        state=watch.state,
        input=watch.steps[max(watch.steps)].input if watch.steps else None,
        plan=watch.plan.states if watch.plan else None,
        margins=watch.margins,
        mean=watch.belief.mean,
        std=watch.belief.std,
        sample=watch.belief.parameters if watch.sampled else None,
        earlier=watch.ledger.trajectories,
        caption=_caption(watch),
    )


def _caption(watch: Watch) -> str:
    """Say where the run is, and how its last episode went."""
    config, directive, last = watch.setup.config, watch.directive, watch.ledger.last
    if directive is None:
        where = "waiting for the run"
    elif directive.phase is Phase.DONE:
        where = f"ended after {directive.tag.episode} episodes"
    else:
        tag = max(directive.tag, watch.tag or directive.tag)
        step = max(watch.states) if tag == watch.tag else 0
        waiting = not step and directive.phase is Phase.PREPARE
        doing = "at the start" if waiting else f"step {step}/{watch.setup.model.steps - 1}"
        where = f"episode {tag.episode + 1}/{config.episodes}, {doing}"
    text = f"{config.method}: {where}"
    if last:
        text += f"\nepisode {last.index + 1}: reward {last.reward:.2f}"
        text += ", UNSAFE" * last.unsafe + ", aborted" * (last.trace.outcome != COMPLETE)
    return text
