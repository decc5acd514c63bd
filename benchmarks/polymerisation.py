"""Runs first episodes of an industrial polymerisation reactor, on a plant that SciPy integrates.

The equations, figures, limits and costs are those of the `industrial_poly` example of do-mpc, by
Sergio Lucia and Alexandru Tatulea-Codrean (github.com/do-mpc/do-mpc). The noise and the scales
are not theirs. Their lower limits on the masses are left out, since no input can break those.
Units are kg, K, kJ and hours.
"""

import argparse
from collections import Counter
from typing import Any, NamedTuple

from cbmpc_ros.system import limit_blas_threads

limit_blas_threads()

import casadi as ca  # noqa: E402
import numpy as np  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402

from cbmpc_ros import Controller, Learner, Task, load  # noqa: E402
from cbmpc_ros.episodes.setup import Setup  # noqa: E402

DT = 50 / 3600
STEPS = 101
OVERRIDES = {"method": "adaptive", "horizon": 20}
# The means. do-mpc's ±30% is taken as three standard deviations.
PRIOR = {"reaction_heat": 950.0, "rate_constant": 7.0}
SPREAD = 0.1
SET_POINT = 363.15
CONTENTS_HEAT = 5.0
WATER_HEAT = 4.2


class State(NamedTuple):
    """A state's start, its noise in a step, and any limits with their scale."""

    start: float
    noise: float
    lower: float | None = None
    upper: float | None = None
    scale: float | None = None


STATES = {
    "water": State(10000.0, 0.1),
    "monomer": State(853.0, 0.1),
    "polymer": State(26.5, 0.1),
    # The noise is a fifth of the default margin for the first step, 3% of the scale.
    "reactor": State(SET_POINT, 0.012, SET_POINT - 2, SET_POINT + 2, 2.0),
    "steel": State(SET_POINT, 0.05, 298.0, 400.0, 20.0),
    "jacket": State(SET_POINT, 0.2, 298.0, 400.0, 20.0),
    "exchanger": State(308.15, 0.2, 288.0, 400.0, 20.0),
    "coolant": State(308.15, 0.2, 288.0, 400.0, 20.0),
    "fed": State(300.0, 0.1, upper=30000.0, scale=1000.0),
    # What the reactor would reach if the cooling failed and all its monomer reacted.
    "adiabatic": State(
        SET_POINT + 853.0 * 950.0 / (10879.5 * CONTENTS_HEAT), 0.012, upper=382.15, scale=4.0
    ),
}
INPUTS = {
    "feed": (0.0, 30000.0),
    "jacket_inlet": (333.15, 373.15),
    "coolant_inlet": (333.15, 373.15),
}


def rates(x: Any, u: Any, theta: Any, math: Any = np) -> list[Any]:
    """Return the mass and heat balances, with `exp` taken from the module `math`."""
    water, monomer, polymer, reactor, steel, jacket, exchanger, coolant, _, _ = x
    feed, jacket_inlet, coolant_inlet = u
    reaction_heat, rate_constant = theta
    mass = water + monomer + polymer
    # The reaction speeds up with the conversion, and 200 kg of the contents are in the exchanger.
    speed = rate_constant * (4 * monomer + 32 * polymer) / (monomer + polymer) * monomer / mass
    inside = speed * math.exp(-8500 / (8.314 * reactor)) * (mass - 200)
    outside = speed * math.exp(-8500 / (8.314 * exchanger)) * 200
    monomer_gain = 0.667 * feed - inside - outside

    wall = 65 * (17280 * water + 3600 * monomer + 360 * polymer) / mass
    to_feed = 3 * feed * (reactor - 298.15)
    to_steel = wall * (reactor - steel)
    to_jacket = wall * (steel - jacket)
    to_exchanger = 20000 * CONTENTS_HEAT * (reactor - exchanger)
    to_coolant = 3.6e6 * (exchanger - coolant)
    capacity = CONTENTS_HEAT * mass
    warming = (reaction_heat * inside - to_feed - to_steel - to_exchanger) / capacity
    return [
        0.333 * feed,
        monomer_gain,
        inside + outside,
        warming,
        (to_steel - to_jacket) / (0.47 * 39000),
        (300000 * (jacket_inlet - jacket) + to_jacket / WATER_HEAT) / 5000,
        (to_exchanger - to_coolant + reaction_heat * outside) / (CONTENTS_HEAT * 200),
        (100000 * (coolant_inlet - coolant) + to_coolant / WATER_HEAT) / 1000,
        feed,
        warming + reaction_heat * (monomer_gain - feed * monomer / mass) / capacity,
    ]


def build() -> Task:
    """Return the task of making as much polymer as the limits allow. Rewards are in tonnes."""
    task = Task("polymerisation", states=list(STATES), inputs=list(INPUTS), dt=DT, steps=STEPS)
    theta = [
        task.parameter(name, mean=mean, std=SPREAD * mean, positive=True)
        for name, mean in PRIOR.items()
    ]
    task.set_dynamics(
        rates(ca.vertsplit(task.x), ca.vertsplit(task.u), theta, ca),
        noise=[state.noise for state in STATES.values()],
        continuous=True,
        # A step is 63 time constants of the exchanger.
        substeps=36,
    )
    for name, state in STATES.items():
        if state.scale:
            task.bound(name, state.lower, state.upper, scale=state.scale)
    for name, (lower, upper) in INPUTS.items():
        task.bound(name, lower, upper)
    # do-mpc weighs the changes of its scaled inputs, and so the feed's in 100 kg/h.
    changes = (
        0.002 * (task.change("feed") / 100) ** 2
        + 0.004 * task.change("jacket_inlet") ** 2
        + 0.002 * task.change("coolant_inlet") ** 2
    )
    task.set_cost(stage=(changes - task["polymer"]) / 1000, terminal=-task["polymer"] / 1000)
    task.set_start([state.start for state in STATES.values()])
    task.set_initial_input([0.0, SET_POINT, SET_POINT])
    task.set_safe_input([0.0, SET_POINT, SET_POINT])
    return task


class Batch(NamedTuple):
    """An episode's true parameters, its polymer in kg, and its limit with the least margin."""

    truth: list[float]
    product: float
    limit: str
    margin: float
    step: int


def run_batch(setup: Setup, controller: Controller, system: int) -> Batch:
    """Run the first episode of the drawn system with this number."""
    rng = np.random.default_rng([system, 1])
    truth = [mean * rng.normal(1, SPREAD) for mean in PRIOR.values()]
    noise = [state.noise for state in STATES.values()]
    path = [np.array([state.start for state in STATES.values()])]
    learner = Learner(setup.variant(system, setup.config.method), log=None)
    controller.begin(learner.sample(), path[0])
    for step in range(STEPS - 1):
        applied = controller.command(step, path[-1]).input
        solution = solve_ivp(
            lambda _, x, u: rates(x, u, truth),
            (0, DT),
            path[-1],
            "LSODA",
            args=(applied,),
            rtol=1e-8,
        )
        path.append(rng.normal(solution.y[:, -1], noise))
    columns = dict(zip(STATES, np.transpose(path), strict=True))
    margins = {}
    for name, state in STATES.items():
        if state.lower is not None:
            margins[f"{name} >= {state.lower:g}"] = (columns[name] - state.lower) / state.scale
        if state.upper is not None:
            margins[f"{name} <= {state.upper:g}"] = (state.upper - columns[name]) / state.scale
    limit = min(margins, key=lambda name: margins[name].min())
    step = int(margins[limit].argmin())
    return Batch(truth, columns["polymer"][-1], limit, margins[limit][step], step)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0, help="that of the first system")
    parser.add_argument("--method", choices=["guarded", "adaptive"], default="adaptive")
    options = parser.parse_args()
    setup = load(build(), {**OVERRIDES, "method": options.method})
    controller = Controller(setup.model, setup.config)
    batches = []
    for system in range(options.seed, options.seed + options.systems):
        batch = run_batch(setup, controller, system)
        batches.append(batch)
        print(
            f"{system:3}  heat {batch.truth[0]:4.0f}  rate {batch.truth[1]:.2f}  "
            f"polymer {batch.product:5.0f} kg  least margin {batch.margin:6.3f} "
            f"at step {batch.step:3}, to {batch.limit}",
            flush=True,
        )
    faults = Counter(batch.limit for batch in batches if not batch.margin >= 0)
    print(f"Unsafe: {faults.total()} of {len(batches)}")
    for limit, number in faults.most_common():
        print(f"  {limit}: {number}")
    print(f"Mean polymer: {np.mean([batch.product for batch in batches]):.0f} kg")


if __name__ == "__main__":
    main()
