"""Subscriptions that take numbers out of any topic's messages."""

from collections.abc import Callable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from cbmpc_ros.config.robot import Sensor
from cbmpc_ros.nodes.protocol.feeds import as_laid_out
from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.nodes.wiring.topics import agreed_type, where_else
from cbmpc_ros.plants.robot.checks import sensors, stated_type
from cbmpc_ros.plants.robot.commands import at_key, number_field
from cbmpc_ros.plants.robot.fields import Absent, Field, interface
from cbmpc_ros.plants.robot.ports import FieldValue

# Enough for a sensor of a kilohertz to lose nothing while this process is held up.
_DEPTH = 200

# Is given each message's stamp, if it has one, and its fields.
Receiver = Callable[[float | None, list[FieldValue]], None]


class SensorTopics:
    """The `ReadingPort` of all that the `robot` section reads."""

    def __init__(self, owner: GraphNode, receive: Receiver) -> None:
        by_topic: dict[str, dict[str, Sensor]] = {}
        for key, sensor in sensors(owner.config.robot):
            by_topic.setdefault(sensor.topic, {})[key] = sensor
        self._topics = {
            topic: SensorTopic(owner, topic, read, receive) for topic, read in by_topic.items()
        }

    def connect(self, topic: str) -> str:
        return self._topics[topic].connect()

    def name(self, topic: str) -> str:
        return str(self._topics[topic].name)

    def senders(self, topic: str) -> list[str]:
        return self._topics[topic].senders


class SensorTopic:
    """One topic, with what is `read` from it by key. Its QoS suits all of its publishers."""

    def __init__(
        self, owner: GraphNode, topic: str, read: dict[str, Sensor], receive: Receiver
    ) -> None:
        self._owner = owner
        self._topic = topic
        self._read = read
        self._key = next(iter(read))
        self._pass_on = receive
        self.name = owner.node.resolve_topic_name(topic)
        self._type = stated_type(read)
        self._fields: dict[str, Field] = {}
        self._subscription: Any = None
        self.senders: list[str] = []
        self._qos: tuple[Any, Any] | None = None

    def connect(self) -> str:
        """Subscribe if that is possible, and else say why not."""
        node = self._owner.node
        key = self._key
        publishers = node.get_publishers_info_by_topic(self._topic)
        self.senders = sorted(publisher.node_name for publisher in publishers)
        if not publishers:
            known = node.get_topic_names_and_types()
            network = self._owner.config.ros.network
            sender = "other controller" if key.startswith("proposal.") else "robot"
            advice = where_else(self.name, known, network, sender)
            return f"nothing publishes {self.name} ('robot.{key}'). {advice}"
        self._type = agreed_type(key, self.name, self._type, publishers)
        offered = [publisher.qos_profile for publisher in publishers]
        reliable = any(map(_is_held, self._read)) and all(
            qos.reliability == ReliabilityPolicy.RELIABLE for qos in offered
        )
        latched = reliable and all(
            qos.durability == DurabilityPolicy.TRANSIENT_LOCAL for qos in offered
        )
        wanted = (
            ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        if wanted != self._qos:
            self._qos = wanted
            self._subscribe(QoSProfile(depth=_DEPTH, reliability=wanted[0], durability=wanted[1]))
        return ""

    def _subscribe(self, qos: QoSProfile) -> None:
        with at_key(self._key):
            kind = interface(str(self._type))
        for key, sensor in self._read.items():
            with at_key(f"{key}.field"):
                self._fields[key] = number_field(kind, sensor, lists=key.startswith("signals."))
        node = self._owner.node
        if self._subscription:
            node.destroy_subscription(self._subscription)
        receive = self._owner.guarded(self._receive)
        self._subscription = node.create_subscription(
            kind, self._topic, lambda message: receive(message), qos
        )

    def _receive(self, message: Any) -> None:
        stamp = getattr(getattr(message, "header", None), "stamp", None)
        seconds = (stamp.sec + stamp.nanosec / 1e9 or None) if stamp else None
        values = []
        for key, field in self._fields.items():
            try:
                value = field.read(message)
                value = as_laid_out(message, value) if key.startswith("signals.") else value
                values.append(FieldValue(key, value, field.is_angle))
            except Absent as absence:
                values.append(FieldValue(key, absence=str(absence)))
        self._pass_on(seconds, values)


def _is_held(key: str) -> bool:
    """Say whether a value holds until the next message, so none may be lost, nor a latched one."""
    return key == "switch" or key.startswith("signals.") or key.endswith("reward")
