"""A motor with a load, simulated by hand, whose sensors and mechanics can be made to go wrong."""

from dataclasses import dataclass

import numpy as np
import yaml

from cbmpc_ros import Learner, load

DT = 0.1
STEPS = 30
MEAN = np.array([0.9, 0.3])
STD = np.array([0.03, 0.06])
NOISE = np.array([0.002, 0.01])
SENSORS = np.array([0.004, 0.08])
BOTH = {"angle": {"noise": 0.004}, "speed": {"noise": 0.08}}
ANGLE_ONLY = {"angle": {"noise": 0.004}}


def motor_config(folder, **settings):
    """Write the task, which should turn to just short of a stop, and return its file."""
    stated = {
        "states": ["angle", "speed"],
        "inputs": ["torque"],
        "dt": DT,
        "steps": STEPS + 1,
        "A": {"mean": [[1, DT], [0, 0.9]], "std": [[0, 0], [0, 0.03]]},
        "B": {"mean": [[0], [0.3]], "std": [[0], [0.06]]},
        "noise": NOISE.tolist(),
        "start": 0,
        "cost": {"stage": {"angle": {"weight": 1, "target": 2}, "torque": {"weight": 0.01}}},
        "bounds": {"angle": {"lower": -2, "upper": 2}, "torque": {"lower": -2, "upper": 2}},
    }
    config = {"task": "linear", "method": "guarded", "caution": {"c1": 1000}}
    path = folder / "motor.yaml"
    path.write_text(yaml.safe_dump({**config, "settings": stated | settings}, sort_keys=False))
    return path


def motor_setup(folder, overrides=None, **settings):
    return load(motor_config(folder, **settings), overrides)


def belief(learner):
    """Return the mean and the std of the speed's retention and of the torque's gain."""
    return learner.posterior.mean[[3, 5]], learner.posterior.std[[3, 5]]


@dataclass
class Motor:
    rng: np.random.Generator
    truth: np.ndarray
    sensors: np.ndarray | float = 0.0
    noise_scale: float = 1.0
    friction: float = 0.0
    delay: int = 0
    differenced: bool = False

    @classmethod
    def drawn(cls, seed, **faults):
        rng = np.random.default_rng(seed)
        return cls(rng, rng.normal(MEAN, STD), **faults)

    def episode(self, steps=STEPS, load_at=None):
        """Return readings and inputs, under a feedback that passes the sensors' noise on."""
        state = np.zeros(2)
        sent = [0.0] * self.delay
        readings = [self.rng.normal(state, self.sensors)]
        for step in range(steps):
            if step == load_at:
                self.truth = self.truth * [1, 0.7]
            target = 1.0 if step % STEPS < 15 else -0.5
            sent.append(np.clip(6 * (target - readings[-1][0]) - 2 * readings[-1][1], -2, 2))
            angle, speed = state
            following = self.truth @ [speed, sent[step]] - self.friction * np.sign(speed)
            state = self.rng.normal([angle + DT * speed, following], self.noise_scale * NOISE)
            readings.append(self.rng.normal(state, self.sensors))
            if self.differenced:
                readings[-1][1] = (readings[-1][0] - readings[-2][0]) / DT
        return np.array(readings), np.array(sent[self.delay :])[:, None]

    def error(self, learner):
        """Return the belief's errors in its own standard deviations."""
        mean, std = belief(learner)
        return (mean - self.truth) / std


def taught(setup, motor, episodes):
    learner = Learner(setup)
    for _ in range(episodes):
        readings, inputs = motor.episode()
        learner.observe(readings[:, : setup.model.ny], inputs)
    return learner


def kinds(learner):
    return {warning.kind for warning in learner.warnings}


def follower_config(folder, steps=9, **signals):
    """Write a task that follows a goal against a wind, both of which are signals."""
    tracking = {"x": {"weight": 1, "target": "goal"}}
    settings = {
        "states": ["x"],
        "inputs": ["u"],
        "dt": 0.1,
        "steps": steps,
        "A": {"mean": 0.5},
        "B": {"mean": 1},
        "disturbances": {"wind": {"mean": 0.1, "std": 0.05}},
        "noise": 0.01,
        "start": 0,
        "cost": {"stage": tracking, "terminal": dict(tracking)},
        "bounds": {"x": {"lower": -5, "upper": 5}, "u": {"lower": -5, "upper": 5}},
    }
    given = {
        key: value for key, value in ({"wind": 0, "goal": 1} | signals).items() if value is not None
    }
    path = folder / "follower.yaml"
    path.write_text(yaml.safe_dump({"task": "linear", "settings": settings, "signals": given}))
    return path
