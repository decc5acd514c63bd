"""The vehicle goes back to the autopilot while it is moving."""

import signal

import numpy as np

from sitl import dash, steps
from sitl.rig import Rig

# Slower than these, a stop would prove nothing (m/s).
_FAST = 0.8
_SINKING = 0.6
# The first episodes are too cautious to get this share of the way from the box's centre to a wall.
_UNDER_WAY = 0.3
# To see the death, and to be heard.
_ALARM_SECONDS = 0.5
_DRIFT_SECONDS = 8.0


def stop_at_speed(rig: Rig) -> None:
    """A stop in the fastest flight across the box, towards a wall, ends inside the geofence."""
    pilot = rig.pilot
    west, east = rig.record.box[:, 0]
    far = (west + east + _UNDER_WAY * (east - west)) / 2
    steps.begin(rig, dash.settings(rig, hurried=False))
    steps.switch(rig)
    dash.await_worst(rig, (1, 0, 0), lambda: pilot.velocity[0] > _FAST and pilot.position[0] > far)
    index = len(rig.product.episodes())
    _stop(rig)
    rig.record.check(steps.COMPLETE not in steps.outcomes(rig, index), "it is stored as complete")


def stop_at_top_speed(rig: Rig) -> None:
    """The same at the very peak of speed, in an episode so short that the dash needs full tilt."""
    steps.begin(rig, dash.settings(rig))
    dash.reach_top_speed(rig)
    _stop(rig)


def stop_in_descent(rig: Rig) -> None:
    """A stop in the fastest descent, on the way back from a high site, stays off the floor."""
    start = [*rig.task["start"][:2], rig.site.low_start]
    steps.begin(rig, {"settings.start": start} | rig.site.bold | steps.lure(rig, steps.HIGH_SITE))
    steps.fly_episode(rig)
    dash.await_worst(rig, (0, 0, -1), lambda: rig.pilot.velocity[2] < -_SINKING)
    _stop(rig)


def node_killed(rig: Rig, launch: bool = False) -> None:
    """The vehicle node alone is killed at top speed. The guardian stops it, and says so."""
    record = rig.record
    pilot = rig.pilot
    steps.begin(rig, dash.settings(rig), launch=launch)
    dash.reach_top_speed(rig)
    rig.note("the vehicle node is killed")
    rig.product.signal_vehicle_node(signal.SIGKILL)
    killed = rig.now
    place = pilot.position
    record.at_most(
        _ALARM_SECONDS, told_after_s=rig.within(1, lambda: rig.product.said("TAKE OVER"))
    )
    took = rig.within(steps.HANDOVER_SECONDS, lambda: pilot.mode == "hold")
    record.at_most(steps.HANDOVER_SECONDS, hold_after_s=took)
    steps.come_to_rest(rig)
    record.report(ran_on_m=np.linalg.norm(record.path(killed) - place, axis=1).max())
    steps.check_inside_fence(rig, killed)
    record.check(pilot.mode == "hold", f"it was left in {pilot.mode}")
    rig.within(10, lambda: rig.product.status is not None)
    record.check(rig.product.status, f"the exit status is {rig.product.status}, not a failure")


def node_killed_in_launch(rig: Rig) -> None:
    """The same under `ros2 launch`."""
    node_killed(rig, launch=True)


def computer_dies(rig: Rig) -> None:
    """Every process dies at top speed. The vehicle goes no farther than docs/flying.md says."""
    steps.begin(rig, dash.settings(rig))
    dash.reach_top_speed(rig)
    steps.die_and_drift(rig, _DRIFT_SECONDS)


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
