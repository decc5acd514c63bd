"""What the operator is told of a robot."""

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.plants.robot.supervisor import RobotStage, RobotSupervisor
from cbmpc_ros.plants.status import OperatorStatus, listed, sentence


def robot_status(supervisor: RobotSupervisor, setup: Setup) -> OperatorStatus:
    """The stage is `running`, `resetting`, or else `waiting` if there is advice and `ready`."""
    advice = supervisor.advice
    facts = {
        "advice": advice,
        "readings": listed(setup.model.reading_names, supervisor.watchdog.reading()),
        "inputs": listed(setup.model.input_names, supervisor.drive.sent.latest),
    }
    line = f"Waiting: {sentence(advice)}" if advice else ""
    proposal, fault = supervisor.proposal()
    if proposal is not None:
        facts["proposal"] = fault or listed(setup.model.input_names, proposal)
    if supervisor.in_episode:
        stage = "running"
        if not supervisor.was_proposed_to:
            line = f"The robot gets its safe input: {sentence(fault)}"
        if setup.config.robot.dry_run:
            line = f"Dry run: {facts['readings']}; it would send {facts['inputs']}."
    elif supervisor.stage is RobotStage.RESETTING:
        stage = "resetting"
    else:
        stage = "waiting" if advice else "ready"
    return OperatorStatus(stage, bool(advice), facts, line)
