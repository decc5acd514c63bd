"""A mechanism with a goal, stated wholly in YAML."""

from typing import Any, Literal

import numpy as np

from cbmpc_ros.config.schema import Gaussian
from cbmpc_ros.config.section import Section
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.statement import ordered
from cbmpc_ros.model.task import Task
from cbmpc_ros.tasks.urdf.mechanism import Mechanism


class Ball(Section):
    """The arguments of `Mechanism.keep_out`."""

    link: str
    centre: list[float]
    radius: float


class Box(Section):
    """The arguments of `Mechanism.keep_in`."""

    link: str
    lower: list[float | None] | None = None
    upper: list[float | None] | None = None


def build(
    urdf: str,
    dt: float,
    steps: int | None,
    command: Literal["effort", "velocity", "position"] = "effort",
    tool: str | None = None,
    joints: list[str] | None = None,
    start: Any = None,
    unknown: list[str] | dict[str, Gaussian | None] | None = None,
    known: dict[str, Any] | None = None,
    limits: dict[str, dict[str, float]] | None = None,
    noise: dict[str, Any] | None = None,
    carrying: Any = None,
    compensated: bool = False,
    reads_effort: bool = True,
    arguments: dict[str, Any] | None = None,
    substeps: int = 1,
    goal: Any = None,
    goal_link: str | None = None,
    seconds: float = 1.5,
    keep_out: list[Ball] | None = None,
    keep_in: list[Box] | None = None,
    delay: float = 0.0,
) -> Task:
    """Build a `Mechanism`. Its `goal` and `carrying` may be several, which share the episode."""
    priors: Any = unknown or ()
    if isinstance(unknown, dict):
        priors = {name: prior and prior.model_dump() for name, prior in unknown.items()}
    task = Mechanism(
        urdf,
        dt=dt,
        steps=steps,
        command=command,
        tool=tool,
        joints=joints,
        start=start,
        unknown=priors,
        known=known,
        limits=limits,
        noise=noise,
        carrying=None if carrying is None else _in_turn(carrying, (), steps, "carrying"),
        compensated=compensated,
        reads_effort=reads_effort,
        arguments=arguments,
        substeps=substeps,
    )
    if goal is not None:
        size = 3 if goal_link else len(task.joints)
        if isinstance(goal, list):
            goal = [ordered(own, task.joints, "goal") for own in goal]
        values = _in_turn(ordered(goal, task.joints, "goal"), (size,), steps, "goal")
        if not goal_link:
            task._joints.require_within(np.atleast_2d(values))
        task.move_to(task.signal("goal", values, shape=size), link=goal_link, seconds=seconds)
    elif goal_link:
        raise InputError("There is a `goal_link`, but no `goal`. Add its x, y and z.")
    for ball in keep_out or []:
        task.keep_out(ball.link, ball.centre, ball.radius)
    for box in keep_in or []:
        task.keep_in(box.link, box.lower, box.upper)
    if delay:
        task.set_delay(delay)
    return task


def _in_turn(values: Any, shape: tuple[int, ...], steps: int | None, key: str) -> Array:
    """Return a signal's one value, or several that each hold for an equal part of the episode."""
    is_list = isinstance(values, list) and bool(values)
    if not (is_list and (not shape or isinstance(values[0], list))):
        return as_array(values, shape, f"`{key}`")
    if steps is None:
        raise InputError(f"`{key}` has several values, but no episode for them to share. Give one.")
    rows = as_array(values, (len(values), *shape), f"`{key}`")
    return rows[np.arange(steps) * len(rows) // steps]
