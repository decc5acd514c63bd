"""Learns the gallery's reactor and cart-pole on SciPy plants, beside do-mpc with the true model."""

import argparse
import json
import os
import subprocess
from pathlib import Path

from cbmpc_ros.system import limit_blas_threads

limit_blas_threads()

import numpy as np  # noqa: E402
import published_plants  # noqa: E402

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rivals", required=True, help="the Python of an environment with do-mpc")
    parser.add_argument("--systems", type=int, default=100)
    parser.add_argument("--compared", type=int, default=10, help="how many of them do-mpc runs")
    parser.add_argument("--methods", nargs="+", default=["guarded", "adaptive"])
    options = parser.parse_args()
    environment = {k: v for k, v in os.environ.items() if k != "LD_LIBRARY_PATH"}
    for name in published_plants.PLANTS:
        command = [
            options.rivals,
            published_plants.__file__,
            name,
            str(options.compared),
            str(EPISODES - 1),
        ]
        theirs = np.array(
            json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])
        )
        margins = {"caution.delta": published_plants.DELTA, "caution.delta_growth": 0}
        setup = load(EXAMPLES / f"{name}.yaml", margins)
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
