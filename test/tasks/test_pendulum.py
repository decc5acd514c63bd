"""Gymnasium's pendulum as an outside plant, whose angle comes wrapped to ±π."""

import casadi as ca
import numpy as np
import pytest

from cbmpc_ros import Controller, Learner, Task, load

gymnasium = pytest.importorskip("gymnasium")
STEPS = 120


def build(declared: bool = True) -> Task:
    task = Task("pendulum", states=["angle", "rate"], inputs=["torque"], dt=0.05, steps=STEPS + 1)
    angle, torque = task["angle"], task["torque"]
    theta = task.parameter("theta", 2, mean=[13, 2.5], std=[3, 0.7])
    rate = task["rate"] + 0.05 * (theta[0] * ca.sin(angle) + theta[1] * torque)
    task.set_dynamics([angle + 0.05 * rate, rate], noise=[0.001, 0.01])
    upright = ca.atan2(ca.sin(angle), ca.cos(angle))
    task.set_cost(stage=upright**2 + 0.1 * task["rate"] ** 2 + 0.001 * torque**2)
    task.bound("rate", -8, 8)
    task.bound("torque", -2, 2)
    task.set_start([np.pi, 0])
    task.set_angles(["angle"] * declared)
    return task


@pytest.mark.slow
@pytest.mark.parametrize("declared", [True, False])
def test_the_pendulum_learns_15_and_3_and_swings_up(tmp_path, declared):
    config = tmp_path / "pendulum.yaml"
    config.write_text(f"task: {__file__}\nmethod: guarded\nhorizon: 40\n")
    setup, plant = load(config, {"settings.declared": declared}), gymnasium.make("Pendulum-v1")
    learner, controller = Learner(setup), Controller(setup.model, setup.config)

    def read(seen):
        return np.array([np.arctan2(seen[1], seen[0]), seen[2]], dtype=float)

    for episode in range(2):
        plant.reset(seed=episode)
        plant.unwrapped.state = np.array([3.0, 0.0])
        readings, inputs = [np.array([3.0, 0.0])], []
        controller.begin(learner.sample(), readings[0], episode)
        for step in range(STEPS):
            inputs.append(controller.command(step, readings[-1]).input)
            readings.append(read(plant.step(inputs[-1])[0]))
        learner.observe(readings, inputs)
    angles = np.array(readings)[:, 0]
    assert np.abs(np.diff(angles)).max() > 5 and np.abs(angles[-10:]).max() < 0.15
    np.testing.assert_allclose(learner.posterior.mean, [15, 3], atol=0.01)
    assert [warning.kind for warning in learner.warnings] == ["angle"] * (not declared)
