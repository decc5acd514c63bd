"""The robot node's own names, and what it says of topics that do not match."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, LivelinessPolicy, QoSProfile

from cbmpc_ros.plants.robot.commands import KeyedError

STATUS = "cbmpc/robot/status"
ENABLE = "cbmpc/robot/enable"
READY = "cbmpc/robot/ready"
DRY_RUN = "cbmpc/robot/dry_run"
GUARDIAN = "_robot_guardian"
# Nanoseconds. Middlewares differ in what they report for no limit, but it is decades.
_ENDLESS = 10**18


def command_qos(latched: bool) -> QoSProfile:
    """Reliable, which suits subscribers of both kinds, and with no backlog of old commands."""
    durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
    return QoSProfile(depth=1, durability=durability)


def unmet_policy(asked: QoSProfile, latched: bool) -> str:
    """Name what a subscriber asks for and `command_qos` lacks.

    rclpy's own check takes the endless durations that discovery reports for real ones.
    """
    unmet = {
        "a deadline": 0 < asked.deadline.nanoseconds < _ENDLESS,
        "a liveliness lease": 0 < asked.liveliness_lease_duration.nanoseconds < _ENDLESS,
        "manual liveliness": asked.liveliness == LivelinessPolicy.MANUAL_BY_TOPIC,
        "transient-local durability": asked.durability == DurabilityPolicy.TRANSIENT_LOCAL
        and not latched,
    }
    return next((name for name, found in unmet.items() if found), "")


def agreed_type(key: str, topic: str, stated: str | None, peers: list[Any]) -> str:
    """Return a topic's type, given the endpoints at its other side."""
    found = sorted({peer.topic_type for peer in peers})
    if stated in found or (stated is None and len(found) == 1):
        return stated or found[0]
    raise KeyedError(
        f"{key}.type" if stated else key,
        f"the robot has {topic} as {' and as '.join(found)}. "
        + (
            f"It is stated as {stated}: correct the type or the topic."
            if stated
            else "Give a `type`."
        ),
    )


def where_else(
    name: str, known: Iterable[tuple[str, Any]], network: bool, sender: str = "robot"
) -> str:
    """Point from a topic or a service that is not there to one that is."""
    others = [other for other, _ in known if other != name and "/cbmpc/" not in other]
    leaf = name.rpartition("/")[2]
    close = [other for other in others if other.endswith(f"/{leaf}")]
    if close := close or get_close_matches(name, others, 1, 0.7):
        return f"Did you mean {close[0]}?"
    remote = "" if network else " For a robot on another machine, set `ros.network: true`."
    return f"Start the {sender}, with the same ROS_DOMAIN_ID.{remote}"


def others_on(node: Node, topic: str) -> list[str]:
    """Return the names of the other nodes that publish a topic."""
    names = {peer.node_name for peer in node.get_publishers_info_by_topic(topic)}
    return sorted(names - {node.get_name(), GUARDIAN, "_NODE_NAME_UNKNOWN_"})
