"""Starts several nodes by their own entry points, for the price of one start of Python."""

import json
import sys

# Nothing touches DDS before the fork. The parent outlasts a SIGTERM, until its nodes have left.
FORK = """
import json, multiprocessing, signal, sys
import rclpy.node
from cbmpc_ros import run
from cbmpc_ros.nodes import executables

def serve(*arguments):
    sys.argv = list(arguments)
    sys.exit(getattr(executables, arguments[0])())

fork = multiprocessing.get_context("fork")
nodes = [fork.Process(target=serve, args=command) for command in json.loads(sys.argv[1])]
for node in nodes:
    node.start()
signal.signal(signal.SIGTERM, signal.SIG_IGN)
for node in nodes:
    node.join()
sys.exit(any(node.exitcode for node in nodes))
"""


def node(executable, config, overrides, namespace="/", ros_arguments=()):
    """Return a node's command line, as `ros2 run` would pass it."""
    values = {"config": str(config), "overrides": json.dumps(overrides, default=str)}
    parameters = [part for k, v in values.items() for part in ("-p", f"{k}:={json.dumps(v)}")]
    return [executable, "--ros-args", "-r", f"__ns:={namespace}", *parameters, *ros_arguments]


def start(processes, commands):
    """Return one process for them all, which exits with 0 once every node has done so."""
    return processes.start([sys.executable, "-c", FORK, json.dumps(commands)])
