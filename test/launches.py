"""Helpers for tests under the real launch tools. They need none of the nodes' libraries."""

import json
import os
import re
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from support import wait_until

SMALL = "settings.size=1;ros.visualiser=false"
HELD = f"{SMALL};ros.autostart=false"
PARENT = """
import json, os, sys
from launch import LaunchDescription
from launch.actions import *
from launch_ros.actions import *

def include(file, **arguments):
    path = file if "/" in file else f"{SHARE}/{file}.launch.py"
    return IncludeLaunchDescription(path, launch_arguments=arguments.items())

def note(name):
    def write(context):
        with open(f"{FOLDER}/{name}.json", "w") as file:
            json.dump([dict(os.environ), context.launch_configurations], file)
    return OpaqueFunction(function=write)

def generate_launch_description():
    neighbour = ExecuteProcess(cmd=NEIGHBOUR, name="neighbour", output="screen")
    return LaunchDescription([ENTITIES, neighbour])
"""
# A node of the including file. It names each run that it hears, until it is told to leave.
NEIGHBOUR = """
import os, sys, rclpy
from std_msgs.msg import String

rclpy.init()
node, heard = rclpy.create_node("neighbour"), set()
for topic in sys.argv[2:]:
    node.create_subscription(String, topic, lambda _, topic=topic: heard.add(topic), 1)
said = set()
print("the neighbour is up", flush=True)
while not os.path.exists(sys.argv[1]):
    rclpy.spin_once(node, timeout_sec=0.1)
    for topic in heard - said:
        print("heard", topic, flush=True)
        said.add(topic)
print("the neighbour leaves by itself", flush=True)
os._exit(0)
"""
_PROCESS = re.compile(r"\[(\w+)-\d+\]: process (started|has finished|has died).*?pid \[?(\d+)")


def installed_prefix():
    """Return where colcon has installed the package, or skip."""
    pytest.importorskip("launch_ros", reason="launch and launch_ros come with a ROS 2 installation")
    from ament_index_python.packages import get_packages_with_prefixes

    prefix = get_packages_with_prefixes().get("cbmpc_ros")
    if not shutil.which("ros2") or not prefix or not Path(prefix, "lib/cbmpc_ros").is_dir():
        pytest.skip("`ros2 launch` needs the package built with colcon, and the workspace sourced")
    return Path(prefix)


def stored_config(folder):
    with closing(sqlite3.connect(folder / "run.sqlite")) as db:
        (text,) = db.execute("SELECT value FROM meta WHERE key = 'setup'").fetchone()
    return json.loads(text)["config"]


def running(process):
    """Return the names of a launch's processes that have not ended, by process id."""
    names = {}
    for name, event, pid in _PROCESS.findall(process.output):
        if event == "started":
            names[int(pid)] = name
        else:
            del names[int(pid)]
    return names


def child(process, name):
    pids = wait_until(lambda: [pid for pid, each in running(process).items() if each == name])
    return psutil.Process(pids[0])


def await_text(process, text, count=1):
    def said():
        ended = process.poll() is not None
        found = process.output.count(text) >= count
        assert found or not ended, f"the launch ended without saying {text!r}"
        return found

    wait_until(said, 180)


class Launches:
    def __init__(self, processes, folder):
        self.prefix = installed_prefix()
        self.share = self.prefix / "share/cbmpc_ros/launch"
        self.processes, self.folder = processes, folder
        self._leave = folder / "leave"
        (folder / "neighbour.py").write_text(NEIGHBOUR)

    def quick(self, out, **more):
        """Return the arguments of a short run."""
        common = {"episodes": "1", "realtime": "False", "rviz": "False", "set": SMALL}
        return {**common, "out": str(self.folder / out), **more}

    def start(self, file, wrapper=(), **arguments):
        path = file if isinstance(file, Path) else self.share / f"{file}.launch.py"
        given = [f"{name}:={value}" for name, value in arguments.items()]
        return self.processes.start([*wrapper, "ros2", "launch", path, *given])

    def neighbour(self, *namespaces):
        topics = [f"{namespace}/cbmpc/presence" for namespace in namespaces]
        return [sys.executable, str(self.folder / "neighbour.py"), str(self._leave), *topics]

    def parent(self, entities, *namespaces):
        """Write a launch file with these entities, and a neighbour that listens to runs."""
        constants = {
            "SHARE": str(self.share),
            "FOLDER": str(self.folder),
            "NEIGHBOUR": self.neighbour(*namespaces),
        }
        head = "".join(f"{name} = {value!r}\n" for name, value in constants.items())
        path = self.folder / "parent.launch.py"
        path.write_text(head + PARENT.replace("ENTITIES", ", ".join(entities)))
        return path

    def noted(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())

    def outlives(self, process):
        """Wait for the runs' nodes to end, and check that the neighbour goes on undisturbed."""

        def only_the_neighbour():
            assert process.poll() is None, "the parent was ended"
            return "the neighbour is up" in process.output and list(running(process).values()) == [
                "neighbour"
            ]

        wait_until(only_the_neighbour, 180)
        self._leave.touch()
        assert process.wait(60) == 0
        assert "the neighbour leaves by itself" in process.output
        assert "Traceback" not in process.output

    def viewer(self, monkeypatch):
        """Put a program in RViz's place, which notes its arguments and ends with `close`."""
        script = self.folder / "bin" / "rviz2"
        script.parent.mkdir()
        script.write_text(
            f'#!/bin/sh\necho "$@" > "{self.folder}/viewed"\n'
            f'until [ -e "{self.folder}/close" ]; do sleep 0.1; done\n'
        )
        script.chmod(0o755)
        monkeypatch.setenv("PATH", f"{script.parent}{os.pathsep}{os.environ['PATH']}")
