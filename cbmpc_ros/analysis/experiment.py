"""One experiment of a study, as any worker runs it."""

import json
from functools import lru_cache
from pathlib import Path

from cbmpc_ros.episodes.loading import load_stored
from cbmpc_ros.episodes.loop import simulate
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.mpc.controller import Controller

FIGURES = ("reward", "penalty", "max_slack", "margin", "solver_failures", "aborted")
# By method, then by figure: a value for each episode.
Outcome = dict[str, dict[str, list[float]]]


@lru_cache(maxsize=1)
def _workbench(description: str) -> tuple[Setup, Controller]:
    setup = load_stored(Path("the study"), json.loads(description))
    return setup, Controller(setup.model, setup.config, log=None)


def run_experiment(description: str, job: tuple[int, list[str]]) -> tuple[int, Outcome]:
    """Run each of a job's methods on its one drawn system, with the same starts and noise.

    `description` is the setup as JSON, from which a worker builds its own model and solver.
    """
    experiment, methods = job
    setup, controller = _workbench(description)
    outcome: Outcome = {}
    for method in methods:
        rows = [e.summary() for e in simulate(setup.variant(experiment, method), controller)]
        outcome[method] = {figure: [row[figure] for row in rows] for figure in FIGURES}
    return experiment, outcome
