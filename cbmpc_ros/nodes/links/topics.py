"""The vehicle's own topics, and what the links over ROS share."""

from importlib import import_module
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy

from cbmpc_ros.errors import InputError

REWARD = "vehicle/reward"
STATUS = "vehicle/status"
TRUTH = "rotorpy/pose"
# The `ros` link's, after its prefix.
PREFIX = "vehicle"
ODOMETRY = "odometry"
ENABLED = "enabled"
BATTERY = "battery"
AIRBORNE = "airborne"
HEALTHY = "healthy"
ATTITUDE = "attitude"
THRUST = "thrust"
HANDOVER = "handover"
PING = "ping"
PONG = "pong"


def incoming(depth: int = 50) -> QoSProfile:
    """Best effort, since a reliable subscriber silently gets nothing from such a publisher."""
    return QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)


def outgoing() -> QoSProfile:
    """Reliable, which suits subscribers of both kinds, and with no backlog of old setpoints."""
    return QoSProfile(depth=1, reliability=ReliabilityPolicy.RELIABLE)


def import_messages(module: str, stack: str, mend: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(f"`vehicle.stack: {stack}` needs the package {package}. {mend}") from error


def require_fields(kind: Any, names: str, mend: str) -> None:
    """Refuse a message without these fields. Of those joined by `|`, one will do.

    A check that cannot be made must not pass for one that has found nothing.
    """
    fields = kind.get_fields_and_field_types()
    for name in names.split():
        if not fields.keys() & set(name.split("|")):
            raise InputError(
                f"The installed message {kind.__name__} has no field {name.replace('|', ' or ')}, "
                f"which the vehicle's checks need. {mend}"
            )


def px4_topic(name: str, version: int) -> str:
    """Return the name under which PX4 has a topic whose message has this MESSAGE_VERSION."""
    return f"{name}_v{version}" if version else name
