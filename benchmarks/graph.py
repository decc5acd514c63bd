"""What ROS adds: the delay from observation to command, and the time to the first command."""

import array
import multiprocessing
import subprocess
import sys
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path

from solvers import heading, row

from cbmpc_ros import read_episodes
from cbmpc_ros.episodes.store import RunReader

CBMPC = [sys.executable, "-m", "cbmpc_ros.cli"]


def echo(asks: bool, pause: float, count: int, results: Connection) -> None:
    """One side of a bare round trip, with the nodes' executor and QoS."""
    import rclpy
    from rclpy.experimental import EventsExecutor
    from std_msgs.msg import Float64MultiArray

    from cbmpc_ros.nodes.protocol.messages import latched

    rclpy.init(args=[])
    node, executor, heard = rclpy.create_node(f"echo_{asks}"), EventsExecutor(), []
    executor.add_node(node)
    publisher = node.create_publisher(Float64MultiArray, f"echo_{asks}", latched(10))
    callback = (
        (lambda _: heard.append(time.perf_counter())) if asks else (lambda m: publisher.publish(m))
    )
    node.create_subscription(Float64MultiArray, f"echo_{not asks}", callback, latched(10))
    while not asks:
        executor.spin_once(0.1)
    message, trips = Float64MultiArray(data=array.array("d", range(24))), []
    while len(trips) <= count:
        time.sleep(pause)
        began = time.perf_counter()
        publisher.publish(message)
        while len(heard) == len(trips):
            executor.spin_once(0.1)
        trips.append(heard[-1] - began)
    results.send(trips[1:])


def round_trips(pause: float, count: int) -> list[float]:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe()
    sides = [
        context.Process(target=echo, args=(asks, pause, count, sender)) for asks in (False, True)
    ]
    for side in sides:
        side.start()
    trips = receiver.recv()
    for side in sides:
        side.kill()
    return trips


def run(folder: Path, *arguments: str) -> None:
    subprocess.run(
        [*CBMPC, "run", "drone", "--out", folder, *arguments], check=True, capture_output=True
    )


def latency() -> None:
    # A process that has slept wakes slowly, so each clock is compared with trips at its own pace.
    for title, pause, count, arguments in (
        ("real time", 0.1, 150, ["--realtime", "--episodes", "6"]),
        ("lockstep", 0.0, 3000, ["--episodes", "100"]),
    ):
        with tempfile.TemporaryDirectory() as folder:
            run(Path(folder), *arguments)
            traces = [episode.trace for episode in read_episodes(folder)]
        trips = round_trips(pause, count)
        heading(f"Observation to command, {title}")
        row("bare DDS round trip", trips)
        row(
            "delay less the solve",
            [t for trace in traces for t in trace.latencies - trace.solve_times],
            trips,
        )
        row("the solve", [t for trace in traces for t in trace.solve_times])


def startup(repeats: int = 9) -> None:
    baselines = {
        "import rclpy, numpy, scipy, casadi": "rclpy, numpy, scipy, casadi",
        "the same, with submodules in use": "rclpy.node, scipy.sparse.csgraph, casadi",
    }
    imports, firsts = {name: [] for name in baselines}, []
    for _ in range(repeats):
        for name, modules in baselines.items():
            began = time.time()
            subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)
            imports[name].append(time.time() - began)
        with tempfile.TemporaryDirectory() as folder:
            began = time.time()
            run(Path(folder), "--episodes", "1")
            with RunReader(Path(folder)) as stored:
                started = stored._db.execute("SELECT started FROM episodes").fetchone()[0]
                firsts.append(started + stored.episode(0).trace.latencies[0] - began)
    heading("Start-up, with a cached solver")
    for name, seconds in imports.items():
        row(name, seconds)
        row("  cbmpc run drone, to the first command", firsts, seconds)
