"""The guardian's own process."""

import json
import os
import select
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.model.config import Config
from cbmpc_ros.system import hurry
from cbmpc_ros.vehicles.link import Link
from cbmpc_ros.vehicles.rescue import Rescue
from cbmpc_ros.vehicles.watchdog import stall_seconds

_TICK_SECONDS = 0.005


class _Lines:
    """The node's side of the pipe. `latest` is its last whole line."""

    def __init__(self) -> None:
        self.latest: Any = None
        self.closed, self._rest = False, b""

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


def _tell(text: str) -> None:
    # The terminal may have gone with the node.
    with suppress(OSError):
        os.write(2, f"[guardian] {text}\n".encode())


def _connect(config: Config, orders: dict[str, Any]) -> tuple[Link, Callable[[], None]]:
    """Return a link that stays silent until it is polled, and what lets its messages in."""
    if config.vehicle.stack == "mavlink":
        from cbmpc_ros.vehicles.mavlink import MavlinkLink

        return MavlinkLink(config.vehicle, orders["descriptor"]), lambda: None
    from cbmpc_ros.nodes.links.spare import SpareNode

    spare = SpareNode(config, orders["namespace"], orders["names"])
    return spare.link, spare.receive


def _rescue(config: Config, link: Link, receive: Callable[[], None], lines: _Lines) -> None:
    state, what = lines.latest, "has died" if lines.closed else "is not responding"
    rescue = Rescue(config.vehicle, link, state, _tell, time.monotonic())
    _tell(
        f"TAKE OVER: the vehicle node {what}. Stopping the vehicle, and asking the autopilot to "
        f"{rescue.action}."
    )
    while not rescue.over:
        link.now = time.monotonic()
        receive()
        rescue.tick(time.monotonic())
        if lines.wait(_TICK_SECONDS):
            _tell("The vehicle node is back, and goes on with the handover.")
            return
    if not link.engaged:
        _tell("The autopilot or the pilot has the vehicle.")
    lines.latest = None


def main() -> None:
    # Whoever ends the run may signal every process of it, and this one leaves when the node has.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    lines = _Lines()
    while lines.latest is None and not lines.closed:
        lines.wait(None)
    if lines.closed:
        return
    orders, lines.latest = lines.latest, None
    config = Config.model_validate(orders["config"])
    link, receive = _connect(config, orders)
    with suppress(PermissionError):
        hurry(config.ros.priority)
    with suppress(BrokenPipeError):
        os.write(1, b"\n")
    while not lines.closed:
        if not lines.wait(stall_seconds(config.vehicle)) and lines.latest:
            _rescue(config, link, receive, lines)


if __name__ == "__main__":
    try:
        main()
    except CbmpcError as error:
        _tell(f"TAKE OVER: {error}")
        sys.exit(1)
    # Tearing down DDS can hang, and the next vehicle node waits for this process.
    os._exit(0)
