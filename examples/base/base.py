"""A wheeled base behind `cmd_vel`, which is to be kept off the walls and some round obstacles.

The task has no cost: a joystick or a planner says where to go, and this only filters that.
"""

from typing import ClassVar

import casadi as ca
import numpy as np

from cbmpc_ros import Body, Scene, Shape, Task

# Half the room's width and depth, and the base's own radius, in metres.
ROOM = 3.0, 2.0
RADIUS = 0.2
# Where an obstacle that is not there is put.
NOWHERE = 50.0, 50.0, 0.0


WHITE = 1.0, 1.0, 1.0
GREY = 0.55, 0.57, 0.63
GREEN = 0.35, 0.9, 0.43
VIOLET = 0.8, 0.55, 1.0
# The steps for which the base leaves a trail.
TRAIL = 150


def on_floor(places):
    places = np.atleast_2d(places)[:, :2]
    places = places[np.isfinite(places).all(axis=1)]
    return np.column_stack([places, np.zeros(len(places))])


def rim(x, y, radius):
    angles = np.linspace(0, 2 * np.pi, 41)
    return on_floor(np.column_stack([x + radius * np.cos(angles), y + radius * np.sin(angles)]))


class BaseScene(Scene):
    camera: ClassVar = {"focus": (0, 0, 0), "height": 6.0, "pitch": 1.5, "yaw": -np.pi / 2}
    legend: ClassVar = {"base": GREEN, "way out": VIOLET, "obstacle": WHITE, "trail": GREY}

    def draw(self, moment):
        corners = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1), (1, 1)]) * ROOM
        shapes = [Shape("walls", "path", 0.04, WHITE, points=on_floor(corners))]
        circles = moment.timeline[max(len(moment.states) - 1, 0), 2:].reshape(-1, 3)
        shapes += [Shape("obstacles", "path", 0.04, WHITE, points=rim(*own)) for own in circles]
        if moment.state is None:
            return shapes
        x, y, heading = moment.state[:3]
        ahead = [(x, y), (x + RADIUS * np.cos(heading), y + RADIUS * np.sin(heading))]
        shapes += [
            Shape("trail", "path", 0.02, GREY, points=on_floor(moment.states[-TRAIL:])),
            Shape("base", "path", 0.04, GREEN, points=rim(x, y, RADIUS)),
            Shape("base", "lines", 0.04, GREEN, points=on_floor(ahead)),
        ]
        if moment.plan is not None:
            shapes.append(Shape("plan", "path", 0.04, VIOLET, points=on_floor(moment.plan)))
        return shapes

    def body(self, state):
        x, y, heading, speed, turn = state
        facing = 0, 0, np.sin(heading / 2), np.cos(heading / 2)
        return Body((x, y, 0), facing, (speed, 0, 0), (0, 0, turn))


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
    task.set_scene(BaseScene)
    return task
