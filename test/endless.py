"""A cart without an end, in the kinds that the tests of such tasks need."""

import numpy as np
from carts import DT, NOISE

from cbmpc_ros import Agent, Task, load

# Steps to a stretch.
STRETCH = 40


def cart_task(
    steps=None, sensors=None, delay=0, drift=0.0, cost=True, rate=None, worth=False, nonlinear=False
):
    task = Task("cart", states=["x", "v"], inputs=["u"], dt=DT, steps=steps)
    x, v = task["x"], task["v"]
    gain = task.parameter("gain", mean=1.0, std=0.2, positive=nonlinear)
    drag = task.parameter("drag", mean=0.5, std=0.1)
    push = gain * task["u"] - drag * v * (1 + 0.1 * v**2 * nonlinear)
    if drift:
        push += task.parameter("load", std=0.5, drift=drift)
    task.set_dynamics([x + DT * v, v + DT * push], noise=list(NOISE))
    if cost:
        task.set_cost(
            stage=(x - task.signal("goal", 0.8)) ** 2 + 0.05 * v**2 + 0.02 * task["u"] ** 2
        )
    if worth:
        task.set_reward(stage=task.parameter("worth", std=0.5) * x, noise=0.3)
    if sensors:
        task.set_measurements({"x": x}, noise=sensors)
    if rate:
        task.limit_change("u", rate)
    task.set_delay(delay)
    task.bound("x", -1, 1)
    task.bound("u", -3, 3)
    task.set_start(0.0)
    return task


def endless_setup(config=(), **kind):
    values = {"method": "adaptive", "horizon": 10, "stretch": STRETCH * DT, **dict(config)}
    if kind.get("steps"):
        del values["stretch"]
    return load(cart_task(**kind), values)


def endless_agent(config=(), **kind):
    return Agent(endless_setup(config, **kind), log=None)


def swinging(step):
    return {"goal": 0.6 * (-1) ** (step // 50)}


def drive(agent, cart, count, signals=swinging, proposal=None, first=0, state=None):
    """Return the states and the commands of so many steps of a `Cart`."""
    states, commands = [np.zeros(2) if state is None else state], []
    for step in range(first, first + count):
        wanted = proposal and proposal(step, states[-1])
        commands.append(agent.step(states[-1], signals=signals and signals(step), proposal=wanted))
        states.append(cart.step(step, states[-1], commands[-1].input[0]))
    return np.array(states), commands


def inputs_of(commands):
    return np.array([command.input[0] for command in commands])
