"""A flight that leaves the logs that a user would have."""

import shutil

from sitl import steps
from sitl.rig import Rig
from sitl.trials import normal

# For the autopilot to write out what it has buffered.
_FLUSH_SECONDS = 2.0


def logged(rig: Rig) -> None:
    """A run as in `episodes` leaves the autopilot's own log and a telemetry log in its folder."""
    rig.simulator.logging = True
    with (rig.folder / "flight.tlog").open("wb") as rig.pilot.telemetry:
        steps.begin(rig, {"episodes": rig.job.episodes})
        normal.fly_run(rig, rig.job.episodes)
        rig.wait(_FLUSH_SECONDS)
    rig.pilot.telemetry = None
    logs = rig.simulator.logs()
    rig.record.check(logs, "the autopilot wrote no log")
    for log in logs[-1:]:
        shutil.copyfile(log, rig.folder / f"flight{log.suffix.lower()}")
