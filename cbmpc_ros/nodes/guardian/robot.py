"""The robot node's guardian, which sends the safe input."""

import os
import time
from contextlib import suppress
from typing import Any

import rclpy
from rclpy.signals import SignalHandlerOptions

from cbmpc_ros.config.robot import Robot
from cbmpc_ros.nodes.guardian.lines import Lines, report_ready, take_orders, tell
from cbmpc_ros.nodes.wiring.topics import GUARDIAN, command_qos
from cbmpc_ros.plants.robot.commands import CommandMessage
from cbmpc_ros.system import hurry

# Often enough to get through a lossy link, and then the topic is left to whoever takes over.
_REPEATS = 10
_REPEAT_SECONDS = 0.05


def _rescue(publishers: list[tuple[Any, CommandMessage]], lines: Lines, heard: float) -> None:
    state = lines.latest
    for count in range(_REPEATS):
        stamp = state["stamp"] + time.monotonic() - heard
        for publisher, message in publishers:
            publisher.publish(message.build(state["safe"], stamp))
        if not count:
            tell(f"The robot node {lines.fate}. The robot has been sent its safe input.")
        if lines.wait(_REPEAT_SECONDS):
            return
    lines.latest = None


def main() -> None:
    lines = Lines()
    if (orders := take_orders(lines)) is None:
        return
    arguments = ["--ros-args", "--disable-external-lib-logs"]
    rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node(
        GUARDIAN, namespace=orders["namespace"], start_parameter_services=False
    )
    robot = Robot.model_validate(orders["robot"])
    publishers = []
    for topic in orders["topics"]:
        message = CommandMessage(robot, topic["topic"], topic["type"], orders["inputs"])
        qos = command_qos(topic["latched"])
        publishers.append((node.create_publisher(message.type, topic["resolved"], qos), message))
    with suppress(PermissionError):
        hurry(orders["priority"])
    while not (lines.closed or all(each.get_subscription_count() for each, _ in publishers)):
        lines.wait(_REPEAT_SECONDS)
    report_ready()
    heard = time.monotonic()
    while not lines.closed:
        if not lines.wait(orders["silence"]) and lines.latest:
            _rescue(publishers, lines, heard)
        heard = time.monotonic()


if __name__ == "__main__":
    main()
    # Tearing down DDS can hang, and the next robot node waits for this process.
    os._exit(0)
