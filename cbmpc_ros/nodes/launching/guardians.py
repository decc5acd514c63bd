"""A node's side of its guardian."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.nodes.launching.places import claim
from cbmpc_ros.plants.vehicle.handover import LONGEST_SECONDS


def await_earlier_guardian(namespace: str, plant: str = "vehicle") -> Any:
    """Return a claim on the plant, once the guardian of a node that died has let go of it."""
    end = time.monotonic() + LONGEST_SECONDS + 2
    domain = os.environ.get("ROS_DOMAIN_ID", "").lstrip("0")
    while (held := claim(f"{plant} {domain} {namespace}")) is None:
        if time.monotonic() > end:
            raise CbmpcError(
                f"Another {plant} node is running in {namespace}. Stop it, or use a namespace."
            )
        time.sleep(0.1)
    return held


class Guardian:
    """`orders` are the first line, and `descriptors` stay open in the guardian."""

    def __init__(
        self, orders: dict[str, Any], descriptors: list[int], plant: str = "vehicle"
    ) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-m", f"cbmpc_ros.nodes.guardian.{plant}"],
            # `-m` imports from the working folder first, which must not be the user's.
            cwd=Path(__file__).parents[3],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            pass_fds=descriptors,
            start_new_session=True,
        )
        assert self._process.stdin and self._process.stdout
        self._lines = self._process.stdin
        self._answers = self._process.stdout
        self._lines.write(json.dumps(orders).encode() + b"\n")
        # A guardian that hangs must not hold up the setpoints.
        for pipe in (self._lines, self._answers):
            os.set_blocking(pipe.fileno(), False)
        self._ready = False

    @property
    def ready(self) -> bool:
        """Whether it has started. Raise if it has ended."""
        if self._process.poll() is not None:
            raise CbmpcError("The guardian process has ended, so going on is not safe.")
        self._ready = self._ready or bool(self._answers.read(1))
        return self._ready

    def tell(self, state: dict[str, Any] | None) -> None:
        """Show a sign of life, with the plant's state, or None if it needs no rescue."""
        if self._ready:
            with suppress(BrokenPipeError):
                self._lines.write(json.dumps(state).encode() + b"\n")

    def leave(self, needed: bool) -> None:
        """Let the guardian end, or if it is `needed`, take over."""
        if not needed:
            self._process.kill()
            self._process.wait()
        self._lines.close()
        self._answers.close()
