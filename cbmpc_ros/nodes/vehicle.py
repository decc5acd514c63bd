"""The vehicle's node: a link and the flight supervisor, in the plant's place."""

import math
import time
from contextlib import suppress
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.node import Node
from std_msgs.msg import Float64

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.sampling import RandomStream
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.nodes.launching.guardians import Guardian, await_earlier_guardian
from cbmpc_ros.nodes.links import topics
from cbmpc_ros.nodes.links.stacks import topic_link
from cbmpc_ros.nodes.protocol.messages import Clearance, Directive, Phase
from cbmpc_ros.nodes.protocol.plant_side import PlantSide
from cbmpc_ros.plants.vehicle.faults import MANAGER, place
from cbmpc_ros.plants.vehicle.handover import LONGEST_SECONDS
from cbmpc_ros.plants.vehicle.link import Link
from cbmpc_ros.plants.vehicle.supervisor import Stage, Supervisor

# Well under the odometry's period, which polling would otherwise add to the delay.
_TICK_SECONDS = 0.005
_LOG_SECONDS = 1.0
_REMINDER_SECONDS = 10.0
# Well within the silence after which the guardian takes over.
_GUARDIAN_SECONDS = 0.05
_GUARDIAN_STARTING = "the guardian process is starting"


class VehicleNode(PlantSide):
    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        self._claim = await_earlier_guardian(node.get_namespace())
        self._link, access = self._connect()
        self._supervisor = Supervisor(self.model, self.config, self._link, self)
        self._guardian = None if self.config.vehicle.dry_run else self._start_guardian(access)
        self._told = -math.inf, False
        self.advertise(Clearance)
        self._status = node.create_publisher(DiagnosticStatus, topics.STATUS, topics.outgoing())
        on_reward = self.guarded(lambda message: self._supervisor.sense(message.data))
        node.create_subscription(Float64, topics.REWARD, on_reward, topics.incoming())
        self._directed = time.monotonic()
        self._orphaned = False
        self._closing = False
        self.listen(Directive, self._on_manager)
        self._said = ""
        self._said_at = time.monotonic()
        self.every(_TICK_SECONDS, self._tick)

    def on_prepare(self, episode: int) -> None:
        self._supervisor.prepare(
            self.model.draw_start(self.setup.generator(RandomStream.START, episode))
        )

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
        supervisor = self._supervisor
        now = time.monotonic()
        if self._guardian and not self._closing:
            supervisor.obstacle = "" if self._guardian.ready else _GUARDIAN_STARTING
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
            if supervisor.stage is Stage.STANDBY:
                text += supervisor.watchdog.battery.assumption
        elif self.config.vehicle.dry_run:
            text = "Dry run: " + "; ".join(f"{k} {v}" for k, v in facts.items() if v)
        else:
            text = self._said = ""
        pause = _REMINDER_SECONDS if text == self._said else _LOG_SECONDS
        if text and now - self._said_at > pause:
            self._said = text
            self._said_at = now
            self.log.info(text)

    def close(self) -> None:
        """Give the vehicle back first, whatever has ended the node."""
        supervisor = self._supervisor
        failure = self.failure
        self._closing = True
        # The cause of a failure may well strike again, and must not hide the first message.
        with suppress(Exception):
            supervisor.stop()
            self.done = False
            end = time.monotonic() + LONGEST_SECONDS + 0.5
            while supervisor.stage is Stage.HANDOVER and not self.done and time.monotonic() < end:
                self.node.executor.spin_once(timeout_sec=0.05)
        self.done = True
        self.failure = failure or self.failure
        if self._guardian:
            self._guardian.leave(needed=supervisor.commands)
        self._link.close()
        super().close()

    def _connect(self) -> tuple[Link, dict[str, Any]]:
        """Return the link, and what the guardian needs to make one like it."""
        if self.config.vehicle.stack == "mavlink":
            from cbmpc_ros.plants.vehicle.mavlink import MavlinkLink

            direct = MavlinkLink(self.config.vehicle)
            return direct, {"descriptor": direct.descriptor}
        link = topic_link(self)
        return link, {"namespace": self.node.get_namespace(), "names": link.names}

    def _start_guardian(self, access: dict[str, Any]) -> Guardian:
        config = self.config.model_dump(mode="json", include={"task", "ros", "vehicle"})
        shared = [self._claim.fileno(), *filter(None, [access.get("descriptor")])]
        self._supervisor.obstacle = _GUARDIAN_STARTING
        return Guardian({"config": config, **access}, shared)

    def _tick(self) -> None:
        supervisor = self._supervisor
        now = time.monotonic()
        supervisor.tick(now)
        when, commanded = self._told
        due = now - when > _GUARDIAN_SECONDS or commanded != supervisor.commands
        # After a stall, the guardian keeps the vehicle until this node knows the mode again.
        if self._guardian and due and supervisor.watchdog.informed:
            self._guardian.tell(supervisor.bequest())
            self._told = now, supervisor.commands

    def _on_manager(self, directive: Directive) -> None:
        # A manager that was only suspended goes on with the directive that was given up.
        if self._orphaned and directive.phase is Phase.PREPARE and not self.running:
            self.on_prepare(directive.tag.episode)
        self._directed = time.monotonic()
        self._orphaned = False

    def _facts(self) -> dict[str, str]:
        supervisor = self._supervisor
        odometry = self._supervisor.odometry
        link = self._link
        accuracy = supervisor.watchdog.estimate.accuracy
        facts = {"advice": supervisor.advice}
        if odometry:
            roll, pitch, _, thrust = supervisor.helm.setpoint
            facts |= {
                "position": place(odometry.position),
                "velocity": place(odometry.velocity),
                "yaw": f"{math.degrees(odometry.yaw):.0f}",
                "command": f"roll {math.degrees(roll):.1f}, pitch {math.degrees(pitch):.1f}",
                "thrust": f"{thrust:.3f}",
                "odometry_rate": _known(supervisor.watchdog.rate, ".0f"),
                "accuracy": f"{accuracy.horizontal:.2f} across, {accuracy.vertical:.2f} up",
            }
        return facts | {
            "hover_thrust": f"{supervisor.thrust.hover:.3f}",
            "battery": _known(link.battery, ".2f"),
            "voltage": _known(link.voltage, ".1f"),
            "min_voltage": _known(supervisor.watchdog.battery.least, ".1f"),
        }


def _known(value: float, form: str) -> str:
    return "unknown" if math.isnan(value) else format(value, form)
