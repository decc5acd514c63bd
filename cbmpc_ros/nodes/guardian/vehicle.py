"""The vehicle node's guardian, which hands the vehicle back."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cbmpc_ros.config.schema import Config
from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.nodes.guardian.lines import Lines, report_ready, take_orders, tell
from cbmpc_ros.plants.vehicle.constraints import FlightLimits
from cbmpc_ros.plants.vehicle.link import Link
from cbmpc_ros.plants.vehicle.rescue import Rescue
from cbmpc_ros.plants.vehicle.watchdog import stall_seconds
from cbmpc_ros.system import hurry

_TICK_SECONDS = 0.005


def _connect(config: Config, orders: dict[str, Any]) -> tuple[Link, Callable[[], None]]:
    """Return a link that stays silent until it is polled, and what lets its messages in."""
    if config.vehicle.stack == "mavlink":
        from cbmpc_ros.plants.vehicle.mavlink import MavlinkLink

        return MavlinkLink(config.vehicle, orders["descriptor"]), lambda: None
    from cbmpc_ros.nodes.links.spare import SpareNode

    spare = SpareNode(config, orders["namespace"], orders["names"])
    return spare.link, spare.receive


def _rescue(
    config: Config, link: Link, receive: Callable[[], None], constraints: FlightLimits, lines: Lines
) -> None:
    state = lines.latest
    rescue = Rescue(config.vehicle, link, constraints, state, tell, time.monotonic())
    tell(
        f"TAKE OVER: the vehicle node {lines.fate}. Stopping the vehicle, and asking the "
        f"autopilot to {rescue.action}."
    )
    while not rescue.over:
        link.now = time.monotonic()
        receive()
        rescue.tick(time.monotonic())
        if lines.wait(_TICK_SECONDS):
            tell("The vehicle node is back, and goes on with the handover.")
            return
    if not link.engaged:
        tell("The autopilot or the pilot has the vehicle.")
    lines.latest = None


def main() -> None:
    lines = Lines()
    if (orders := take_orders(lines)) is None:
        return
    config = Config.model_validate(orders["config"])
    link, receive = _connect(config, orders)
    constraints = FlightLimits(orders["constraints"])
    with suppress(PermissionError):
        hurry(config.ros.priority)
    report_ready()
    while not lines.closed:
        if not lines.wait(stall_seconds(config.vehicle)) and lines.latest:
            _rescue(config, link, receive, constraints, lines)


if __name__ == "__main__":
    try:
        main()
    except CbmpcError as error:
        tell(f"TAKE OVER: {error}")
        sys.exit(1)
    # Tearing down DDS can hang, and the next vehicle node waits for this process.
    os._exit(0)
