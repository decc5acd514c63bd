"""Logs for the tests, from physics that is not the package's model."""

import csv
import functools

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from cbmpc_ros.episodes.loading import load
from cbmpc_ros.fitting.column_maps import read_map
from cbmpc_ros.fitting.recordings import read_log
from cbmpc_ros.tasks.log_rules import rules_for

DRAG, HOVER = 0.35, 0.42


@functools.cache
def flight_rules():
    return rules_for(load("flight").model)


@functools.cache
def _fly(seed, seconds, delay, turn_rate):
    """A point mass on a second-order attitude loop, at 100 Hz, with 2 s on the ground first."""
    rng, h, count = np.random.default_rng(seed), 0.01, round(seconds * 100)
    position, velocity, tilt, rate = np.zeros(3), np.zeros(3), np.zeros(2), np.zeros(2)
    commands, rows = np.zeros((count, 3)), []
    for k in range(count):
        if k % 20 == 0:
            wish = rng.normal(size=3) * [1.0, 1.0, 0.5]
        pull = wish - 1.5 * (position - [0, 0, 1.5]) - 2 * velocity
        commands[k] = (k >= 200) * np.array([-pull[1] / 9.81, pull[0] / 9.81, pull[2]])
        rows.append([k * h, *position, *velocity, *tilt, *rate])
        acting = commands[max(0, k - round(delay / h))]
        for _ in range(4 * (k >= 200)):
            lean = [np.tan(tilt[1]), -np.tan(tilt[0]) / np.cos(tilt[1]), 1]
            push = (9.81 + acting[2]) * np.array(lean) - [0, 0, 9.81] - DRAG * velocity
            position += h / 4 * velocity
            velocity += h / 4 * (push + 0.3 * rng.normal(size=3))
            rate += h / 4 * (80 * (acting[:2] - tilt) - 8 * rate + 2 * rng.normal(size=2))
            tilt += h / 4 * rate
    table = np.array(rows)
    log = dict(zip(["t", "px", "py", "pz", "vx", "vy", "vz"], table.T, strict=False))

    def attitude(angles):
        return Rotation.from_euler("xy", angles) * Rotation.from_rotvec(
            np.outer(1.0 + turn_rate * log["t"], [0, 0, 1])
        )

    body, target = attitude(table[:, 7:9]), attitude(commands[:, :2])
    log |= dict(zip(["roll", "pitch", "yaw"], body.as_euler("xyz").T, strict=True))
    names = ["roll_command", "pitch_command", "yaw_command"]
    log |= dict(zip(names, target.as_euler("xyz").T, strict=True))
    log["thrust"] = HOVER * (1 + commands[:, 2] / 9.81) / target.as_matrix()[:, 2, 2]
    level = np.column_stack([table[:, 9], table[:, 10], np.zeros(count)])
    spin = Rotation.from_euler("y", table[:, 8:9]).apply(level)
    spin = body.inv().apply(spin) + np.array([0, 0, turn_rate])
    log |= dict(zip(["wx", "wy", "wz"], spin.T, strict=True))
    return log, {"states": table[:, 1:], "commands": commands, "body": body, "target": target}


def flight(seed=0, seconds=30, delay=0.04, turn_rate=0.5):
    """Return a turning flight's columns, under the drone's own signal names."""
    return {k: v.copy() for k, v in _fly(seed, seconds, delay, turn_rate)[0].items()}


def flight_truth(seed=0, seconds=30, delay=0.04, turn_rate=0.5):
    """Return what the flight was at zero yaw, and its rotations."""
    return _fly(seed, seconds, delay, turn_rate)[1]


def write_csv(path, columns):
    with path.open("w", newline="") as file:
        rows = np.column_stack(list(columns.values())).round(7).tolist()
        csv.writer(file, lineterminator="\n").writerows([list(columns), *rows])
    return path


def write_yaml(path, data):
    path.write_text(yaml.safe_dump(data))
    return path


def read(folder, columns, column_map=None, rules=None, name="log.csv"):
    """Write columns as a CSV file and read that."""
    rules = rules or flight_rules()
    if column_map:
        column_map = read_map(str(write_yaml(folder / "map.yaml", column_map)), rules)
    return read_log(write_csv(folder / name, columns), rules, column_map)


def tank_config(folder, **changes):
    """A task that is no drone: level⁺ = A·level + B·valve."""
    settings = {
        "name": "tank",
        "states": ["level"],
        "inputs": ["valve"],
        "dt": 1.0,
        "steps": 20,
        "A": {"mean": 0.8, "std": 0.2},
        "B": {"mean": 0.4, "std": 0.3},
        "noise": 0.1,
        "start": [0],
        "bounds": {"valve": {"lower": -3, "upper": 3}},
        "cost": {"stage": {"level": {"weight": 1, "target": 1}, "valve": {"weight": 0.1}}},
    }
    return write_yaml(folder / "tank.yaml", {"task": "linear", "settings": settings | changes})


def tank(seed=0, count=200, a=0.7, b=0.5, late=0):
    rng = np.random.default_rng(seed)
    valve, level = rng.normal(size=count), np.zeros(count)
    for k in range(late, count - 1):
        level[k + 1] = a * level[k] + b * valve[k - late] + 0.05 * rng.normal()
    return {"t": np.arange(count, dtype=float), "level": level, "valve": valve}
