"""A rover on a slope drives round a pillar, to the better of two places to stop."""

import casadi as ca

from cbmpc_ros import Task


def build(pillar: tuple[float, float] = (2.0, 0.1), radius: float = 0.7) -> Task:
    task = Task(
        "rover",
        states=["x", "y", "heading", "speed"],
        inputs=["throttle", "steer"],
        dt=0.2,
        steps=25,
    )
    position = task.x[:2]
    heading = task["heading"]
    speed = task["speed"]

    # Each parameter is a deviation from the nominal model.
    drift = task.parameter("drift", 2, std=0.12)
    friction = task.parameter("friction", std=0.1)
    steering = task.parameter("steering", std=0.15)
    task.set_dynamics(
        {
            "x": speed * ca.cos(heading) + drift[0],
            "y": speed * ca.sin(heading) + drift[1],
            "heading": (1 + steering) * task["steer"],
            "speed": task["throttle"] - (0.3 + friction) * speed,
        },
        noise=0.005,
        continuous=True,
    )

    worth = task.parameter("worth", 2, mean=5.0, std=2.0)
    near = [ca.exp(-ca.sumsqr(position - ca.DM(place)) / 2) for place in ([4, 1], [4, -1])]
    task.set_reward(terminal=worth[0] * near[0] + worth[1] * near[1], noise=0.2)
    task.set_cost(stage=0.02 * ca.sumsqr(task.u), terminal=0.2 * speed**2)

    task.bound("x", -1.0, 5.0)
    task.bound("y", -2.0, 2.0)
    task.bound("throttle", -2.0, 2.0)
    task.bound("steer", -1.5, 1.5)
    task.constrain(radius - ca.norm_2(position - ca.DM(pillar)), scale=radius, name="pillar")

    task.set_start([0, 0, 0, 0], spread={"y": 0.2, "heading": 0.2})
    task.set_safe_input({"throttle": -3 * speed, "steer": 0})
    return task
