"""A seeded generator of problems that press a plant against a limit, each with a safe policy.

Let y be the first state's way from its start, which is comfortably safe, in parts of the way to its
limit, or to the furthest place of a limit that moves. That way is also the limit's scale. Every
state of an episode earns y or, for a target T from 1 to 1.5, y·(2T − y)/(2T − 1), which is a square
about T. Both are 0 at the start and 1 at the limit, so a ratio of rewards means something. Some
problems also pay 0.001·u² for inputs that reach up to 1.

Run as a script, it lists the problems of a seed.
"""

import argparse
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from risk_plants import (
    LINEAR,
    NONLINEAR,
    NONLINEAR_DT,
    Array,
    Generator,
    linear_plant,
    log_uniform,
    nonlinear_plant,
)
from risk_witness import Situation, has_safe_policy

from cbmpc_ros import Task

_NONLINEAR_SHARE = 0.2
_HORIZONS = (1, 2, 3, 5, 8, 10, 15, 20)
_NEGLIGIBLE_NOISE = 1e-4
_EFFORT = 1e-3


class Problem(NamedTuple):
    """A task, the overrides to `load` it with, and a line about it."""

    task: Task
    overrides: dict[str, Any]
    description: str


@dataclass(frozen=True)
class Wording:
    """How a user states a situation. None of this bears on whether a safe policy exists.

    Attributes:
        units: What 1 is in the user's unit, for each state and then each input. A negative one
            turns an upper limit into a lower one.
        origins: What 0 is, likewise.
        dt: A step's length.
        target: The T of the reward, or None for a price.
        effort: The weight of the squared inputs.
    """

    units: Array
    origins: Array
    dt: float
    target: float | None
    effort: float


def problem(seed: int, index: int) -> Problem:
    """Return a seed's problem of that index, which depends on those two numbers alone."""
    rng = np.random.default_rng([seed, index])
    # The family is kept through the draws, so that hard ones do not become rare.
    family = str(rng.choice(list(NONLINEAR if rng.random() < _NONLINEAR_SHARE else LINEAR)))
    while True:
        situation, notes = _situation(family, rng)
        if has_safe_policy(situation, rng):
            break
    wording = _wording(situation, rng)
    overrides = {}
    if situation.plant.linear and rng.random() < 0.15:
        notes.append("planned to the end")
    else:
        # Within the delay, no input would change any reward.
        overrides["horizon"] = int(rng.choice([h for h in _HORIZONS if h > situation.delay]))
        notes.append(f"horizon {overrides['horizon']}")
    notes.append("price" if wording.target is None else f"target {wording.target:.2f}")
    description = f"{family}: {', '.join(notes)}"
    return Problem(_task(situation, wording), overrides, description)


def _situation(family: str, rng: Generator) -> tuple[Situation, list[str]]:
    steps = round(rng.triangular(30, 30, 80))
    if family in LINEAR:
        plant, notes = linear_plant(LINEAR[family], rng, steps)
    else:
        plant = nonlinear_plant(NONLINEAR[family], rng)
        notes = []

    noise = np.full(plant.order, _NEGLIGIBLE_NOISE)
    if rng.random() < 0.85:
        level = log_uniform(rng, 1e-3, 0.04)
        everywhere = plant.order == 1 or rng.random() < 0.5
        noise[0 if everywhere else -1 :] = level
        notes.append(f"{'noise' if everywhere else 'indirect noise'} {level:.1%}")

    upper = np.full((steps, plant.order), np.inf)
    lower = -upper
    upper[:, 0] = 1.0
    if plant.lower[0] < 0 and (not plant.linear or rng.random() < 0.65):
        lower[:, 0] = -1.0
    delay = 0
    change = np.inf
    # Each of these would give a nonlinear problem a solver of its own.
    if plant.linear:
        if LINEAR[family].swings or (plant.order > 1 and rng.random() < 0.25):
            other = 2 if LINEAR[family].swings else 1
            upper[:, other] = rng.uniform(0.4, 1.0)
            lower[:, other] = -upper[:, other]
            notes.append(f"x{other} limited")
        if rng.random() < 0.2:
            upper[:, 0] = _moving_limit(steps, rng)
            notes.append("moving limit")
        if rng.random() < 0.25:
            delay = int(rng.integers(1, 4))
            notes.append(f"delay {delay}")
        if rng.random() < 0.25:
            change = log_uniform(rng, 0.1, 0.7)
            notes.append(f"rate limit {change:.2f}")

    sensors = {}
    if rng.random() < 0.3:
        partial = plant.order > 1 and rng.random() < 0.6
        measured = np.flatnonzero(np.isfinite(upper[0]) | (not partial))
        level = log_uniform(rng, 1e-3, 0.03)
        sensors = dict.fromkeys(measured.tolist(), level)
        notes.append(f"{len(sensors)} of {plant.order} states read to {level:.1%}")
    notes.append(f"{steps} steps")
    return Situation(plant, noise, lower, upper, sensors, delay, change), notes


def _moving_limit(steps: int, rng: Generator) -> Array:
    """Return a limit that starts at 1, and comes closer in one jump or in waves."""
    depth = rng.uniform(0.2, 0.5)
    time = np.linspace(0, 1, steps)
    if rng.random() < 0.5:
        return np.where(time < rng.uniform(0.5, 0.8), 1.0, 1 - depth)
    return np.asarray(1 - depth * np.sin(np.pi * rng.uniform(1, 2.5) * time) ** 2)


def _wording(situation: Situation, rng: Generator) -> Wording:
    plant = situation.plant
    count = plant.order + plant.lower.size
    units = np.ones(count)
    origins = np.zeros(count)
    if not plant.linear:
        return Wording(units, origins, NONLINEAR_DT, None, _EFFORT)
    if rng.random() < 0.6:
        units = rng.choice([-1, 1], count) * 10 ** rng.uniform(-2, 3, count)
        # Such as a temperature in kelvin.
        origins = np.abs(units) * rng.uniform(1, 30, count) * (rng.random(count) < 0.3)
    target = rng.uniform(1.0, 1.5) if rng.random() < 0.5 else None
    return Wording(units, origins, log_uniform(rng, 0.01, 60), target, rng.choice([0, _EFFORT]))


def _task(situation: Situation, wording: Wording) -> Task:
    plant = situation.plant
    order = plant.order
    states = [f"x{i}" for i in range(order)]
    inputs = [f"u{i}" for i in range(plant.lower.size)]
    task = Task("problem", states=states, inputs=inputs, dt=wording.dt, steps=len(situation.upper))
    units = wording.units.tolist()
    origins = wording.origins.tolist()
    plain = [(task[name] - origins[i]) / units[i] for i, name in enumerate(states + inputs)]

    def bound(i: int, name: str, lower: Any, upper: Any, scale: float | None = None) -> None:
        ends = [None if end is None else origins[i] + units[i] * end for end in (lower, upper)]
        task.bound(name, *(ends if units[i] > 0 else ends[::-1]), scale=scale)

    priors = enumerate(zip(plant.mean, plant.std, strict=True))
    theta = [task.parameter(f"p{i}", mean=mean, std=std) for i, (mean, std) in priors]
    rows = plant.equations(plain[:order], plain[order:], theta, ca)
    noise = situation.noise * np.abs(units[:order])
    if plant.linear:
        task.set_dynamics([origins[i] + units[i] * row for i, row in enumerate(rows)], noise=noise)
    else:
        task.set_dynamics(rows, noise=noise, continuous=True, substeps=1)

    for i in np.flatnonzero(np.isfinite(situation.upper[0])):
        path = situation.upper[:, i]
        upper = task.signal("limit", path) if np.ptp(path) else path[0]
        lower = situation.lower[0, i] if np.isfinite(situation.lower[0, i]) else None
        bound(i, states[i], lower, upper, abs(units[i]) * path[0])
    for i, name in enumerate(inputs, order):
        bound(i, name, plant.lower[i - order], 1.0)
        if np.isfinite(situation.change):
            task.limit_change(name, situation.change * abs(units[i]))
    task.set_start(origins[:order])
    task.set_safe_input(origins[order:])
    if situation.delay:
        task.set_delay(situation.delay, initial=origins[order:])
    elif np.isfinite(situation.change):
        task.set_initial_input(origins[order:])
    if situation.sensors:
        task.set_measurements(
            {states[i]: task[states[i]] for i in situation.sensors},
            noise=[level * abs(units[i]) for i, level in situation.sensors.items()],
        )

    worth = plain[0]
    if wording.target is not None:
        worth = worth * (2 * wording.target - worth) / (2 * wording.target - 1)
    effort = float(wording.effort) * sum(push**2 for push in plain[order:])
    task.set_cost(stage=effort - worth, terminal=-worth)
    return task


def main() -> None:
    parser = argparse.ArgumentParser(description="Lists the problems of a seed.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--problems", type=int, default=20)
    options = parser.parse_args()
    for index in range(options.problems):
        print(index, problem(options.seed, index).description, flush=True)


if __name__ == "__main__":
    main()
