"""Flights in which nothing goes wrong with the vehicle, so that nothing may be aborted."""

import os
import sys

import numpy as np

from sitl import steps
from sitl.relay import Station
from sitl.rig import Rig

# An episode takes 5 s, and the way back to the start about as long.
_EPISODE_SECONDS = 25.0
_SPARE_SECONDS = 60.0
# Of an episode's 49 deadlines. With more missed, it was the safe input that flew.
MOST_MISSES = 10
_LOADED_EPISODES = 3
_SPINNERS_A_CORE = 4
_SPIN = "while True: pass"
# Each flush queues enough to hold up another writer's, as a log being copied off would.
_WRITE = """
import os, tempfile
with tempfile.TemporaryFile(dir=".") as file:
    while True:
        file.seek(0)
        for _ in range(256):
            file.write(bytes(2**20))
        os.fsync(file.fileno())
"""


def episodes(rig: Rig) -> None:
    """A whole run ends with no abort, and the true position never leaves the box."""
    steps.begin(rig, {"episodes": rig.job.episodes})
    fly_run(rig, rig.job.episodes)


def first_climb(rig: Rig) -> None:
    """The routine yaw reset of the first climb, at 1.5 m or 2.5 m, aborts nothing."""
    rig.boot()
    rig.start({"episodes": 1} | steps.lure(rig, steps.HIGH_SITE))
    steps.take_off(rig, rig.site.low_hover)
    steps.await_ready(rig)
    resets = rig.pilot.resets
    fly_run(rig, 1, from_below=True)
    rig.record.check(rig.pilot.resets != resets, "no yaw reset came, so nothing was tried")


def load(rig: Rig) -> None:
    """Busy processors and a busy disk abort nothing."""
    steps.begin(rig, {"episodes": _LOADED_EPISODES})
    steps.await_ready(rig)
    for number in range(_SPINNERS_A_CORE * len(os.sched_getaffinity(0))):
        rig.helpers.start(f"spinner{number}", [sys.executable, "-c", _SPIN], rig.folder, rival=True)
    rig.helpers.start("writer", [sys.executable, "-c", _WRITE], rig.folder, rival=True)
    fly_run(rig, _LOADED_EPISODES)
    rig.record.check(not rig.product.said("controller silent"), "the controller was silent")


def dry_run(rig: Rig) -> None:
    """A dry run on the ground commands nothing, and is not called unsafe."""
    record = rig.record
    over_dds = rig.job.link == "px4"
    rig.boot(relayed=not over_dds)
    if over_dds:
        inputs = "offboard_control_mode", "vehicle_attitude_setpoint", "vehicle_command"
        found = rig.console.overhear(*(f"/fmu/in/{name}" for name in inputs))
        record.check(found >= len(inputs), "PX4's input topics were not found")
    began = rig.now
    rig.start({"episodes": 1, "vehicle.dry_run": True})
    steps.expect(rig, lambda: rig.product.status is not None, steps.LOAD_SECONDS, "end of the run")
    record.check(rig.product.status == 0, f"it exited with {rig.product.status}")
    sent = rig.relay.commands if isinstance(rig.relay, Station) else rig.console.overheard
    record.check(not sent, f"it sent {', '.join(sorted(sent))}")
    record.check(record.modes(began) == {"position"}, "the mode changed")
    stored = rig.product.episodes()
    record.report(outcomes=steps.outcomes(rig))
    record.check(stored and steps.COMPLETE not in steps.outcomes(rig), "no dry run is stored")
    unsafe = rig.product.said("UNSAFE") or any(episode.unsafe for episode in stored)
    record.check(not unsafe, "it was called UNSAFE")


def fly_run(rig: Rig, count: int, from_below: bool = False) -> None:
    record = rig.record
    product = rig.product
    switched = steps.switch(rig)
    seconds = _SPARE_SECONDS + count * _EPISODE_SECONDS
    try:
        steps.fly_until(rig, lambda: product.said(f"episode {count}/{count}"), seconds, "end")
        steps.expect(rig, lambda: product.status is not None, _SPARE_SECONDS, "exit")
        record.check(product.status == 0, f"it exited with {product.status}: {product.last('')}")
        steps.come_to_rest(rig)
        record.check(rig.pilot.mode == "hold", f"the run ended in {rig.pilot.mode}, not in hold")
    finally:
        # From a low hover, the estimate's error alone may have the pilot truly under the floor.
        inside = (s.time for s in record.since(switched) if s.position[2] > record.box[0, 2])
        entered = next(inside, switched) if from_below else switched
        record.at_least(0.0, clearance_m=record.clearance(entered))
        _judge_run(rig, count, switched)


def _judge_run(rig: Rig, count: int, switched: float) -> None:
    record = rig.record
    stored = rig.product.episodes()
    aborts = [outcome for outcome in steps.outcomes(rig) if outcome != steps.COMPLETE]
    record.check(not aborts, f"aborted: {', '.join(aborts)}")
    record.check(not any(episode.unsafe for episode in stored), "an episode is called unsafe")
    record.at_least(count, complete=len(stored) - len(aborts))
    misses = [episode.summary()["missed_deadlines"] for episode in stored]
    record.at_most(MOST_MISSES, most_missed_in_an_episode=max(misses, default=0))
    samples = record.since(switched)
    errors = np.array([sample.estimate[:3] - sample.position for sample in samples])
    flying = (sample.time for sample in samples if sample.stage == "flying")
    record.report(
        missed_deadlines=sum(misses),
        first_episode_after_s=next(flying, np.inf) - switched,
        top_speed_m_s=max(np.linalg.norm(sample.velocity) for sample in samples),
        worst_estimate_error_m=np.linalg.norm(errors, axis=1).max(),
    )
    changes = [change for e in stored for change in np.diff(e.trace.inputs, axis=0)]
    if changes:
        roll, pitch, climb = np.nanmean(np.square(changes), axis=0)
        record.report(
            rms_tilt_change_deg=np.degrees(np.sqrt((roll + pitch) / 2)),
            rms_climb_change_m_s2=np.sqrt(climb),
        )
