"""`cbmpc run`."""

import shlex
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from cbmpc_ros.cli import interrupts
from cbmpc_ros.cli.common import Result, overrides, progress
from cbmpc_ros.cli.processes import supervise
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.episodes.loop import run
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.store import RUN_FILE, RunReader, fold_log
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.mpc.backends import make_backend
from cbmpc_ros.mpc.binding import in_words
from cbmpc_ros.mpc.loaded import with_loads
from cbmpc_ros.nodes.launching.graph import describe


def main(options: Namespace) -> Result:
    flags = "episodes", "seed", "method", "out", "resume", "start_from", "realtime"
    setup = load(options.task, overrides(options, *flags)).with_folder()
    config = setup.config
    folder = Path(str(setup.config.out))
    began = time.monotonic()
    progress(f"{setup.model.name}: {config.method}, seed {config.seed}, stored in {folder}")
    if config.plant == "simulation" and config.robot.inputs:
        progress("This simulates the task's model. For the robot, set `plant: robot`.")
    try:
        if options.no_ros:
            for episode in run(setup):
                progress(episode.line(config.episodes))
                interrupts.check()
        else:
            _run_graph(setup, folder)
    except (KeyboardInterrupt, CbmpcError) as error:
        if (folder / RUN_FILE).exists() and not isinstance(error, InputError):
            again = ["cbmpc", "run", options.task, "--out", str(folder), "--resume"]
            again += ["--no-ros"] * options.no_ros + ["--realtime"] * config.realtime
            progress(f"To go on: {shlex.join(again)}")
        raise
    with RunReader(folder) as stored:
        episodes = [episode.summary() for episode in stored.episodes()]
        bindings = stored.episode(len(episodes) - 1).bindings if episodes else ()
    text = _summary(episodes, folder, time.monotonic() - began)
    if bindings:
        text += f"\nMargins in the last episode: {in_words(bindings)}."
    return Result({"episodes": episodes, "out": str(folder)}, text)


def _run_graph(setup: Setup, folder: Path) -> None:
    # Built here, a first compilation cannot be mistaken for a node that never starts.
    make_backend(with_loads(setup.model), setup.config)
    shown = 0
    if setup.config.resume and (folder / RUN_FILE).exists():
        with RunReader(folder) as stored:
            shown = stored.count()
    # Without `resume`, a file that is there already is another run's, and the manager refuses it.
    ours = setup.config.resume or not (folder / RUN_FILE).exists()
    readers: list[RunReader] = []

    def show() -> None:
        nonlocal shown
        if ours and not readers and (folder / RUN_FILE).exists():
            readers.append(RunReader(folder))
        for reader in readers:
            for episode in reader.episodes(shown):
                progress(episode.line(setup.config.episodes))
                shown = episode.index + 1

    graph = describe(setup)
    if graph.notice:
        progress(graph.notice)
    try:
        supervise(graph, show)
    finally:
        for reader in readers:
            reader.close()
        if readers:
            fold_log(folder)


def _summary(episodes: list[dict[str, Any]], folder: Path, seconds: float) -> str:
    lines = [
        f"{len(episodes)} episodes are stored in {folder} (this command took {seconds:.1f} s)."
    ]
    if episodes:
        count = min(5, max(1, len(episodes) // 2))
        first, last = (
            np.mean([e["reward"] for e in part]) for part in (episodes[:count], episodes[-count:])
        )
        lines += [
            f"Mean reward: {first:.3f} over the first {count}, {last:.3f} over the last {count}.",
            f"Unsafe episodes: {sum(e['unsafe'] for e in episodes)}. "
            f"Aborted: {sum(e['aborted'] for e in episodes)}. "
            f"Solver failures: {sum(e['solver_failures'] for e in episodes)}. "
            f"Unconverged solves: {sum(e['unconverged_solves'] for e in episodes)}. "
            f"Missed deadlines: {sum(e['missed_deadlines'] for e in episodes)}.",
        ]
    return "\n".join(lines)
