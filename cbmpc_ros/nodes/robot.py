"""The robot's node: any topics in the plant's place, as the config's `robot` section maps them."""

import time
from contextlib import suppress

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.node import Node
from std_srvs.srv import SetBool

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.nodes.protocol.messages import Clearance, latched
from cbmpc_ros.nodes.protocol.plant_side import PlantSide
from cbmpc_ros.nodes.protocol.services import Services
from cbmpc_ros.nodes.wiring import topics
from cbmpc_ros.nodes.wiring.supervisor import Supervisor
from cbmpc_ros.plants.robot.checks import check_robot, placed
from cbmpc_ros.plants.robot.commands import KeyedError

# The least time between two lines of the log, and between two that say the same.
_LOG_SECONDS = 1.0
_REMINDER_SECONDS = 10.0


class RobotNode(PlantSide):
    def __init__(self, node: Node, setup: Setup) -> None:
        check_robot(setup)
        super().__init__(node, setup)
        self._supervisor = supervisor = Supervisor(self)
        self._said = ""
        self._said_at = time.monotonic()
        self._status = node.create_publisher(DiagnosticStatus, topics.STATUS, latched())
        self.advertise(Clearance)
        self._services = Services(node)
        self._services.offer(topics.ENABLE, supervisor.wiring.switch.request, SetBool)
        self._services.offer(topics.READY, supervisor.confirm)
        self.every(supervisor.wiring.clock.poll_seconds(self.model.dt), supervisor.tick)

    def on_prepare(self, episode: int) -> None:
        self._supervisor.prepare()

    def on_run(self) -> None:
        self._supervisor.run()

    def on_command(self, command: Command, latency: float) -> None:
        self._supervisor.command(command)

    def on_abort(self) -> None:
        self._supervisor.stop()

    def repeat(self) -> None:
        super().repeat()
        self._services.repeat()
        try:
            self._supervisor.inspect()
        except KeyedError as error:
            raise placed(self.setup, error) from None
        self._tell_operator()

    def close(self) -> None:
        """Leave the robot with its safe input first, whatever has ended the node."""
        failure = self.failure
        supervisor = self._supervisor
        drive = supervisor.wiring.drive
        # The cause of a failure may well strike again, and must not hide the first message.
        with suppress(Exception):
            supervisor.stop(for_good=True)
            self.done = False
            end = time.monotonic() + self.config.robot.brake * drive.safe.is_feedback.any()
            while drive.active and not self.done and time.monotonic() < end:
                self.node.executor.spin_once(timeout_sec=0.05)
        with suppress(Exception):
            drive.close()
        drive.leave()
        self.done = True
        self.failure = failure or self.failure
        super().close()

    def _tell_operator(self) -> None:
        supervisor = self._supervisor
        now = time.monotonic()
        stage = supervisor.stage
        advice = supervisor.advice
        self.waiting_for = advice or "the next step" * (stage == "running" and self.model.dt > 1)
        facts = {
            "advice": advice,
            "readings": _listed(self.model.reading_names, supervisor.wiring.reading()),
            "inputs": _listed(self.model.input_names, supervisor.wiring.drive.sent.latest),
        }
        status = DiagnosticStatus(name="robot", message=stage)
        status.level = status.WARN if advice else status.OK
        status.values = [KeyValue(key=key, value=value) for key, value in facts.items()]
        self._status.publish(status)

        text = f"Waiting: {topics.sentence(advice)}" if advice else ""
        if stage == "running" and self.config.robot.dry_run:
            text = f"Dry run: {facts['readings']}; it would send {facts['inputs']}."
        if not text:
            self._said = ""
            self._said_at = now
        elif now - self._said_at > (_REMINDER_SECONDS if text == self._said else _LOG_SECONDS):
            self._said = text
            self._said_at = now
            self.log.info(text)


def _listed(names: list[str], values: Array) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in zip(names[:20], values, strict=False))
