"""`cbmpc risk`."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from cbmpc_ros.analysis.risk.assessment import risk
from cbmpc_ros.analysis.risk.result import config_lines, noun
from cbmpc_ros.cli import interrupts
from cbmpc_ros.cli.common import Result, overrides, progress
from cbmpc_ros.episodes.loading import load, load_after
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.store import RUN_FILE
from cbmpc_ros.errors import InputError
from cbmpc_ros.system import new_results_folder
from cbmpc_ros.tasks.registry import find_config

PLOT_FILE = "worst-episode.png"


def main(options: Namespace) -> Result:
    setup = _setup(options)
    folder = Path(options.out or new_results_folder("risk", setup.model.name)).absolute()
    plot = folder / PLOT_FILE

    def show(text: str) -> None:
        progress(text)
        interrupts.check()

    found = risk(
        setup,
        tune=options.tune,
        systems=options.systems,
        episodes=options.episodes,
        plot=plot,
        workers=options.workers,
        scheduler=options.scheduler,
        log=show,
    )
    # A solver may have taken the signal for a failure of its own, and so spoilt an episode.
    interrupts.check()
    data = {
        **asdict(found),
        "risk": setup.config.caution.risk,
        "config": config_lines(setup, found.tuned) if found.tuned else None,
        "plot": str(plot),
    }
    return Result(data, f"{found.summary}\nThe worst {noun(setup)} is drawn in {plot}")


def _setup(options: Namespace) -> Setup:
    """Load a config or a run's folder, to be simulated whatever plant it would control."""
    given = overrides(options, "seed", "start_from") | {"plant": "simulation", "resume": False}
    path = find_config(options.task)
    if not path.is_dir():
        return load(path, given)
    if not (path / RUN_FILE).exists():
        raise InputError(f"{path} holds no run. Give a config, or the `--out` of `cbmpc run`.")
    return load_after(path, given)
