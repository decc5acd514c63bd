"""The publishers of a robot's commands."""

import time
from itertools import combinations
from typing import Any

from rclpy.qos import DurabilityPolicy

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.nodes.launching.guardians import Guardian, await_earlier_guardian
from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.nodes.wiring import topics
from cbmpc_ros.plants.robot.checks import command_message, command_ports, stated_type
from cbmpc_ros.plants.robot.commands import CommandMessage, KeyedError
from cbmpc_ros.plants.robot.drive import SILENCE_SECONDS
from cbmpc_ros.plants.stalls import GUARDIAN_STARTING

# DDS drops what it has not delivered when the process ends.
_DELIVERY_SECONDS = 0.1


class CommandTopics:
    """The `CommandPort` of the robot's inputs. It starts the guardian once they are heard."""

    def __init__(self, owner: GraphNode) -> None:
        self._owner = owner
        self._robot = owner.config.robot
        self._claim = await_earlier_guardian(owner.node.get_namespace(), "robot")
        names = dict.fromkeys(port.topic for port in self._robot.inputs.values())
        self._topics = [CommandTopic(owner, name) for name in names]
        self._guardian: Guardian | None = None

    def connect(self) -> str:
        for first, second in combinations(self._topics, 2):
            if first.name == second.name:
                reason = f"'robot.{first.key}' also goes to {first.name}. Spell that topic alike."
                raise KeyedError(f"{second.key}.topic", reason)
        problem = next(filter(None, [topic.connect() for topic in self._topics]), "")
        if problem or self._robot.dry_run:
            return problem
        if self._guardian is None:
            self._guardian = Guardian(self._orders(), [self._claim.fileno()], "robot")
        return "" if self._guardian.ready else GUARDIAN_STARTING

    def send(self, inputs: Array, stamp: float) -> Array:
        inputs = inputs.copy()
        for topic in self._topics:
            topic.round_off(inputs)
            topic.send(inputs, stamp)
        return inputs

    def tell_guardian(self, state: dict[str, Any] | None) -> None:
        if self._guardian:
            self._guardian.tell(state)

    def leave(self, needed: bool) -> None:
        """Let the guardian end, or if it is `needed`, take over."""
        time.sleep(_DELIVERY_SECONDS)
        if self._guardian:
            self._guardian.leave(needed)
        # A guardian that takes over holds the claim by its own descriptor.
        self._claim.close()

    def _orders(self) -> dict[str, Any]:
        owner = self._owner
        return {
            "robot": self._robot.model_dump(mode="json", include={"inputs", "constants"}),
            "inputs": owner.model.input_names,
            "topics": [topic.orders for topic in self._topics],
            "namespace": owner.node.get_namespace(),
            "priority": owner.config.ros.priority,
            "silence": SILENCE_SECONDS,
        }


class CommandTopic:
    """One command topic. In a dry run its messages go to a topic beside it, which moves nothing."""

    def __init__(self, owner: GraphNode, topic: str) -> None:
        self._owner = owner
        self._topic = topic
        self._robot = owner.config.robot
        self.name = owner.node.resolve_topic_name(topic)
        ports = command_ports(self._robot, topic)
        self.key = next(iter(ports))
        self._type = stated_type(ports)
        self._publisher: Any = None
        self._message: CommandMessage | None = None
        self._latched = False
        self._rivals = list[str]()

    @property
    def orders(self) -> dict[str, Any]:
        """What the guardian needs to make a publisher like this."""
        names = {"topic": self._topic, "resolved": self.name}
        return {**names, "type": self._type, "latched": self._latched}

    def connect(self) -> str:
        """Advertise if that is possible, and say why commands would not be heard."""
        node = self._owner.node
        dry = self._robot.dry_run
        subscribers = node.get_subscriptions_info_by_topic(self._topic)
        # A dry run may well be made with the robot's own controller off.
        if not subscribers and not (dry and self._type):
            known = node.get_topic_names_and_types()
            network = self._owner.config.ros.network
            advice = topics.where_else(self.name, known, network)
            return f"nothing subscribes to {self.name} ('robot.{self.key}'). {advice}"
        if not self._publisher:
            self._advertise(subscribers)
        if dry:
            return ""
        self._warn_of_rivals()
        for peer in subscribers:
            if policy := topics.unmet_policy(peer.qos_profile, self._latched):
                return (
                    f"the node {peer.node_name} asks {self.name} for a QoS with {policy}, so it "
                    "would get no command. Give its subscription the default QoS"
                )
        return "" if self._publisher.get_subscription_count() else f"{self.name} is not heard yet"

    def round_off(self, inputs: Array) -> None:
        if self._message:
            self._message.round_off(inputs)

    def send(self, inputs: Array, stamp: float) -> None:
        if self._message:
            self._publisher.publish(self._message.build(inputs.tolist(), stamp))

    def _advertise(self, subscribers: list[Any]) -> None:
        owner = self._owner
        if subscribers:
            self._type = topics.agreed_type(self.key, self.name, self._type, subscribers)
        self._message = command_message(owner.model, self._robot, self._topic, str(self._type))
        durabilities = [peer.qos_profile.durability for peer in subscribers]
        self._latched = DurabilityPolicy.TRANSIENT_LOCAL in durabilities
        topic = (
            f"{topics.DRY_RUN}/{self._topic.lstrip('/')}" if self._robot.dry_run else self._topic
        )
        self._publisher = owner.node.create_publisher(
            self._message.type, topic, topics.command_qos(self._latched)
        )

    def _warn_of_rivals(self) -> None:
        rivals = topics.others_on(self._owner.node, self._topic)
        if set(rivals) - set(self._rivals):
            self._rivals += rivals
            self._owner.log.warning(
                f"{', '.join(rivals)} also publishes {self.name}. What it sends during an episode "
                "is learnt as the robot's own behaviour: keep it silent, or put a mux between."
            )
