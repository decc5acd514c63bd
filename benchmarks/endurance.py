"""A long run's time and memory, and a real-time run's deadlines on a loaded machine."""

import os
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
import rclpy
from std_msgs.msg import Float64MultiArray

from cbmpc_ros import load, read_episodes
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.nodes.protocol.messages import Commanded, latched

RUN = [sys.executable, "-m", "cbmpc_ros.cli", "run", "drone"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def start_times(folder: Path) -> np.ndarray:
    with closing(sqlite3.connect(folder / "run.sqlite")) as db:
        return np.array(db.execute("SELECT started FROM episodes ORDER BY episode").fetchall())[
            :, 0
        ]


def long_run(folder: Path, episodes: int = 1000) -> None:
    process = psutil.Popen([*RUN, "--episodes", str(episodes), "--out", folder], **QUIET)
    memory: dict[str, list[tuple[float, float]]] = {}
    while process.poll() is None:
        with suppress(psutil.Error, IndexError):
            for child in process.children():
                sample = time.time(), child.memory_info().rss / 1e6
                memory.setdefault(child.cmdline()[0].split()[0], []).append(sample)
        time.sleep(0.5)
    started = start_times(folder)
    marks = np.array([100, 500, 900])
    print(f"{len(started)} episodes; at episodes {marks}:")
    print(
        "  ms an episode, median of the next 100:",
        [round(1e3 * float(np.median(np.diff(started[m : m + 100]))), 1) for m in marks],
    )
    for name, samples in memory.items():
        if len(samples) > 5:
            print(f"  MB of {name}:", np.interp(started[marks], *np.transpose(samples)).round(1))


def loaded_run(folder: Path, dt: float = 0.005) -> None:
    """Compare the reported misses with the time stamps that DDS itself put on the commands."""
    settings = {"settings.dt": dt, "settings.steps": 200, "horizon": 30, "ros.max_misses": 200}
    model, sent = load("drone", settings).model, {}

    def note(message: Float64MultiArray, info: dict) -> None:
        command = Commanded.decode(message, model)
        sent.setdefault((command.tag.episode, command.step), info["source_timestamp"] / 1e9)

    rclpy.init(args=[])
    node = rclpy.create_node("witness")
    node.create_subscription(Float64MultiArray, Commanded.topic, note, latched(1000))
    hogs = [
        subprocess.Popen([sys.executable, "-c", "while True: pass"])
        for _ in range(2 * os.cpu_count())
    ]
    try:
        flags = [f"--set={key}={value}" for key, value in settings.items()]
        process = subprocess.Popen(
            [*RUN, "--realtime", "--episodes", "10", "--out", folder, *flags], **QUIET
        )
        while process.poll() is None:
            rclpy.spin_once(node, timeout_sec=0.1)
    finally:
        for hog in hogs:
            hog.kill()
    steps = reported = late = hidden = 0
    for episode in read_episodes(folder):
        missed = episode.trace.statuses == Status.MISSED
        times = np.array([sent.get((episode.index, k), np.nan) for k in range(missed.size)])
        # No command is sent before its step begins, so this is no earlier than the episode's start.
        offsets = times - dt * np.arange(missed.size)
        overdue = offsets - np.nanmin(offsets) > dt
        steps, reported = steps + missed.size, reported + missed.sum()
        late, hidden = late + overdue.sum(), hidden + (overdue & ~missed).sum()
    print(f"Real time at {dt} s a step, {len(hogs)} busy processes: {reported} of {steps} steps")
    print(
        f"  reported as missed; {late} commands provably sent late, {hidden} of them not reported"
    )


if __name__ == "__main__":
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", "19")
    for trial in (long_run, loaded_run):
        with tempfile.TemporaryDirectory() as name:
            trial(Path(name))
