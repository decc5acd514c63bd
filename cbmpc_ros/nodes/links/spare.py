"""A second link to a stack over ROS, ready for the vehicle node's guardian."""

from collections.abc import Callable, Mapping
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from cbmpc_ros.config.schema import Config
from cbmpc_ros.nodes.links.stacks import topic_link

# More than the link has subscriptions, so one turn reads the newest message of each.
_CALLBACKS_A_TURN = 16


class SpareNode:
    """It is discovered beforehand but not spun, so it costs nothing and has the newest messages.

    `names` map the link's topics and services to those that the vehicle node resolved them to.
    """

    depth = 1

    def __init__(self, config: Config, namespace: str, names: Mapping[str, str]) -> None:
        rules = [part for pair in names.items() for part in ("-r", ":=".join(pair))]
        arguments = ["--ros-args", "--disable-external-lib-logs", *rules]
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
        self.config = config
        self.node = rclpy.create_node(
            "_vehicle_guardian", namespace=namespace, start_parameter_services=False
        )
        self.link = topic_link(self)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)

    def guarded(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        return lambda message: callback(message)

    def receive(self) -> None:
        for _ in range(_CALLBACKS_A_TURN):
            self._executor.spin_once(0)
