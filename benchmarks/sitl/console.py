"""The operator's ROS side: the stage that the package shows, its stop service, and a sensor."""

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import Float64
from std_srvs.srv import Trigger

from sitl.job import UnmetError

# The stages in which the package flies the vehicle by the operator's leave.
IN_CONTROL = "transit", "settling", "flying", "braking"
# The status comes at 5 Hz, and rclpy is slow to poll.
_SPIN_SECONDS = 0.04
_REWARD_SECONDS = 0.2


class Console:
    """`stage` is the last that the package has published, or empty."""

    def __init__(self, namespace: str, note: Callable[[str], None]) -> None:
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        self._node = node = rclpy.create_node(
            "operator",
            namespace=f"/{namespace.strip('/')}",
            enable_rosout=False,
            start_parameter_services=False,
        )
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)
        node.create_subscription(
            DiagnosticStatus, "vehicle/status", self._on_status, qos_profile_sensor_data
        )
        self._rewards = node.create_publisher(Float64, "vehicle/reward", 1)
        self._stop = node.create_client(Trigger, "cbmpc/stop")
        self._confirm = node.create_client(Trigger, "vehicle/confirm_frame")
        self._note = note
        self._spun = self._sensed = -math.inf
        self.stage = ""
        self.overheard: set[str] = set()

    def tick(self, now: float, sense: Callable[[], float]) -> None:
        if now - self._spun >= _SPIN_SECONDS:
            self._spun = now
            self._executor.spin_once(timeout_sec=0)
        if now - self._sensed >= _REWARD_SECONDS:
            self._sensed = now
            self._rewards.publish(Float64(data=sense()))

    def stop(self) -> None:
        self._call(self._stop)

    def confirm_frame(self) -> None:
        self._call(self._confirm)

    def sees(self, beginning: str) -> bool:
        """Return whether there is a topic that begins so. PX4 may add a version to its names."""
        return any(name.startswith(beginning) for name, _ in self._node.get_topic_names_and_types())

    def overhear(self, *beginnings: str) -> int:
        """Note in `overheard` any message on topics that begin so. Return how many there are."""
        topics = self._node.get_topic_names_and_types()
        chosen = [(name, kinds[0]) for name, kinds in topics if name.startswith(beginnings)]
        for name, kind in chosen:
            package, _, message = kind.split("/")
            self._node.create_subscription(
                getattr(import_module(f"{package}.msg"), message),
                name,
                lambda _, name=name: self.overheard.add(name),
                qos_profile_sensor_data,
            )
        return len(chosen)

    def _call(self, client: Any) -> None:
        if not client.service_is_ready():
            raise UnmetError(f"the service {client.srv_name} is not there")
        self._note(f"operator calls {client.srv_name}")
        client.call_async(Trigger.Request())

    def _on_status(self, status: DiagnosticStatus) -> None:
        if status.message != self.stage:
            self._note(f"stage {status.message}")
        self.stage = status.message
