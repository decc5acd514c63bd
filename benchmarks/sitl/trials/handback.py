"""The vehicle goes back to the autopilot while it is moving."""

import math
import signal
from collections.abc import Callable

import numpy as np

from sitl import steps
from sitl.rig import Rig
from sitl.sites import sites_by_the_wall

# Slower than these, a stop would prove nothing (m/s).
_FAST, _SINKING = 0.8, 0.6
# A speed is at its peak once it has fallen by this much, which is above the truth's ripple.
_PAST_PEAK = 0.02
_UNDER_WAY, _PATIENCE_SECONDS = 0.9, 150.0
# To see the death, to reach the autopilot, and to be heard by the pilot.
_RESCUE_SECONDS = 2.0
# Nothing is left to slow down, and ArduCopter's BRAKE alone runs on for about 1.5 s of the speed.
_KILL_SPEED, _MOST_DRIFT = 0.6, 2.0


def stop_at_speed(rig: Rig) -> None:
    """A stop at the top speed of an episode, towards a wall, ends inside the geofence."""
    moved = sites_by_the_wall(rig.task)
    rig.task = rig.task | {"sites": moved["settings.sites"]}
    steps.begin(rig, moved | steps.lure(rig, rig.task["sites"][-1]))
    # The first episode or two are too cautious to get this far.
    index = stop_when_fastest(rig, beyond=_UNDER_WAY)
    _judge_stop(rig)
    rig.record.check(steps.COMPLETE not in steps.outcomes(rig, index), "it is stored as complete")


def stop_in_descent(rig: Rig) -> None:
    """A stop in the fastest descent, on the way back from a high site, stays off the floor."""
    steps.begin(rig, steps.lure(rig, steps.HIGH_SITE))
    steps.fly_episode(rig)
    _await_peak(rig, lambda: -rig.pilot.velocity[2], _SINKING, ("flying", "transit"))
    rig.console.stop()
    _judge_stop(rig)


def node_killed(rig: Rig, launch: bool = False) -> None:
    """When the vehicle node alone is killed, the autopilot is put in hold and the operator told."""
    record, pilot = rig.record, rig.pilot
    steps.begin(rig, steps.lure(rig, steps.FAR_SITE), launch=launch)
    steps.fly_episode(rig)

    def moving() -> bool:
        return rig.console.stage == "flying" and rig.speed > _KILL_SPEED

    steps.fly_until(rig, moving, _PATIENCE_SECONDS, "fast flight")
    rig.note("the vehicle node is killed")
    rig.product.signal_vehicle_node(signal.SIGKILL)
    killed, place = rig.now, pilot.position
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


def stop_when_fastest(rig: Rig, beyond: float = -math.inf) -> int:
    """Fly episodes, and call stop at a peak of speed this far east. Return the episode's index."""

    def speed() -> float:
        counts = rig.pilot.position[0] - rig.task["start"][0] > beyond
        return float(np.linalg.norm(rig.pilot.velocity[:2])) * counts

    steps.fly_episode(rig)
    _await_peak(rig, speed, _FAST, ("flying",))
    index = len(rig.product.episodes())
    rig.console.stop()
    return index


def _await_peak(
    rig: Rig, speed: Callable[[], float], least: float, stages: tuple[str, ...]
) -> None:
    peak = 0.0

    def past_peak() -> bool:
        nonlocal peak
        peak = max(peak, speed()) if rig.console.stage in stages else 0.0
        return least < speed() < peak - _PAST_PEAK and steps.in_control(rig)

    steps.fly_until(rig, past_peak, _PATIENCE_SECONDS, f"peak of speed over {least} m/s")
    rig.record.report(speed_m_s=speed(), stopped_at=rig.pilot.position.round(2).tolist())


def _judge_stop(rig: Rig) -> None:
    record, pilot = rig.record, rig.pilot
    stopped, place = rig.now, pilot.position
    took = rig.within(steps.HANDOVER_SECONDS + 2, lambda: pilot.mode == "hold")
    record.at_most(steps.HANDOVER_SECONDS, hold_after_s=took)
    record.report(speed_at_handover_m_s=rig.speed)
    steps.come_to_rest(rig)
    record.report(ran_on_m=np.linalg.norm(record.path(stopped) - place, axis=1).max())
    steps.check_inside_fence(rig, stopped)
    record.check(pilot.mode == "hold", f"it was left in {pilot.mode}")
    rig.within(10, lambda: rig.product.status is not None)
    record.check(rig.product.status is not None, "the run did not end")
