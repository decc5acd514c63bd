"""The paper's Monte Carlo experiment, saved as it goes."""

import json
import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.analysis.experiment import FIGURES, Outcome, run_experiment
from cbmpc_ros.analysis.theory import check_penalty
from cbmpc_ros.analysis.workers import on_cluster, on_cores
from cbmpc_ros.config.text import read_json
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.system import FolderLock, write_whole

STUDY_FILE = "study.json"
VERSION = 1
_MOST_BYTES = 500_000_000
_AGAIN = "Finished experiments are saved; run the same command again to go on."
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Study:
    """`figures[method][figure]` has a row for each of `experiments` and a column an episode.

    It always includes the oracle; `methods` are those that were asked for.
    """

    manifest: dict[str, Any]
    experiments: list[int]
    figures: dict[str, dict[str, Array]]

    @property
    def methods(self) -> list[str]:
        return self.manifest["methods"]

    def regret(self, method: str, part: str | None = None) -> Array:
        """Return the regret of each episode, or its "reward" or its "penalty" part."""
        own = self.figures[method]
        best = self.figures["oracle"]
        parts = {
            "reward": best["reward"] - own["reward"],
            "penalty": own["penalty"] - best["penalty"],
        }
        return parts[part] if part else parts["reward"] + parts["penalty"]

    def unsafe(self, method: str) -> Array:
        return (self.figures[method]["margin"] < 0).astype(float)


def run_study(
    setup: Setup,
    folder: Path,
    experiments: int,
    methods: list[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int], None] = lambda done: None,
) -> Study:
    """Run what the folder still lacks. More experiments, episodes or methods extend a study."""
    episodes = setup.config.episodes
    if not setup.model.has_objective:
        raise InputError(
            f"{setup.source}: a study compares rewards, and this task has no cost or reward. "
            "`cbmpc risk` measures a safety filter."
        )
    if setup.model.endless and episodes == limits.EPISODES:
        raise InputError(
            f"{setup.source}: the task has no end. Give the number of its stretches to compare, "
            "with `--episodes`."
        )
    description = {**setup.describe(), "truth": None}
    lock = FolderLock(folder)
    try:
        if (folder / STUDY_FILE).exists():
            stored = _manifest(folder)["setup"]
            # The config's own method plays no part in a study.
            changes = setup.variant(0, stored["config"]["method"]).differences(stored)
            if stored.get("signals", {}) != setup.signals():
                changes.append("the signals changed")
            if changes:
                raise InputError(
                    f"{folder} holds another study: {'; '.join(changes)}. "
                    "Undo the change, or choose another folder."
                )
        manifest = {
            "format": "cbmpc-study",
            "version": VERSION,
            "experiments": experiments,
            "episodes": episodes,
            "methods": methods,
            "penalty_check": asdict(check_penalty(setup)),
            "setup": description,
        }
        write_whole(folder / STUDY_FILE, json.dumps(manifest).encode())
        lacking = {k: _lacking(_saved(folder, k), manifest) for k in range(experiments)}
        jobs = [(k, names) for k, names in lacking.items() if names]
        done = experiments - len(jobs)
        on_progress(done)
        work = partial(run_experiment, json.dumps(description))
        with closing(
            on_cluster(work, jobs, scheduler, _AGAIN)
            if scheduler and jobs
            else on_cores(work, jobs, workers, _AGAIN)
        ) as results:
            for experiment, outcome in results:
                merged = {**_saved(folder, experiment), **outcome}
                write_whole(_file(folder, experiment), json.dumps(merged).encode())
                done += 1
                on_progress(done)
    finally:
        lock.release()
    return read_study(folder)


def read_study(folder: Path) -> Study:
    """Read the experiments that have finished."""
    manifest = _manifest(folder)
    saved = {k: _saved(folder, k) for k in range(manifest["experiments"])}
    finished = [k for k, outcome in saved.items() if not _lacking(outcome, manifest)]
    if not finished:
        raise InputError(f"No experiment of {folder} has finished. Run its `cbmpc study` again.")
    figures = {
        method: {
            figure: np.array(
                [saved[k][method][figure][: manifest["episodes"]] for k in finished], dtype=float
            )
            for figure in FIGURES
        }
        for method in [*manifest["methods"], "oracle"]
    }
    return Study(manifest, finished, figures)


def _manifest(folder: Path) -> dict[str, Any]:
    path = folder / STUDY_FILE
    manifest = read_json(path, _MOST_BYTES)
    if not isinstance(manifest, dict) or manifest.get("format") != "cbmpc-study":
        raise InputError(f"{path} is not a study's file. Choose another folder.")
    if manifest.get("version") != VERSION:
        raise InputError(f"{path} has format version {manifest.get('version')}. Upgrade cbmpc_ros.")
    if (
        missing := {"experiments", "episodes", "methods", "penalty_check", "setup"}
        - manifest.keys()
    ):
        raise InputError(
            f"{path} is damaged: it lacks '{min(missing)}'. Delete it and run the study again."
        )
    return manifest


def _file(folder: Path, experiment: int) -> Path:
    return folder / f"experiment-{experiment:05}.json"


def _saved(folder: Path, experiment: int) -> Outcome:
    path = _file(folder, experiment)
    if not path.exists():
        return {}
    try:
        outcome = read_json(path, _MOST_BYTES)
        for figures in outcome.values():
            np.array([figures[name] for name in FIGURES], dtype=float).reshape(len(FIGURES), -1)
    except (InputError, AttributeError, KeyError, TypeError, ValueError):
        _log.warning("%s is damaged, and counts as not yet run.", path)
        return {}
    return outcome


def _lacking(outcome: Outcome, manifest: dict[str, Any]) -> list[str]:
    wanted = manifest["episodes"]
    held = {method: len(figures["reward"]) for method, figures in outcome.items()}
    # How much `adaptive` explores depends on the run's length, so a longer run's start will not do.
    return [
        method
        for method in dict.fromkeys(["oracle", *manifest["methods"]])
        if held.get(method, 0) < wanted or (method == "adaptive" and held[method] > wanted)
    ]
