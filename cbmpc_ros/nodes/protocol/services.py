"""Services whose replies arrive, even from a node that is about to end."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from cbmpc_ros.nodes.protocol.messages import REPEAT_SECONDS

# Longer than the 3 s after which Fast DDS repeats a lost announcement of the caller.
REPLY_SECONDS = 5


@dataclass
class _Reply:
    service: str
    send: Callable[[], None]
    expires: float
    caller_seen: bool = False


class Services:
    """Repeats each reply until its caller has gone, or for REPLY_SECONDS.

    DDS drops a reply if it has not yet discovered the way back to a new caller, or if the process
    ends before the reply is acknowledged, and ROS reports neither. A caller ignores a repeat.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._replies: list[_Reply] = []
        warnings.filterwarnings("ignore", "failed to send response", RuntimeWarning)

    def offer(
        self, name: str, action: Callable[..., tuple[bool, str]], kind: Any = Trigger
    ) -> None:
        """`action` is given the request's fields, and returns its success and its message."""

        def respond(request: Any, response: Any) -> Any:
            fields = [getattr(request, field) for field in request.get_fields_and_field_types()]
            response.success, response.message = action(*fields)
            return response

        service = self._node.create_service(kind, name, respond)
        send_once = service.send_response
        resolved = self._node.resolve_service_name(name)

        # Executors show a callback no way to its caller, and pass that only to this method.
        def send_and_keep(response: Any, header: Any) -> None:
            send = partial(send_once, response, header)
            reply = _Reply(resolved, send, time.monotonic() + REPLY_SECONDS)
            reply.caller_seen = self._has_caller(resolved)
            self._replies.append(reply)
            send()

        service.send_response = send_and_keep

    def repeat(self) -> None:
        self._replies = [reply for reply in self._replies if self._awaited(reply)]
        for reply in self._replies:
            reply.send()

    def drain(self) -> None:
        """Stay, and go on answering, until no caller may still be waiting for a reply."""
        due = time.monotonic()
        # Bounded, or a caller that polls would keep the node alive.
        end = due + REPLY_SECONDS
        while self._replies and (now := time.monotonic()) < end:
            if now >= due:
                due = now + REPEAT_SECONDS
                self.repeat()
            self._node.executor.spin_once(timeout_sec=REPEAT_SECONDS / 4)

    def _awaited(self, reply: _Reply) -> bool:
        present = self._has_caller(reply.service)
        gone = reply.caller_seen and not present
        reply.caller_seen = reply.caller_seen or present
        return not gone and time.monotonic() < reply.expires

    def _has_caller(self, service: str) -> bool:
        # Humble cannot count a service's clients.
        return not hasattr(self._node, "count_clients") or self._node.count_clients(service) > 0
