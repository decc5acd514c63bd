"""Where each firmware flies, and what its operator sets for that place.

The task's frame is east, north, up from the spot where the vehicle stands before take-off. The
operator reads that spot off the autopilot and gives it as `vehicle.origin`. The judge measures the
simulator's true position from the true spot. So whatever the estimate drifts after take-off counts
against the package, as it would beside a real wall.
"""

import math
from dataclasses import dataclass, field
from typing import Any

_FROM_THE_WALL = 0.2


@dataclass(frozen=True)
class Site:
    """`settings` are config keys for every trial, such as `settings.box_lower`."""

    settings: dict[str, Any] = field(default_factory=dict)
    # Where the pilot hovers for the switch: high enough that PX4 has made its yaw reset at 1.5 m.
    hover: tuple[float, float, float] = (0.0, 0.0, 2.2)
    # Below that reset, and inside the box.
    low_hover: tuple[float, float, float] = (0.0, 0.0, 1.2)
    # The ground's height in trials where it must read as inside the box, as on a slope.
    raised_ground: float = 1.3
    # The true speed below which the vehicle counts as at rest (m/s).
    still: float = 0.2
    # How far the true height wanders while the estimate stands still (m).
    wander: float = 0.0
    # The height of a start to which the way back is a long descent that ends near the floor.
    low_start: float = 0.9
    # Without setpoints the vehicle goes as far as its speed takes it in this time (s).
    coasting: float = math.inf
    # How long the autopilot holds the last setpoint: GUID_TIMEOUT, or COM_OF_LOSS_T (s).
    holding: float = 0.5
    # Settings under which the package flies right up to the box, where a stop has the least room.
    bold: dict[str, Any] = field(default_factory=dict)
    # What docs/flying.md asks for on that link, which tells only the receiver's accuracy.
    through_mavros: dict[str, Any] = field(default_factory=dict)


def dash_to_the_wall(task: dict[str, Any]) -> dict[str, Any]:
    """Return settings that move the start west, and the last site to the box's east wall.

    The shipped sites lie so far inside that even a bad stop on the way to one ends in the box.
    """
    east, north, up = task["start"]
    place = [task["box_upper"][0] - _FROM_THE_WALL, north, up]
    return {
        "settings.start": [(east + task["box_lower"][0]) / 2, north, up],
        "settings.sites": [*map(list, task["sites"][:-1]), place],
    }


SITES = {
    # At SIH's stock noise, PX4's own position hold wanders a metre, at up to half a metre a second.
    "px4": Site(
        still=0.55,
        wander=0.5,
        low_start=1.5,
        coasting=2.0,
        holding=1.0,
        through_mavros={"vehicle.accuracy": [0.21, 0.31]},
    ),
    # Its estimate is far better than its receiver says.
    "arducopter": Site(bold={"vehicle.accuracy": [0, 0]}),
}
