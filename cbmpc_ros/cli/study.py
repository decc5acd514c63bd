"""`cbmpc study`."""

import time
from argparse import Namespace
from pathlib import Path

from cbmpc_ros.analysis.regret import remarks, summarise, table
from cbmpc_ros.analysis.study import run_study
from cbmpc_ros.cli import interrupts
from cbmpc_ros.cli.common import Result, overrides, progress
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.learning.methods import METHODS
from cbmpc_ros.system import new_results_folder

_MOST_EXPERIMENTS = 100_000


def main(options: Namespace) -> Result:
    methods = list(dict.fromkeys(name.strip() for name in options.methods.split(",")))
    for name in methods:
        if name not in METHODS:
            raise InputError(f"`--methods` names '{name}'. {nearest(name, METHODS)}")
    total = options.experiments
    if not 1 <= total <= _MOST_EXPERIMENTS:
        raise InputError(f"`--experiments` is {total}. Give 1 to {_MOST_EXPERIMENTS:,}.")
    if options.workers is not None and options.workers < 1:
        raise InputError(f"`--workers` is {options.workers}. Give 1 or more.")
    # A study always simulates, whatever plant the config would fly.
    fixed = {"plant": "simulation", "resume": False}
    setup = load(options.task, overrides(options, "episodes", "seed") | fixed)
    folder = (
        Path(options.out).absolute()
        if options.out
        else new_results_folder("studies", setup.model.name)
    )
    progress(f"{setup.model.name}: {', '.join(methods)} against the oracle, stored in {folder}")

    first: list[tuple[int, float]] = []

    def show(done: int) -> None:
        if not first:
            first.append((done, time.monotonic()))
        before, began = first[0]
        left = ""
        if before < done < total:
            pace = (time.monotonic() - began) / (done - before)
            left = f", about {pace * (total - done):.0f} s left"
        progress(f"experiments finished: {done}/{total}{left}")
        interrupts.check()

    study = run_study(
        setup,
        folder,
        total,
        methods,
        workers=options.workers,
        scheduler=options.scheduler,
        on_progress=show,
    )
    summary = summarise(study)
    rows = table(summary)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    return Result({**summary, "out": str(folder)}, "\n".join([*lines, "", *remarks(summary)]))
