"""The vehicle's node: a link and the flight supervisor, in the plant's place."""

import math
import time
from contextlib import suppress
from importlib import import_module

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.node import Node
from std_msgs.msg import Float64

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.sampling import Stream
from cbmpc_ros.mpc.controller import Command
from cbmpc_ros.nodes.links import topics
from cbmpc_ros.nodes.protocol.messages import Directive, Phase
from cbmpc_ros.nodes.protocol.plant_side import PlantSide
from cbmpc_ros.vehicles.handover import PATIENCE_SECONDS
from cbmpc_ros.vehicles.link import Link
from cbmpc_ros.vehicles.supervisor import Stage, Supervisor
from cbmpc_ros.vehicles.watchdog import MANAGER, place

# Well under the odometry's period, which polling would otherwise add to the delay.
_TICK_SECONDS = 0.005
_LOG_SECONDS, _REMINDER_SECONDS = 1.0, 10.0
_LINKS = {"ros": "RosLink", "mavros": "MavrosLink", "px4": "Px4Link"}


class VehicleNode(PlantSide):
    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        self._link = self._connect()
        self._supervisor = Supervisor(self.model, self.config, self._link, self)
        self._status = node.create_publisher(DiagnosticStatus, topics.STATUS, topics.outgoing())
        on_reward = self.guarded(lambda message: self._supervisor.sense(message.data))
        node.create_subscription(Float64, topics.REWARD, on_reward, topics.incoming())
        self._directed, self._orphaned = time.monotonic(), False
        self.listen(Directive, self._on_manager)
        self._said, self._said_at = "", time.monotonic()
        self.every(_TICK_SECONDS, lambda: self._supervisor.tick(time.monotonic()))

    def on_prepare(self, episode: int) -> None:
        self._supervisor.prepare(self.model.draw_start(self.setup.generator(Stream.START, episode)))

    def on_run(self) -> None:
        self._supervisor.run()

    def on_command(self, command: Command, latency: float) -> None:
        self._supervisor.command(command, latency)

    def on_abort(self) -> None:
        self._supervisor.stop()

    def warn(self, text: str) -> None:
        self.log.warning(text)

    def repeat(self) -> None:
        super().repeat()
        supervisor, now = self._supervisor, time.monotonic()
        if now - self._directed > self.config.ros.node_timeout:
            self._orphaned = True
            supervisor.stop(MANAGER)
        idle = supervisor.stage in (Stage.WAITING, Stage.STANDBY)
        # No person comes to a simulated vehicle's aid, so that one must not be waited for for ever.
        self.waiting_for = supervisor.advice if idle and self.config.plant == "vehicle" else ""
        facts = self._facts()
        status = DiagnosticStatus(name="vehicle", message=supervisor.stage.value)
        status.level = status.WARN if supervisor.stage is Stage.WAITING else status.OK
        status.values = [KeyValue(key=key, value=value) for key, value in facts.items()]
        self._status.publish(status)

        if idle:
            lead = "Ready" if supervisor.stage is Stage.STANDBY else "Not ready"
            text = f"{lead}: {supervisor.advice}."
        elif self.config.vehicle.dry_run:
            text = "Dry run: " + "; ".join(f"{k} {v}" for k, v in facts.items() if v)
        else:
            text = self._said = ""
        pause = _REMINDER_SECONDS if text == self._said else _LOG_SECONDS
        if text and now - self._said_at > pause:
            self._said, self._said_at = text, now
            self.log.info(text)

    def close(self) -> None:
        """Give the vehicle back first, whatever has ended the node."""
        supervisor, failure = self._supervisor, self.failure
        # The cause of a failure may well strike again, and must not hide the first message.
        with suppress(Exception):
            supervisor.stop()
            self.done, end = False, time.monotonic() + PATIENCE_SECONDS + 0.5
            while supervisor.stage is Stage.HANDOVER and not self.done and time.monotonic() < end:
                self.node.executor.spin_once(timeout_sec=0.05)
        self.done, self.failure = True, failure or self.failure
        self._link.close()
        super().close()

    def _connect(self) -> Link:
        stack = self.config.vehicle.stack
        if stack == "mavlink":
            from cbmpc_ros.vehicles.mavlink import MavlinkLink

            return MavlinkLink(self.config.vehicle)
        link: Link = getattr(import_module(f"cbmpc_ros.nodes.links.{stack}"), _LINKS[stack])(self)
        return link

    def _on_manager(self, directive: Directive) -> None:
        # A manager that was only suspended goes on with the directive that was given up.
        if self._orphaned and directive.phase is Phase.PREPARE and not self.running:
            self.on_prepare(directive.tag.episode)
        self._directed, self._orphaned = time.monotonic(), False

    def _facts(self) -> dict[str, str]:
        supervisor, odometry, battery = (
            self._supervisor,
            self._supervisor.odometry,
            self._link.battery,
        )
        facts = {"advice": supervisor.advice}
        if odometry:
            roll, pitch, _, thrust = supervisor.setpoint
            facts |= {
                "position": place(odometry.position),
                "velocity": place(odometry.velocity),
                "yaw": f"{math.degrees(odometry.yaw):.0f}",
                "command": f"roll {math.degrees(roll):.1f}, pitch {math.degrees(pitch):.1f}",
                "thrust": f"{thrust:.3f}",
            }
        return facts | {
            "hover_thrust": f"{supervisor.thrust.hover:.3f}",
            "battery": "unknown" if math.isnan(battery) else f"{battery:.2f}",
        }
