"""What the links over ROS share."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

from geometry_msgs.msg import Quaternion
from nav_msgs.msg import Odometry as OdometryMessage
from rclpy.node import Node

from cbmpc_ros.config.schema import Config
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.nodes.links import topics
from cbmpc_ros.plants.vehicle.autopilots import Autopilot
from cbmpc_ros.plants.vehicle.frames import Odometry, read_odometry, write_quaternion
from cbmpc_ros.plants.vehicle.link import Link

# Stamps that advance by so many times the wait for them, and the usual interval, have been stepped.
_STEP_RATIO = 3.0


class SteadyStamps:
    """Removes the steps of a synchronised clock, and keeps the gaps that lost messages leave.

    When PX4's time sync restarts, its stamps fall to boot time, and return a little off.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._last: tuple[float, float] | None = None
        self._shift = 0.0
        self._interval = 0.02

    def __call__(self, odometry: Odometry | None) -> Odometry | None:
        if odometry is None:
            return None
        last = self._last
        self._last = (odometry.stamp, self._clock())
        if last:
            step = odometry.stamp - last[0]
            wait = self._last[1] - last[1]
            if not 0 <= step <= _STEP_RATIO * max(wait, self._interval):
                self._shift += self._interval - step
            elif step:
                self._interval += (min(step, 2 * self._interval) - self._interval) / 4
        return replace(odometry, stamp=odometry.stamp + self._shift)


class Owner(Protocol):
    """The process that a link lives in. `depth` is how many unread messages a topic keeps."""

    node: Node
    config: Config
    depth: int

    def guarded(self, callback: Callable[..., Any]) -> Callable[..., Any]: ...


class TopicLink(Link):
    """A link whose topics share a prefix. `names` has each that it uses, with its resolved name."""

    def __init__(self, owner: Owner, autopilot: Autopilot, prefix: str, odometry: str) -> None:
        self._owner = owner
        self._node = owner.node
        self._prefix = owner.config.vehicle.prefix or prefix
        self.names: dict[str, str] = {}
        super().__init__(owner.config.vehicle, autopilot, self._name(odometry))

    def _name(self, topic: str) -> str:
        return str(self._node.resolve_topic_name(f"{self._prefix}/{topic}"))

    def _subscribe(self, kind: Any, topic: str, callback: Any) -> str:
        name = f"{self._prefix}/{topic}"
        qos = topics.incoming(self._owner.depth)
        self._node.create_subscription(kind, name, self._owner.guarded(callback), qos)
        return self.names.setdefault(name, self._name(topic))

    def _advertise(self, kind: Any, topic: str) -> Any:
        name = f"{self._prefix}/{topic}"
        self.names[name] = self._name(topic)
        return self._node.create_publisher(kind, name, topics.outgoing())

    def _client(self, kind: Any, service: str) -> Any:
        name = f"{self._prefix}/{service}"
        self.names[name] = self._node.resolve_service_name(name)
        return self._node.create_client(kind, name)


def from_message(
    message: OdometryMessage, ned: bool, linear_twist: str, angular_twist: str
) -> Odometry | None:
    """Read odometry. One without a stamp is timed by its arrival."""
    stamp = message.header.stamp
    pose = message.pose.pose
    twist = message.twist.twist
    position, linear, angular = (
        (v.x, v.y, v.z) for v in (pose.position, twist.linear, twist.angular)
    )
    q = pose.orientation
    return read_odometry(
        stamp.sec + stamp.nanosec / 1e9 or time.monotonic(),
        position,
        (q.w, q.x, q.y, q.z),
        linear,
        angular,
        ned=ned,
        linear_twist=linear_twist,
        angular_twist=angular_twist,
    )


def to_message(attitude: Array, ned: bool) -> Quaternion:
    w, x, y, z = write_quaternion(attitude, ned=ned)
    return Quaternion(w=w, x=x, y=y, z=z)
