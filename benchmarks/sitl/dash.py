"""The fastest flight that the box has room for, and the worst moments in it."""

from collections.abc import Callable
from typing import Any

from sitl import steps
from sitl.rig import Rig
from sitl.sites import dash_to_the_wall

# Left to ArduCopter's BRAKE, a vehicle runs on for this long at its speed. The worst moment for a
# stop, just after the top speed, is when that would take it farthest.
_RUN_ON_SECONDS = 1.5
# That reach has peaked once it has fallen by this much, which is above the truth's ripple (m).
_PAST_PEAK = 0.02
# A flight that is fast for less than this has only grazed the threshold.
_RIPPLE_SECONDS = 0.2
# So short that the dash needs full tilt.
_SHORT_EPISODE = 30
# Slower than this, a dash is not under way (m/s).
_DASH = 1.3


def settings(rig: Rig, hurried: bool = True) -> dict[str, Any]:
    """Return those under which each episode crosses the box, right up to its east wall."""
    dash = dash_to_the_wall(rig.task) | ({"settings.steps": _SHORT_EPISODE} if hurried else {})
    rig.task = rig.task | {"sites": dash["settings.sites"]}
    return dash | rig.site.bold | steps.lure(rig, rig.task["sites"][-1])


def reach_top_speed(rig: Rig) -> None:
    """Switch, let the first episodes teach the model, and return at the very peak of a dash."""
    steps.fly_episode(rig, skip=2)
    await_top_speed(rig)
    rig.record.report(speed_m_s=rig.speed, fault_at=rig.pilot.position.round(2).tolist())


def await_top_speed(rig: Rig) -> None:
    def dashes() -> bool:
        return steps.is_flying(rig) and rig.pilot.velocity[0] > _DASH

    await_worst(rig, (1, 0, 0), dashes, by_speed_alone=True)


def await_worst(
    rig: Rig, towards: tuple[int, int, int], fast: Callable[[], bool], by_speed_alone: bool = False
) -> None:
    """Fly on until, in a fast flight, the vehicle's reach in a direction has just peaked."""
    pilot = rig.pilot
    # The times and reaches of the present fast flight.
    flight: list[tuple[float, float]] = []

    def worst() -> bool:
        reach = (pilot.position * (not by_speed_alone) + _RUN_ON_SECONDS * pilot.velocity) @ towards
        under_way = steps.in_control(rig) and flight and rig.now - flight[0][0] > _RIPPLE_SECONDS
        if under_way and (not fast() or reach < max(r for _, r in flight) - _PAST_PEAK):
            return True
        if steps.in_control(rig) and fast():
            flight.append((rig.now, reach))
        else:
            flight.clear()
        return False

    steps.fly_until(rig, worst, steps.PATIENCE_SECONDS, "flight that is fast enough")
