"""When and why the safety filter changes a proposal, on its topic."""

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from rclpy.node import Node

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.command import Intervention
from cbmpc_ros.nodes.protocol.messages import FILTER, latched
from cbmpc_ros.plants.status import listed

PASSING = "the proposal is passed on"


def is_stale(status: DiagnosticStatus) -> bool:
    """Say whether a status is of a step that had no proposal to filter."""
    return KeyValue(key="cause", value="stale") in status.values


class FilterStatus:
    """Publishes each step while anyone listens, and else each change, which is latched."""

    def __init__(self, node: Node, model: Model) -> None:
        self._names = model.input_names
        self._publisher = node.create_publisher(DiagnosticStatus, FILTER, latched())
        self._steps = 0
        self._changed = 0
        self._last: Intervention | None = None

    def show(self, proposal: Array, command: Array, intervention: Intervention | None) -> None:
        self._steps += 1
        # The safe input that stands in for a stale proposal overrules nobody.
        self._changed += intervention is not None and intervention.cause != "stale"
        is_news = intervention != self._last or self._steps == 1
        self._last = intervention
        if not (is_news or self._publisher.get_subscription_count()):
            return
        facts = {
            "cause": intervention.cause if intervention else "",
            "limit": (intervention and intervention.limit) or "",
            "proposal": listed(self._names, proposal),
            "command": listed(self._names, command),
            "steps": str(self._steps),
            "changed steps": str(self._changed),
        }
        message = DiagnosticStatus(name="filter", message=str(intervention or PASSING))
        message.level = message.WARN if intervention else message.OK
        message.values = [KeyValue(key=key, value=value) for key, value in facts.items()]
        self._publisher.publish(message)
