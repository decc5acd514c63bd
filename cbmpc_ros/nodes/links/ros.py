"""The link to any stack or simulator, in standard messages."""

import time
from dataclasses import replace
from typing import Any

from geometry_msgs.msg import Quaternion, QuaternionStamped, Vector3Stamped
from nav_msgs.msg import Odometry as OdometryMessage
from sensor_msgs.msg import BatteryState
from std_msgs.msg import Bool, String

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.vehicle import Handover
from cbmpc_ros.nodes.links import topics
from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.vehicles.autopilots import UNKNOWN, Autopilot
from cbmpc_ros.vehicles.frames import Odometry, read_odometry, write_quaternion
from cbmpc_ros.vehicles.link import Link


class TopicLink(Link):
    """A link whose topics share a prefix."""

    def __init__(self, owner: GraphNode, autopilot: Autopilot, prefix: str, odometry: str) -> None:
        self._owner, self._node = owner, owner.node
        self._prefix = owner.config.vehicle.prefix or prefix
        super().__init__(autopilot, self._name(odometry))

    def _name(self, topic: str) -> str:
        return str(self._node.resolve_topic_name(f"{self._prefix}/{topic}"))

    def _subscribe(self, kind: Any, topic: str, callback: Any) -> None:
        name = f"{self._prefix}/{topic}"
        self._node.create_subscription(kind, name, self._owner.guarded(callback), topics.incoming())

    def _advertise(self, kind: Any, topic: str) -> Any:
        return self._node.create_publisher(kind, f"{self._prefix}/{topic}", topics.outgoing())


class RosLink(TopicLink):
    def __init__(self, owner: GraphNode) -> None:
        super().__init__(owner, UNKNOWN, topics.PREFIX, topics.ODOMETRY)
        self._enabled = self._name(topics.ENABLED)
        self.autopilot = replace(UNKNOWN, engage=f"publish true on {self._enabled}")
        config = owner.config.vehicle
        self._ned = config.axes == "ned"
        twists = config.linear_twist, config.angular_twist
        self._subscribe(
            OdometryMessage,
            topics.ODOMETRY,
            lambda message: self.measured(from_message(message, self._ned, *twists)),
        )
        self._subscribe(Bool, topics.ENABLED, lambda message: self.reported(message.data))
        self._subscribe(BatteryState, topics.BATTERY, lambda m: self.charged(m.percentage))
        self._attitude = self._advertise(QuaternionStamped, topics.ATTITUDE)
        self._thrust = self._advertise(Vector3Stamped, topics.THRUST)
        self._handover = self._advertise(String, topics.HANDOVER)

    def poll(self, now: float) -> str:
        if self._owner.config.vehicle.dry_run:
            return ""
        for publisher in (self._attitude, self._thrust):
            if not publisher.get_subscription_count():
                return f"nothing subscribes to {publisher.topic_name}"
        return "" if self.reports else f"nothing has come on {self._enabled}; publish false there"

    def send(self, attitude: Array, thrust: float) -> None:
        turn, push = QuaternionStamped(), Vector3Stamped()
        turn.header.stamp = push.header.stamp = self._node.get_clock().now().to_msg()
        turn.quaternion = to_message(attitude, self._ned)
        push.vector.z = -thrust if self._ned else thrust
        self._attitude.publish(turn)
        self._thrust.publish(push)

    def request(self, action: Handover) -> None:
        self._handover.publish(String(data=action))


def from_message(
    message: OdometryMessage, ned: bool, linear_twist: str, angular_twist: str
) -> Odometry | None:
    """Read odometry. One without a stamp is timed by its arrival."""
    stamp, pose, twist = message.header.stamp, message.pose.pose, message.twist.twist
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
