"""A robot's or a vehicle's status, on its topic and in the log."""

import time
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.node import Node

from cbmpc_ros.plants.status import OperatorStatus, Reminder


class StatusTopic:
    """Shows the operator each status.

    Args:
        node: the plant's node.
        name: the message's `name`.
        topic: where it is published.
        qos: that topic's profile.
        skips_brief: as for a `Reminder`.
    """

    def __init__(
        self, node: Node, name: str, topic: str, qos: Any, skips_brief: bool = False
    ) -> None:
        self._log = node.get_logger()
        self._name = name
        self._publisher = node.create_publisher(DiagnosticStatus, topic, qos)
        self._reminder = Reminder(time.monotonic(), skips_brief)

    def show(self, status: OperatorStatus) -> None:
        message = DiagnosticStatus(name=self._name, message=status.stage)
        message.level = message.WARN if status.held_up else message.OK
        message.values = [KeyValue(key=key, value=value) for key, value in status.facts.items()]
        self._publisher.publish(message)
        if self._reminder.say(status.line, time.monotonic()):
            self._log.info(status.line)
