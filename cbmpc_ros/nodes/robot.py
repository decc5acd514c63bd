"""The robot's node: any topics in the plant's place, as the config's `robot` section maps them."""

from collections.abc import Iterable
from contextlib import suppress

from rclpy.node import Node
from std_srvs.srv import SetBool

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.nodes.protocol.clock import NodeTime
from cbmpc_ros.nodes.protocol.messages import Clearance, latched
from cbmpc_ros.nodes.protocol.plant_side import PlantSide
from cbmpc_ros.nodes.protocol.services import Services
from cbmpc_ros.nodes.protocol.status import StatusTopic
from cbmpc_ros.nodes.wiring import topics
from cbmpc_ros.nodes.wiring.commands import CommandTopics
from cbmpc_ros.nodes.wiring.readings import SensorTopics
from cbmpc_ros.nodes.wiring.reset import ResetClient
from cbmpc_ros.plants.clock import PlantClock
from cbmpc_ros.plants.robot.checks import check_robot, placed
from cbmpc_ros.plants.robot.commands import KeyedError
from cbmpc_ros.plants.robot.ports import FieldValue, RobotPorts
from cbmpc_ros.plants.robot.status import robot_status
from cbmpc_ros.plants.robot.supervisor import RobotSupervisor


class RobotNode(PlantSide):
    def __init__(self, node: Node, setup: Setup) -> None:
        check_robot(setup)
        super().__init__(node, setup)
        clock = PlantClock(NodeTime(node))
        self._commands = CommandTopics(self)
        ports = RobotPorts(
            readings=SensorTopics(self, self._on_message),
            commands=self._commands,
            reset=ResetClient(self),
            enable_service=node.resolve_service_name(topics.ENABLE),
            ready_service=node.resolve_service_name(topics.READY),
        )
        self._supervisor = RobotSupervisor(setup, clock, ports, self)
        self._status = StatusTopic(node, "robot", topics.STATUS, latched(), skips_brief=True)
        self.advertise(Clearance)
        self._services = Services(node)
        self._services.offer(topics.ENABLE, self._supervisor.switch.request, SetBool)
        self._services.offer(topics.READY, self._supervisor.confirm)
        self.every(clock.poll_seconds(self.model.dt), self._supervisor.tick)

    def on_prepare(self, episode: int) -> None:
        self._supervisor.prepare()

    def on_run(self) -> None:
        self._supervisor.run()

    def on_command(self, command: Command, latency: float) -> None:
        self._supervisor.command(command)

    def on_abort(self) -> None:
        self._supervisor.stop()

    def offer_signal(self, name: str, values: Array) -> str:
        return self.feeds.offer(name, values)

    def proposal(self) -> tuple[Array | None, bool]:
        values, fault = self._supervisor.proposal()
        return values, bool(fault)

    def repeat(self) -> None:
        super().repeat()
        supervisor = self._supervisor
        self._services.repeat()
        try:
            supervisor.inspect()
        except KeyedError as error:
            raise placed(self.setup, error) from None
        slow_steps = supervisor.in_episode and self.model.dt > 1
        self.waiting_for = supervisor.advice or ("the next step" if slow_steps else "")
        self._status.show(robot_status(supervisor, self.setup))

    def close(self) -> None:
        """Leave the robot with its safe input first, whatever has ended the node."""
        drive = self._supervisor.drive
        self.wind_down(
            stop=lambda: self._supervisor.stop(for_good=True),
            busy=lambda: drive.active,
            seconds=self.config.robot.brake if drive.safe.is_feedback.any() else 0.0,
        )
        # If even this fails, the drive stays active and the guardian sends the safe input.
        with suppress(Exception):
            drive.close()
        self._commands.leave(needed=drive.active)
        super().close()

    def _on_message(self, stamp: float | None, fields: Iterable[FieldValue]) -> None:
        self._supervisor.receive(stamp, fields)
