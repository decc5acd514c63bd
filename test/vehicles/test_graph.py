"""The vehicle and rotorpy as processes of the real graph, by the wall clock."""

import json
import signal

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import Vector3Stamped
from std_msgs.msg import Bool
from std_srvs.srv import Trigger
from support import cbmpc
from vehicles.rig import free_url

from cbmpc_ros import load
from cbmpc_ros.episodes.store import read_episodes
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
    run = processes.cbmpc("run", "crazyflie", "--out", tmp_path / "run", *settings())
    probe.spin_until(client.service_is_ready, 180)
    probe.spin_until(lambda: [status.message for status in seen].count("flying") >= 3, 180)
    client.call_async(Trigger.Request())
    probe.spin_until(lambda: run.poll() is not None)
    assert run.returncode == 0, run.output
    trace = read_episodes(tmp_path / "run")[-1].trace
    assert trace.outcome == "stopped" and len(trace.table) >= 1
    assert "Asking the autopilot to hold" in run.output and "TAKE OVER" not in run.output
    assert any(message.data for message in enabled)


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


def test_a_dry_run_publishes_no_setpoint(processes, probe, tmp_path):
    thrusts = probe.collect(Vector3Stamped, "vehicle/thrust", incoming())
    arguments = "--episodes", 1, "--out", tmp_path / "run", *settings(vehicle__dry_run=True)
    run = processes.cbmpc("run", "crazyflie", *arguments)
    probe.spin_until(lambda: run.poll() is not None, 180)
    assert run.returncode == 0, run.output
    assert "Dry run: position (0." in run.output and not thrusts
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
    config = load("flight", {"plant": "rotorpy", "out": str(tmp_path), **overrides}).config
    with pytest.raises(InputError, match=message):
        plant_executables(config)
