"""The visualiser node: shows a run in standard messages, and never takes part in it."""

from cbmpc_ros.nodes.interface import Directive
from cbmpc_ros.nodes.member import Follower


class VisualiserNode(Follower):
    role = "visualiser"

    def follow(self, directive: Directive, before: Directive | None) -> None:
        pass
