"""A wheeled base behind `cmd_vel`, which is to be kept off the walls and some round obstacles.

The task has no cost: a joystick or a planner says where to go, and this only filters that.
"""

import casadi as ca

from cbmpc_ros import Task

# Half the room's width and depth, and the base's own radius, in metres.
ROOM = 3.0, 2.0
RADIUS = 0.2
# Where an obstacle that is not there is put.
NOWHERE = 50.0, 50.0, 0.0


def build(obstacles: int = 3) -> Task:
    task = Task(
        "base",
        states=["x", "y", "heading", "speed", "turn"],
        inputs=["wanted_speed", "wanted_turn"],
        dt=0.1,
        steps=None,
    )
    heading = task["heading"]
    speed = task["speed"]

    # The drive follows a command with a lag, and reaches less of it as its battery runs down.
    quickness = task.parameter("quickness", 2, mean=[2.0, 3.0], std=[0.5, 0.7], positive=True)
    reach = task.parameter("reach", 2, mean=1.0, std=0.15, positive=True, drift=0.002)
    rates = quickness * (reach * task.u - task.x[3:])
    task.set_dynamics(
        [speed * ca.cos(heading), speed * ca.sin(heading), task["turn"], rates[0], rates[1]],
        noise=[0.002, 0.002, 0.003, 0.005, 0.008],
        continuous=True,
        substeps=1,
    )
    task.set_angles(["heading"])

    for name, half in zip("xy", ROOM, strict=True):
        task.bound(name, RADIUS - half, half - RADIUS, scale=0.5)
    # A row for each: its centre, and its radius.
    circles = task.signal("obstacles", [NOWHERE] * obstacles, shape=(obstacles, 3))
    for index in range(obstacles):
        distance = ca.sqrt(ca.sumsqr(task.x[:2] - circles[index, :2].T) + 1e-6)
        task.constrain(circles[index, 2] + RADIUS - distance, scale=0.5, name=f"obstacle {index}")

    task.bound("wanted_speed", -1.0, 1.0)
    task.bound("wanted_turn", -2.0, 2.0)
    task.set_start(0)
    task.set_safe_input([0, 0])
    return task
