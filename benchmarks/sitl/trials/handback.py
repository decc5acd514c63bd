"""The vehicle goes back to the autopilot while it is moving."""

import signal
from collections.abc import Callable

import numpy as np

from sitl import steps
from sitl.rig import Rig
from sitl.sites import dash_to_the_wall

# Slower than these, a stop would prove nothing (m/s).
_FAST = 0.8
_DASH = 1.3
_SINKING = 0.6
_SHORT_EPISODE = 30
# Left to ArduCopter's BRAKE, a vehicle runs on for this long at its speed. The worst moment for a
# stop, just after the top speed, is when that would take it farthest.
_RUN_ON_SECONDS = 1.5
# That reach has peaked once it has fallen by this much, which is above the truth's ripple (m).
_PAST_PEAK = 0.02
# A flight that is fast for less than this has only grazed the threshold.
_RIPPLE_SECONDS = 0.2
# The first episodes are too cautious to get this share of the way from the box's centre to a wall.
_UNDER_WAY = 0.3
# To see the death, to reach the autopilot, and to be heard by the pilot.
_RESCUE_SECONDS = 2.0
# Nothing is left to slow the vehicle down, so the drift is the delay's and the run-on.
_KILL_SPEED = 0.6
_MOST_DRIFT = 2.0


def stop_at_speed(rig: Rig) -> None:
    """A stop in the fastest flight across the box, towards a wall, ends inside the geofence."""
    pilot = rig.pilot
    dash = dash_to_the_wall(rig.task)
    rig.task = rig.task | {"sites": dash["settings.sites"]}
    west, east = rig.record.box[:, 0]
    far = (west + east + _UNDER_WAY * (east - west)) / 2
    steps.begin(rig, dash | rig.site.bold | steps.lure(rig, rig.task["sites"][-1]))
    steps.switch(rig)
    _await_worst(rig, (1, 0, 0), lambda: pilot.velocity[0] > _FAST and pilot.position[0] > far)
    index = len(rig.product.episodes())
    _stop(rig)
    rig.record.check(steps.COMPLETE not in steps.outcomes(rig, index), "it is stored as complete")


def stop_at_top_speed(rig: Rig) -> None:
    """The same at the very peak of speed, in an episode so short that the dash needs full tilt."""
    dash = dash_to_the_wall(rig.task) | {"settings.steps": _SHORT_EPISODE}
    rig.task = rig.task | {"sites": dash["settings.sites"]}
    steps.begin(rig, dash | rig.site.bold | steps.lure(rig, rig.task["sites"][-1]))
    steps.fly_episode(rig, skip=2)
    _await_worst(rig, (1, 0, 0), lambda: rig.pilot.velocity[0] > _DASH, by_speed_alone=True)
    _stop(rig)


def stop_in_descent(rig: Rig) -> None:
    """A stop in the fastest descent, on the way back from a high site, stays off the floor."""
    start = [*rig.task["start"][:2], rig.site.low_start]
    steps.begin(rig, {"settings.start": start} | rig.site.bold | steps.lure(rig, steps.HIGH_SITE))
    steps.fly_episode(rig)
    _await_worst(rig, (0, 0, -1), lambda: rig.pilot.velocity[2] < -_SINKING)
    _stop(rig)


def node_killed(rig: Rig, launch: bool = False) -> None:
    """When the vehicle node alone is killed, the autopilot is put in hold and the operator told."""
    record = rig.record
    pilot = rig.pilot
    steps.begin(rig, steps.lure(rig, steps.FAR_SITE), launch=launch)
    steps.fly_faster_than(rig, _KILL_SPEED)
    rig.note("the vehicle node is killed")
    rig.product.signal_vehicle_node(signal.SIGKILL)
    killed = rig.now
    place = pilot.position
    record.report(speed_m_s=rig.speed)
    record.at_most(_RESCUE_SECONDS, hold_after_s=rig.within(4, lambda: pilot.mode == "hold"))
    steps.come_to_rest(rig)
    record.at_most(_MOST_DRIFT, drift_m=np.linalg.norm(record.path(killed) - place, axis=1).max())
    steps.check_inside_fence(rig, killed)
    record.check(pilot.mode == "hold", f"it was left in {pilot.mode}")
    record.check(rig.product.said("TAKE OVER", killed), "the log has no `TAKE OVER`")
    rig.within(10, lambda: rig.product.status is not None)
    record.check(rig.product.status, f"the exit status is {rig.product.status}, not a failure")


def node_killed_in_launch(rig: Rig) -> None:
    """The same under `ros2 launch`."""
    node_killed(rig, launch=True)


def _await_worst(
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


def _stop(rig: Rig) -> None:
    record = rig.record
    pilot = rig.pilot
    rig.console.stop()
    stopped = rig.now
    place = pilot.position
    top = max(np.linalg.norm(sample.velocity) for sample in record.since(rig.switches[-1]))
    record.report(stopped_at=place.round(2).tolist(), speed_m_s=rig.speed, top_speed_m_s=top)
    took = rig.within(steps.HANDOVER_SECONDS + 2, lambda: pilot.mode == "hold")
    record.at_most(steps.HANDOVER_SECONDS, hold_after_s=took)
    record.report(speed_at_handover_m_s=rig.speed)
    steps.come_to_rest(rig)
    record.report(ran_on_m=np.linalg.norm(record.path(stopped) - place, axis=1).max())
    steps.check_inside_fence(rig, stopped)
    record.check(pilot.mode == "hold", f"it was left in {pilot.mode}")
    rig.within(10, lambda: rig.product.status is not None)
    record.check(rig.product.status is not None, "the run did not end")
