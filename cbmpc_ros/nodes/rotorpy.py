"""rotorpy's node: a simulated vehicle with its autopilot, its sensor and its operator."""

import time
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Point, PoseStamped, Quaternion
from rclpy.node import Node
from std_msgs.msg import Float64

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.nodes.launching.plants import check_emulated
from cbmpc_ros.nodes.links import topics
from cbmpc_ros.nodes.links.emulator import TopicServer
from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.plants.vehicle.emulation.airframe import STEP
from cbmpc_ros.plants.vehicle.emulation.world import World

_STEPS_A_POSE = 4
_STEPS_A_REWARD = 10
# Any further behind, and the simulated clock gives way: in a burst, no command could act.
_MOST_STEPS_AT_ONCE = 3
_REPORTED_LOSS_SECONDS = 0.5
_LINGER_SECONDS = 7.0
_LAST_WORDS_SECONDS = 0.4


class RotorpyNode(GraphNode):
    """It outlives the run, as a vehicle would, so that the last handover has someone to go to."""

    role = "rotorpy"
    timely = True

    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        check_emulated(self.config)
        self._world = World(setup)
        vehicle = self.config.vehicle
        self._server: Any
        if vehicle.stack == "mavlink":
            from cbmpc_ros.plants.vehicle.emulation.server import MavlinkServer

            self._server = MavlinkServer(self._world.autopilot, vehicle.url, vehicle.system_id)
        else:
            self._server = TopicServer(self, self._world.autopilot)
        self._rewards = node.create_publisher(Float64, topics.REWARD, topics.incoming())
        self._poses = node.create_publisher(PoseStamped, topics.TRUTH, topics.incoming())
        node.create_subscription(
            DiagnosticStatus, topics.STATUS, self.guarded(self._operate), topics.incoming()
        )
        self._epoch: float | None = None
        self._lost = self._reported = 0.0
        self.every(STEP / 2, self._tick)

    def close(self) -> None:
        # Ctrl-C reaches all nodes at once, and the vehicle node still has to hand over.
        now = time.monotonic()
        latest = now + _LINGER_SECONDS
        end = now + _LAST_WORDS_SECONDS
        while not self.done and (now := time.monotonic()) < min(end, latest):
            self.node.executor.spin_once(timeout_sec=0.05)
            if self._world.autopilot.mode == "external":
                end = now + _LAST_WORDS_SECONDS
        self._server.close()
        super().close()

    def _operate(self, status: DiagnosticStatus) -> None:
        if status.message == "standby":
            self._world.autopilot.switch("external")

    def _tick(self) -> None:
        airframe = self._world.airframe
        now = time.monotonic()
        self._epoch = now if self._epoch is None else self._epoch
        due = int((now - self._epoch - self._lost) / STEP) - airframe.steps
        self._lost += STEP * max(due - _MOST_STEPS_AT_ONCE, 0)
        if self._lost - self._reported > _REPORTED_LOSS_SECONDS:
            self._reported = self._lost
            self.log.warning(
                f"The simulation has fallen {self._lost:.1f} s behind the wall clock in "
                f"{now - self._epoch:.0f} s, because the machine is busy.",
                throttle_duration_sec=10.0,
            )
        for _ in range(min(due, _MOST_STEPS_AT_ONCE)):
            self._step()

    def _step(self) -> None:
        world = self._world
        airframe = self._world.airframe
        self._server.receive()
        if reading := world.autopilot.step():
            self._server.publish(reading)
        if airframe.steps % _STEPS_A_REWARD == 0:
            self._rewards.publish(Float64(data=float(world.sense())))
        if airframe.steps % _STEPS_A_POSE == 0 and self._poses.get_subscription_count():
            truth = PoseStamped()
            truth.header.stamp = self.node.get_clock().now().to_msg()
            truth.header.frame_id = self.config.ros.frame
            truth.pose.position = Point(**dict(zip("xyz", airframe.state["x"], strict=True)))
            truth.pose.orientation = Quaternion(
                **dict(zip("xyzw", airframe.state["q"], strict=True))
            )
            self._poses.publish(truth)
