"""Runs one trial, as the first process of new namespaces.

It reads a job from standard input and prints the result. When standard input closes, it ends at
once, and everything that it started ends with it.
"""

import json
import os
import sys
import threading
import traceback
from typing import Any

from cbmpc_ros import CbmpcError
from sitl import isolation
from sitl.job import Job, UnmetError
from sitl.rig import Rig
from sitl.trials import TRIALS


def run(job: Job) -> dict[str, Any]:
    rig = Rig(job)
    try:
        TRIALS[job.name].run(rig)
    except (UnmetError, CbmpcError) as error:
        rig.record.check(False, str(error))
    except Exception as error:
        traceback.print_exc()
        rig.record.check(False, f"the harness failed: {error!r}")
    rig.finish()
    failures = rig.record.failures
    reason = {"reason": "; ".join(failures)} if failures else {}
    return {"passed": not failures, **reason, **rig.record.figures}


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


def main() -> None:
    job = Job(**json.loads(sys.stdin.readline()))
    isolation.furnish()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Libraries print from C, too.
    with os.fdopen(os.dup(1), "w") as result:
        os.dup2(2, 1)
        json.dump(run(job), result)
    # There is nothing to tidy that the end of the namespaces does not.
    os._exit(0)
