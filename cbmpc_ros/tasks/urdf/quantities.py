"""A robot's physical quantities: each is the file's, the user's, or a parameter to be learnt."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.statement import ordered
from cbmpc_ros.model.task import Task
from cbmpc_ros.tasks.urdf.joints import Joints
from cbmpc_ros.tasks.urdf.rigid_bodies import Tree

# What a prior may state, as for `Task.parameter`.
_PRIOR_KEYS = "mean", "std", "covariance", "lower", "upper", "drift", "per_episode"
# No file says how a drive follows its commands, so these are unknown unless they are given.
_OF_THE_DRIVE = "lag", "compliance", "droop", "smoothing", "glide"
_OF_THE_WHOLE = "payload", "payload_centre", "payload_radius", "gravity", "droop", "glide"
_SIGNED = "payload_centre", "gravity"


class Usual(NamedTuple):
    """What a quantity is taken to be, if the user says no more.

    Attributes:
        value: Where it is known.
        mean: The prior's, where it is not.
        std: Likewise.
    """

    value: Any
    mean: Any
    std: Any


def declare(
    task: Task,
    tree: Tree,
    joints: Joints,
    command: str,
    unknown: Sequence[str] | Mapping[str, Any],
    known: Mapping[str, Any],
) -> dict[str, ca.SX]:
    """Return each quantity by name. Those that are unknown become the task's parameters."""
    usual = _usual(tree, joints, command)
    if isinstance(unknown, str):
        unknown = [unknown]
    if not isinstance(unknown, Mapping | list | tuple | set):
        raise InputError("Give `unknown` as a list of names, such as ['payload'], or as a dict.")
    priors = dict(unknown) if isinstance(unknown, Mapping) else dict.fromkeys(unknown)
    for name in [*priors, *known]:
        if name not in usual:
            hint = nearest(str(name), usual)
            raise InputError(f"Under {command} commands, no quantity is called '{name}'. {hint}")
        if name in priors and name in known:
            raise InputError(f"'{name}' is both `known` and `unknown`. Keep one.")
    found = {}
    for name, (value, mean, std) in usual.items():
        shape = np.shape(value)
        if name in priors or (name in _OF_THE_DRIVE and name not in known):
            prior = _prior(name, priors.get(name), mean, std)
            found[name] = task.parameter(name, shape, positive=name not in _SIGNED, **prior)
            continue
        given = known.get(name, value)
        if isinstance(given, Mapping) and name not in _OF_THE_WHOLE:
            stated = (
                dict(zip(joints.names, value, strict=True)) if name not in _OF_THE_DRIVE else {}
            )
            given = ordered(stated | dict(given), joints.names, f"known '{name}'")
        value = as_array(given, shape, f"The known '{name}'")
        if name not in _SIGNED and (value < 0).any():
            raise InputError(f"The known '{name}' is negative. Give 0 or more.")
        found[name] = ca.SX(ca.DM(value))
    if found["payload"].is_zero() and (idle := {"payload_centre", "payload_radius"} & {*priors}):
        raise InputError(f"'{min(idle)}' is unknown, but there is no payload. Name 'payload' too.")
    return found


def own_masses(tree: Tree, joints: Joints) -> Array:
    """Return the mass that each joint moves, as far as the next joints."""
    coordinates = [body.coordinate for body in tree.bodies]
    masses = [body.inertia.mass for body in tree.bodies]
    return np.bincount(coordinates, masses, len(joints.names)).astype(float)


def _prior(name: str, given: Any, mean: Any, std: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"Give the prior of '{name}' by name, such as {{'mean': 1, 'std': 0.5}}.")
    prior = {key: value for key, value in (given or {}).items() if value is not None}
    for key in prior.keys() - _PRIOR_KEYS:
        raise InputError(f"The prior of '{name}' has no '{key}'. {nearest(str(key), _PRIOR_KEYS)}")
    return {"mean": mean, "std": None if "covariance" in prior else std} | prior


def _usual(tree: Tree, joints: Joints, command: str) -> dict[str, Usual]:
    """The priors are wide guesses in the robot's own sizes. docs/urdf.md lists them."""
    count = len(joints.names)
    masses = own_masses(tree, joints)
    friction = np.zeros(count)
    damping = np.zeros(count)
    for body in tree.bodies:
        friction[body.coordinate] += abs(body.joint.multiplier) * body.joint.friction
        damping[body.coordinate] += body.joint.multiplier**2 * body.joint.damping
    loss = 0.02 * joints.effort
    # The inertia that takes a hundredth of a second to reach full speed, at full effort.
    rotor = 0.01 * joints.effort / joints.velocity
    gravity = np.array([0.0, 0.0, -9.81])
    # An inertia's mean is low. Efforts for too large a one would throw a light joint about.
    usual = {
        "payload": Usual(0.0, masses.sum() / 100, masses.sum() / 8),
        "payload_centre": Usual(np.zeros(3), 0.0, 0.05),
        "payload_radius": Usual(0.05, 0.05, 0.05),
        "masses": Usual(masses, masses, masses / 10),
        "friction": Usual(friction, friction, np.maximum(friction, loss)),
        "damping": Usual(damping, damping, np.maximum(damping, loss / joints.velocity)),
        "armature": Usual(np.zeros(count), rotor / 100, rotor),
        "gravity": Usual(gravity, gravity, 0.5),
    }
    ones = np.ones(count)
    # How far a drive falls behind at its full effort is a part of its top speed.
    yielding = joints.velocity / joints.effort
    if command == "effort":
        usual["gains"] = Usual(ones, 1.0, 0.1)
    elif command == "velocity":
        usual["lag"] = Usual(ones, 0.02, 0.02)
        usual["compliance"] = Usual(ones, 0.04 * yielding, 0.3 * yielding)
        usual["droop"] = Usual(0.0, 0.5, 0.5)
    else:
        usual["lag"] = Usual(ones, 0.03, 0.08)
        usual["smoothing"] = Usual(ones, 0.02**2, 0.03**2)
        usual["glide"] = Usual(0.0, 0.5, 0.5)
        usual["compliance"] = Usual(ones, 0.001 * yielding, 0.02 * yielding)
    return usual
