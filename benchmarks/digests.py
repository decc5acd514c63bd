"""Shows that a change moves no number: prints a digest of each case, to compare two checkouts.

    python benchmarks/digests.py > before.txt           # in the old checkout
    python benchmarks/digests.py --against before.txt   # in the new one

It runs the configs and examples of the checkout that it lies in, so copy it into the old one. Any
release from cfe5033 on can run it. Digests hold on one machine only.
"""

import argparse
import hashlib
import runpy
import sys
from collections.abc import Callable, Iterator
from fnmatch import fnmatch
from functools import partial
from itertools import product
from pathlib import Path

from cbmpc_ros.system import limit_blas_threads

limit_blas_threads()

import faulty_plants  # noqa: E402
import numpy as np  # noqa: E402

from cbmpc_ros import CbmpcError, Controller, Learner, Task, check, load, run  # noqa: E402

ROOT = Path(__file__).parents[1]
METHODS = ["thompson", "nominal", "guarded", "adaptive", "oracle"]
EPISODES = 10
# Only the ROS graph can reach a robot.
CONFIGS = [
    path
    for folder in ("config", "examples")
    for path in sorted((ROOT / folder).rglob("*.yaml"))
    if path.name not in ("robot.yaml", "goals.yaml")
]
STATEMENTS = ["terminal", "rates", "curved", "uncertain-limits", "measured", "delayed"]
# Yields the arrays and the texts that a case gives.
Case = Callable[[], Iterator[object]]


def pendulum() -> dict:
    return runpy.run_path(str(ROOT / "examples" / "pendulum.py"))


def carriage(statement: str) -> Task:
    """Return the carriage with a kind of statement that no shipped task makes."""
    declared = {"measured": "posonly", "delayed": "delay"}.get(statement, "")
    task = faulty_plants.build(declared)
    if statement == "terminal":
        task.bound("speed", -0.05, 0.05, terminal=True)
    if statement == "rates":
        task.limit_change("drive", 1.5)
    if statement == "curved":
        task.constrain(task["speed"] ** 2 + task["x"] ** 2, 1.5)
    if statement == "uncertain-limits":
        limit = task.parameter("limit", mean=1.5, std=0.1)
        task.constrain(task["speed"], limit)
        task.constrain(task["drive"] + task["speed"], 2 * limit)
    if statement == "nonlinear":
        mass = task.parameter("mass", mean=0.5, std=0.1, positive=True)
        rates = [task["speed"], task["drive"] / mass - task["speed"]]
        task.set_dynamics(rates, noise=faulty_plants.NOISE, continuous=True)
    return task


def simulated(task: Callable[[], Task] | Path, values: dict) -> Iterator[object]:
    setup = load(task if isinstance(task, Path) else task(), {"episodes": EPISODES, **values})
    yield check(setup)
    try:
        for episode in run(setup):
            trace = episode.trace
            sample = episode.sample
            yield from (trace.states, trace.inputs, trace.rewards, trace.statuses)
            yield from (sample.parameters, sample.mean, sample.std)
            yield episode.summary()
    except CbmpcError as error:
        print(f"This case ends early: {error}", file=sys.stderr)
        yield str(error)


def in_gymnasium() -> Iterator[object]:
    for earned, states, inputs, learner in pendulum()["swing"](EPISODES):
        yield from (earned, states, inputs, learner.posterior.mean, learner.posterior.std)


def with_faults(name: str, statement: str, values: dict) -> Iterator[object]:
    """Drive a plant whose data have a fault, so that the checks of the data take part."""
    count = faulty_plants.CONDITIONS[name].episodes
    # The input is chosen as by a run on that kind of plant, though this loop is the plant.
    setup = load(carriage(statement), {"episodes": count, "solver": "acados", **values})
    controller = Controller(setup.model, setup.config, log=None)
    size = 1 if statement == "measured" else 2
    learner = Learner(setup, log=None)
    plant = faulty_plants.Carriage(name, np.random.default_rng(0))
    for episode in range(count):
        readings = [plant.reset(episode)[:size]]
        inputs = []
        controller.begin(learner.sample(), readings[0], episode)
        for step in range(faulty_plants.STEPS):
            inputs.append(controller.command(step, readings[-1]).input)
            readings.append(plant.apply(inputs[-1][0])[:size])
            yield controller.estimate
            controller.prepare()
        learner.observe(readings, inputs)
        yield from (np.array(inputs), learner.posterior.mean, learner.posterior.std)
        yield [(warning.kind, warning.text, warning.episode) for warning in learner.warnings]
        yield learner.left_out


def cases() -> Iterator[tuple[str, Case]]:
    for path, method in product(CONFIGS, METHODS):
        yield f"shipped/{path.stem}/{method}", partial(simulated, path, {"method": method})
    for method in METHODS:
        values = {"method": method, "horizon": 40}
        yield f"shipped/pendulum/{method}", partial(simulated, pendulum()["build"], values)
    yield "shipped/pendulum/gymnasium", in_gymnasium
    for statement, method in product(STATEMENTS, ["guarded", "adaptive"]):
        task = partial(carriage, statement)
        values = {"method": method, "episodes": 3}
        yield f"statements/{statement}/{method}", partial(simulated, task, values)
    two_stage = {"method": "guarded", "episodes": 3, "caution.two_stage": True}
    yield "statements/two-stage/guarded", partial(simulated, partial(carriage, ""), two_stage)
    variants = {
        "guarded": ("", {"method": "guarded"}),
        "adaptive": ("", {"method": "adaptive"}),
        "vehicle": ("", {"method": "adaptive", "plant": "vehicle", "learning.learn_noise": True}),
        "measured": ("measured", {"method": "adaptive"}),
        "nonlinear": ("nonlinear", {"method": "adaptive"}),
    }
    for name, variant in product(faulty_plants.CONDITIONS, variants):
        yield f"faults/{name}/{variant}", partial(with_faults, name, *variants[variant])


def digest(case: Case) -> str:
    """Hash every bit of each array, and the exact text of anything else."""
    hashed = hashlib.sha256()
    for part in case():
        hashed.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return hashed.hexdigest()[:16]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=["*"], help="patterns, such as 'faults/*'")
    parser.add_argument("--against", type=Path, help="an earlier output; status 1 if any differs")
    options = parser.parse_args()
    lines = options.against.read_text().splitlines() if options.against else []
    before = dict(line.split()[:2] for line in lines)
    chosen = [case for case in cases() if any(fnmatch(case[0], each) for each in options.only)]
    if not chosen:
        parser.error("no case matches --only")
    differing = 0
    for name, case in chosen:
        found = digest(case)
        differs = options.against is not None and before.get(name) != found
        differing += differs
        print(name, found, *["DIFFERS"] * differs, flush=True)
    if options.against:
        print(f"{differing} of {len(chosen)} cases differ.", file=sys.stderr)
    return int(differing > 0)


if __name__ == "__main__":
    sys.exit(main())
