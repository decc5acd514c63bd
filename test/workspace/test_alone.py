"""The installed command and the launch files by themselves, under the real launch tools."""

import os
import subprocess

import yaml
from launches import HELD, await_text, child, installed_prefix, running, stored_config
from support import finished

OWN = """
from launch.actions import ExecuteProcess
from launch.substitutions import LaunchConfiguration
from cbmpc_ros.nodes.launching import launch_description

def generate_launch_description():
    description = launch_description("thermal", {"size": ("settings.size", "2", "Units")})
    description.add_action(ExecuteProcess(cmd=["sleep", LaunchConfiguration("seeds")]))
    return description
"""


def test_the_installed_command_is_healthy_and_runs_and_reports(tmp_path, domain):
    command = installed_prefix() / "bin" / "cbmpc"
    for arguments in (
        ["doctor"],
        ["run", "drone", "--episodes", "2", "--method", "adaptive", "--out", tmp_path],
        ["report", tmp_path],
    ):
        done = subprocess.run([command, *arguments], capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr
    assert finished(tmp_path) == 2 and "<img" in (tmp_path / "report.html").read_text()


def test_rviz_gets_the_parameters_as_all_nodes_do_and_outlasts_the_run(
    launches, probe, tmp_path, monkeypatch
):
    from rcl_interfaces.srv import GetParameters
    from std_srvs.srv import Trigger

    launches.viewer(monkeypatch)
    file = tmp_path / "parameters.yaml"
    sections = {
        "/**": {"ros__parameters": {"seed": 6, "episodes": 9, "robot_name": "r2"}},
        "controller": {"ros__parameters": {"caution": {"c1": 500.0}}},
    }
    file.write_text(yaml.safe_dump(sections))
    values = "settings.size=1;ros.autostart=false"
    arguments = launches.quick("run", rviz="TRUE", use_sim_time="True", set=values)
    process = launches.start("thermal", params_file=file, **arguments)
    probe.spin_until(lambda: probe.node.count_publishers("cbmpc/presence") == 5, 180)
    request = GetParameters.Request(names=["use_sim_time", "caution.c1"])
    for node in ("controller", "estimator", "plant", "episode_manager", "visualiser"):
        clock, weight = probe.call(GetParameters, f"{node}/get_parameters", request).values
        assert clock.bool_value and weight.double_value == 500
    assert probe.call(Trigger, "cbmpc/start").success

    await_text(process, "RViz stays open")
    assert list(running(process).values()) == ["rviz2"]
    words = (tmp_path / "viewed").read_text().split()
    files = [words[i + 1] for i, word in enumerate(words) if word == "--params-file"]
    with open(files[1]) as clock:
        assert files[0] == str(file) and "use_sim_time: true" in clock.read()
    (tmp_path / "close").touch()
    assert process.wait(60) == 0 and "to process[rviz2" not in process.output
    assert stored_config(tmp_path / "run")["seed"] == 6 and finished(tmp_path / "run") == 1


def test_a_failed_node_ends_the_launch_with_status_1(launches):
    process = launches.start("thermal", **launches.quick("run", set=HELD))
    child(process, "plant").kill()
    assert process.wait(60) == 1 and "The plant node failed" in process.output
    assert not running(process)


def test_a_launch_file_of_ones_own_has_its_arguments_and_ends_with_the_run(launches, tmp_path):
    (tmp_path / "own.launch.py").write_text(OWN)
    process = launches.start(tmp_path / "own.launch.py", size=1, seeds=600, **launches.quick("run"))
    assert process.wait(180) == 0 and not running(process)
    assert stored_config(tmp_path / "run")["settings"]["size"] == 1


def test_a_misspelt_argument_is_refused(launches):
    process = launches.start("vehicle", dryrun="true")
    assert process.wait(60) == 1 and "Did you mean 'dry_run'?" in process.output
    assert "process started" not in process.output


def test_a_library_that_does_not_load_leads_to_the_doctor(launches, tmp_path, monkeypatch):
    (tmp_path / "scipy.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}{os.pathsep}{os.environ['PYTHONPATH']}")
    process = launches.start("drone")
    assert process.wait(60) == 1 and "Traceback" not in process.output
    assert "numpy.dtype size changed. `cbmpc doctor`" in process.output
