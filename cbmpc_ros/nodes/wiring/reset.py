"""The client of a robot's reset service."""

from typing import Any

from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.nodes.wiring import topics
from cbmpc_ros.plants.robot.commands import at_key, fill
from cbmpc_ros.plants.robot.fields import interface
from cbmpc_ros.plants.robot.ports import ResetReply


class ResetClient:
    """The `ResetPort` of a service of any type."""

    def __init__(self, owner: GraphNode) -> None:
        self._owner = owner
        self._robot = owner.config.robot
        self._client: Any = None
        self._request: Any = None
        self._call: Any = None

    @property
    def name(self) -> str:
        return str(self._client.srv_name)

    def connect(self) -> str:
        if self._client and self._client.service_is_ready():
            return ""
        node = self._owner.node
        name = str(self._robot.reset_service)
        resolved = node.resolve_service_name(name)
        known = dict(node.get_service_names_and_types())
        if resolved in known and not self._client:
            with at_key("reset_service"):
                kind = interface(known[resolved][0], "srv")
            with at_key("reset_request"):
                self._request = fill(kind.Request(), self._robot.reset_request)
            self._client = node.create_client(kind, name)
        advice = topics.where_else(resolved, known.items(), self._owner.config.ros.network)
        return f"nothing serves {resolved} ('robot.reset_service'). {advice}"

    def call(self) -> None:
        self._call = self._client.call_async(self._request)

    def reply(self) -> ResetReply | None:
        if not self._call.done():
            return None
        # The usual services spell these in two ways, and some have neither.
        reply = self._call.result()
        success = getattr(reply, "success", getattr(reply, "ok", True))
        reason = getattr(reply, "message", getattr(reply, "status_message", ""))
        return ResetReply(bool(success), reason)
