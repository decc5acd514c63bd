"""A cart before a wall, whose own physics can change, bear a load or ignore the input."""

from dataclasses import dataclass, field

import numpy as np

from cbmpc_ros import Controller, Learner, Task, load

DT = 0.05
NOISE = np.array([5e-4, 4e-3])


def cart_setup(method="adaptive", steps=120, sensors=None, gain_std=0.2, **config):
    task = Task("cart", states=["x", "v"], inputs=["u"], dt=DT, steps=steps + 1)
    x, v = task["x"], task["v"]
    gain = task.parameter("gain", mean=1.0, std=gain_std)
    drag = task.parameter("drag", mean=0.5, std=0.1)
    task.set_dynamics([x + DT * v, v + DT * (gain * task["u"] - drag * v)], noise=list(NOISE))
    task.set_cost(
        stage=(x - task.signal("goal", 0.8)) ** 2 + 0.05 * v**2 + 0.02 * task.change("u") ** 2
    )
    if sensors:
        task.set_measurements({"x": x}, noise=sensors)
    task.bound("x", -1, 1)
    task.bound("u", -3, 3)
    task.set_start(0.0)
    return load(task, {"method": method, "episodes": 2, "horizon": 30, **config})


@dataclass
class Cart:
    """`gain` is a function of the step, `load` of it and the speed, `acts` of it and the input."""

    gain: object = lambda step: 1.1
    load: object = lambda step, speed: 0.0
    acts: object = lambda step, sent: sent
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def step(self, step, state, sent):
        x, v = state
        push = self.gain(step) * self.acts(step, sent) - 0.5 * v + self.load(step, v)
        return self.rng.normal([x + DT * v, v + DT * push], NOISE)

    def record(self, steps, goal=lambda step: 0.6 * (-1) ** (step // 40)):
        """Return states and inputs under a PD law."""
        states, inputs = [np.zeros(2)], []
        for step in range(steps):
            x, v = states[-1]
            inputs.append(np.clip(8 * (goal(step) - x) - 4 * v, -3, 3))
            states.append(self.step(step, states[-1], inputs[-1]))
        return np.array(states), np.array(inputs)[:, None]


class Loop:
    """A learner and a controller. `said` has what the controller has logged."""

    def __init__(self, setup):
        self.model = setup.model
        self.learner = Learner(setup, log=None)
        self.said = []
        self.controller = Controller(setup.model, setup.config, log=self.said.append)

    def episode(self, cart, goal=lambda step: 0.8, prepare=False, **options):
        """Return the true states."""
        sensors = self.model.sensors

        def read(state):
            return cart.rng.normal(state[:1], sensors.noise) if sensors else state

        states, inputs = [np.zeros(2)], []
        readings = [read(states[0])]
        self.controller.begin(self.learner.sample(), readings[0], self.learner.episodes)
        for step in range(self.model.steps - 1):
            signals = {"goal": goal(step)}
            inputs.append(
                self.controller.command(step, readings[-1], signals=signals, **options).input
            )
            if prepare:
                self.controller.prepare()
            states.append(cart.step(step, states[-1], inputs[-1][0]))
            readings.append(read(states[-1]))
        self.learner.observe(readings, inputs)
        return np.array(states)


def errors(learner, gain=1.1):
    """Return the belief's errors in its own standard deviations."""
    return np.abs(learner.posterior.mean - [gain, 0.5]) / learner.posterior.std
