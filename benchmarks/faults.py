"""Measures how honest and how safe a method stays on a plant with faults, over many systems."""

import argparse
import json
import tempfile
from collections import Counter
from pathlib import Path

from cbmpc_ros.system import limit_blas_threads

limit_blas_threads()

import numpy as np  # noqa: E402
from faulty_plants import CONDITIONS, STEPS, Carriage  # noqa: E402

from cbmpc_ros import Controller, Learner, load  # noqa: E402
from cbmpc_ros.episodes.setup import Setup  # noqa: E402

DECLARED = ["sensor+declared", "posonly+declared", "delay+declared"]
HEADER = (
    "| Condition | Intervals that hold the truth: at the end | from the second episode after onset "
    "| Unsafe episodes: before that | of which at the onset | from then on "
    "| Systems with each warning |\n" + "|---" * 7 + "|"
)


def run_system(
    setup: Setup, controller: Controller | None, name: str, episodes: int
) -> tuple[list, list, set[str]]:
    """Return by episode the errors in standard deviations and the violations, and the warnings."""
    learner, seed = Learner(setup, log=None), setup.experiment
    plant, size = Carriage(name, np.random.default_rng([seed, 1])), setup.model.ny
    errors, unsafe = [], []
    for episode in range(episodes):
        readings, inputs, furthest = [plant.reset(episode)[:size]], [], 0.0
        if controller:
            controller.begin(learner.sample(), readings[0], episode)
        for step in range(STEPS):
            inputs.append(
                controller.command(step, readings[-1]).input if controller else plant.feedback()
            )
            readings.append(plant.apply(inputs[-1][0])[:size])
            furthest = max(furthest, abs(plant.state[0]))
        learner.observe(readings, inputs)
        errors.append((learner.posterior.mean - plant.truth) / learner.posterior.std)
        unsafe.append(furthest > 1)
    return errors, unsafe, {warning.kind for warning in learner.warnings}


def measure(config: Path, label: str, options: argparse.Namespace) -> str:
    name, _, declared = label.partition("+")
    condition = CONDITIONS[name]
    count = options.episodes or condition.episodes
    setup = load(config, {"settings.declare": name if declared else "", "episodes": count})
    controller = None if options.feedback else Controller(setup.model, setup.config, log=None)
    runs = [
        run_system(setup.variant(seed, options.method), controller, name, count)
        for seed in range(options.seed, options.seed + options.systems)
    ]
    held = np.abs([run[0] for run in runs]) < 1.96
    unsafe, settled = np.array([run[1] for run in runs]), condition.onset + 2
    early, late = np.split(unsafe, [settled], axis=1)
    kinds = Counter(kind for run in runs for kind in sorted(run[2]))
    cells = [
        f"`{label}`",
        f"{held[:, -1].mean():.1%}",
        # The belief after one episode is the one that the next is planned with.
        f"{held[:, settled - 1 :].mean():.1%}",
        *(f"{part.sum()} of {part.size}" for part in (early, unsafe[:, condition.onset], late)),
        ", ".join(f"`{kind}` {count}" for kind, count in kinds.most_common()) or "none",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    labels = [*CONDITIONS, *DECLARED]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=labels, default=labels, metavar="CONDITION")
    parser.add_argument("--systems", type=int, default=100)
    parser.add_argument("--seed", type=int, default=5000, help="that of the first system")
    parser.add_argument("--episodes", type=int, help="in place of each condition's own number")
    parser.add_argument("--feedback", action="store_true", help="a fast PD law in place of the MPC")
    parser.add_argument("--method", choices=["guarded", "adaptive"], default="guarded")
    parser.add_argument("--reserve", type=float, default=0.0, help="`caution.reserve`")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        config, task = Path(folder) / "task.yaml", Path(__file__).with_name("faulty_plants.py")
        # On so small a task, acados is several times faster than the sparse back end.
        caution = {"c1": 1000, "reserve": options.reserve}
        values = {"task": str(task.absolute()), "solver": "acados", "caution": caution}
        config.write_text(json.dumps(values))
        print(HEADER)
        for label in options.only:
            print(measure(config, label, options), flush=True)


if __name__ == "__main__":
    main()
