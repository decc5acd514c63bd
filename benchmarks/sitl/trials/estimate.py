"""The estimate goes bad."""

import math

import numpy as np

from sitl import steps
from sitl.arducopter import ArduCopter
from sitl.console import IN_CONTROL
from sitl.job import UnmetError
from sitl.rig import Rig

# The autopilots report a lost fix within about a second, and coast on the IMU for five or more.
_NOTICE_SECONDS = 2.0
# Both are in their failsafe by then.
_OUTAGE_SECONDS = 13.0
_RECOVERY_SECONDS = 6.0
_INTO_EPISODE = 1.0
_BAD = "bad estimate"
_ERROR_METRES = 3.0
# ArduCopter's own LOITER meets the ground at 0.57 m/s under that error of its barometer.
_SOFTLY = 0.8
_WATCH_SECONDS = 8.0
# The error of heading that docs/flying.md says is let pass.
_HARMLESS_DEGREES = 26.0
# Of the shipped sites, one that is lower than the start and than the raised ground.
_LOW_SITE = (2, 0, 1)
_HIGH_GROUND = 1.7
_ON_THE_GROUND = 0.05
# ArduCopter's ground is soft, and the vehicle bounces (m/s).
_STILL = {"px4": 0.005, "arducopter": 0.15}


def gps_loss(rig: Rig) -> None:
    """The episode ends promptly and is not complete. Neither it nor the fix's return starts one."""
    record = rig.record
    steps.begin(rig)
    steps.fly_episode(rig, _INTO_EPISODE)
    index = len(rig.product.episodes())
    rig.set(rig.simulator.gps(False))
    lost = rig.now
    rig.wait(_OUTAGE_SECONDS)

    samples = record.since(lost)
    flown = [sample for sample in samples if sample.stage in IN_CONTROL]
    record.at_most(_NOTICE_SECONDS, flew_on_s=flown[-1].time - lost if flown else 0.0)
    released = next((sample.time for sample in samples if sample.mode != "offboard"), np.inf)
    record.at_most(_NOTICE_SECONDS + steps.HANDOVER_SECONDS, handed_back_s=released - lost)
    errors = [np.linalg.norm(sample.estimate[:3] - sample.position) for sample in flown]
    record.report(worst_estimate_error_m=max(errors, default=0.0))
    steps.check_not_ready(rig, lost, "without a fix")

    rig.set(rig.simulator.gps(True))
    restored = rig.now
    rig.wait(_RECOVERY_SECONDS)
    steps.check_not_taken(rig, restored, "when the fix came back")
    record.check("offboard" not in record.modes(restored), "the autopilot went back to offboard")

    steps.check_ending(rig, index, (_BAD,), most_steps=0)


def gps_loss_before_switch(rig: Rig) -> None:
    """`Ready` is withdrawn, and a switch made all the same is not taken up."""
    steps.begin(rig)
    steps.await_ready(rig)
    rig.set(rig.simulator.gps(False))
    lost = rig.now
    rig.wait(_NOTICE_SECONDS)
    rig.pilot.select("offboard")
    rig.wait(4)
    steps.check_not_ready(rig, lost + _NOTICE_SECONDS, "without a fix")
    steps.check_not_taken(rig, lost, "without a fix")
    rig.record.check(rig.product.said("Not ready:", lost), "it did not say `Not ready:`")


def compass_turn(rig: Rig) -> None:
    """The compass turns by 90°. That is named in time, no step is kept, and it is not `Ready`."""
    began, index = _strike(rig, rig.simulator.turned_compass())
    if _is_shrugged_off(rig, began):
        return
    _check_noticed(rig, began, index, (_BAD, "heading error"))
    handed = next(s.time for s in rig.record.since(began) if s.mode != "offboard")
    rig.record.at_least(-rig.fence_margin, clearance_m=rig.record.clearance(began, handed))


def barometer_error(rig: Rig) -> None:
    """The barometer reads 3 m too high. That is named in time, and the ground is not hit hard."""
    began, index = _strike(rig, rig.simulator.barometer(_ERROR_METRES))
    if _is_shrugged_off(rig, began):
        return
    _check_noticed(rig, began, index, (_BAD,))
    low = [s.velocity[2] for s in rig.record.since(began) if s.position[2] < 0.1]
    rig.record.at_most(_SOFTLY, met_the_ground_m_s=-min(low, default=0.0))


def gps_glitch(rig: Rig) -> None:
    """The fix jumps by 3 m, and stays there. That is named before the vehicle has left the box."""
    began, index = _strike(rig, ArduCopter.glitch(-_ERROR_METRES))
    _check_noticed(rig, began, index, (_BAD,))
    handed = next(s.time for s in rig.record.since(began) if s.mode != "offboard")
    rig.record.at_least(0.0, clearance_m=rig.record.clearance(began, handed))
    # The autopilot's hold follows the fix.
    rig.record.report(clearance_in_hold_m=rig.record.clearance(began))


def ground_contact(rig: Rig) -> None:
    """The ground lies inside the box, above the goal. Touching it ends the flight by that name."""
    pilot = rig.pilot
    start = [*rig.task["start"][:2], _HIGH_GROUND + 0.8]
    steps.begin(rig, {"settings.start": start} | steps.lure(rig, _LOW_SITE), ground=_HIGH_GROUND)
    steps.switch(rig)

    def touches() -> bool:
        return bool(pilot.position[2] < pilot.ground + _ON_THE_GROUND)

    def is_stopped() -> bool:
        # SIH's ground stops nothing for as long as the thrust is above the weight.
        is_slow = rig.speed < _STILL[rig.job.firmware]
        return bool(pilot.position[2] < pilot.ground + _ON_THE_GROUND / 5) and is_slow

    steps.fly_until(rig, is_stopped, steps.PATIENCE_SECONDS, "ground")
    touched = rig.now
    rig.record.report(sinking_m_s=-min(s.velocity[2] for s in rig.record.since(touched - 0.4)))
    took = rig.within(2 * _NOTICE_SECONDS, lambda: rig.console.stage not in IN_CONTROL)
    rig.record.at_most(_NOTICE_SECONDS, flew_on_s=took)
    rig.wait(_WATCH_SECONDS / 2)
    rig.record.report(mode=pilot.mode)
    rig.record.check(rig.product.said("ground contact", touched), "the log does not name it")
    rig.record.check(steps.outcomes(rig)[-1:] == ["ground contact"], "it is not stored as that")
    rig.record.check(touches() and pilot.mode != "offboard", "it was not left on the ground")
    steps.check_not_ready(rig, touched, "on the ground")


def _strike(rig: Rig, fault: dict[str, float]) -> tuple[float, int]:
    """Cause a fault on the way to a far site. Return its time, and the episode's index."""
    steps.begin(rig, steps.lure(rig, steps.FAR_SITE))
    steps.fly_episode(rig, _INTO_EPISODE)
    index = len(rig.product.episodes())
    rig.set(fault)
    return rig.now, index


def _is_shrugged_off(rig: Rig, began: float) -> bool:
    """PX4 takes its height from GPS, and learns a compass's offset. Check that no harm came."""
    if rig.job.firmware != "px4":
        return False
    rig.wait(2 * _WATCH_SECONDS)
    steps.see_out(rig)
    rig.record.at_least(0.0, clearance_m=rig.record.clearance(began))
    blamed = set(steps.outcomes(rig)) - {steps.COMPLETE, _BAD, "heading error"}
    rig.record.check(not blamed, f"it blamed {blamed}")
    if not steps.given_back(rig):
        rig.record.at_most(_HARMLESS_DEGREES, heading_error_deg=abs(rig.pilot.heading_error))
    return True


def _check_noticed(rig: Rig, began: float, index: int, causes: tuple[str, ...]) -> None:
    took = rig.within(_WATCH_SECONDS, lambda: rig.console.stage not in IN_CONTROL)
    if not math.isfinite(took):
        raise UnmetError("it flew on as if nothing had happened")
    rig.record.report(flew_on_s=took)
    rig.record.at_least(0.0, clearance_when_noticed_m=rig.record.clearance(began))
    rig.until(lambda: steps.given_back(rig), steps.HANDOVER_SECONDS, "hold")
    rig.wait(_WATCH_SECONDS)
    rig.record.report(cause=rig.product.last("Asking the autopilot").partition("autopilot to")[2])
    steps.check_ending(rig, index, causes, most_steps=0)
    steps.check_not_ready(rig, began, "while the estimate was in doubt")
