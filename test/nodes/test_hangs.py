"""Signals at awkward moments, a peer that does not answer, and teardowns that do not end."""

import ctypes
import os
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from support import finished, wait_until

COMMAND = """
import os, signal, sys
from cbmpc_ros.cli import main, run

{prelude}
sys.exit(main.main(sys.argv[1:]))
"""
# Where a KeyboardInterrupt is dropped, and where it becomes another error.
IN_A_FORK = "os.register_at_fork(after_in_parent=lambda: os.killpg(0, signal.SIGINT))"
IN_A_LIBRARY = """
def build(*_):
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt:
        raise SystemError("returned a result with an exception set") from None

run.Backends = build
"""
IN_A_FINALISER = """
class Doomed:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

def episodes(setup, episodes=run.run):
    Doomed()
    return episodes(setup)

run.run = episodes
"""
# Blocks with the GIL held, as rclpy does when Fast DDS has deadlocked.
STUCK_TEARDOWN = """
import ctypes, rclpy.node
from cbmpc_ros.nodes import executables

executables._TEARDOWN_SECONDS = 1
rclpy.node.Node.destroy_node = lambda _: ctypes.PyDLL(None).sleep(1000)
"""
STUCK_MANAGER = """
import ctypes
from cbmpc_ros.nodes import episode_manager, executables

executables._TEARDOWN_SECONDS = 1
episode_manager.REPLY_SECONDS = 1
episode_manager.EpisodeManagerNode.close = lambda _: ctypes.PyDLL(None).sleep(1000)
"""
# The estimator hears of the type from the bystander, then from the nodes, and only then has it.
SLOW_START = """
import time
from cbmpc_ros.nodes.executables import parameters

def load_setup(node, load=parameters.load_setup):
    time.sleep(1.0 if node.get_name() == "estimator" else 0.5)
    return load(node)

parameters.load_setup = load_setup
"""
BYSTANDER = """
import rclpy.signals, std_msgs.msg, time

rclpy.init(signal_handler_options=rclpy.signals.SignalHandlerOptions.NO)
node = rclpy.create_node("bystander")
node.create_publisher(std_msgs.msg.Float64MultiArray, "other", 1)
node.create_subscription(std_msgs.msg.Float64MultiArray, "other", print, 1)
print("ready", flush=True)
time.sleep(1000)
"""
PROFILE = """<profiles xmlns="http://www.eprosima.com">
<participant profile_name="mine" is_default_profile="true">
<rtps><prefix>01.0f.63.62.6d.70.63.00.00.00.00.01</prefix></rtps>
</participant></profiles>"""


def run_after(processes, prelude, folder, *flags):
    command = [sys.executable, "-c", COMMAND.format(prelude=prelude), "run", "thermal"]
    flags = "--set=settings.size=1", "--set=ros.visualiser=false", "--out", folder, *flags
    return processes.start([*command, *flags])


@pytest.mark.parametrize("prelude", [IN_A_FORK, IN_A_LIBRARY], ids=["a fork", "a library"])
def test_a_signal_ends_the_command_cleanly_even_inside(tmp_path, processes, prelude):
    process = run_after(processes, prelude, tmp_path, "--episodes=100000")
    assert process.wait(60) == 130
    assert "Traceback" not in process.output


def test_a_signal_inside_a_finaliser_ends_a_run_without_ros(tmp_path, processes):
    process = run_after(processes, IN_A_FINALISER, tmp_path, "--episodes=5", "--no-ros")
    assert process.wait(60) == 130
    assert finished(tmp_path) == 1


def test_a_signal_inside_a_fork_ends_a_study(tmp_path, processes):
    command = [sys.executable, "-c", COMMAND.format(prelude=IN_A_FORK), "study", "thermal"]
    flags = "--set=settings.size=1", "--experiments=6", "--episodes=1", "--workers=2"
    process = processes.start([*command, *flags, "--out", tmp_path])
    assert process.wait(60) == 130
    assert "6/6" not in process.output


def test_a_run_ends_though_its_manager_is_stuck_as_the_others_leave(tmp_path, processes):
    assert run_after(processes, STUCK_MANAGER, tmp_path, "--episodes=1").wait(60) == 0
    assert finished(tmp_path) == 1


def test_a_run_that_allows_the_network_tears_nothing_down_to_begin(tmp_path, processes):
    # The tests' own ROS_AUTOMATIC_DISCOVERY_RANGE still keeps it on this machine.
    flags = "--episodes=1", "--set=ros.network=true"
    assert run_after(processes, STUCK_TEARDOWN, tmp_path, *flags).wait(60) == 0
    assert finished(tmp_path) == 1


def test_a_lone_node_that_is_stuck_in_opening_to_the_network_fails(processes):
    code = f"{STUCK_TEARDOWN}\nexecutables.estimator()"
    parameters = "--ros-args", "-p", "config:=thermal", "-p", "ros.network:=true"
    node = processes.start([sys.executable, "-c", code, *parameters])
    assert node.wait(60) == 1 and "estimator:" not in node.output
    assert "start it with CBMPC_NETWORKED=1" in node.output


def test_a_limit_that_is_called_off_ends_nothing(processes):
    code = "import time, cbmpc_ros.system as s; s.exit_within(1, 3)(); time.sleep(1.5)"
    assert processes.start([sys.executable, "-c", code]).wait(60) == 0


def test_a_stuck_teardown_changes_neither_a_success_nor_a_failure(tmp_path, processes):
    assert run_after(processes, STUCK_TEARDOWN, tmp_path, "--episodes=1").wait(60) == 0
    assert finished(tmp_path) == 1
    again = run_after(processes, STUCK_TEARDOWN, tmp_path, "--episodes=1")
    assert again.wait(60) == 2 and "--resume" in again.output


@contextmanager
def frozen_thread(process, name):
    names = Path(f"/proc/{process.pid}/task").glob("*/comm")
    threads = [int(file.parent.name) for file in names if file.read_text().startswith(name)]
    ptrace, seize, interrupt, detach = ctypes.CDLL(None).ptrace, 0x4206, 0x4207, 17
    if not threads or ptrace(seize, threads[0], None, None):
        pytest.skip(f"this DDS has no thread {name}, or it may not be stopped")
    ptrace(interrupt, threads[0], None, None)
    os.waitpid(threads[0], 0)
    try:
        yield
    finally:
        ptrace(detach, threads[0], None, None)


def test_a_run_begins_beside_a_node_that_answers_no_type_lookup(tmp_path, processes):
    bystander = processes.start([sys.executable, "-c", BYSTANDER])
    wait_until(lambda: "ready" in bystander.output)
    with frozen_thread(bystander, "dds.tls.request"):
        assert run_after(processes, SLOW_START, tmp_path, "--episodes=1").wait(120) == 0


def test_the_users_own_dds_profile_is_kept(tmp_path, processes, probe, monkeypatch):
    (tmp_path / "mine.xml").write_text(PROFILE)
    monkeypatch.setenv("FASTRTPS_DEFAULT_PROFILES_FILE", str(tmp_path / "mine.xml"))
    processes.node("estimator", "thermal", {"settings.size": 1})
    (found,) = wait_until(lambda: probe.node.get_publishers_info_by_topic("/cbmpc/presence"))
    assert b"cbmpc" in bytes(found.endpoint_gid)
