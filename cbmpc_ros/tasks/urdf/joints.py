"""Which of a robot's joints a task moves, with their limits and their start."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array, Mask, as_array
from cbmpc_ros.model.statement import checked_names
from cbmpc_ros.tasks.urdf.description import Description

_LIMITS = "lower", "upper", "velocity", "effort", "acceleration"
# A URDF has no limit on accelerations. Industrial arms take about so long to reach top speed.
_RAMP = 0.5
# In `limits`, this stands for every joint.
_ALL = "all"
# The mass matrix is written out, so its factors grow with the cube of this.
_MOST_JOINTS = 20


@dataclass(frozen=True)
class Joints:
    """Those that move. Each array has an entry for each, in SI units.

    Attributes:
        names: In the order of the states and of the commands.
        slides: Which of them are prismatic.
        lower: The least positions, or -inf.
        upper: The greatest, or inf.
        velocity: The greatest speeds.
        effort: The greatest torques or forces.
        acceleration: The greatest that a stiff drive is asked for.
        start: Where they begin.
        locked: The position of each joint that does not move, by name.
    """

    names: list[str]
    slides: Mask
    lower: Array
    upper: Array
    velocity: Array
    effort: Array
    acceleration: Array
    start: Array
    locked: dict[str, float]

    def require_within(self, goals: Array) -> None:
        """Refuse positions, a row for each goal, that the joints cannot reach."""
        for row, k in np.argwhere((goals < self.lower) | (goals > self.upper))[:1]:
            raise InputError(
                f"The goal of '{self.names[k]}' is {goals[row, k]:g}. Give one within its limits, "
                f"{self.lower[k]:g} to {self.upper[k]:g}, in radians or metres."
            )


def choose_joints(
    robot: Description,
    names: Sequence[str] | None,
    tool: str | None,
    limits: Mapping[str, Mapping[str, float]],
    start: Any,
) -> Joints:
    """Check what a `Mechanism` was given under these names."""
    known = robot.joints
    chain = known.values() if tool is None else robot.chain(tool)
    if not isinstance(names, list | tuple | None):
        raise InputError("Give `joints` as a list of names.")
    if names is None:
        names = list(dict.fromkeys(joint.leader for joint in chain if joint.kind != "fixed"))
    if not 0 < len(names) <= _MOST_JOINTS:
        raise InputError(
            f"{len(names)} joints of {robot.path} would move, and 1 to {_MOST_JOINTS} may. Name "
            "them in `joints`, or name the link at their end in `tool`."
        )
    names = checked_names(names, "joints", _MOST_JOINTS)
    if not isinstance(start, Mapping):
        given = [] if start is None else as_array(start, (len(names),), "`start`").tolist()
        start = dict(zip(names, given, strict=False))
    for name in [*names, *start, *(limits.keys() - {_ALL})]:
        if name not in known:
            raise InputError(
                f"{robot.path} has no joint '{name}' that moves by itself. "
                f"{nearest(str(name), known)}"
            )
    table = {name: _limits(robot, name, limits) for name in known}
    positions = {}
    for name, (lower, upper, *_) in table.items():
        usual = (
            0.0 if lower < 0 < upper else np.nan_to_num(lower / 2 + upper / 2, posinf=0, neginf=0)
        )
        positions[name] = float(as_array(start.get(name, usual), (), f"The start of '{name}'"))
        if not lower <= positions[name] <= upper:
            raise InputError(
                f"'{name}' starts at {positions[name]:g}. Give a `start` within its limits, "
                f"{lower:g} to {upper:g}, in radians or metres."
            )
    lower, upper, velocity, effort, acceleration = np.array([table[name] for name in names]).T
    for kind, values in ("velocity", velocity), ("effort", effort), ("acceleration", acceleration):
        for name in np.array(names)[~((values > 0) & np.isfinite(values))][:1]:
            raise InputError(
                f"{robot.path}: the joint '{name}' has no limit on its {kind}. Add one to its "
                f"<limit>, or give `limits`, as {{'{name}': {{'{kind}': 2}}}}."
            )
    for name in np.array(names)[lower == upper][:1]:
        raise InputError(
            f"{robot.path}: the joint '{name}' has no room between its limits. Leave it out of "
            f"`joints`, or give `limits`, as {{'{name}': {{'lower': -3, 'upper': 3}}}}."
        )
    return Joints(
        names,
        np.array([known[name].kind == "prismatic" for name in names]),
        lower,
        upper,
        velocity,
        effort,
        acceleration,
        np.array([positions[name] for name in names]),
        {name: value for name, value in positions.items() if name not in names},
    )


def _limits(
    robot: Description, name: str, limits: Mapping[str, Mapping[str, float]]
) -> list[float]:
    """Return a joint's limits in the order of `_LIMITS`, with the user's in place of the file's."""
    own = dict(robot.joints[name].limits)
    for link in robot.links.values():
        joint = link.joint
        if joint and joint.leader == name != joint.name and joint.multiplier:
            # A mimic's limits are limits of its leader too.
            ends = (
                np.array([joint.limits["lower"], joint.limits["upper"]]) - joint.offset
            ) / joint.multiplier
            own["lower"] = max(own["lower"], ends.min())
            own["upper"] = min(own["upper"], ends.max())
            own["velocity"] = min(own["velocity"], joint.limits["velocity"] / abs(joint.multiplier))
    for key in _ALL, name:
        given = limits.get(key, {})
        if not isinstance(given, Mapping):
            raise InputError(f"Give the limits of '{key}' by name, such as {{'velocity': 1}}.")
        for kind, value in given.items():
            if kind not in _LIMITS:
                raise InputError(f"No limit is called '{kind}'. {nearest(str(kind), _LIMITS)}")
            own[kind] = float(as_array(value, (), f"The limit '{kind}' of '{key}'"))
    if not own["lower"] <= own["upper"]:
        raise InputError(
            f"{robot.path}: the joint '{name}' has its limits reversed, or a mimic's leave it no "
            "room. Mend them, or give `limits`."
        )
    own.setdefault("acceleration", own["velocity"] / _RAMP)
    return [own[kind] for kind in _LIMITS]
