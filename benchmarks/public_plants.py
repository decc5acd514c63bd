"""Grey-box models of three real plants whose logs are public, as tasks and as plain NumPy."""

import casadi as ca
import numpy as np

from cbmpc_ros import Task

SILVERBOX_DT = 1 / 610.35
PENDULUM_DT = 0.02


def tanks_rate(x, u, theta, math):
    """Torricelli's law for two tanks in a row. The lower one overflows at 10 V."""
    upper, lower = (math.sqrt(math.fmax(level, 1e-3)) for level in x)
    return [theta[3] * u - theta[0] * upper, theta[1] * upper - theta[2] * lower]


def silverbox_rate(x, u, theta, math):
    """Duffing's oscillator, with the time in samples."""
    force = theta[3] * u - theta[0] * x[0] - theta[1] * x[1] - theta[2] * x[0] ** 3 + theta[4]
    return [x[1] / SILVERBOX_DT, force / SILVERBOX_DT]


def pendulum_rate(x, u, theta, math):
    """A driven pendulum with viscous and dry friction."""
    friction = theta[2] * x[1] + theta[3] * math.tanh(x[1] / 0.3)
    return [x[1], theta[1] * u - theta[0] * math.sin(x[0]) - friction]


# The rate, the time step, and the prior's mean and standard deviation.
PLANTS = {
    "tanks": (tanks_rate, 4.0, [0.05] * 4, [0.02] * 4),
    "silverbox": (silverbox_rate, SILVERBOX_DT, [0.5, 0.1, 1, 0.5, 0], [0.1, 0.05, 1, 0.2, 0.01]),
    "pendulum": (pendulum_rate, PENDULUM_DT, [15, 6, 0.5, 0.5], [8, 5, 0.5, 0.5]),
}


def build(plant: str = "tanks", measured: bool = True) -> Task:
    """State one of the plants. The pendulum's readings are taken for states unless `measured`."""
    rate, dt, mean, std = PLANTS[plant]
    task = Task(plant, states=["a", "b"], inputs=["u"], dt=dt, steps=101)
    theta = task.parameter("theta", len(mean), mean=mean, std=std)
    a, b = task["a"], task["b"]
    noise = {"tanks": 0.02, "silverbox": 1e-4, "pendulum": [1e-3, 0.03]}[plant]
    task.set_dynamics(rate([a, b], task["u"], theta, ca), noise=noise, continuous=True, substeps=2)
    task.set_cost(stage=task["u"] ** 2)
    task.bound("u", -10, 10)
    task.set_start(5.0 if plant == "tanks" else 0.0, spread=2.0 if plant == "tanks" else 0.1)
    if plant == "tanks":
        task.set_measurements({"y": b}, noise=0.05)
    if plant == "silverbox":
        task.set_measurements({"y": a}, noise=1e-3)
    if plant == "pendulum" and measured:
        task.set_measurements({"a": a, "b": b}, noise=[1e-3, 0.15])
    return task


def simulate(plant: str, theta: np.ndarray, start: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the states of a free run. Any further axes of `start` and `inputs` are other runs."""
    rate, dt, _, _ = PLANTS[plant]
    states, h = [np.array(start, dtype=float)], dt / 2
    for u in inputs:
        x = states[-1]
        for _ in range(2):
            k1 = np.array(rate(x, u, theta, np))
            k2 = np.array(rate(x + h / 2 * k1, u, theta, np))
            k3 = np.array(rate(x + h / 2 * k2, u, theta, np))
            k4 = np.array(rate(x + h * k3, u, theta, np))
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        states.append(x)
    return np.array(states)
