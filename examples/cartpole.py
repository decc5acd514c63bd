"""Swing up a pendulum on a cart of unknown mass. The numbers are those of acados' first example."""

import casadi as ca

from cbmpc_ros import Task

BOB = 0.1
LENGTH = 0.8
GRAVITY = 9.81


def build() -> Task:
    task = Task(
        "cartpole", states=["place", "angle", "speed", "spin"], inputs=["force"], dt=0.05, steps=101
    )
    place, angle, speed, spin = ca.vertsplit(task.x)
    cart = task.parameter("cart_mass", mean=1.0, std=0.2, positive=True)

    # Lagrange's equations as they are derived, with the angle counted from upright.
    def balance(accelerations: ca.SX) -> list[ca.SX]:
        along, around = ca.vertsplit(accelerations)
        swing = BOB * LENGTH * (spin**2 * ca.sin(angle) - around * ca.cos(angle))
        return [
            (cart + BOB) * along + swing - task["force"],
            LENGTH * around - along * ca.cos(angle) - GRAVITY * ca.sin(angle),
        ]

    accelerations = task.solve(balance, guess=[0, 0])
    task.set_dynamics(ca.vertcat(speed, spin, accelerations), noise=0.001, continuous=True)

    distance = 1000 * (place**2 + angle**2) + 0.01 * (speed**2 + spin**2)
    task.set_cost(stage=task.dt * (distance + 0.01 * task["force"] ** 2), terminal=distance)
    task.bound("place", -3.0, 3.0)
    task.bound("force", -80.0, 80.0)
    task.set_start([0, ca.pi, 0, 0])
    return task
