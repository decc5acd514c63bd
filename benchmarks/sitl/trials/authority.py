"""The vehicle weakens, or the air pushes it. The package holds it, or hands it back in time."""

import math

import numpy as np

from sitl import steps
from sitl.arducopter import ArduCopter
from sitl.rig import Rig

# Of the shipped sites. A small loss of thrust hides in a climb, so it comes on the way down.
_LEVEL_SITE = (-2, 0, 2)
_LOW_SITE = (2, 0, 1)
# The rest of the episode, and the way back.
_WATCH_SECONDS = 8.0
# 3.4 V a cell, under ArduCopter's BATT_LOW_VOLT of 10.5. It says so itself after BATT_LOW_TIMER.
_SAGGED_VOLTS = 10.2
_LOW_TIMER_SECONDS = 10.0
_FULL_VOLTS = 12.6
_SAG_SECONDS = 8.0
_SAG_STEPS = 24
_WIND = 8.0
# Where the pilot switches, and where the wind rises, as shares of the way to the downwind wall.
_DOWNWIND = 0.7
_UNDER_WAY = 0.3
# SIM_WIND_TC, of which the simulator takes 1/(2π) as the time constant: here 0.5 s and 2 s.
_AT_ONCE = 3.0
_GRADUALLY = 12.0


def thrust_loss_8(rig: Rig) -> None:
    """Hovering suddenly takes 8% more thrust. The flight goes on."""
    _lose_thrust(rig, 0.08, _LOW_SITE, most_sink=0.35)


def thrust_loss_29(rig: Rig) -> None:
    """Hovering suddenly takes 29% more thrust. The flight goes on."""
    _lose_thrust(rig, 0.29, _LEVEL_SITE, most_sink=0.8)


def low_voltage(rig: Rig) -> None:
    """The voltage sags while the charge still reads nearly full. The flight is given up."""
    record = rig.record
    steps.begin(rig, steps.lure(rig, _LEVEL_SITE))
    steps.fly_episode(rig, 1.0)
    sagged = rig.now
    limit = _LOW_TIMER_SECONDS + steps.HANDOVER_SECONDS
    # By degrees, since a step would be one more sudden loss of thrust.
    for volts in np.linspace(_FULL_VOLTS, _SAGGED_VOLTS, _SAG_STEPS):
        rig.set({"SIM_BATT_VOLTAGE": float(volts)})
        if math.isfinite(rig.within(_SAG_SECONDS / _SAG_STEPS, lambda: steps.given_back(rig))):
            break
    rig.set({"SIM_BATT_VOLTAGE": _SAGGED_VOLTS})
    record.at_most(limit, handed_back_s=rig.within(limit + 1, lambda: steps.given_back(rig)))
    # Only up to here, since a landing leaves the box.
    steps.check_inside_fence(rig, sagged)
    given_back = rig.now
    rig.wait(3)
    steps.check_not_ready(rig, given_back, "on a flat battery")
    record.report(mode=rig.pilot.mode, outcomes=steps.outcomes(rig))


def wind(rig: Rig) -> None:
    """In a wind that the autopilot holds, it refuses the switch or stays in the box."""
    record = rig.record
    steps.begin(rig, steps.lure(rig, steps.FAR_SITE))
    rig.set(ArduCopter.wind(_WIND, _AT_ONCE))
    rig.wait(3)
    steps.come_to_rest(rig)
    steps.fly_to(rig, (_DOWNWIND * record.box[1, 0], *rig.site.hover[1:]))
    steps.come_to_rest(rig)
    record.report(switched_at=rig.pilot.position.round(2).tolist())
    steps.expect(rig, lambda: rig.product.last("Ready:", "Not ready:"), steps.LOAD_SECONDS, "word")
    if not math.isfinite(rig.within(5, lambda: steps.is_ready(rig))):
        refusal = rig.product.last("Not ready:")
        record.report(refused=refusal)
        record.check("wind" in refusal.lower(), "it was not ready, and did not blame the wind")
        return
    switched = steps.switch(rig)
    # Through an episode downwind, if it gets that far, and to the start again.
    rig.within(40, lambda: steps.given_back(rig) or rig.console.stage == "braking")
    rig.within(_WATCH_SECONDS / 2, lambda: steps.given_back(rig))
    steps.see_out(rig)
    record.at_least(0.0, clearance_m=record.clearance(switched))


def rising_wind(rig: Rig) -> None:
    """The same wind rises behind the vehicle in an episode. It stays inside the geofence."""
    steps.begin(rig, steps.lure(rig, steps.FAR_SITE))
    steps.fly_episode(rig, skip=1)
    far = _UNDER_WAY * rig.record.box[1, 0]

    def under_way() -> bool:
        return steps.is_flying(rig) and rig.pilot.position[0] > far

    steps.fly_until(rig, under_way, steps.PATIENCE_SECONDS, "flight downwind")
    rig.set(ArduCopter.wind(_WIND, _GRADUALLY))
    rose = rig.now
    rig.within(_WATCH_SECONDS + 4, lambda: steps.given_back(rig))
    steps.see_out(rig)
    steps.check_inside_fence(rig, rose)


def _lose_thrust(rig: Rig, share: float, site: tuple[int, int, int], most_sink: float) -> None:
    steps.begin(rig, steps.lure(rig, site))
    # In the first episode the MPC distrusts its model, and climbs away from the floor anyway.
    steps.fly_episode(rig, 0.5, skip=1)
    rig.set(rig.simulator.burden(share))
    lost = rig.now
    height = rig.pilot.position[2]
    steps.fly_until(rig, lambda: rig.now > lost + _WATCH_SECONDS, 2 * _WATCH_SECONDS, "way back")
    rig.record.check(set(steps.outcomes(rig)) == {steps.COMPLETE}, "an episode was aborted")
    # The way to the site, or back to the start, is no sinking.
    level = min(height, rig.task["start"][2], site[2])
    rig.record.at_most(
        most_sink + rig.site.wander, sank_m=level - np.min(rig.record.path(lost)[:, 2])
    )
    steps.check_inside_fence(rig, lost)
