"""The estimate goes bad."""

import numpy as np

from sitl import steps
from sitl.console import IN_CONTROL
from sitl.rig import Rig

# The autopilots report a lost fix within about a second, and coast on the IMU for five or more.
_NOTICE_SECONDS = 2.0
# Both are in their failsafe by then.
_OUTAGE_SECONDS = 13.0
_RECOVERY_SECONDS = 6.0
_INTO_EPISODE = 1.0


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

    stored = rig.product.episodes()[index:]
    outcomes = steps.outcomes(rig, index)
    record.report(outcomes=outcomes)
    record.check(outcomes, "the episode was not stored")
    record.check(steps.COMPLETE not in outcomes, "an episode without a fix is stored as complete")
    kept = sum(len(episode.trace.inputs) for episode in stored) * rig.task["dt"]
    record.at_most(_NOTICE_SECONDS, stored_without_fix_s=max(kept - _INTO_EPISODE, 0.0))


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
