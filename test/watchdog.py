"""A plugin that ends a stuck test, and says where it was stuck.

Fast DDS can hang a process that has a node, with the GIL held: see docs/ros.md. So the whole
process is ended, by a thread that needs no GIL, and pytest-xdist starts another. A test that was
stuck within rclpy is no finding about this package, and gets one more try. Any other fails.
"""

import faulthandler
import os
import re
import signal
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

# For a test's setup, call and teardown, each. It is above every timeout that a test has itself.
SECONDS = float(os.environ.get("CBMPC_TEST_SECONDS", "240"))
# A worker's file, which outlives it: the processes that its test has started, and then its stacks.
_record = None
_tried_again = set()


def started(pid):
    """Have a process group ended if this worker is. It would disturb the next in its domain."""
    if _record:
        print(f"started {pid}", file=_record, flush=True)


def ended():
    """The processes of `started` are gone, and others may get their ids."""
    if _record:
        _record.truncate(0)


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    folder = tempfile.TemporaryDirectory()
    node.config.add_cleanup(folder.cleanup)
    node.workerinput["record"] = str(Path(folder.name) / "record")


def pytest_configure(config):
    global _record
    if path := getattr(config, "workerinput", {}).get("record"):
        _record = Path(path).open("a")  # noqa: SIM115
        config.add_cleanup(_record.close)
    else:
        config.cbmpc_stderr = os.dup(sys.__stderr__.fileno())


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    file = _record or item.config.cbmpc_stderr
    faulthandler.dump_traceback_later(SECONDS, exit=True, file=file)


pytest_runtest_call = pytest_runtest_teardown = pytest_runtest_setup


def pytest_runtest_logfinish():
    faulthandler.cancel_dump_traceback_later()


@pytest.hookimpl(optionalhook=True)
def pytest_handlecrashitem(crashitem, report, sched):
    record = Path(report.node.workerinput["record"]).read_text()
    for pid in re.findall(r"^started (\d+)$", record, re.MULTILINE):
        with suppress(ProcessLookupError):
            os.killpg(int(pid), signal.SIGKILL)
    report.longrepr = f"{report.longrepr}\n{record}"
    # The main thread's stack is the last, and begins with its innermost call.
    innermost = re.findall(r"\(most recent call first\):\n(.*)", record)
    if innermost and "/rclpy/" in innermost[-1] and crashitem not in _tried_again:
        _tried_again.add(crashitem)
        reason = f"{crashitem} is run again, since rclpy hung in {innermost[-1].strip()}"
        report.outcome = "skipped"
        report.longrepr = report.fspath, None, reason
        sched.mark_test_pending(crashitem)
