"""The link to any stack or simulator, in standard messages."""

from dataclasses import replace

from geometry_msgs.msg import QuaternionStamped, Vector3Stamped
from nav_msgs.msg import Odometry as OdometryMessage
from sensor_msgs.msg import BatteryState
from std_msgs.msg import Bool, String, UInt32

from cbmpc_ros.config.vehicle import Handover
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.nodes.links import topics
from cbmpc_ros.nodes.links.base import Owner, TopicLink, from_message, to_message
from cbmpc_ros.plants.vehicle.autopilots import UNKNOWN


class RosLink(TopicLink):
    mismatch_advice = "check `vehicle.linear_twist`"

    def __init__(self, owner: Owner) -> None:
        super().__init__(owner, UNKNOWN, topics.PREFIX, topics.ODOMETRY)
        self._config = config = owner.config.vehicle
        self._ned = config.axes == "ned"
        self._subscribe(OdometryMessage, topics.ODOMETRY, self._on_odometry)
        self._enabled = self._subscribe(
            Bool, topics.ENABLED, lambda m: self.reported(armed=True, selected=m.data)
        )
        self.autopilot = replace(
            UNKNOWN,
            engage=f"publish true on {self._enabled}",
            needs_stream=config.standby_setpoints,
        )
        for flag, topic in ((self.airborne, topics.AIRBORNE), (self.valid, topics.HEALTHY)):
            flag.source = self._subscribe(Bool, topic, lambda m, f=flag: f.set(m.data, self.now))
        self._subscribe(
            BatteryState, topics.BATTERY, lambda m: self.charged(m.percentage, m.voltage)
        )
        self._attitude = self._advertise(QuaternionStamped, topics.ATTITUDE)
        self._thrust = self._advertise(Vector3Stamped, topics.THRUST)
        self._handover = self._advertise(String, topics.HANDOVER)
        self._pings = self._advertise(UInt32, topics.PING)
        self._pongs = self._subscribe(
            UInt32, topics.PONG, lambda m: self.gauge.echo(m.data, self.now)
        )

    def _poll(self) -> str:
        if self._config.dry_run:
            return ""
        for publisher in (self._attitude, self._thrust):
            if not publisher.get_subscription_count():
                return f"nothing subscribes to {publisher.topic_name}"
        return "" if self.reports else f"nothing has come on {self._enabled}; publish false there"

    def send(self, attitude: Array, thrust: float) -> None:
        turn = QuaternionStamped()
        push = Vector3Stamped()
        turn.header.stamp = push.header.stamp = self._node.get_clock().now().to_msg()
        turn.quaternion = to_message(attitude, self._ned)
        push.vector.z = -thrust if self._ned else thrust
        self._attitude.publish(turn)
        self._thrust.publish(push)

    def request(self, action: Handover) -> None:
        self._handover.publish(String(data=action))

    def _ping(self, number: int) -> None:
        # An adapter need not answer. One that offers to is waited for.
        if self.gauge.source or self._node.count_publishers(self._pongs):
            self.gauge.source = self._pongs
            self._pings.publish(UInt32(data=number))

    def _on_odometry(self, message: OdometryMessage) -> None:
        twists = self._config.linear_twist, self._config.angular_twist
        self.spread(*(list(part.covariance[:15:7]) for part in (message.pose, message.twist)))
        self.measured(from_message(message, self._ned, *twists))
