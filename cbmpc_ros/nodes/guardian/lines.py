"""A guardian's end of the pipe from its node."""

import json
import os
import select
import signal
import time
from contextlib import suppress
from typing import Any


class Lines:
    """The node's side of the pipe. `latest` is its last whole line."""

    def __init__(self) -> None:
        self.latest: Any = None
        self.closed = False
        self._rest = b""

    @property
    def fate(self) -> str:
        """What has become of a node that is silent."""
        return "has died" if self.closed else "is not responding"

    def wait(self, seconds: float | None) -> bool:
        """Return whether a line came in time."""
        if self.closed:
            time.sleep(seconds or 0)
        if self.closed or not select.select([0], [], [], seconds)[0]:
            return False
        data = os.read(0, 1 << 16)
        *lines, self._rest = (self._rest + data).split(b"\n")
        self.closed = not data
        if lines:
            self.latest = json.loads(lines[-1])
        return bool(data)


def tell(text: str) -> None:
    # The terminal may have gone with the node.
    with suppress(OSError):
        os.write(2, f"[guardian] {text}\n".encode())


def take_orders(lines: Lines) -> Any:
    """Return the first line, or None if the node has gone."""
    # Whoever ends the run may signal every process of it, and this one leaves when the node has.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    while lines.latest is None and not lines.closed:
        lines.wait(None)
    orders = lines.latest
    lines.latest = None
    return None if lines.closed else orders


def report_ready() -> None:
    with suppress(BrokenPipeError):
        os.write(1, b"\n")
