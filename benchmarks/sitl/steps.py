"""The steps of docs/flying.md that the trials share, and the checks that they share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sitl.console import IN_CONTROL
from sitl.job import UnmetError
from sitl.rig import Rig
from sitl.simulator import Sticks

COMPLETE = "complete"
# Of the shipped sites: far to the north-east, and straight above the start.
FAR_SITE = (2, 2, 2)
HIGH_SITE = (0, 0, 3)
# Three seconds to slow down, and time for the request and its answer.
HANDOVER_SECONDS = 4.5
# How far below the box's floor a vehicle may sink: less than the geofence, as the ground is near.
FLOOR_MARGIN = 0.2
# For the package to load on a busy machine, and for it to fly the few episodes that a trial needs.
LOAD_SECONDS = 80.0
PATIENCE_SECONDS = 150.0
# What the tilt of the last setpoint adds to a drift (m).
_HELD_TILT = 1.5
# The reading at the one site that a trial wants flown to. More would not make it fly any faster.
_LURE = 30.0


def lure(rig: Rig, place: tuple[float, float, float]) -> dict[str, Any]:
    """Return a prior that sends every episode to the site nearest a place, and make it true."""
    nearest = np.linalg.norm(np.subtract(rig.task["sites"], place), axis=1).argmin()
    rig.readings = _LURE * np.eye(len(rig.readings))[nearest]
    return {"prior.information": {"mean": rig.readings.tolist(), "std": 0.1}}


def select(rig: Rig, mode: str) -> None:
    pilot = rig.pilot
    rig.insist(lambda: pilot.select(mode), lambda: pilot.mode == mode, 5, f"the mode {mode}")


def fly_to(rig: Rig, goal: tuple[float, float, float]) -> None:
    """Fly by the sticks in position mode, and let go of them in a hover."""
    pilot = rig.pilot
    select(rig, "position")
    pilot.goal = goal
    rig.wait(0.2)
    rig.until(lambda: not any(pilot.sticks) and rig.speed < rig.site.still, 30, "a hover")
    pilot.hold(Sticks())
    # PX4 takes sticks that have just moved for a pilot who wants the vehicle back.
    rig.wait(0.5)


def take_off(rig: Rig, goal: tuple[float, float, float] | None = None) -> None:
    pilot = rig.pilot
    pilot.hold(Sticks(up=-1.0))
    select(rig, "position")
    rig.insist(pilot.arm, lambda: pilot.armed, 15, "the autopilot to arm")
    east, north, up = rig.site.hover
    fly_to(rig, goal or (east, north, max(up, pilot.ground + 1.0)))


def is_ready(rig: Rig) -> bool:
    return rig.console.stage == "standby" and rig.product.ready


def in_control(rig: Rig) -> bool:
    return rig.console.stage in IN_CONTROL and rig.pilot.mode == "offboard"


def is_flying(rig: Rig) -> bool:
    return rig.console.stage == "flying" and rig.pilot.mode == "offboard"


def expect(rig: Rig, condition: Callable[[], Any], seconds: float, what: str) -> None:
    """Wait for something of the package's, and quote it if that does not come."""
    condition = _latched(condition)
    rig.within(seconds, lambda: condition() or rig.product.status is not None)
    if not condition():
        status = rig.product.status
        last = rig.product.last("Not ready:") if status is None else rig.product.last("")
        how = f"within {seconds:g} s" if status is None else f"before it exited with {status}"
        raise UnmetError(f"no {what} {how}; it said: {last or 'nothing'}")


def await_ready(rig: Rig) -> None:
    expect(rig, lambda: is_ready(rig), LOAD_SECONDS, "`Ready:`")


def switch(rig: Rig) -> float:
    """Switch when it is ready, and see it take the vehicle. Return the first switch's time."""
    await_ready(rig)
    rig.switches.append(rig.now)
    rig.pilot.select("offboard")
    expect(rig, lambda: in_control(rig), 3, "control after the switch")
    return rig.switches[0]


def switch_again(rig: Rig) -> None:
    """Take the vehicle back from the autopilot, bring it into the box, and switch."""
    fly_to(rig, rig.site.hover)
    switch(rig)


def fly_until(rig: Rig, condition: Callable[[], Any], seconds: float, what: str) -> None:
    """Let the package fly until the condition holds. A handover on the way fails the trial."""
    condition = _latched(condition)
    expect(rig, lambda: condition() or given_back(rig), seconds, what)
    if not condition():
        cause = rig.product.last("Asking the autopilot", "The mode was changed")
        raise UnmetError(f"it gave the vehicle back unprovoked, before the {what}: {cause}")


def given_back(rig: Rig) -> bool:
    return rig.pilot.mode != "offboard"


def see_out(rig: Rig, first: int = 0) -> None:
    """If the vehicle is being handed back, watch until the autopilot has stopped it."""
    if rig.console.stage == "handover":
        rig.within(HANDOVER_SECONDS, lambda: given_back(rig))
    if given_back(rig):
        come_to_rest(rig)
    rig.record.report(mode=rig.pilot.mode, outcomes=outcomes(rig, first))


def _latched(condition: Callable[[], Any]) -> Callable[[], bool]:
    """Return a condition that stays true, for one that marks a passing moment."""
    met = False

    def has_been() -> bool:
        nonlocal met
        met = met or bool(condition())
        return met

    return has_been


def fly_episode(rig: Rig, seconds: float = 0.0, skip: int = 0) -> None:
    """Switch, and return this far into an episode."""
    switch(rig)
    began = math.inf
    count = 0

    def under_way() -> bool:
        nonlocal began, count
        count += is_flying(rig) and began == math.inf
        began = min(began, rig.now) if is_flying(rig) else math.inf
        return count > skip and rig.now - began >= seconds

    fly_until(rig, under_way, PATIENCE_SECONDS, "episode")


def fly_faster_than(rig: Rig, speed: float) -> None:
    switch(rig)
    fly_until(rig, lambda: is_flying(rig) and rig.speed > speed, PATIENCE_SECONDS, "fast flight")


def begin(
    rig: Rig, settings: dict[str, Any] | None = None, launch: bool = False, **options: Any
) -> None:
    """Boot, start the package, and hover in the box. The options are those of `Rig.boot`."""
    rig.boot(**options)
    rig.start(settings or {}, launch=launch)
    take_off(rig)


def come_to_rest(rig: Rig) -> None:
    """Watch the autopilot stop the vehicle, for longer than the lull before it swings back."""
    moved = rig.now

    def still() -> bool:
        nonlocal moved
        moved = rig.now if rig.speed > rig.site.still else moved
        return rig.now - moved > 2.0

    rig.within(10, still)


def check_inside_fence(rig: Rig, since: float) -> None:
    record = rig.record
    record.at_least(-rig.fence_margin, clearance_m=record.clearance(since))
    record.at_least(record.box[0, 2] - FLOOR_MARGIN, lowest_m=record.path(since)[:, 2].min())


def check_not_taken(rig: Rig, since: float, when: str) -> None:
    taken = rig.record.stages(since) & set(IN_CONTROL)
    rig.record.check(not taken, f"it took the vehicle {when} ({', '.join(sorted(taken))})")


def check_not_ready(rig: Rig, since: float, when: str) -> None:
    offered = rig.product.said("Ready:", since) or "standby" in rig.record.stages(since)
    rig.record.check(not offered, f"it was `Ready` {when}")


def outcomes(rig: Rig, first: int = 0) -> list[str]:
    return [episode.trace.outcome for episode in rig.product.episodes()[first:]]


def check_ending(rig: Rig, index: int, causes: tuple[str, ...], most_steps: int) -> None:
    """Check what an episode is stored as, and how many of its steps are kept."""
    stored = rig.product.episodes()[index:]
    if not stored:
        raise UnmetError("the episode was not stored")
    trace = stored[0].trace
    rig.record.report(outcomes=outcomes(rig, index))
    rig.record.check(trace.outcome in causes, f"it is stored as `{trace.outcome}`")
    rig.record.at_most(most_steps, steps_kept=len(trace.inputs))


def die_and_drift(rig: Rig, seconds: float) -> None:
    """Kill every process of the package, and check the drift against what docs/flying.md says."""
    speed = rig.speed
    place = rig.pilot.position
    died = rig.now
    rig.note("every process of the package is killed")
    rig.product.kill()
    rig.console.stage = ""
    rig.wait(seconds)
    drift = np.linalg.norm(rig.record.path(died) - place, axis=1).max()
    rig.record.at_most(speed * min(seconds, rig.site.coasting) + _HELD_TILT, drift_m=drift)
