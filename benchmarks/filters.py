"""How the safety filter does against reckless proposals, and whether it leaves gentle ones alone.

python benchmarks/filters.py [--steps 100000] [--plants cart,crane,base] [--horizon 10]
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from filter_plants import PLANTS

from cbmpc_ros import Agent, load

RECKLESS = "random", "bang-bang", "seeking"
# A gentle proposal is tried at each of these.
HORIZONS = 1, 3, 10, 40


def proposals(kind, plant, model, rng):
    """Yield a proposal for each step."""
    step = 0
    while True:
        level = rng.uniform(model.input_lower, model.input_upper)
        if kind == "bang-bang":
            level = np.where(rng.random(model.nu) < 0.5, model.input_lower, model.input_upper)
        # Levels are held for 1 to 100 steps, and at random half of them for one.
        held = 1 if kind == "random" and rng.random() < 0.5 else int(100 ** rng.random())
        for _ in range(held):
            yield level if kind in ("random", "bang-bang") else getattr(plant, kind)(step)
            step += 1


def trial(name, kind, horizon, steps, seed=0):
    """Return the figures of one plant behind the filter."""
    rng = np.random.default_rng(seed)
    plant = PLANTS[name](rng)
    setup = load(plant.task(), {"method": "adaptive", "horizon": horizon})
    said = []
    agent = Agent(setup, log=said.append)
    margins = np.empty(steps)
    passed = 0
    failed = 0
    began = time.perf_counter()
    for step, proposal in zip(range(steps), proposals(kind, plant, setup.model, rng), strict=False):
        command = agent.step(plant.state, signals=plant.signals, proposal=proposal)
        plant.step(command.input)
        margins[step] = plant.margin()
        passed += np.allclose(command.input, proposal, rtol=0.01, atol=0)
        failed += command.status.failed
    return {
        "plant": name,
        "proposals": kind,
        "horizon": horizon,
        "steps": steps,
        "broken": int((margins < 0).sum()),
        "least margin": round(margins.min(), 3),
        "passed": f"{passed / steps:.2%}",
        "failed solves": failed,
        "warnings": len(said),
        "ms a step": round(1e3 * (time.perf_counter() - began) / steps, 1),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--plants", default=",".join(PLANTS))
    parser.add_argument("--kinds", default=",".join([*RECKLESS, "gentle"]))
    parser.add_argument("--horizon", type=int, default=10)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    jobs = []
    for name in options.plants.split(","):
        for kind in options.kinds.split(","):
            if kind == "gentle":
                jobs += [(name, kind, horizon, min(options.steps, 5000)) for horizon in HORIZONS]
            else:
                jobs.append((name, kind, options.horizon, options.steps))
    with ProcessPoolExecutor(options.workers) as pool:
        for number, row in enumerate(pool.map(trial, *zip(*jobs, strict=True))):
            if not number:
                print("|", " | ".join(row), "|\n|" + "---|" * len(row))
            print("|", " | ".join(map(str, row.values())), "|", flush=True)


if __name__ == "__main__":
    main()
