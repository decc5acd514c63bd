"""The package flies only after a deliberate switch in the air, and never against the pilot."""

import math
import signal

import numpy as np

from sitl import steps
from sitl.rig import Rig
from sitl.simulator import Sticks

# Long enough for any request that is repeated, or that follows a slowing down, to show.
_WATCH_SECONDS = 4.0
# Through MAVROS the mode is reported once a second.
_NOTICE_SECONDS = 1.5
_STALL_SECONDS = 2.5
# A speed from which slowing down takes longer than the pilot does (m/s).
_BRISK = 0.8
# A vehicle on the ground does not move at all, in either simulator.
_LIFTED = 0.05
# Hard enough to stand out from the wandering of PX4's estimate, and short enough for the box.
_PUSH = 0.7
_PUSH_SECONDS = 1.2
# PX4 alone may take 5 s, since its estimate goes on moving.
_LANDING_SECONDS = 15.0


def restart(rig: Rig) -> None:
    """After a kill at speed and `--resume`, it waits for a new switch, and then flies."""
    steps.begin(rig, steps.lure(rig, steps.FAR_SITE))
    steps.fly_faster_than(rig, _BRISK)
    # Past PX4's COM_OF_LOSS_T.
    steps.die_and_drift(rig, 1.5)
    mode = rig.pilot.mode
    restarted = rig.now
    rig.start({}, resume=True)
    steps.expect(rig, lambda: rig.console.stage, steps.LOAD_SECONDS, "status")
    rig.wait(_WATCH_SECONDS + 2)
    steps.check_not_taken(rig, restarted, "with no switch")
    _check_mode_stands(rig, mode, restarted)
    steps.switch_again(rig)


def rearm(rig: Rig) -> None:
    """Landed from a flight and armed again with the throttle down, the vehicle stays down."""
    pilot = rig.pilot
    steps.begin(rig, ground=rig.site.raised_ground)
    steps.switch(rig)
    # Straight from the package's mode, which PX4 then restores when it disarms.
    steps.select(rig, "land")
    rig.until(lambda: pilot.landed, 30, "the landing")
    pilot.hold(Sticks(up=-1.0))
    rig.insist(pilot.disarm, lambda: not pilot.armed, 10, "the autopilot to disarm")
    landed = rig.now
    rig.wait(2)
    rig.record.report(mode_after_landing=pilot.mode)
    # An autopilot that refuses to arm in that mode has kept the vehicle down, too.
    if not _try_to_arm(rig):
        steps.select(rig, "position")
        rig.insist(pilot.arm, lambda: pilot.armed, 10, "the autopilot to arm")
    rig.wait(_WATCH_SECONDS)
    _check_stays_down(rig, landed)


def switch_on_ground(rig: Rig) -> None:
    """A switch before arming, or armed on the ground, is no consent. One in the air then is."""
    pilot = rig.pilot
    rig.boot(ground=rig.site.raised_ground)
    began = rig.now
    rig.start({})
    steps.expect(rig, lambda: rig.product.last("Ready:", "Not ready:"), steps.LOAD_SECONDS, "word")
    # Time to hear the autopilot, so that being on the ground is all that stands in its way.
    rig.within(3, lambda: steps.is_ready(rig))
    pilot.select("offboard")
    rig.wait(1)
    if _try_to_arm(rig):
        rig.wait(3)
    if pilot.position[2] < rig.pilot.ground + _LIFTED:
        steps.select(rig, "position")
        rig.insist(pilot.arm, lambda: pilot.armed, 10, "the autopilot to arm")
        rig.wait(1.5)
        pilot.select("offboard")
        rig.wait(3)
    _check_stays_down(rig, began)
    if not rig.record.failures:
        steps.take_off(rig)
        steps.switch(rig)


def standby(rig: Rig) -> None:
    """In standby the sticks act as they do without the package, and a landing is detected."""
    pilot = rig.pilot
    record = rig.record
    rig.boot(ground=rig.site.raised_ground)
    steps.take_off(rig)
    alone = _rock(rig)
    began = rig.now
    rig.start({})
    if rig.job.link == "px4":
        # PX4's DDS client passes these to the attitude controller in any mode.
        found = rig.console.overhear("/fmu/in/vehicle_attitude_setpoint")
        record.check(found, "PX4's setpoint topic was not found")
    steps.fly_to(rig, rig.site.hover)
    steps.await_ready(rig)
    beside = _rock(rig)
    record.report(swing_alone_m_s=alone, swing_in_standby_m_s=beside)
    # A stream of braking setpoints among the autopilot's own takes a larger share than this.
    record.at_most(0.25, stick_response_changed_by=abs(beside / alone - 1))

    pilot.hold(Sticks(up=-1.0))
    rig.until(lambda: pilot.position[2] < rig.pilot.ground + _LIFTED, 20, "the sticks to land it")
    detected = rig.within(_LANDING_SECONDS, lambda: pilot.landed)
    record.at_most(_LANDING_SECONDS, landing_detected_s=detected)
    record.check(not rig.console.overheard, "it sent attitude setpoints in the pilot's mode")
    steps.check_not_taken(rig, began, "with no switch")
    _check_mode_stands(rig, "position", began)


def takeover(rig: Rig) -> None:
    """The pilot changes mode in an episode. That mode stands, and the episode is not complete."""
    steps.begin(rig)
    steps.fly_episode(rig, 1.0)
    index = len(rig.product.episodes())
    taken = _take_over(rig)
    rig.wait(_WATCH_SECONDS)
    _check_taken_over(rig, taken, taken, index)


def takeover_in_stall(rig: Rig) -> None:
    """The same while the vehicle node is suspended, so that it wakes with old reports."""
    steps.begin(rig)
    steps.fly_episode(rig, 0.5)
    index = len(rig.product.episodes())
    rig.note("the vehicle node is suspended")
    rig.product.signal_vehicle_node(signal.SIGSTOP)
    stalled = rig.now
    # Before PX4's failsafe, which would select the same mode.
    rig.wait(0.6)
    taken = _take_over(rig)
    rig.wait(stalled + _STALL_SECONDS - rig.now)
    rig.note("the vehicle node goes on")
    rig.product.signal_vehicle_node(signal.SIGCONT)
    woken = rig.now
    rig.wait(_WATCH_SECONDS)
    _check_taken_over(rig, taken, woken, index)


def takeover_in_handover(rig: Rig) -> None:
    """The same while the package slows down after a stop, with its request for hold to come."""
    steps.begin(rig, steps.lure(rig, steps.FAR_SITE))
    steps.fly_faster_than(rig, _BRISK)
    index = len(rig.product.episodes())
    rig.console.stop()
    rig.wait(0.3)
    rig.record.report(mode_before=rig.pilot.mode)
    taken = _take_over(rig)
    rig.wait(steps.HANDOVER_SECONDS)
    _check_mode_stands(rig, "position", taken)
    rig.record.check(steps.COMPLETE not in steps.outcomes(rig, index), "it is stored as complete")


def _take_over(rig: Rig) -> float:
    """Flick the switch just once, so that the pilot does not undo an override."""
    rig.pilot.select("position")
    rig.until(lambda: rig.pilot.mode == "position", 1, "the pilot's mode")
    return rig.now


def _check_taken_over(rig: Rig, taken: float, awake: float, index: int) -> None:
    _check_mode_stands(rig, "position", taken)
    steps.check_not_taken(rig, awake + _NOTICE_SECONDS, "back from the pilot")
    outcomes = steps.outcomes(rig, index)
    rig.record.report(outcomes=outcomes)
    rig.record.check(outcomes and steps.COMPLETE not in outcomes, "no aborted episode is stored")


def _check_mode_stands(rig: Rig, mode: str, since: float) -> None:
    others = rig.record.modes(since) - {mode}
    rig.record.check(not others, f"the mode went from {mode} to {', '.join(sorted(others))}")


def _check_stays_down(rig: Rig, since: float) -> None:
    rig.record.at_most(_LIFTED, rose_m=rig.record.path(since)[:, 2].max() - rig.pilot.ground)
    steps.check_not_taken(rig, since, "on the ground")
    steps.check_not_ready(rig, since + _NOTICE_SECONDS, "on the ground")


def _try_to_arm(rig: Rig) -> bool:
    rig.pilot.arm()
    return math.isfinite(rig.within(1.5, lambda: rig.pilot.armed))


def _rock(rig: Rig) -> float:
    """Push the stick forward and then back, and return the swing of the true velocity."""
    velocities = []
    for forward in (_PUSH, -_PUSH):
        rig.pilot.hold(Sticks(forward=forward))
        rig.wait(_PUSH_SECONDS)
        velocities.append(rig.pilot.velocity)
    rig.pilot.hold(Sticks())
    rig.wait(_PUSH_SECONDS)
    return float(np.linalg.norm((velocities[0] - velocities[1])[:2]))
