"""Counts the runs that draw a warning from the checks of the data, though nothing is wrong."""

import argparse
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from cbmpc_ros.system import limit_blas_threads

limit_blas_threads()

import casadi as ca  # noqa: E402
import numpy as np  # noqa: E402

from cbmpc_ros import Controller, Learner, Task, load  # noqa: E402
from cbmpc_ros.episodes.setup import Setup  # noqa: E402

STEPS = 40


def cart(sensors: dict | None = None, reward: str = "") -> Task:
    """A cart of unknown mass and drag, which is sent to and fro."""
    task = Task("cart", states=["x", "v"], inputs=["u"], dt=0.1, steps=STEPS + 1)
    x, v, u = task["x"], task["v"], task["u"]
    mass = task.parameter("mass", mean=1.0, std=0.2, lower=0.4)
    drag = task.parameter("drag", mean=0.5, std=0.2)
    task.set_dynamics([x + 0.1 * v, v + 0.1 * (u / mass - drag * v)], noise=[0.001, 0.01])
    goal = task.signal("goal", np.where(np.arange(STEPS + 1) < STEPS / 2, 0.7, -0.3))
    task.set_cost(stage=(x - goal) ** 2 + 0.05 * v**2 + 0.01 * u**2)
    if sensors:
        task.set_measurements({name: task[name] for name in sensors}, noise=[*sensors.values()])
    worth = task.parameter("worth", mean=0.5, std=0.5) if reward else 0
    if reward == "stage":
        task.set_reward(stage=worth * ca.exp(-((x - 0.7) ** 2) / 0.1), noise=0.05)
    if reward == "terminal":
        task.set_reward(terminal=worth * x, noise=0.05)
    task.bound("x", -1, 1)
    task.bound("u", -2, 2)
    task.set_start(0.0)
    return task


def kettle() -> Task:
    """A slow plant, of which only the water's temperature is read."""
    task = Task("kettle", states=["heater", "water"], inputs=["u"], dt=5, steps=3 * STEPS + 1)
    heater, water = task["heater"], task["water"]
    gain = task.parameter("gain", mean=25, std=5)
    following = [0.8 * heater + 0.2 * gain * task["u"], 0.97 * water + 0.03 * heater]
    task.set_dynamics(following, noise=0.02)
    task.set_measurements({"water": water}, noise=0.15)
    task.set_cost(stage=(water - 10) ** 2 + task["u"] ** 2)
    task.bound("water", -5, 12)
    task.bound("u", 0, 1)
    task.set_start(0.0, spread=0.1)
    return task


class Kind(NamedTuple):
    """The plant has `noise` and `sensors` times the stated levels, and rounds to `counts`.

    `paid` turns a stage reward's true mean into the one that is reported.
    """

    task: Callable[[], Task]
    noise: float = 1.0
    sensors: float = 1.0
    counts: tuple[float, ...] | None = None
    paid: Callable[[float, np.random.Generator], float] = lambda mean, rng: rng.normal(mean, 0.05)


KINDS = {
    "as stated": Kind(cart),
    "no noise": Kind(cart, noise=0.0),
    "coarse states": Kind(cart, counts=(0.01, 0.05)),
    "measurements": Kind(lambda: cart({"x": 0.005})),
    "overrated sensors": Kind(lambda: cart({"x": 0.01, "v": 0.1}), noise=0.5, sensors=0.3),
    "coarse encoder": Kind(lambda: cart({"x": 0.006}), sensors=0.0, counts=(0.02,)),
    "coarse thermometer": Kind(kettle, sensors=0.0, counts=(0.5,)),
    "reward mostly zero": Kind(lambda: cart(reward="stage"), paid=lambda mean, _: round(mean, 2)),
    "reward mostly missing": Kind(
        lambda: cart(reward="stage"),
        paid=lambda mean, rng: rng.normal(mean, 0.05) if rng.random() < 0.1 else np.nan,
    ),
    "terminal reward": Kind(lambda: cart(reward="terminal")),
}


def run_one(kind: Kind, setup: Setup, controller: Controller) -> tuple[set[str], np.ndarray]:
    """Return the kinds of all warnings, and the last belief's errors in standard deviations."""
    model, truth, rng = setup.model, setup.truth(), np.random.default_rng(setup.experiment)
    learner, said = Learner(setup, log=None), []
    controller.log = said.append

    def read(state: np.ndarray) -> np.ndarray:
        noise = kind.sensors * model.sensors.noise if model.sensors else 0.0
        reading = rng.normal(model.read(state, truth), noise)
        return reading if kind.counts is None else np.round(reading / kind.counts) * kind.counts

    for episode in range(setup.config.episodes):
        state = model.draw_start(rng)
        readings, inputs, rewards = [read(state)], [], [None]
        controller.begin(learner.sample(), readings[0], episode)
        for step in range(model.steps - 1):
            inputs.append(controller.command(step, readings[-1], reward=rewards[-1]).input)
            mean, reward = model.step(step, state, inputs[-1], truth)
            state = rng.normal(mean, kind.noise * model.prior.state_noise)
            readings.append(read(state))
            rewards.append(kind.paid(reward, rng))
        final = rng.normal(model.final_reward(state, truth), 0.05)
        learner.observe(readings, inputs, rewards[1:], final)
    kinds = {warning.kind for warning in learner.warnings}
    for words in ("has changed", "no effect"):
        kinds |= {f"controller: {words}" for text in said if words in text}
    return kinds, (learner.posterior.mean - truth) / learner.posterior.std


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=KINDS, metavar="KIND")
    parser.add_argument("--runs", type=int, default=30, help="of each kind")
    parser.add_argument("--episodes", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0, help="that of the first system")
    options = parser.parse_args()
    print("| Kind | Runs with a warning | Intervals that hold the truth | Warnings |")
    print("|---" * 4 + "|")
    for name in options.only:
        setup = load(KINDS[name].task(), {"method": "adaptive", "episodes": options.episodes})
        controller = Controller(setup.model, setup.config, log=None)
        seeds = range(options.seed, options.seed + options.runs)
        runs = [run_one(KINDS[name], setup.variant(n, "adaptive"), controller) for n in seeds]
        warned = [n for n, (kinds, _) in zip(seeds, runs, strict=True) if kinds]
        held = np.mean(np.abs([errors for _, errors in runs]) < 1.96)
        counts = Counter(kind for kinds, _ in runs for kind in sorted(kinds))
        seen = ", ".join(f"`{kind}` {count}" for kind, count in counts.most_common())
        seen = f"{seen}, in the systems {warned}" if warned else "none"
        print(f"| {name} | {len(warned)} of {len(runs)} | {held:.0%} | {seen} |", flush=True)


if __name__ == "__main__":
    main()
