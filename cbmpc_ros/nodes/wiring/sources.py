"""Subscriptions that take numbers out of any topic's messages."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from cbmpc_ros.config.robot import Sensor
from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.nodes.wiring.topics import agreed_type, where_else
from cbmpc_ros.plants.robot.checks import stated_type
from cbmpc_ros.plants.robot.commands import at_key, number_field
from cbmpc_ros.plants.robot.fields import Absent, Field, interface

# Enough for a sensor of a kilohertz to lose nothing while this process is held up.
_DEPTH = 200


@dataclass
class Tap:
    """`take` is given a message's stamp, if it has one, and the field. `absence` says why not.

    With `keeps`, the value holds until the next message, so none may be lost, nor a latched one.
    """

    key: str
    port: Sensor
    take: Callable[[float | None, Any, Field], None]
    keeps: bool = False
    absence: str = ""
    field: Field | None = None


class Source:
    """One topic. It is subscribed with a QoS that suits all of its publishers."""

    def __init__(self, owner: GraphNode, taps: list[Tap], after: Callable[[], None]) -> None:
        self._owner = owner
        self._taps = taps
        self._after = after
        self._topic = taps[0].port.topic
        self.name = owner.node.resolve_topic_name(self._topic)
        self._type = stated_type({tap.key: tap.port for tap in taps})
        self._subscription: Any = None
        self.senders: list[str] = []
        self._qos: tuple[Any, Any] | None = None

    def connect(self) -> str:
        """Subscribe if that is possible, and else say why not."""
        node = self._owner.node
        key = self._taps[0].key
        publishers = node.get_publishers_info_by_topic(self._topic)
        self.senders = sorted(publisher.node_name for publisher in publishers)
        if not publishers:
            known = node.get_topic_names_and_types()
            network = self._owner.config.ros.network
            advice = where_else(self.name, known, network)
            return f"nothing publishes {self.name} ('robot.{key}'). {advice}"
        self._type = agreed_type(key, self.name, self._type, publishers)
        offered = [publisher.qos_profile for publisher in publishers]
        reliable = any(tap.keeps for tap in self._taps) and all(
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
        with at_key(self._taps[0].key):
            kind = interface(str(self._type))
        for tap in self._taps:
            with at_key(f"{tap.key}.field"):
                tap.field = number_field(kind, tap.port, lists=tap.key.startswith("signals."))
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
        for tap in self._taps:
            assert tap.field
            try:
                value = tap.field.read(message)
            except Absent as absence:
                tap.absence = str(absence)
                # A switch that a message lacks is off.
                if tap.key == "switch" and tap.port.joint is None:
                    tap.take(seconds, math.nan, tap.field)
            else:
                tap.take(seconds, value, tap.field)
        self._after()
