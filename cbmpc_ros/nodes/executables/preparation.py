"""The process that loads a task for a launch file, and tells it what to start."""

import json
import logging
import os
import sys
from dataclasses import asdict

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.libraries import faults, installed
from cbmpc_ros.nodes.launching.orders import LaunchRequest, Orders
from cbmpc_ros.system import limit_blas_threads


def answer_launch() -> int:
    """Read a request from standard input, and write the orders or an error to standard output."""
    limit_blas_threads()
    logging.basicConfig(format="%(message)s")
    with os.fdopen(os.dup(1), "w") as answer:
        # A task's code may print.
        os.dup2(2, 1)
        try:
            json.dump(asdict(_decide(LaunchRequest(**json.load(sys.stdin)))), answer)
        except CbmpcError as error:
            json.dump({"error": str(error)}, answer)
        except KeyboardInterrupt:
            json.dump({"error": "The launch was interrupted."}, answer)
    return 0


def _decide(request: LaunchRequest) -> Orders:
    doctor = "`cbmpc doctor` says what to install."
    found = faults(installed())
    errors = os.open(os.devnull, os.O_WRONLY)
    saved = os.dup(2)
    # NumPy prints a stack of its own for each library that was built for another NumPy.
    os.dup2(errors if found else saved, 2)
    try:
        from cbmpc_ros.nodes.launching.decisions import decide
    except Exception as error:
        # Such a library fails with ValueError or AttributeError as well.
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise CbmpcError(f"{sys.executable} cannot load a library: {reason}. {doctor}") from None
    finally:
        os.dup2(saved, 2)
    # Not an error, since this run may do without the library.
    if found:
        print(f"Some libraries are missing or too old. {doctor}", file=sys.stderr)
    try:
        return decide(request)
    except ImportError as error:
        raise CbmpcError(f"{error}. {doctor}") from None
