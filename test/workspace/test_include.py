"""A run inside another launch file, under the real launch tools."""

import json
import shlex
import subprocess
import sys

import pytest
import yaml
from launches import HELD, SMALL, await_text, child, running, stored_config
from support import ROOT, finished

# Brings up the loopback interface, the only one in a new network namespace, and runs a command.
LOOPBACK = """
import fcntl, os, socket, struct, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 0x1009))
os.execvp(sys.argv[1], sys.argv[1:])
"""


def call(probe, service):
    from std_srvs.srv import Trigger

    assert probe.call(Trigger, service).success


def parameters(probe, node):
    from rcl_interfaces.srv import GetParameters, ListParameters

    names = probe.call(ListParameters, f"{node}/list_parameters").result.names
    reply = probe.call(GetParameters, f"{node}/get_parameters", GetParameters.Request(names=names))
    return dict(zip(names, reply.values, strict=True))


def test_drone_then_thermal_leave_the_parents_arguments_and_environment_alone(launches, tmp_path):
    own = {"config": "robot.yaml", "seed": "9", "namespace": "/x", "out": "log", "rviz": "maybe"}
    own |= {"method": "icp", "params_file": "nav.yaml"}
    drone = launches.quick("drone", seed="3", set="ros.visualiser=false")
    parent = launches.parent(
        [
            *(f"DeclareLaunchArgument({k!r}, default_value={v!r})" for k, v in own.items()),
            "note('before')",
            f"include('drone', **{drone})",
            f"include('thermal', **{launches.quick('thermal')})",
            "note('after')",
        ]
    )
    process = launches.start(parent, seed=8)
    launches.outlives(process)
    assert launches.noted("before") == launches.noted("after")
    found = [stored_config(tmp_path / name) for name in ("drone", "thermal")]
    assert [(each["task"], each["seed"]) for each in found] == [("drone", 3), ("thermal", 0)]
    assert finished(tmp_path / "drone") == finished(tmp_path / "thermal") == 1
    assert "does not use the including file's 'config', 'method'" in process.output
    assert "ERROR" not in process.output


def test_two_runs_stay_on_the_domain_of_a_parent_that_is_open_to_the_network(launches, monkeypatch):
    unshare = ["unshare", "--user", "--map-root-user", "--net"]
    if subprocess.run(["env", *unshare, "true"], capture_output=True).returncode:
        pytest.skip("discovery beyond this machine is only tried in a network namespace")
    monkeypatch.delenv("ROS_DOMAIN_ID")
    includes = [f"include('thermal', **{launches.quick(out, set=HELD)})" for out in "ab"]
    parent = launches.parent([*includes, "note('after')"], "", "/run2")
    wrapper = [*unshare, sys.executable, "-c", LOOPBACK, "env"]
    process = launches.start(parent, [*wrapper, "ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET"])
    await_text(process, "heard /cbmpc/presence")
    await_text(process, "heard /run2/cbmpc/presence")
    environment, _ = launches.noted("after")
    assert environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "SUBNET"
    assert "ROS_DOMAIN_ID" not in environment
    assert child(process, "plant").environ()["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"


def test_a_group_gives_its_namespace_parameters_remaps_and_clock(launches, probe, tmp_path):
    shared = {"/**": {"ros__parameters": {"wheel": {"radius": 0.1}, "caution": {"c2": 2.0}}}}
    (tmp_path / "shared.yaml").write_text(yaml.safe_dump(shared))
    given = {"robot_name": "r2", "speed": 1.5, "config": "r2.yaml", "method": "icp", "seed": 4}
    given |= {"vehicle.wheelbase": 2.0, "episodes": 7, "use_sim_time": True}
    group = [
        "PushRosNamespace('fleet')",
        *(f"SetParameter({name!r}, {value!r})" for name, value in given.items()),
        f"SetParametersFromFile({str(tmp_path / 'shared.yaml')!r})",
        "SetRemap('cbmpc/start', 'go')",
        "SetUseSimTime(True)",
        f"include('thermal', **{launches.quick('run', namespace='one', set=HELD)})",
    ]
    process = launches.start(launches.parent([f"GroupAction([{', '.join(group)}])"], "/fleet/one"))
    await_text(process, "heard /fleet/one/cbmpc/presence")
    probe.spin_until(lambda: probe.node.count_publishers("/fleet/one/cbmpc/presence") == 4)
    found = parameters(probe, "/fleet/one/controller")
    assert found["use_sim_time"].bool_value and found["method"].string_value == "thompson"
    assert not [name for name in found if name.startswith(("vehicle", "robot", "wheel", "speed"))]
    call(probe, "/fleet/one/go")
    launches.outlives(process)
    config = stored_config(tmp_path / "run")
    assert (config["seed"], config["caution"]["c2"], finished(tmp_path / "run")) == (4, 2.0, 1)


@pytest.mark.parametrize("kind", ["xml", "yaml"])
def test_a_parent_in_a_front_end_language_outlives_the_run(launches, tmp_path, kind):
    pytest.importorskip(f"launch_{kind}")
    file, command = launches.share / "thermal.launch.py", shlex.join(launches.neighbour())
    arguments = launches.quick("run").items()
    if kind == "xml":
        passed = "".join(f'<arg name="{name}" value="{value}"/>' for name, value in arguments)
        text = (
            '<launch><arg name="config" default="robot.yaml"/>'
            f'<group><push-ros-namespace namespace="a"/><include file="{file}">{passed}</include>'
            f'</group><executable cmd="{command}" name="neighbour" output="screen"/></launch>'
        )
    else:
        passed = [{"name": name, "value": value} for name, value in arguments]
        entities = [
            {"arg": {"name": "config", "default": "robot.yaml"}},
            {"include": {"file": str(file), "arg": passed}},
            {"executable": {"cmd": command, "name": "neighbour", "output": "screen"}},
        ]
        text = json.dumps({"launch": entities})
    (tmp_path / f"parent.launch.{kind}").write_text(text)
    # The parent does not declare `seed`, so it is the run's.
    launches.outlives(launches.start(tmp_path / f"parent.launch.{kind}", seed=5))
    assert finished(tmp_path / "run") == 1 and stored_config(tmp_path / "run")["seed"] == 5


def test_a_run_that_is_included_later_takes_the_place_of_one_that_has_ended(launches, tmp_path):
    first, second = (f"include('thermal', **{launches.quick(out)})" for out in "ab")
    waits = ["sh", "-c", f"until [ -e {tmp_path}/next ]; do sleep 0.1; done"]
    later = f"ExecuteProcess(cmd={waits}, name='waits', on_exit=lambda *_: [{second}])"
    process = launches.start(launches.parent([first, later]))
    await_text(process, "process has finished cleanly", 4)
    (tmp_path / "next").touch()
    await_text(process, "process has finished cleanly", 9)
    launches.outlives(process)
    assert finished(tmp_path / "b") == 1 and "Another run is active" not in process.output


def test_bad_input_is_named_and_the_parent_goes_on(launches, tmp_path):
    (tmp_path / "exits.py").write_text("import os\nos._exit(3)\n")
    (tmp_path / "exits.yaml").write_text("task: exits.py\n")
    mistakes = {
        "include('drone', method='tompson')": "'thompson'",
        "include('drone', epsiodes='2')": "Did you mean 'episodes'?",
        "include('drone', rviz='maybe')": "Choose true, false or auto",
        "include('task')": "'config' is missing",
        f"include('task', config='{tmp_path}/exits.yaml')": "ended with status 3",
        "include('thermal', namespace='aé')": "ROS refuses the namespace",
    }
    process = launches.start(launches.parent(mistakes))
    launches.outlives(process)
    assert [text for text in mistakes.values() if text not in process.output] == []
    assert process.output.count("process started") == 1


def test_a_failed_node_ends_its_own_run_and_no_other(launches, probe, tmp_path):
    includes = [
        f"include('thermal', **{launches.quick(name, namespace=name, set=HELD)})" for name in "ab"
    ]
    process = launches.start(launches.parent(includes, "/a", "/b"))
    await_text(process, "heard /", 2)
    probe.spin_until(lambda: probe.node.count_publishers("/a/cbmpc/presence") == 4)
    controller = child(process, "controller")
    assert "__ns:=/a" in controller.cmdline()
    controller.kill()
    await_text(process, "The controller node failed")
    probe.spin_until(lambda: len(running(process)) == 5)
    call(probe, "/b/cbmpc/start")
    launches.outlives(process)
    assert (finished(tmp_path / "a"), finished(tmp_path / "b")) == (0, 1)


def test_a_vehicle_is_handed_back_when_its_run_fails(launches, probe):
    pytest.importorskip("rotorpy")
    from diagnostic_msgs.msg import DiagnosticStatus
    from rclpy.qos import qos_profile_sensor_data

    patient = "vehicle.odometry_timeout=10;ros.max_misses=50;ros.visualiser=false"
    arguments = launches.quick("run", config="crazyflie", plant="rotorpy", set=patient)
    seen = probe.collect(DiagnosticStatus, "vehicle/status", qos_profile_sensor_data)
    process = launches.start(launches.parent([f"include('vehicle', **{arguments})"]))
    probe.spin_until(lambda: any(status.message == "transit" for status in seen), 180)
    child(process, "estimator").kill()
    launches.outlives(process)
    assert "Asking the autopilot to hold" in process.output
    assert "failed to terminate" not in process.output


def test_a_robot_runs_on_its_parents_clock_and_admits_no_second_run(launches, tmp_path):
    pytest.importorskip("mujoco")
    crane = ROOT / "examples" / "crane"
    launches.processes.start([sys.executable, crane / "mujoco_crane.py", "--clock", 0.7])
    patient = "robot.timeout=5;ros.max_misses=50;ros.visualiser=false"
    common = {"config": str(crane / "robot.yaml"), "set": patient}
    includes = [f"include('robot', **{launches.quick(out, **common)})" for out in "ab"]
    clock = "DeclareLaunchArgument('use_sim_time', default_value='true')"
    process = launches.start(launches.parent([clock, *includes]))
    launches.outlives(process)
    assert finished(tmp_path / "a") == 1 and stored_config(tmp_path / "a")["ros"]["use_sim_time"]
    assert "Another run is using the namespace" in process.output and not finished(tmp_path / "b")


def test_a_parents_dry_run_and_clock_count_without_being_passed(launches, tmp_path):
    arguments = launches.quick("run", resume="true", set="")
    parent = launches.parent(
        [
            "DeclareLaunchArgument('dry_run', default_value='True')",
            f"include('vehicle', **{arguments})",
            "DeclareLaunchArgument('use_sim_time', default_value='soon')",
            f"include('thermal', set={SMALL!r})",
        ]
    )
    process = launches.start(parent)
    launches.outlives(process)
    assert "A dry run would add empty episodes" in process.output
    assert "'use_sim_time' is 'soon'" in process.output


@pytest.mark.parametrize(
    "asked",
    [
        "DeclareLaunchArgument('dry_run', default_value='true')",
        "DeclareLaunchArgument('robot.dry_run', default_value='true')",
        "DeclareLaunchArgument('set', default_value='seed=1;robot.dry_run=true')",
        "SetParameter('dry_run', True)",
    ],
)
def test_a_dry_run_is_never_overlooked(launches, asked):
    # Resuming a dry run is refused, which shows that it is one and starts nothing.
    config = str(ROOT / "examples" / "crane" / "robot.yaml")
    arguments = launches.quick("run", resume="true", set="", config=config)
    process = launches.start(launches.parent([asked, f"include('task', **{arguments})"]))
    await_text(process, "A dry run would add empty episodes")


def test_a_parents_simulated_plant_counts_without_being_passed(launches):
    arguments = launches.quick("run", stack="px4", set="")
    declared = "DeclareLaunchArgument('plant', default_value='rotorpy')"
    process = launches.start(launches.parent([declared, f"include('vehicle', **{arguments})"]))
    await_text(process, "which rotorpy's emulator does not speak")
