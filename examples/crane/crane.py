"""A gantry crane carries a load of unknown mass to its place, without swinging it too far."""

import casadi as ca

from cbmpc_ros import Task


def build(goal: float = 1.5, steps: int | None = 41) -> Task:
    task = Task(
        "crane", states=["place", "swing", "speed", "spin"], inputs=["force"], dt=0.1, steps=steps
    )
    place, swing, speed, spin = ca.vertsplit(task.x)
    trolley = task.parameter("trolley", mean=2.0, std=0.6, positive=True)
    load = task.parameter("load", mean=1.0, std=0.4, positive=True)
    cable = task.parameter("cable", mean=1.0, std=0.25, positive=True)
    drag = task.parameter("drag", mean=1.0, std=0.7, lower=0.0)

    pull = load * ca.sin(swing) * (9.81 * ca.cos(swing) + cable * spin**2)
    along = (task["force"] - drag * speed + pull) / (trolley + load * ca.sin(swing) ** 2)
    around = -(9.81 * ca.sin(swing) + along * ca.cos(swing)) / cable
    noise = [0.002, 0.002, 0.01, 0.01]
    task.set_dynamics([speed, spin, along, around], noise=noise, continuous=True)

    # Without an end, the goal keeps changing.
    error = (place - (goal if steps else task.signal("goal", goal))) ** 2
    task.set_cost(
        stage=error + 1e-3 * task["force"] ** 2, terminal=10 * (error + speed**2 + spin**2)
    )
    task.bound("place", -0.5, 1.7)
    task.bound("swing", -0.25, 0.25)
    task.bound("force", -15.0, 15.0)
    task.set_start([0, 0, 0, 0])
    task.set_safe_input(-10 * speed)
    return task
