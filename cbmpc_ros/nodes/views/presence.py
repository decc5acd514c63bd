"""Which nodes of a run are there, and what its vehicle, robot or safety filter says of itself."""

import json

from diagnostic_msgs.msg import DiagnosticStatus

from cbmpc_ros.nodes.protocol.filter_status import is_stale
from cbmpc_ros.nodes.protocol.liveness import ROLES

# Ten signs of life in a row, or ten statuses.
_SILENT_SECONDS = 2.0


class Presence:
    """Silence is measured up to the last sign of life of any node, the listener's own included.

    So a listener that was itself held up takes nobody for gone.
    """

    def __init__(self, roles: tuple[str, ...] = ROLES) -> None:
        self._expected = "episode_manager", *roles
        self.plant: DiagnosticStatus | None = None
        # The safety filter's latest status, and its last change of a proposal with the time.
        self.filter: DiagnosticStatus | None = None
        self.intervention: tuple[DiagnosticStatus, float] | None = None
        self._heard: dict[str, float] = {}
        self._left: set[str] = set()
        self._latest = self._plant_heard = 0.0

    def hear(self, text: str, now: float) -> None:
        """Take a sign of life. Text that is none is ignored."""
        try:
            facts = json.loads(text)
            role = str(facts["role"])
            left = bool(facts["left"])
        except (ValueError, KeyError, TypeError, RecursionError):
            return
        self._advance(now)
        if role in self._expected:
            self._heard[role] = now
            self._left = self._left | {role} if left else self._left - {role}

    def hear_plant(self, status: DiagnosticStatus, now: float) -> None:
        self._advance(now)
        self.plant = status
        self._plant_heard = now

    def hear_filter(self, status: DiagnosticStatus, now: float) -> None:
        self.filter = status
        if status.level != status.OK and not is_stale(status):
            self.intervention = status, now

    @property
    def awaited(self) -> list[str]:
        """The nodes that were never heard."""
        return [role for role in self._expected if role not in self._heard]

    @property
    def gone(self) -> list[str]:
        """The nodes that have left or fallen silent."""
        return [
            role
            for role, heard in self._heard.items()
            if role in self._left or self._latest - heard > _SILENT_SECONDS
        ]

    @property
    def plant_is_silent(self) -> bool:
        return self._latest - self._plant_heard > _SILENT_SECONDS

    def _advance(self, now: float) -> None:
        # A gap in which nothing at all was heard is the listener's own.
        if (gap := now - self._latest) > _SILENT_SECONDS / 2:
            self._heard = {role: heard + gap for role, heard in self._heard.items()}
            self._plant_heard += gap
        self._latest = now
