"""The manager's view of which nodes are alive."""

import json
import time
from dataclasses import dataclass

from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.model.model import Model

ROLES = ("estimator", "controller", "plant")
# A replaced process that is heard this long after its successor appeared is still running.
_OVERLAP_SECONDS = 3.0
_SILENT_SECONDS = 1.0


def roles(model: Model) -> tuple[str, ...]:
    """Return the nodes that a manager needs. Without an end, the controller does the learning."""
    return ROLES[1:] if model.endless else ROLES


@dataclass
class _Entry:
    identity: str
    appeared: float
    heard: float
    waiting_for: str = ""
    left: bool = False


class Liveness:
    """Each process has an identity of its own, so a restart shows as a new one."""

    def __init__(self, fingerprint: str, timeout: float, needed: tuple[str, ...]) -> None:
        self.roles = needed
        self._fingerprint = fingerprint
        self._timeout = timeout
        self._entries: dict[str, _Entry] = {}
        self._replaced: set[str] = set()
        # When a node was last absent or deep in a computation.
        self.last_busy = self._began = self._checked = time.monotonic()

    def hear(self, text: str) -> None:
        """Take a sign of life. Text that is none is ignored."""
        try:
            facts = json.loads(text)
            role, identity, config = (str(facts[key]) for key in ("role", "identity", "config"))
            waiting_for = str(facts["waiting_for"])
            left = bool(facts["left"])
        except (ValueError, KeyError, TypeError, RecursionError):
            return
        if role not in self.roles:
            return
        if config != self._fingerprint:
            raise InputError(
                f"The {role} node runs with another config than the episode manager. Give every "
                "node the same `config` and overrides, or give each run its own namespace."
            )
        now = time.monotonic()
        entry = self._entries.get(role)
        if entry and identity in self._replaced:
            if not left and now - entry.appeared > _OVERLAP_SECONDS > now - entry.heard:
                raise CbmpcError(
                    f"Two {role} nodes are running. Stop one, or give each run its own namespace."
                )
            return
        if entry and entry.identity != identity:
            self._replaced.add(entry.identity)
        if facts.get("busy"):
            self.last_busy = now
        appeared = entry.appeared if entry and entry.identity == identity else now
        self._entries[role] = _Entry(identity, appeared, now, waiting_for, left)

    def identity(self, role: str) -> str | None:
        return self._entries[role].identity if role in self._entries else None

    @property
    def absent(self) -> list[str]:
        entries = self._entries
        return [role for role in self.roles if role not in entries or entries[role].left]

    @property
    def waiting_for(self) -> str:
        """What a node is waiting for a person to do, if anything."""
        return next(
            (entry.waiting_for for entry in self._entries.values() if entry.waiting_for), ""
        )

    def check(self) -> None:
        """Fail if a node has been absent for too long."""
        now = time.monotonic()
        # If the manager itself was suspended, the others' silence means nothing.
        if now - self._checked > self._timeout / 2:
            self._began = now
        self._checked = now
        silent = any(now - entry.heard > _SILENT_SECONDS for entry in self._entries.values())
        if silent or self.absent or self._began == now:
            self.last_busy = now
        for role in self.roles:
            entry = self._entries.get(role)
            if now - max(self._began, entry.heard if entry else 0.0) > self._timeout:
                what = "has been silent" if entry else "has not appeared"
                raise CbmpcError(
                    f"The {role} node {what} for {self._timeout:g} s. Check that it runs, with the "
                    "same namespace and ROS_DOMAIN_ID, or raise `ros.node_timeout`."
                )
