"""Signals at awkward moments, and teardowns that do not end."""

import sys

import pytest
from support import finished

COMMAND = """
import os, signal, sys
from cbmpc_ros.cli import main, run

{prelude}
sys.exit(main.main(sys.argv[1:]))
"""
# Where a KeyboardInterrupt is dropped, and where it becomes another error.
IN_A_FORK = "os.register_at_fork(after_in_parent=lambda: os.killpg(0, signal.SIGINT))"
IN_A_LIBRARY = """
def make_backend(*_):
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt:
        raise SystemError("returned a result with an exception set") from None

run.make_backend = make_backend
"""
# Blocks with the GIL held, as rclpy does when Fast DDS has deadlocked.
STUCK_TEARDOWN = """
import ctypes, rclpy.node
from cbmpc_ros.nodes import executables

executables._TEARDOWN_SECONDS = 1
rclpy.node.Node.destroy_node = lambda _: ctypes.PyDLL(None).sleep(1000)
"""


def run_after(processes, prelude, folder, *flags):
    command = [sys.executable, "-c", COMMAND.format(prelude=prelude), "run", "thermal"]
    flags = "--set=settings.size=1", "--set=ros.visualiser=false", "--out", folder, *flags
    return processes.start([*command, *flags])


@pytest.mark.parametrize("prelude", [IN_A_FORK, IN_A_LIBRARY], ids=["a fork", "a library"])
def test_a_signal_ends_the_command_cleanly_even_inside(tmp_path, processes, prelude):
    process = run_after(processes, prelude, tmp_path, "--episodes=100000")
    assert process.wait(60) == 130
    assert "Traceback" not in process.output


def test_a_stuck_teardown_changes_neither_a_success_nor_a_failure(tmp_path, processes):
    assert run_after(processes, STUCK_TEARDOWN, tmp_path, "--episodes=1").wait(60) == 0
    assert finished(tmp_path) == 1
    again = run_after(processes, STUCK_TEARDOWN, tmp_path, "--episodes=1")
    assert again.wait(60) == 2 and "--resume" in again.output
