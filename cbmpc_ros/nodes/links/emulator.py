"""The emulated autopilot's side of the `ros` link. It shares no frame code with the link."""

from collections.abc import Callable
from functools import partial
from typing import Any

from builtin_interfaces.msg import Time
from geometry_msgs.msg import QuaternionStamped, Vector3Stamped
from nav_msgs.msg import Odometry
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import BatteryState
from std_msgs.msg import Bool, String, UInt32

from cbmpc_ros.errors import InputError
from cbmpc_ros.nodes.links import topics
from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.plants.vehicle.emulation.airframe import Reading
from cbmpc_ros.plants.vehicle.emulation.autopilot import EmulatedAutopilot

_READINGS_A_REPORT = 5


class TopicServer:
    """Odometry is as its message defines it: best effort, ENU, and the twist in the body frame."""

    def __init__(self, owner: GraphNode, autopilot: EmulatedAutopilot) -> None:
        node = owner.node
        vehicle = owner.config.vehicle
        if (vehicle.axes, vehicle.linear_twist, vehicle.angular_twist) != ("enu", "body", "body"):
            raise InputError(
                "rotorpy's odometry is ENU with the twist in the body frame. With that plant, "
                "remove 'vehicle.axes', 'vehicle.linear_twist' and 'vehicle.angular_twist'."
            )
        self._autopilot = autopilot
        prefix = vehicle.prefix or topics.PREFIX
        self._odometry, self._enabled, self._airborne, self._healthy, self._battery = (
            node.create_publisher(kind, f"{prefix}/{name}", topics.incoming())
            for kind, name in (
                (Odometry, topics.ODOMETRY),
                (Bool, topics.ENABLED),
                (Bool, topics.AIRBORNE),
                (Bool, topics.HEALTHY),
                (BatteryState, topics.BATTERY),
            )
        )
        self._pongs = node.create_publisher(UInt32, f"{prefix}/{topics.PONG}", topics.incoming())
        for kind, name, callback in (
            (UInt32, topics.PING, self._on_ping),
            (QuaternionStamped, topics.ATTITUDE, self._on_attitude),
            (Vector3Stamped, topics.THRUST, self._on_thrust),
            (String, topics.HANDOVER, self._on_handover),
        ):
            over_radio = owner.guarded(partial(self._carry_up, callback))
            node.create_subscription(kind, f"{prefix}/{name}", over_radio, topics.outgoing())
        self._attitude: Any = None
        self._thrust: float | None = None
        self._fresh = False
        self._count = 0

    def close(self) -> None:
        """The topics go with the node."""

    def receive(self) -> None:
        if self._fresh and self._attitude is not None and self._thrust is not None:
            q = self._attitude
            self._fresh = False
            angles = Rotation.from_quat([q.x, q.y, q.z, q.w]).as_euler("xyz")
            self._autopilot.offer(angles, self._thrust)

    def publish(self, reading: Reading) -> None:
        message = Odometry()
        attitude = Rotation.from_euler("xyz", reading.angles)
        seconds, milliseconds = divmod(round(1000 * reading.time), 1000)
        message.header.stamp = Time(sec=seconds, nanosec=milliseconds * 10**6)
        message.header.frame_id = "odom"
        message.child_frame_id = "base_link"
        pose = message.pose.pose
        twist = message.twist.twist
        for target, values in (
            (pose.position, reading.position),
            (pose.orientation, attitude.as_quat()),
            (twist.linear, attitude.apply(reading.velocity, inverse=True)),
            (twist.angular, reading.rates),
        ):
            for axis, value in zip("xyzw", values.tolist(), strict=False):
                setattr(target, axis, value)
        self._carry(self._odometry.publish, message)
        self._count += 1
        if self._count % _READINGS_A_REPORT == 0:
            autopilot = self._autopilot
            for publisher, value in (
                (self._enabled, autopilot.armed and autopilot.mode == "external"),
                (self._airborne, autopilot.armed and not autopilot.landed),
                (self._healthy, autopilot.estimator.has_fix and not autopilot.failsafe),
            ):
                self._carry(publisher.publish, Bool(data=value))
            airframe = autopilot.airframe
            battery = BatteryState(percentage=airframe.battery, voltage=airframe.volts)
            self._carry(self._battery.publish, battery)

    def _carry(self, deliver: Callable[[Any], None], message: Any) -> None:
        self._autopilot.radio.carry(partial(deliver, message))

    def _carry_up(self, deliver: Callable[[Any], None], message: Any) -> None:
        self._autopilot.radio.carry_up(partial(deliver, message))

    def _on_ping(self, message: UInt32) -> None:
        self._autopilot.radio.carry(partial(self._pongs.publish, message), self._autopilot.delay)

    def _on_attitude(self, message: QuaternionStamped) -> None:
        self._attitude = message.quaternion
        self._fresh = True

    def _on_thrust(self, message: Vector3Stamped) -> None:
        self._thrust = message.vector.z
        self._fresh = True

    def _on_handover(self, message: String) -> None:
        self._autopilot.switch("land" if message.data == "land" else "hold")
