"""The launch files, under the real launch tools, after `colcon build`."""

import shutil

import pytest
from support import ROOT, assert_same_episodes

from cbmpc_ros import load, read_episodes, run
from cbmpc_ros.episodes.store import RunReader

pytest.importorskip("launch_ros", reason="launch and launch_ros come with a ROS 2 installation")


@pytest.fixture
def launch(processes):
    from ament_index_python.packages import get_packages_with_prefixes

    if not shutil.which("ros2") or "cbmpc_ros" not in get_packages_with_prefixes():
        pytest.skip("`ros2 launch` needs the package built with colcon, and the workspace sourced")

    def start(*arguments):
        process = processes.start(["ros2", "launch", "cbmpc_ros", *arguments, "rviz:=false"])
        process.wait(180)
        return process

    return start


@pytest.mark.parametrize(
    "file,task",
    [("drone", "drone"), ("thermal", "thermal"), ("task", ROOT / "examples/heater.yaml")],
)
def test_a_launch_runs_to_its_end_and_resumes(tmp_path, launch, file, task):
    common = [
        f"{file}.launch.py",
        f"config:={task}",
        "realtime:=false",
        f"out:={tmp_path}/1e3 ü",
        "namespace:=robot/one",
    ]
    for more in (
        ["episodes:=2", "seed:=3", "method:=nominal", "set:=caution.c1=5e3"],
        ["episodes:=3", "resume:=true"],
    ):
        process = launch(*common, *more)
        assert process.returncode == 0 and "ERROR" not in process.output
    expected = run(load(task, {"episodes": 3, "seed": 3, "method": "nominal", "caution.c1": 5e3}))
    assert_same_episodes(read_episodes(tmp_path / "1e3 ü"), list(expected))


def test_a_launch_keeps_real_time_by_default(launch, tmp_path):
    assert launch("drone.launch.py", "episodes:=1", f"out:={tmp_path}").returncode == 0
    with RunReader(tmp_path) as stored:
        assert stored.description["config"]["realtime"] and stored.count() == 1
    again = launch("drone.launch.py", f"out:={tmp_path}")
    assert again.returncode == 1 and "already holds a run" in again.output


def test_a_wrong_argument_fails_with_the_mend(launch):
    process = launch("drone.launch.py", "method:=tompson")
    assert (
        process.returncode == 1
        and "'thompson'" in process.output
        and "Traceback" not in process.output
    )
