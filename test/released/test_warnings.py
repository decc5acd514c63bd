"""The names that programs match: the kinds of warning, and the outcomes of episodes.

Each fault is gross, so that the checks of the data are free to change where they draw their lines.
"""

import ast
import math
from pathlib import Path

import numpy as np
import pytest
from released.pins import assert_has, write_csv, write_yaml
from support import cbmpc_here_json

import cbmpc_ros
from cbmpc_ros import Learner, Task, load, run

STEPS = 40
TANK = {
    "states": ["level"],
    "inputs": ["valve"],
    "dt": 1.0,
    "steps": 20,
    "A": {"mean": 0.7, "std": 0.1},
    "B": {"mean": 0.5, "std": 0.1},
    "noise": 0.02,
    "start": 0,
    "bounds": {"valve": {"lower": -3, "upper": 3}},
    "cost": {"stage": {"level": {"weight": 1, "target": 1}}},
}
# The tests of the robots and the vehicles cause these. Here it is enough that the names remain.
OUTCOMES = [
    "autopilot failsafe",
    "bad estimate",
    "clock jumped",
    "commands unheard",
    "controller silent",
    "disabled",
    "dry run",
    "frozen data",
    "geofence",
    "interrupted",
    "link lost",
    "low battery",
    "manager silent",
    "missed deadlines",
    "node stalled",
    "not airborne",
    "other clock",
    "pilot took over",
    "position jump",
    "slow odometry",
    "solver failed",
    "stale data",
    "stale odometry",
    "stopped",
    "too little thrust",
    "too much wind",
    "vehicle node stalled",
    "velocity mismatch",
]
HEADLINES = [
    "UNSAFE",
    "WAS UNSAFE",
    "STOPPED",
    "FAULT",
    "ESTIMATE MISTRUSTED",
    "NOT READY",
    "MODEL MISTRUSTED",
    "WARNING",
    "WAITING",
    "NOTE",
    "OK",
    "FINISHED",
]


def motor(encoder_only=False):
    task = Task("motor", states=["angle", "speed"], inputs=["torque"], dt=0.1, steps=STEPS + 1)
    gain = task.parameter("gain", mean=0.3, std=0.2, positive=True)
    following = [task["angle"] + 0.1 * task["speed"], 0.9 * task["speed"] + gain * task["torque"]]
    task.set_dynamics(following, noise=[0.002, 0.01])
    task.set_cost(stage=task["speed"] ** 2)
    task.bound("torque", -2, 2)
    task.set_start(0)
    if encoder_only:
        task.set_measurements({"angle": task["angle"]}, noise=0.004)
    return task


def turn(rng, gain=0.3, noise=1, friction=0.0, delay=0, speed=0.0, bias=0.0):
    """Return the states and the inputs of an episode of a motor that may differ from the model."""
    inputs = bias + np.sin(np.arange(STEPS) / 3) + rng.uniform(-0.5, 0.5, STEPS)
    states = [np.array([0.0, speed])]
    for torque in np.append(np.zeros(delay), inputs)[:STEPS]:
        angle, speed = states[-1]
        mean = [angle + 0.1 * speed, 0.9 * speed + gain * torque - friction * np.sign(speed)]
        states.append(rng.normal(mean, noise * np.array([0.002, 0.01])))
    return np.array(states), inputs[:, None]


def faulty_episode(kind, number, rng):
    plants = {
        "noise": {"noise": 5},
        "misfit": {"friction": 0.15},
        "delay": {"delay": 2},
        "bound": {"gain": -0.05},
        "change": {"gain": 0.3 if number < 4 else 0.15},
        "drift": {"gain": 0.3 + 0.02 * number},
        "start": {"speed": 20.0},
        "angle": {"bias": 0.5},
    }
    states, inputs = turn(rng, **plants.get(kind, {}))
    if kind == "outliers":
        states[20, 1] += 5
    elif kind == "input_outliers":
        inputs[20] = 50
    elif kind == "stuck":
        states[10:25, 1] = states[10, 1]
    elif kind == "angle":
        states[:, 0] = (states[:, 0] + math.pi) % math.tau - math.pi
    elif kind == "sensor_noise":
        states = rng.normal(states, [0.01, 0.1])
    elif kind == "start":
        states = rng.normal(states[:, :1], 0.004)
    return states, inputs


@pytest.mark.parametrize(
    "kind",
    [
        "outliers",
        "input_outliers",
        "start",
        "stuck",
        "angle",
        "change",
        "drift",
        "sensor_noise",
        "delay",
        "misfit",
        "bound",
        "noise",
    ],
)
def test_a_fault_of_an_episode_draws_the_warning_of_its_released_kind(kind):
    logged = []
    learner = Learner(load(motor(encoder_only=kind == "start")), log=logged.append)
    rng = np.random.default_rng(0)
    for number in range(10):
        learner.observe(*faulty_episode(kind, number, rng))
        warnings = {warning.kind: warning for warning in learner.warnings}
        if kind in warnings:
            break
    assert_has(warnings, [kind])
    assert warnings[kind].episode == number
    assert any(warnings[kind].text in text for text in logged)
    if kind in ("outliers", "input_outliers", "stuck"):
        assert learner.left_out > 0


def tank_log(gain=0.5, delay=0):
    rng = np.random.default_rng(0)
    valve = rng.normal(size=120)
    level = np.zeros(120)
    for k in range(119):
        level[k + 1] = rng.normal(0.7 * level[k] + gain * np.roll(valve, delay)[k], 0.02)
    return {"t": np.arange(120.0), "level": level, "valve": valve}


def faulty_log(kind):
    plants = {"delay": {"delay": 2}, "clock": {"delay": -2}, "prior": {"gain": 3.0}}
    log = tank_log(**plants.get(kind, {}))
    if kind == "sign":
        log["valve"] *= -1
    elif kind == "units":
        log["valve (cm)"] = log.pop("valve")
    elif kind == "commands":
        log["valve"] = np.random.default_rng(1).normal(size=120)
    elif kind == "slow":
        log = {name: values[::2] for name, values in log.items()}
    elif kind == "glitches":
        log["level"][60] += 100
    elif kind == "stuck":
        log["level"][40:70] = log["level"][40]
    return log


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    ["sign", "units", "commands", "clock", "slow", "glitches", "stuck", "delay", "prior"],
)
def test_a_fault_of_a_log_draws_the_warning_of_its_released_kind(kind, tmp_path):
    config = write_yaml(tmp_path / "tank.yaml", {"task": "linear", "settings": TANK})
    result = cbmpc_here_json("fit", config, write_csv(tmp_path / "log.csv", faulty_log(kind)))
    assert_has([warning["kind"] for warning in result["warnings"]], [kind])


def test_a_state_that_overflows_has_the_released_outcome():
    task = Task("explosive", states=["x"], inputs=["u"], dt=1.0, steps=5)
    task.set_dynamics(task.parameter("growth", mean=1, std=1) * task.x + task.u, noise=0.01)
    task.set_cost(stage=task.u**2)
    task.bound("u", -1, 1)
    task.set_start(1)
    (episode,) = run(load(task, {"episodes": 1, "truth": {"growth": 1e40}}))
    assert episode.trace.outcome == "diverged"


@pytest.mark.slow
def test_the_source_has_every_released_outcome_and_headline():
    files = Path(cbmpc_ros.__file__).parent.rglob("*.py")
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text())))
    texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
    assert_has(texts, OUTCOMES + HEADLINES)
