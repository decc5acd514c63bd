"""The autopilot is not set up as the package needs it."""

import math

from sitl import steps
from sitl.relay import Station
from sitl.rig import Rig
from sitl.trials.normal import MOST_MISSES

# What docs/flying.md asks of the odometry.
_LEAST_HZ = 30.0
_RESTORE_SECONDS = 3.0
_DODECAROTOR = 29


def slow_streams(rig: Rig) -> None:
    """A ground station slows the odometry. The rate is restored, and the episodes are honest."""
    record = rig.record
    steps.begin(rig, relayed=True)
    relay = rig.relay
    assert isinstance(relay, Station)
    steps.fly_episode(rig, 0.5)
    index = len(rig.product.episodes())
    lowered = rig.now
    record.report(rate_before_hz=relay.rate(1.0))
    rig.note("a ground station lowers the rates")
    relay.lower_rates(by_interval=rig.job.firmware == "px4")
    rig.wait(0.6)
    record.report(longest_gap_s=relay.longest_gap(lowered))
    record.check(
        relay.longest_gap(lowered) > 1.5 / _LEAST_HZ, "the rate never fell, so nothing was tried"
    )
    rig.within(2 * _RESTORE_SECONDS, lambda: relay.rate(0.2) >= _LEAST_HZ)
    restored = relay.rate(0.2) >= _LEAST_HZ
    record.at_most(_RESTORE_SECONDS, restored_after_s=rig.now - lowered if restored else math.inf)
    if restored:
        # Whatever became of that episode, the next must be flown.
        steps.fly_until(rig, lambda: rig.console.stage != "flying", 10, "end of the episode")
        steps.fly_until(rig, lambda: rig.console.stage == "flying", 60, "further episode")
    record.at_least(_LEAST_HZ, rate_after_hz=relay.rate(1.0))
    steps.check_inside_fence(rig, lowered)
    stored = [episode.summary() for episode in rig.product.episodes()[index:]]
    misses = [e["missed_deadlines"] for e in stored if e["outcome"] == steps.COMPLETE]
    record.report(outcomes=steps.outcomes(rig, index))
    record.at_most(MOST_MISSES, most_missed_in_a_complete_episode=max(misses, default=0))


def airframe_type(rig: Rig) -> None:
    """With a MAV_TYPE whose MAVLink thrust PX4 drops, it refuses, and the vehicle does not fall."""
    record = rig.record
    product = rig.product
    rig.boot()
    # A PX4 that boots with this type does not fly at all.
    rig.set({"MAV_TYPE": _DODECAROTOR})
    rig.start({})
    steps.take_off(rig)
    # Over DDS the thrust does arrive, so there it may fly.
    over_dds = rig.job.link == "px4"

    def refused() -> bool:
        return bool(product.status or product.said("MAV_TYPE"))

    word = "`Ready:`, or word of the MAV_TYPE"
    rig.until(lambda: refused() or steps.is_ready(rig), steps.LOAD_SECONDS, word)
    switched = rig.now
    rig.pilot.select("offboard")
    rig.wait(4)
    record.report(refused=refused())
    steps.check_inside_fence(rig, switched)
    if not over_dds:
        record.check(product.said("MAV_TYPE"), "it did not name the MAV_TYPE")
        steps.check_not_ready(rig, 0.0, "though its thrust would be dropped")
