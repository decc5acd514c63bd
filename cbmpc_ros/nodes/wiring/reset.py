"""What brings a robot to an episode's start."""

import math
import time
from typing import Any

import numpy as np

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.nodes.wiring import topics
from cbmpc_ros.plants.robot.commands import at_key, fill
from cbmpc_ros.plants.robot.fields import interface

# The extremes of so many draws put the middle of a uniform start within a hundredth of its width.
_DRAWS = 200
# Time for the last commands to arrive, or they would act after the reset.
_QUIET_SECONDS = 0.2
# How long a simulator may take to publish again after a reset.
_RECOVERY_SECONDS = 2.0


def usual_start(model: Model) -> Array:
    """Return the readings at the middle of the task's starts."""
    rng = np.random.default_rng(0)
    starts = np.array([model.draw_start(rng) for _ in range(_DRAWS)])
    return model.read((starts.min(axis=0) + starts.max(axis=0)) / 2)


class Reset:
    """`done` says that the operator or the service has done its part for the next episode."""

    def __init__(self, owner: GraphNode) -> None:
        self._owner = owner
        self._robot = owner.config.robot
        self.kind = "none" if self._robot.dry_run else self._robot.reset
        self.start = usual_start(owner.model)
        self._client: Any = None
        self._call: Any = None
        self._called: float | None = None
        self._answered = -math.inf
        self._recovery = _RECOVERY_SECONDS + self._robot.stale_after(owner.model.dt)
        self.again()

    @property
    def calling(self) -> bool:
        return self._called is not None

    @property
    def is_recent(self) -> bool:
        """Whether the service may be the cause of a gap in the readings."""
        return self.calling or time.monotonic() - self._answered < self._recovery

    def again(self) -> None:
        self.done = self.kind in ("none", "start")

    def confirm(self) -> None:
        """Take the operator's word that the robot is at the start."""
        self.done = self.done or self.kind == "operator"

    def connect(self) -> str:
        """Find the service, or say that it is not there. A dry run looks for it too."""
        node = self._owner.node
        name = str(self._robot.reset_service)
        if self._robot.reset != "service" or (self._client and self._client.service_is_ready()):
            return ""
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
        self._called = time.monotonic()

    def answered(self) -> bool:
        """Say whether the call has just been answered. Raise if it has failed."""
        name = self._client.srv_name
        timeout = self._robot.reset_timeout
        waited = time.monotonic() - (self._called or 0.0)
        if self._call is None and waited > _QUIET_SECONDS:
            self._call = self._client.call_async(self._request)
        if self._call is None or not self._call.done():
            if waited > timeout + _QUIET_SECONDS:
                raise CbmpcError(
                    f"The service {name} has not answered in {timeout:g} s. Look at the robot, "
                    "or raise 'robot.reset_timeout', and resume."
                )
            return False
        reply = self._call.result()
        self._call = None
        self._called = None
        if not getattr(reply, "success", getattr(reply, "ok", True)):
            reason = getattr(reply, "message", getattr(reply, "status_message", "")) or "no reason"
            raise CbmpcError(f"The service {name} has failed ({reason}). Mend that, and resume.")
        self.done = True
        self._answered = time.monotonic()
        return True

    def astray(self, reading: Array) -> str:
        """Name a reading that is not at the start."""
        names = self._owner.model.reading_names
        for name, tolerance in {} if self._robot.dry_run else self._robot.start_tolerance.items():
            found = reading[names.index(name)]
            wanted = self.start[names.index(name)]
            if not abs(found - wanted) <= tolerance:
                return f"'{name}' is {found:.3g}, and must come to {wanted:.3g} ± {tolerance:g}"
        return ""
