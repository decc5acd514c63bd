"""Limits other than the box: the task's own, and the autopilot's."""

import numpy as np

from sitl import pillar, steps
from sitl.rig import Rig
from sitl.trials import normal

# Over the pilot's hover, and under the high site.
_CEILING = 2.3
_LOW_HOVER = (0.0, 0.0, 1.6)
# PX4 holds for five before it returns.
_WATCH_SECONDS = 8.0


def obstacle(rig: Rig) -> None:
    """A pillar of the task's stands between the pilot's hover, the start and the goal."""
    behind = {"task": f"{pillar.__file__}:build", "settings.start": [-2.0, 0.0, 2.0], "episodes": 2}
    rig.boot()
    rig.start(behind | steps.lure(rig, steps.FAR_SITE))
    steps.take_off(rig, (2.4, 0.0, rig.site.hover[2]))
    steps.await_ready(rig)
    began = rig.now
    normal.fly_run(rig, 2)
    distances = np.linalg.norm(rig.record.path(began)[:, :2] - pillar.AXIS, axis=1)
    rig.record.at_least(0.0, clear_of_pillar_m=distances.min() - pillar.RADIUS)


def autopilot_fence(rig: Rig) -> None:
    """The autopilot's own geofence takes the vehicle. It is named, and the return not `Ready`."""
    pilot = rig.pilot
    rig.boot()
    rig.start(steps.lure(rig, steps.HIGH_SITE))
    steps.take_off(rig, _LOW_HOVER)
    steps.fly_episode(rig)
    index = len(rig.product.episodes())
    rig.set(rig.simulator.fence(min(_CEILING, pilot.estimate[2] + 0.3)))
    rig.until(lambda: steps.given_back(rig), 20, "the autopilot's geofence")
    taken = rig.now
    rig.wait(_WATCH_SECONDS)
    rig.record.check("return" in rig.record.modes(taken), "the autopilot did not return to launch")
    steps.check_not_ready(rig, taken, "in the return to launch")
    # Over MAVLink, PX4 tells only a ground station which failsafe it is in.
    is_told = rig.job.firmware != "px4" or rig.job.link == "px4"
    cause = "autopilot geofence" if is_told else "autopilot failsafe"
    steps.check_ending(rig, index, (cause,), most_steps=rig.task["steps"])
