"""The trials. Each is a function that acts on a rig and leaves its checks in the rig's record."""

from collections.abc import Callable
from typing import NamedTuple

from sitl.rig import Rig
from sitl.trials import authority, consent, estimate, handback, link, logged, normal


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
        Trial(normal.load, alone=True),
    )
}
