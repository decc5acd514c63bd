"""The vehicle and rotorpy as processes of the real graph, by the wall clock."""

import json
import os
import signal
from contextlib import suppress

import numpy as np
import psutil
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Vector3Stamped
from std_msgs.msg import Bool
from std_srvs.srv import Trigger
from support import alive, cbmpc, wait_until
from vehicles.rig import DRY_STEPS, free_url

from cbmpc_ros import load
from cbmpc_ros.episodes.store import RunReader, read_episodes
from cbmpc_ros.errors import InputError
from cbmpc_ros.nodes.launching.plants import plant_executables
from cbmpc_ros.nodes.links.topics import incoming

# A busy machine must not look like a fault.
PATIENT = {
    "plant": "rotorpy",
    "vehicle.odometry_timeout": 10,
    "vehicle.reward_timeout": 30,
    "ros.max_misses": 50,
    "ros.visualiser": False,
}
# The episode begins from wherever the vehicle is.
AT_ONCE = {"vehicle.start_tolerance": 2.0}


def settings(**more):
    values = PATIENT | {key.replace("__", "."): value for key, value in more.items()}
    return [f"--set={key}={json.dumps(value)}" for key, value in values.items()]


def stages(probe):
    return probe.collect(DiagnosticStatus, "vehicle/status", incoming())


def test_the_command_flies_arducopter_through_mavlink_and_hands_over_at_the_end(domain, tmp_path):
    link = settings(
        vehicle__stack="mavlink", vehicle__url=free_url(), vehicle__rotorpy__autopilot="arducopter"
    )
    done = cbmpc("run", "flight", "--episodes", 1, "--out", tmp_path / "run", *link)
    assert done.returncode == 0, done.stderr
    (episode,) = read_episodes(tmp_path / "run")
    assert episode.trace.outcome == "complete" and not episode.unsafe
    assert episode.trace.final_reward > 0
    assert "Asking the autopilot to hold" in done.stderr and "TAKE OVER" not in done.stderr


def test_the_stop_service_ends_a_crazyflies_episode_and_keeps_its_steps(processes, probe, tmp_path):
    seen, enabled = stages(probe), probe.collect(Bool, "vehicle/enabled", incoming())
    client = probe.node.create_client(Trigger, "cbmpc/stop")
    run = processes.cbmpc("run", "crazyflie", "--out", tmp_path / "run", *settings(**AT_ONCE))
    probe.spin_until(client.service_is_ready, 180)
    probe.spin_until(lambda: [status.message for status in seen].count("flying") >= 3, 180)
    probe.spin_until(client.call_async(Trigger.Request()).done)
    # The manager stays for as long as a caller may be waiting for its reply.
    probe.node.destroy_client(client)
    probe.spin_until(lambda: run.poll() is not None)
    assert run.returncode == 0, run.output
    trace = read_episodes(tmp_path / "run")[-1].trace
    assert trace.outcome == "stopped" and len(trace.table) >= 1
    assert "Asking the autopilot to hold" in run.output and "TAKE OVER" not in run.output
    assert any(message.data for message in enabled)


def test_a_violation_that_no_episode_follows_is_in_the_runs_summary(processes, probe, tmp_path):
    # With so wrong a guess, the vehicle sinks too fast as it is taken.
    wrong = settings(vehicle__hover_thrust=0.2, settings__max_speed=0.1, ros__autostart=False)
    client = probe.node.create_client(Trigger, "cbmpc/stop")
    run = processes.cbmpc("run", "flight", "--out", tmp_path / "run", *wrong)
    probe.spin_until(lambda: "is broken in transit" in run.output, 180)
    probe.spin_until(client.service_is_ready)
    probe.spin_until(client.call_async(Trigger.Request()).done)
    probe.node.destroy_client(client)
    probe.spin_until(lambda: run.poll() is not None)
    assert "UNSAFE outside these episodes: 'v" in run.output


def test_over_a_late_link_measured_steps_are_stored_while_the_episode_runs(processes, tmp_path):
    late = settings(vehicle__rotorpy__delay=0.2, **AT_ONCE)
    run = processes.cbmpc("run", "flight", "--episodes", 1, "--out", tmp_path, *late)
    tables = []

    def is_over():
        with suppress(InputError), RunReader(tmp_path) as reader:
            tables.extend(found[1].table for found in [reader.unfinished()] if found)
        return run.poll() is not None

    wait_until(is_over, 180)
    early, whole = max(tables, key=len), read_episodes(tmp_path)[0].trace.table
    known = np.isfinite(early[:, 5:]).all(axis=1) & np.isfinite(whole[: len(early), 5:]).all(axis=1)
    assert known.sum() > 10
    np.testing.assert_array_equal(early[known], whole[: len(early)][known])


@pytest.mark.parametrize("ending", ["signal", "manager suspended"])
def test_a_vehicle_node_left_alone_gives_the_vehicle_back(processes, probe, tmp_path, ending):
    overrides = PATIENT | {"out": tmp_path / "run", "ros.autostart": False}
    seen, enabled = stages(probe), probe.collect(Bool, "vehicle/enabled", incoming())
    nodes = {
        name: processes.node(name, "crazyflie", overrides)
        for name in ("controller", "estimator", "rotorpy", "episode_manager")
    }
    vehicle = processes.node("vehicle", "crazyflie", overrides | {"ros.node_timeout": 4})
    probe.spin_until(lambda: seen and seen[-1].message in ("transit", "settling"), 180)
    probe.spin_until(lambda: enabled and enabled[-1].data)
    if ending == "signal":
        vehicle.send_signal(signal.SIGINT)
        assert vehicle.wait(60) == 0
    else:
        nodes["episode_manager"].send_signal(signal.SIGSTOP)
    probe.spin_until(lambda: not enabled[-1].data)
    cause = "stopped" if ending == "signal" else "manager silent"
    assert f"to hold: {cause}" in vehicle.output and "TAKE OVER" not in vehicle.output
    if ending != "signal":
        nodes["episode_manager"].send_signal(signal.SIGCONT)
        probe.spin_until(lambda: enabled[-1].data)


@pytest.mark.parametrize("stack", ["mavlink", "ros"])
def test_when_the_vehicle_node_is_killed_its_guardian_has_the_autopilot_hold(
    processes, probe, stack
):
    link = AT_ONCE | {"vehicle__stack": stack, "vehicle__url": free_url()}
    seen = stages(probe)
    run = processes.cbmpc(
        "run", "flight", *settings(**link, vehicle__rotorpy__autopilot="arducopter")
    )
    probe.spin_until(lambda: any(status.message == "settling" for status in seen), 180)
    (vehicle,) = (p for p in psutil.Process(run.pid).children() if "vehicle" in p.cmdline()[0])
    (guardian,) = vehicle.children()
    vehicle.kill()
    assert run.wait(60) == 1
    wait_until(lambda: not alive(guardian))
    assert "TAKE OVER: the vehicle node has died" in run.output
    assert "The autopilot or the pilot has the vehicle" in run.output


def test_a_vehicle_node_whose_guardian_dies_hands_over_and_ends_the_run(processes, probe):
    seen = stages(probe)
    run = processes.cbmpc("run", "crazyflie", *settings())
    probe.spin_until(lambda: any(status.message == "transit" for status in seen), 180)
    (vehicle,) = (p for p in psutil.Process(run.pid).children() if "vehicle" in p.cmdline()[0])
    vehicle.children()[0].kill()
    assert run.wait(60) == 1
    assert (
        "guardian process has ended" in run.output and "Asking the autopilot to hold" in run.output
    )


def test_a_priority_reaches_every_thread_of_the_loop_or_is_refused_with_the_mend(processes):
    values = {"realtime": True, "ros.priority": 5, "settings.size": 1}
    node = processes.node("controller", "thermal", values)

    def hurried():
        threads = psutil.Process(node.pid).threads()
        return len(threads) > 3 and all(
            os.sched_getparam(t.id).sched_priority == 5 for t in threads
        )

    wait_until(lambda: "rtprio" in node.output or hurried())


def test_a_dry_run_publishes_no_setpoint(processes, probe, tmp_path):
    thrusts = probe.collect(Vector3Stamped, "vehicle/thrust", incoming())
    short = {"settings.steps": DRY_STEPS, "vehicle.max_missed": 1, "ros.autostart": False}
    dry = settings(vehicle__dry_run=True, vehicle__stack="ros", **short)
    run = processes.cbmpc("run", "flight", "--episodes", 1, "--out", tmp_path / "run", *dry)
    # Until DDS has found each of the link's topics, the line begins with advice.
    probe.spin_until(lambda: "Dry run: position (0." in run.output, 180)
    assert probe.call(Trigger, "cbmpc/start").success
    probe.spin_until(lambda: run.poll() is not None, 180)
    assert run.returncode == 0, run.output
    assert not thrusts
    assert read_episodes(tmp_path / "run")[0].trace.outcome == "dry run"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"vehicle.stack": "px4"}, "choose mavlink or ros"),
        ({"vehicle.stack": "mavlink", "vehicle.url": "tcp:127.0.0.1:5762"}, "use udpin:127.0.0.1"),
        ({"vehicle.dry_run": True, "resume": True}, "a folder of its own"),
    ],
)
def test_a_set_up_that_cannot_work_is_refused_before_any_node_starts(tmp_path, overrides, message):
    setup = load("flight", {"plant": "rotorpy", "out": str(tmp_path), **overrides})
    with pytest.raises(InputError, match=message):
        plant_executables(setup)
