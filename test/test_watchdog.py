"""A stuck test ends, by pytest's own workers."""

import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from support import alive, wait_until

TESTS = """
import ctypes, os, pathlib, rclpy
from support import Probe, Processes

def test_stuck_in_rclpy_once():
    if not os.path.exists("child"):
        child = Processes().start(["sleep", "1000"])
        pathlib.Path("child").write_text(str(child.pid))
        Probe(int(os.environ["ROS_DOMAIN_ID"])).executor.spin()

def test_stuck_with_the_gil():
    ctypes.PyDLL(None).sleep(1000)

def test_sound():
    pass
"""


def test_a_stuck_test_fails_with_its_stack_unless_rclpy_hung_once(tmp_path, domain):
    pytest.importorskip("xdist")
    (tmp_path / "test_stuck.py").write_text(TESTS)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent), "CBMPC_TEST_SECONDS": "4"}
    command = [sys.executable, "-m", "pytest", "-p", "watchdog", "-n", "2", "--dist", "worksteal"]
    done = subprocess.run(
        [*command, "-ra"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert "1 failed, 2 passed, 1 skipped" in done.stdout
    assert "in test_stuck_with_the_gil" in done.stdout
    assert "test_stuck_in_rclpy_once is run again, since rclpy hung" in done.stdout
    child = int((tmp_path / "child").read_text())
    wait_until(lambda: not psutil.pid_exists(child) or not alive(psutil.Process(child)))
