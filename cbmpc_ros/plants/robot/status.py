"""What the operator is told of a robot."""

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.robot.supervisor import RobotStage, RobotSupervisor
from cbmpc_ros.plants.status import OperatorStatus, sentence

_MOST_LISTED = 20


def robot_status(supervisor: RobotSupervisor, setup: Setup) -> OperatorStatus:
    """The stage is `running`, `resetting`, or else `waiting` if there is advice and `ready`."""
    advice = supervisor.advice
    facts = {
        "advice": advice,
        "readings": _listed(setup.model.reading_names, supervisor.watchdog.reading()),
        "inputs": _listed(setup.model.input_names, supervisor.drive.sent.latest),
    }
    line = f"Waiting: {sentence(advice)}" if advice else ""
    if supervisor.in_episode:
        stage = "running"
        if setup.config.robot.dry_run:
            line = f"Dry run: {facts['readings']}; it would send {facts['inputs']}."
    elif supervisor.stage is RobotStage.RESETTING:
        stage = "resetting"
    else:
        stage = "waiting" if advice else "ready"
    return OperatorStatus(stage, bool(advice), facts, line)


def _listed(names: list[str], values: Array) -> str:
    pairs = zip(names[:_MOST_LISTED], values, strict=False)
    return ", ".join(f"{name} {value:.4g}" for name, value in pairs)
