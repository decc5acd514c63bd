"""The vehicle's node: a link and the flight supervisor, in the plant's place."""

import time
from typing import Any

import numpy as np
from rclpy.node import Node
from std_msgs.msg import Float64

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.sampling import RandomStream
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.nodes.launching.guardians import Guardian, await_earlier_guardian
from cbmpc_ros.nodes.links import topics
from cbmpc_ros.nodes.links.stacks import topic_link
from cbmpc_ros.nodes.protocol.messages import Clearance, Directive, Phase, Placed, Sampled, Strayed
from cbmpc_ros.nodes.protocol.plant_side import PlantSide
from cbmpc_ros.nodes.protocol.services import Services
from cbmpc_ros.nodes.protocol.status import StatusTopic
from cbmpc_ros.plants.stalls import GUARDIAN_STARTING, Heartbeat
from cbmpc_ros.plants.vehicle.earth import Geodetic
from cbmpc_ros.plants.vehicle.faults import MANAGER
from cbmpc_ros.plants.vehicle.flight import modelled_delay
from cbmpc_ros.plants.vehicle.handover import LONGEST_SECONDS
from cbmpc_ros.plants.vehicle.link import Link
from cbmpc_ros.plants.vehicle.placement import CONFIRM_FRAME
from cbmpc_ros.plants.vehicle.status import flight_status
from cbmpc_ros.plants.vehicle.supervisor import FlightSupervisor, Stage

# Well under the odometry's period, which polling would otherwise add to the delay.
_TICK_SECONDS = 0.005


class VehicleNode(PlantSide):
    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        self._claim = await_earlier_guardian(node.get_namespace())
        self._link, access = self._connect()
        delay = modelled_delay(setup.settings)
        self._supervisor = FlightSupervisor(self.model, self.config, self._link, self, delay)
        self._guardian = None if self.config.vehicle.dry_run else self._start_guardian(access)
        self._heartbeat = Heartbeat()
        self._placement = self._supervisor.watchdog.placement
        self._placement.service = node.resolve_service_name(CONFIRM_FRAME)
        self._placed: Any = None
        self._services = Services(node)
        self._services.offer(CONFIRM_FRAME, self._supervisor.confirm_frame)
        self.advertise(Clearance, Placed, Strayed)
        self.listen(Sampled, self._on_sample, depth=1)
        self._status = StatusTopic(node, "vehicle", topics.STATUS, topics.outgoing())
        on_reward = self.guarded(lambda message: self._supervisor.sense(message.data))
        node.create_subscription(Float64, topics.REWARD, on_reward, topics.incoming())
        self._directed = time.monotonic()
        self._orphaned = False
        self._closing = False
        self.listen(Directive, self._on_manager)
        # Messages may be taken before the first tick, and must not look old by then.
        self._link.now = time.monotonic()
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
        # Later, the episode would be taken for the next attempt's.
        if self.directive and not self.directive.tag.shares_attempt(self.attempt):
            self._supervisor.hand_in_now()

    def follow(self, directive: Directive, before: Directive | None) -> None:
        placed = directive.placement
        if placed and placed.datum is not None:
            self._placement.recall(placed.stated, Geodetic(*placed.datum.tolist()))
        super().follow(directive, before)

    def repeat(self) -> None:
        super().repeat()
        supervisor = self._supervisor
        now = time.monotonic()
        self._services.repeat()
        self._tell_placement()
        self._tell_excursion()
        # Between episodes no step takes in what the topics say, and an obstacle may be on one.
        if supervisor.stage is not Stage.FLYING:
            self.timeline = self.feeds.applied(self.timeline, 0, 0)
        if self._guardian and not self._closing:
            supervisor.obstacle = "" if self._guardian.ready else GUARDIAN_STARTING
        if now - self._directed > self.config.ros.node_timeout:
            self._orphaned = True
            supervisor.stop(MANAGER)
        idle = supervisor.stage in (Stage.WAITING, Stage.STANDBY)
        # No person comes to a simulated vehicle's aid, so that one must not be waited for for ever.
        self.waiting_for = supervisor.advice if idle and self.config.plant == "vehicle" else ""
        self._status.show(flight_status(supervisor, self._link, self.config.vehicle.dry_run))

    def close(self) -> None:
        """Give the vehicle back first, whatever has ended the node."""
        supervisor = self._supervisor
        self._closing = True
        self.wind_down(
            stop=supervisor.stop,
            busy=lambda: supervisor.stage is Stage.HANDOVER,
            seconds=LONGEST_SECONDS + 0.5,
        )
        supervisor.hand_in_now()
        self._tell_excursion()
        if self._guardian:
            self._guardian.leave(needed=supervisor.commands)
        self._link.close()
        self._claim.close()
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
        self._supervisor.obstacle = GUARDIAN_STARTING
        constraints = self._supervisor.airspace.constraints.as_plain()
        return Guardian({"config": config, "constraints": constraints, **access}, shared)

    def _tell_placement(self) -> None:
        placement = self._placement
        anchor = placement.anchor
        facts = anchor, placement.origin.tolist()
        if self.tag and placement.established and facts != self._placed:
            self._placed = facts
            stated = np.array(self.config.vehicle.origin)
            self.send(
                Placed(self.tag, placement.origin, stated, np.array(anchor) if anchor else None)
            )

    def _tell_excursion(self) -> None:
        if self.tag and (excursion := self._supervisor.take_excursion()):
            self.send(Strayed(self.tag, excursion))

    def _on_sample(self, sampled: Sampled) -> None:
        if self.tag and sampled.tag.run == self.tag.run:
            self._supervisor.theta = sampled.sample.mean

    def _tick(self) -> None:
        supervisor = self._supervisor
        now = time.monotonic()
        supervisor.timeline = self.timeline
        supervisor.tick(now)
        # After a stall, the guardian keeps the vehicle until this node knows the mode again.
        informed = supervisor.watchdog.informed
        if self._guardian and informed and self._heartbeat.beat(now, supervisor.commands):
            self._guardian.tell(supervisor.rescue_state())

    def _on_manager(self, directive: Directive) -> None:
        # A manager that was only suspended goes on with the directive that was given up.
        if self._orphaned and directive.phase is Phase.PREPARE and not self.running:
            self.on_prepare(directive.tag.episode)
        self._directed = time.monotonic()
        self._orphaned = False
