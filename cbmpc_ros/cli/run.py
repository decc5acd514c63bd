"""`cbmpc run`."""

import shlex
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.cli import interrupts
from cbmpc_ros.cli.common import Result, overrides, progress
from cbmpc_ros.cli.processes import supervise
from cbmpc_ros.episodes.figures import Totals
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.episodes.loop import run
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.store import RUN_FILE, RunReader, fold_log
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.mpc.backends import Backends, filters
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
    if config.plant == "simulation" and filters(setup.model, config):
        progress("The proposals to filter are simulated: random inputs, held for random times.")
    if config.episodes == limits.EPISODES:
        progress("It runs until it is stopped, with Ctrl-C or the `stop` service.")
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
        figures = stored.figures()
        dropped = stored.dropped()
        excursion = stored.excursion
    episodes = [own.summary for own in figures]
    text = _summary(episodes, dropped, folder, time.monotonic() - began)
    if figures and (bindings := figures[-1].bindings):
        text += f"\nMargins in the last episode: {in_words(bindings)}."
    data: dict[str, Any] = {"episodes": episodes, "out": str(folder)}
    if excursion:
        text += f"\nUNSAFE outside these episodes: {excursion}."
        data["excursion"] = excursion._asdict()
    return Result(data, text)


def _run_graph(setup: Setup, folder: Path) -> None:
    # Built here, a first compilation cannot be mistaken for a node that never starts.
    Backends(with_loads(setup.model), setup.config, setup.method)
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


def _summary(episodes: list[dict[str, Any]], dropped: Totals, folder: Path, seconds: float) -> str:
    lines = [
        f"{len(episodes)} episodes are stored in {folder} (this command took {seconds:.1f} s)."
    ]
    if dropped.episodes:
        lines.append(f"{dropped.episodes} earlier ones were dropped, and count in the totals.")
    if episodes:
        totals = dropped.plus(episodes)
        count = min(5, max(1, len(episodes) // 2))
        first, last = (
            np.mean([e["reward"] for e in part]) for part in (episodes[:count], episodes[-count:])
        )
        lines += [
            f"Mean reward: {first:.3f} over the first {count}, {last:.3f} over the last {count}.",
            f"Unsafe episodes: {totals.unsafe}. Aborted: {totals.aborted}. "
            f"Solver failures: {totals.solver_failures}. "
            f"Unconverged solves: {totals.unconverged_solves}. "
            f"Missed deadlines: {totals.missed_deadlines}.",
        ]
    return "\n".join(lines)
