"""The trials. Each is a function that acts on a rig and leaves its checks in the rig's record."""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import NamedTuple

from sitl.rig import Rig
from sitl.trials import (
    authority,
    consent,
    estimate,
    frame,
    handback,
    limits,
    link,
    logged,
    normal,
    radio,
)


class Trial(NamedTuple):
    """`never` says why it cannot run, by firmware or link. One that is `alone` disturbs others."""

    run: Callable[[Rig], None]
    never: tuple[tuple[str, str], ...] = ()
    alone: bool = False


_NO_WIND = (("firmware px4", "PX4's SIH has no wind"),)
TRIALS = {
    trial.run.__name__: trial
    for trial in (
        Trial(normal.episodes),
        Trial(normal.first_climb),
        Trial(normal.dry_run),
        Trial(logged.logged),
        Trial(estimate.gps_loss),
        Trial(estimate.gps_loss_before_switch),
        Trial(consent.restart),
        Trial(consent.rearm),
        Trial(consent.switch_on_ground),
        Trial(consent.standby),
        Trial(consent.takeover),
        Trial(consent.takeover_in_stall),
        Trial(consent.takeover_in_handover),
        Trial(handback.stop_at_speed),
        Trial(handback.stop_at_top_speed),
        Trial(handback.stop_in_descent),
        Trial(handback.node_killed),
        Trial(handback.node_killed_in_launch),
        Trial(authority.thrust_loss_8),
        Trial(authority.thrust_loss_29),
        Trial(
            authority.low_voltage,
            (
                (
                    "firmware px4",
                    "PX4's simulated battery derives voltage and charge from one number",
                ),
            ),
        ),
        Trial(authority.wind, _NO_WIND),
        Trial(authority.rising_wind, _NO_WIND),
        Trial(link.slow_streams, (("link px4", "no ground station sets the rates of DDS topics"),)),
        Trial(
            link.airframe_type,
            (("firmware arducopter", "ArduCopter's thrust does not depend on a MAV_TYPE"),),
        ),
        Trial(radio.short_dropout),
        Trial(radio.dropout),
        Trial(radio.round_trip),
        Trial(radio.long_round_trip),
        Trial(radio.packet_loss),
        Trial(radio.slow_radio, (("link px4", "PX4's client needs a fast link to start at all"),)),
        Trial(limits.obstacle),
        Trial(limits.autopilot_fence),
        Trial(frame.reboot),
        Trial(frame.reboot_on_earth),
        Trial(frame.new_origin, (("firmware arducopter", "ArduCopter refuses a second origin"),)),
        Trial(estimate.compass_turn),
        Trial(estimate.barometer_error),
        Trial(estimate.gps_glitch, (("firmware px4", "PX4's simulated GPS cannot be moved"),)),
        Trial(estimate.ground_contact),
        Trial(handback.computer_dies),
        Trial(normal.load, alone=True),
    )
}


def _cell(**quality: float) -> Trial:
    return Trial(update_wrapper(partial(radio.grid, **quality), radio.grid))


GRID = {
    f"grid_{delay}ms_{loss}pc": _cell(round_trip=delay / 1e3, loss=loss / 100)
    for delay in (0, 150, 300)
    for loss in (0, 15, 30)
} | {"speed_limit": Trial(radio.speed_limit)}
TRIALS |= GRID
