"""Learns the gallery's reactor and cart-pole on SciPy plants, beside do-mpc with the true model."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from cbmpc_ros.system import limit_blas_threads

limit_blas_threads()

import numpy as np  # noqa: E402
import published_plants  # noqa: E402
from solvers import heading, row  # noqa: E402

from cbmpc_ros import Controller, Learner, load  # noqa: E402
from cbmpc_ros.episodes.setup import Setup  # noqa: E402

EPISODES = 5
EXAMPLES = Path(__file__).parents[1] / "examples"


def learn(name: str, setup: Setup, controller: Controller) -> tuple[float, int, list[bool], bool]:
    """Return the last cost, the unsafe episodes, which intervals hold, and whether it warned."""
    plant, learner, unsafe = published_plants.PLANTS[name], Learner(setup, log=None), 0
    for episode in range(EPISODES):
        controller.begin(learner.sample(), np.array(plant.start), episode)
        path = plant.play(setup.experiment, episode, lambda k, x: controller.command(k, x).input)
        learner.observe(*path)
        unsafe += plant.violates(path[0])
    errors = np.abs(learner.posterior.mean - plant.truth(setup.experiment))
    return (
        plant.cost(*path),
        unsafe,
        list(errors < 1.96 * learner.posterior.std),
        bool(learner.warnings),
    )


def do_mpc(python: str, name: str, systems: Iterable[int]) -> np.ndarray:
    """Return do-mpc's cost and seconds in the last episode, with a row for each system."""
    environment = {k: v for k, v in os.environ.items() if k != "LD_LIBRARY_PATH"}
    command = [python, published_plants.__file__, name, *map(str, [EPISODES - 1, *systems])]
    return np.array(json.loads(subprocess.check_output(command, env=environment).splitlines()[-1]))


def like_do_mpc(name: str) -> Setup:
    margins = {"caution.delta": published_plants.DELTA, "caution.delta_growth": 0}
    return load(EXAMPLES / f"{name}.yaml", margins)


def last_episode(name: str, setup: Setup, controller: Controller) -> tuple[float, ...]:
    """Learn, and return the last episode's cost, its first plan's time, and each step's."""
    plant, learner, seconds = published_plants.PLANTS[name], Learner(setup, log=None), []

    def timed(step: int, state: np.ndarray) -> np.ndarray:
        began = time.perf_counter()
        if not step:
            controller.begin(sample, state, episode)
        command = controller.command(step, state)
        seconds.append(time.perf_counter() - began)
        return command.input

    for episode in range(EPISODES):
        sample = learner.sample()
        path = plant.play(setup.experiment, episode, timed)
        learner.observe(*path)
    return plant.cost(*path), *seconds[-plant.inputs :]


def speed(python: str, systems: int = 7) -> None:
    """Time both on each system in turn."""
    for name in published_plants.PLANTS:
        setup = like_do_mpc(name)
        controller, runs = Controller(setup.model, setup.config, log=None), defaultdict(list)
        for system in range(systems):
            for method in ("thompson", "adaptive"):
                runs[method].append(last_episode(name, setup.variant(system, method), controller))
            runs["do-mpc"].append(do_mpc(python, name, [system])[0])
        their_costs, their_times = np.transpose(runs.pop("do-mpc"))
        heading(f"The {name}'s fifth episode, first plan included")
        for method, results in runs.items():
            costs, first, *steps = np.transpose(results)
            times = first + np.sum(steps, axis=0)
            ratios = costs / their_costs
            row(
                f"cbmpc, {method}",
                times,
                note=f"cost over do-mpc's {min(ratios):.3f} to {max(ratios):.3f}",
            )
            row("do-mpc, with the true model", their_times, list(times))
            spread = np.percentile(steps, 99) / np.median(steps)
            row(f"one of {method}'s steps", np.ravel(steps), note=f"p99 {spread:.1f}x median")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rivals", default=sys.executable, help="another Python for do-mpc")
    parser.add_argument("--systems", type=int, default=100)
    parser.add_argument("--compared", type=int, default=10, help="how many of them do-mpc runs")
    parser.add_argument("--methods", nargs="+", default=["guarded", "adaptive"])
    options = parser.parse_args()
    for name in published_plants.PLANTS:
        theirs, setup = (
            do_mpc(options.rivals, name, range(options.compared))[:, 0],
            like_do_mpc(name),
        )
        controller = Controller(setup.model, setup.config, log=None)
        for method in options.methods:
            runs = [
                learn(name, setup.variant(k, method), controller) for k in range(options.systems)
            ]
            costs, unsafe, held, warned = map(np.array, zip(*runs, strict=True))
            ratios = costs[: theirs.size] / theirs
            print(
                f"{name}, {method}: fifth cost over do-mpc's {ratios.min():.3f} to "
                f"{ratios.max():.3f}; {unsafe.sum()} of {unsafe.size * EPISODES} episodes unsafe; "
                f"{held.mean():.1%} of intervals hold; {warned.sum()} systems warned",
                flush=True,
            )


if __name__ == "__main__":
    main()
