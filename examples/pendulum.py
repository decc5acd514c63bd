"""Learn to swing up Gymnasium's Pendulum-v1, a plant that this package does not simulate.

Run it with `python examples/pendulum.py`. It needs `pip install gymnasium`, and no YAML file.
"""

from collections.abc import Iterator

import casadi as ca
import gymnasium
import numpy as np

from cbmpc_ros import Controller, Learner, Task, check, load


def build() -> Task:
    task = Task("pendulum", states=["angle", "spin"], inputs=["torque"], dt=0.05, steps=201)
    angle = task["angle"]
    spin = task["spin"]
    torque = task["torque"]
    # A rod on a pivot. In Gymnasium both are 1.
    mass = task.parameter("mass", mean=1.2, std=0.3, positive=True)
    length = task.parameter("length", mean=0.9, std=0.2, positive=True)
    faster = spin + task.dt * (15 * ca.sin(angle) / length + 3 * torque / (mass * length**2))
    task.set_dynamics([angle + task.dt * faster, faster], noise=[0.001, 0.01])
    task.set_angles(["angle"])
    tilt = ca.atan2(ca.sin(angle), ca.cos(angle))
    task.set_cost(stage=tilt**2 + 0.1 * spin**2 + 0.001 * torque**2)
    task.bound("spin", -8, 8)
    task.bound("torque", -2, 2)
    task.set_start([ca.pi, 0])
    return task


def swing(episodes: int) -> Iterator[tuple[float, np.ndarray, np.ndarray, Learner]]:
    """Yield each episode's return, states and inputs, and the learner after it."""
    setup = load(build(), {"method": "adaptive", "episodes": episodes, "horizon": 40})
    for warning in check(setup):
        print("Warning:", warning)
    learner = Learner(setup)
    controller = Controller(setup.model, setup.config)
    plant = gymnasium.make("Pendulum-v1")

    def state_of(seen: np.ndarray) -> np.ndarray:
        return np.array([np.arctan2(seen[1], seen[0]), seen[2]])

    for episode in range(episodes):
        states = [state_of(plant.reset(seed=episode)[0])]
        inputs = []
        earned = 0.0
        controller.begin(learner.sample(), states[0], episode)
        for step in range(200):
            inputs.append(controller.command(step, states[-1]).input)
            seen, reward, *_ = plant.step(inputs[-1])
            states.append(state_of(seen))
            earned += float(reward)
        learner.observe(states, inputs)
        yield earned, np.array(states), np.array(inputs), learner


if __name__ == "__main__":
    for earned, _, _, learner in swing(4):
        print(f"return {earned:7.1f}   mass and length {learner.posterior.mean.round(3)}")
