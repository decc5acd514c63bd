"""The autopilot's local frame moves, and the box must not move with it unnoticed."""

import numpy as np

from sitl import dash, steps
from sitl.console import IN_CONTROL
from sitl.rig import Rig
from sitl.simulator import Sticks
from sitl.sites import dash_to_the_wall

_AWAY = 2.5
_WATCH_SECONDS = 4.0
_CONFIRM = "confirm_frame"


def reboot(rig: Rig) -> None:
    """After a reboot 2.5 m away it is not `Ready`, nor after `--resume`, until confirmed."""
    steps.begin(rig, relayed=rig.job.link != "px4")
    _land_away_and_reboot(rig)
    rebooted = rig.now
    steps.take_off(rig, (_AWAY, 0.0, rig.site.hover[2]))
    _check_in_doubt(rig, rebooted, "after the reboot")
    rig.product.kill()
    # Its last status may still be on its way.
    rig.wait(0.5)
    restarted = rig.now
    rig.start({}, resume=True)
    steps.expect(rig, lambda: rig.console.stage, steps.LOAD_SECONDS, "status")
    _check_in_doubt(rig, restarted, "in the resumed run")
    rig.console.confirm_frame()
    steps.await_ready(rig)


def reboot_on_earth(rig: Rig) -> None:
    """A box that is fixed to the Earth stays put through that reboot, and is flown in again."""
    rig.boot(relayed=rig.job.link != "px4")
    spot = rig.pilot.spot
    assert spot
    rig.origin = rig.pilot.origin * (0, 0, 1)
    fixed = {"vehicle.earth_origin": [spot.latitude, spot.longitude]}
    rig.start(dash.settings(rig, hurried=False) | fixed)
    steps.take_off(rig)
    _land_away_and_reboot(rig)
    steps.take_off(rig)
    switched = rig.now
    steps.fly_episode(rig, skip=1)
    rig.record.at_least(0.0, clearance_m=rig.record.clearance(switched))
    start = dash_to_the_wall(rig.task)["settings.start"]
    rig.record.at_most(1.0, off_the_start_m=np.linalg.norm((rig.pilot.position - start)[:2]))


def new_origin(rig: Rig) -> None:
    """A ground station moves the origin in an episode. It hands back, and is not `Ready` again."""
    # High enough for PX4's own hold, which wanders by a metre.
    steps.begin(rig, {"settings.start": list(rig.site.hover)} | steps.lure(rig, steps.FAR_SITE))
    steps.fly_episode(rig, 1.0)
    index = len(rig.product.episodes())
    rig.pilot.move_origin(-1.0)
    moved = rig.now
    rig.record.at_most(1.0, flew_on_s=rig.within(3, lambda: rig.console.stage not in IN_CONTROL))
    steps.see_out(rig)
    _check_in_doubt(rig, moved, "in the new frame")
    steps.check_inside_fence(rig, moved)
    # What was flown before the origin moved is true.
    steps.check_ending(rig, index, ("frame moved",), most_steps=15)


def _land_away_and_reboot(rig: Rig) -> None:
    pilot = rig.pilot
    steps.await_ready(rig)
    steps.fly_to(rig, (_AWAY + 0.5, 0.0, rig.site.hover[2]))
    # PX4 takes a stick that is still being let go for the pilot overriding the landing.
    rig.wait(1.0)
    steps.select(rig, "land")
    rig.until(lambda: pilot.landed, 30, "the landing")
    pilot.hold(Sticks(up=-1.0))
    rig.record.at_least(_AWAY / 2, rebooted_away_m=np.linalg.norm(pilot.position[:2]))
    rig.reboot()


def _check_in_doubt(rig: Rig, since: float, when: str) -> None:
    rig.within(
        steps.LOAD_SECONDS / 4, lambda: steps.is_ready(rig) or rig.product.said(_CONFIRM, since)
    )
    rig.wait(_WATCH_SECONDS)
    steps.check_not_ready(rig, since, when)
    rig.record.check(rig.product.said(_CONFIRM, since), f"it did not ask for the frame {when}")
