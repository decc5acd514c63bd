"""The task `flight`, with further constraints."""

from functools import wraps

import casadi as ca

from cbmpc_ros.tasks import flight

# East, north and radius.
POST = 0.0, 0.05, 0.8


def variant(constrain):
    @wraps(flight.build)
    def build(**settings):
        task = flight.build(**settings)
        constrain(task)
        return task

    return build


def keep_out(task, post, name):
    distance = ca.sqrt((task["px"] - post[0]) ** 2 + (task["py"] - post[1]) ** 2 + 1e-9)
    task.constrain(-distance, upper=-post[2], scale=1.0, name=name)


def just_posts(posts):
    task = flight.build(sites=[(0, 0, 1)], wind_heights=[1], start=(3, 3, 1))
    for index, post in enumerate(posts):
        keep_out(task, post, f"post {index}")
    return task


def up_to(height):
    """A wall 4 cm thick across the whole box."""

    def constrain(task):
        distance = ca.fmax(ca.fabs(task["px"]) - 0.02, task["pz"] - height)
        task.constrain(-distance, upper=0, scale=1.0, name="wall")

    return constrain


@variant
def posts(task):
    keep_out(task, POST, "post 0")


@variant
def squared_post(task):
    task.constrain(-ca.sumsqr(task.x[:2] - ca.DM(POST[:2])), upper=-(POST[2] ** 2), scale=1.0)


@variant
def moving_post(task):
    keep_out(task, (POST[0], POST[1] + task.signal("aside", 2.5), POST[2]), "post")


@variant
def smooth(task):
    change = task["pitch_command"] - task["last_pitch_command"]
    task.constrain(ca.vertcat(change, -change), upper=0.03, scale=0.03)


wall = variant(up_to(2.5))
closed_wall = variant(up_to(9.0))
