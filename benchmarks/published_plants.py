"""The gallery's reactor and cart-pole once more, for SciPy and do-mpc, with none of this package.

Run as a script in an environment with do-mpc, it prints do-mpc's cost on each system, and the
seconds that its steps took.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

HORIZON, DELTA = 20, 0.02


def reactor_rate(x: Any, u: Any, theta: Any, math: Any = np) -> list[Any]:
    slow, fast = (math.exp(-energy / (x[2] + 273.15)) for energy in (9758.3, theta[0]))
    flows = theta[1] * slow * x[0], 1.287e12 * slow * x[1], 9.043e9 * fast * x[0] ** 2
    enthalpy, wall = 4.2 * flows[0] - 11.0 * flows[1] - 41.85 * flows[2], 866.88 * (x[2] - x[3])
    return [
        u[0] * (5.1 - x[0]) - flows[0] - flows[2],
        flows[0] - flows[1] - u[0] * x[1],
        u[0] * (130 - x[2]) - (enthalpy + wall / 10.01) / 2.811942,
        (u[1] + wall) / 10,
    ]


def cartpole_rate(x: Any, u: Any, theta: Any, math: Any = np) -> list[Any]:
    sin, cos = math.sin(x[1]), math.cos(x[1])
    along = (u[0] + 0.1 * sin * (9.81 * cos - 0.8 * x[3] ** 2)) / (theta[0] + 0.1 * sin**2)
    return [x[2], x[3], along, (along * cos + 9.81 * sin) / 0.8]


def _distance(x: Any) -> Any:
    return 1e3 * (x[0] ** 2 + x[1] ** 2) + 1e-2 * (x[2] ** 2 + x[3] ** 2)


@dataclass(frozen=True)
class Plant:
    rate: Callable[..., list[Any]]
    stage: Callable[[Any, Any], Any]
    terminal: Callable[[Any], Any]
    dt: float
    inputs: int
    start: Sequence[float]
    goal: Sequence[float]
    noise: Sequence[float]
    prior: tuple[Sequence[float], Sequence[float]]
    state_bounds: dict[int, tuple[float, float]]
    input_bounds: Sequence[tuple[float, float]]

    def truth(self, system: int) -> np.ndarray:
        return np.random.default_rng([system, 0]).normal(*self.prior)

    def play(
        self, system: int, episode: int, policy: Callable[[int, np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return an episode's states and inputs. The noise depends on the two numbers alone."""
        rng, theta = np.random.default_rng([system, episode + 1]), self.truth(system)
        states, inputs = [np.array(self.start)], []
        for step in range(self.inputs):
            inputs.append(np.ravel(policy(step, states[-1])))
            solved = solve_ivp(
                lambda _, x: self.rate(x, inputs[-1], theta),
                (0, self.dt),
                states[-1],
                rtol=1e-7,
                atol=1e-9,
            )
            states.append(rng.normal(solved.y[:, -1], self.noise))
        return np.array(states), np.array(inputs)

    def cost(self, states: np.ndarray, inputs: np.ndarray) -> float:
        return float(np.sum(self.stage(states[:-1].T, inputs.T)) + self.terminal(states[-1]))

    def violates(self, states: np.ndarray) -> bool:
        ranges = self.state_bounds.items()
        return any(
            states[:, i].min() < low or states[:, i].max() > high for i, (low, high) in ranges
        )


PLANTS = {
    "reactor": Plant(
        rate=reactor_rate,
        stage=lambda x, _: (x[1] - 0.6) ** 2,
        terminal=lambda x: (x[1] - 0.6) ** 2,
        dt=0.005,
        inputs=50,
        start=[0.8, 0.5, 134.14, 130.0],
        goal=[0.8, 0.6, 134.14, 130.0],
        noise=[0.001, 0.001, 0.02, 0.02],
        prior=([8560.0, 1.287e12], [214.0, 6.4e10]),
        state_bounds={0: (0.1, 2), 1: (0.1, 2), 2: (50, 140), 3: (50, 140)},
        input_bounds=[(5, 100), (-8500, 0)],
    ),
    "cartpole": Plant(
        rate=cartpole_rate,
        stage=lambda x, u: 0.05 * (_distance(x) + 1e-2 * u[0] ** 2),
        terminal=_distance,
        dt=0.05,
        inputs=100,
        start=[0.0, np.pi, 0.0, 0.0],
        goal=[0.0] * 4,
        noise=[0.001] * 4,
        prior=([1.0], [0.2]),
        state_bounds={0: (-3, 3)},
        input_bounds=[(-80, 80)],
    ),
}


def do_mpc_policy(
    plant: Plant, theta: np.ndarray, steps: int
) -> Callable[[int, np.ndarray], np.ndarray]:
    """Return do-mpc's controller on the true model, with the same margins.

    Its first guess runs straight to the goal in so many steps.
    """
    import casadi
    import do_mpc

    model = do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x", (len(plant.start), 1))
    u = model.set_variable("_u", "u", (len(plant.input_bounds), 1))
    model.set_rhs("x", casadi.vertcat(*plant.rate(x, u, theta, casadi)))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=HORIZON, t_step=plant.dt, collocation_deg=3)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(
        lterm=plant.stage(model.x["x"], model.u["u"]), mterm=plant.terminal(model.x["x"])
    )
    mpc.set_rterm(u=0.0)
    sides = np.tile([[-np.inf], [np.inf]], len(plant.start))
    for index, (low, high) in plant.state_bounds.items():
        sides[:, index] = np.array([low, high]) + np.array([1, -1]) * DELTA * (high - low) / 2
    for side, states, inputs in zip(
        ("lower", "upper"), sides, np.transpose(plant.input_bounds), strict=True
    ):
        mpc.bounds[side, "_x", "x"], mpc.bounds[side, "_u", "u"] = states, inputs
    mpc.scaling["_u", "u"] = np.ptp(plant.input_bounds, axis=1) / 2
    mpc.setup()
    mpc.x0, mpc.u0 = np.array(plant.start), np.mean(plant.input_bounds, axis=1)
    mpc.set_initial_guess()
    for k in range(HORIZON + 1):
        guess = plant.start + min(k / steps, 1) * np.subtract(plant.goal, plant.start)
        mpc.opt_x_num["_x", k] = casadi.DM(guess)
    return lambda _, state: mpc.make_step(state)


def timed_episode(plant: Plant, system: int, episode: int, steps: int) -> tuple[float, float]:
    """Return do-mpc's cost, and the time of its steps without that of its setup."""
    policy, seconds = do_mpc_policy(plant, plant.truth(system), steps), []

    def timed(step: int, state: np.ndarray) -> np.ndarray:
        began = time.perf_counter()
        command = policy(step, state)
        seconds.append(time.perf_counter() - began)
        return command

    return plant.cost(*plant.play(system, episode, timed)), sum(seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen, (last, *systems) = PLANTS[sys.argv[1]], map(int, sys.argv[2:])
    # A swing-up has local optima, so do-mpc gets the best of three first guesses.
    best = [min(timed_episode(chosen, k, last, s) for s in (6, 12, 1000)) for k in systems]
    print(json.dumps(best))
