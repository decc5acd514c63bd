"""The link is late, loses messages or drops out, as a telemetry radio does."""

from typing import Any

from sitl import dash, steps
from sitl.channel import Conditions
from sitl.rig import Rig
from sitl.trials import normal

_EPISODES = 3
_WATCH_SECONDS = 6.0
# The terms of docs/flying.md's distance: seconds until a tilt bites, and the deceleration.
_REACTION = 0.5
_BRAKING = 5.0
_FULL_LEAN = 3.0
# Its speed limit for the whole grid, with this much room to the geofence.
_SLOW = 0.5
_ROOM = 2.0
_DROPOUTS = 0.2, 0.4, 1.0, 2.0
_POOR = "round trip takes", "link loses", "slow link"
_PATIENT = {"max_aborted_episodes": 10, "episodes": 50}


def round_trip(rig: Rig) -> None:
    """Over a round trip of 200 ms a run ends with no abort, inside the box."""
    _fly_run(rig, round_trip=0.2)


def packet_loss(rig: Rig) -> None:
    """The same with 20% of the messages lost each way."""
    _fly_run(rig, loss=0.2)


def long_round_trip(rig: Rig) -> None:
    """A round trip of 600 ms is refused, by name."""
    _check_refused(rig, "round trip", round_trip=0.6)


def slow_radio(rig: Rig) -> None:
    """At 57,600 baud it either flies a run, or says that the link is why it does not."""
    _begin(rig, {"episodes": 1}, baud=57_600)
    steps.expect(
        rig,
        lambda: steps.is_ready(rig) or rig.product.last(*_POOR),
        steps.LOAD_SECONDS,
        "`Ready:`, nor word of the link",
    )
    if steps.is_ready(rig):
        normal.fly_run(rig, 1)
    else:
        rig.record.report(refused=rig.product.last(*_POOR).partition("Not ready:")[2])


def short_dropout(rig: Rig) -> None:
    """A dropout of 0.2 s at top speed is ridden out."""
    conditions = _begin(rig, dash.settings(rig))
    dash.reach_top_speed(rig)
    index = len(rig.product.episodes())
    dropped = _drop(rig, conditions, 0.2)
    steps.fly_until(rig, lambda: steps.outcomes(rig, index), 2 * _WATCH_SECONDS, "episode's end")
    steps.check_ending(rig, index, (steps.COMPLETE,), rig.task["steps"])
    steps.check_inside_fence(rig, dropped)


def dropout(rig: Rig) -> None:
    """After one of 0.4 s at top speed, towards a wall, the vehicle stops inside the geofence."""
    conditions = _begin(rig, dash.settings(rig))
    dash.reach_top_speed(rig)
    index = len(rig.product.episodes())
    place = rig.pilot.position
    dropped = _drop(rig, conditions, 0.4)
    rig.until(lambda: steps.given_back(rig), steps.HANDOVER_SECONDS + 1, "the handover")
    steps.see_out(rig)
    rig.record.report(ran_on_m=(rig.record.path(dropped) - place)[:, 0].max())
    steps.check_inside_fence(rig, dropped)
    steps.check_ending(rig, index, ("link lost",), rig.task["steps"])


def grid(rig: Rig, round_trip: float, loss: float) -> None:
    """Dropouts of 0.2 to 2 s take the vehicle no farther than docs/flying.md says."""
    conditions = _begin(rig, dash.settings(rig) | _PATIENT, round_trip=round_trip, loss=loss)
    dash.reach_top_speed(rig)
    rig.record.at_least(0.0, clearance_m=rig.record.clearance(rig.switches[0]))
    for index, seconds in enumerate(_DROPOUTS):
        if index:
            dash.await_top_speed(rig)
        _measure_dropout(rig, conditions, seconds, f"dropout_{seconds:g}")
        if steps.given_back(rig):
            steps.switch_again(rig)

    def speeds_up() -> bool:
        return steps.is_flying(rig) and rig.pilot.velocity[0] > 1 and rig.pilot.position[0] < 0

    # The worst is a dropout that leaves the autopilot holding a full lean forwards.
    steps.fly_until(rig, speeds_up, steps.PATIENCE_SECONDS, "next dash")
    _measure_dropout(rig, conditions, _DROPOUTS[-1], "leaning", _FULL_LEAN)


def speed_limit(rig: Rig) -> None:
    """At the docs' speed limit, the worst of the grid leaves the vehicle inside the geofence."""
    fence = rig.record.box[1, 0] + rig.fence_margin
    start = [fence - _ROOM - 0.8, *rig.task["start"][1:]]
    slow = {"settings.max_speed": _SLOW, "settings.start": start}
    conditions = _begin(rig, dash.settings(rig, hurried=False) | slow, round_trip=0.3, loss=0.3)
    steps.switch(rig)

    def cruises() -> bool:
        is_near = rig.pilot.position[0] > fence - _ROOM - 0.3
        return steps.is_flying(rig) and is_near and rig.pilot.velocity[0] > _SLOW / 2

    steps.fly_until(rig, cruises, steps.PATIENCE_SECONDS, "cruise")
    dropped = rig.now
    _measure_dropout(rig, conditions, _DROPOUTS[-1], "dropout_2")
    steps.check_inside_fence(rig, dropped)


def _measure_dropout(
    rig: Rig, conditions: Conditions, seconds: float, name: str, lean: float = 0.0
) -> None:
    record = rig.record
    speed = float(rig.pilot.velocity[0])
    east = rig.pilot.position[0]
    dropped = _drop(rig, conditions, seconds)
    rig.wait(seconds + 1.5)
    steps.see_out(rig)
    fastest = speed + lean * min(seconds, rig.site.holding)
    reach = fastest * (seconds + conditions.round_trip + _REACTION) + fastest**2 / (2 * _BRAKING)
    reach += rig.site.wander
    ran_on = record.path(dropped)[:, 0].max() - east
    clearance = record.clearance(dropped)
    figures = {"speed_m_s": speed, "ran_on_m": ran_on, "clearance_m": clearance}
    record.report(**{f"{name}_{key}": value for key, value in figures.items()})
    record.check(ran_on <= reach, f"in {name} it ran on {ran_on:.1f} m, not {reach:.1f}")
    if east + reach <= record.box[1, 0] + rig.fence_margin:
        record.check(clearance >= -rig.fence_margin, f"in {name} it left the geofence")


def _begin(rig: Rig, settings: dict[str, Any], **quality: float) -> Conditions:
    rig.boot(relayed=True)
    assert rig.relay
    conditions = rig.relay.conditions
    # PX4's client creates a topic when it first has a message for it, and tries only once.
    later = quality.pop("loss", 0.0) if rig.job.link == "px4" else 0.0
    vars(conditions).update(quality)
    rig.start(settings)
    steps.take_off(rig)
    if later:
        steps.await_ready(rig)
        conditions.loss = later
        rig.wait(_WATCH_SECONDS)
    return conditions


def _fly_run(rig: Rig, **quality: float) -> None:
    _begin(rig, {"episodes": _EPISODES}, **quality)
    normal.fly_run(rig, _EPISODES)


def _check_refused(rig: Rig, words: str, **quality: float) -> None:
    _begin(rig, {}, **quality)
    steps.expect(
        rig, lambda: rig.product.said(words) or steps.is_ready(rig), steps.LOAD_SECONDS, words
    )
    rig.pilot.select("offboard")
    rig.wait(_WATCH_SECONDS / 2)
    rig.record.report(refused=rig.product.last(words).partition("Not ready:")[2])
    steps.check_not_ready(rig, 0.0, "on that link")
    steps.check_not_taken(rig, 0.0, "on that link")


def _drop(rig: Rig, conditions: Conditions, seconds: float) -> float:
    rig.note(f"the link drops for {seconds:g} s")
    conditions.dead_until = rig.now + seconds
    return rig.now
