"""What a URDF says of a robot, checked, as plain data in SI units."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.scene.scene import Kind
from cbmpc_ros.tasks.urdf_files import find_file, read_robot

_MOVING = "revolute", "continuous", "prismatic"


class Pose(NamedTuple):
    """A frame within another, as numbers or as expressions.

    Attributes:
        rotation: Its axes, as the columns of a matrix.
        position: Its origin.
    """

    rotation: Any
    position: Any

    def then(self, inner: "Pose") -> "Pose":
        """Return the pose of a frame that is given within this one."""
        return Pose(self.rotation @ inner.rotation, self.position + self.rotation @ inner.position)


@dataclass(frozen=True)
class Joint:
    """What joins a link to its parent. A limit that the file lacks is infinite.

    Attributes:
        name: Its own.
        kind: "fixed", "revolute", "continuous" or "prismatic".
        parent: The parent link's name.
        origin: Its frame within the parent's, at a position of zero.
        axis: A unit vector in that frame.
        limits: "lower", "upper", "velocity" and "effort".
        damping: The effort that a unit of speed costs.
        friction: The effort that any motion costs.
        leader: The joint that it mimics, or else itself.
        multiplier: Its position is this times the leader's, plus `offset`.
        offset: As above.
    """

    name: str
    kind: str
    parent: str
    origin: Pose
    axis: Array
    limits: dict[str, float]
    damping: float
    friction: float
    leader: str
    multiplier: float
    offset: float


class Visual(NamedTuple):
    """A part of a link's picture.

    Attributes:
        kind: "box", "ball", "cylinder" or "mesh".
        pose: Within the link's frame.
        size: Its extent along x, y and z, or a mesh's scale.
        colour: Red, green, blue and opacity, if the file gives them.
        resource: A mesh's address.
    """

    kind: Kind
    pose: Pose
    size: Array
    colour: tuple[float, ...] | None
    resource: str


@dataclass(frozen=True)
class RigidLink:
    """A rigid part.

    Attributes:
        joint: What joins it to its parent. The root has none.
        mass: None if the file has no <inertial> for it.
        centre: That of its mass, in its frame.
        inertia: About that centre, in the frame's axes.
        visuals: Its picture.
    """

    joint: Joint | None
    mass: float | None
    centre: Array
    inertia: Array
    visuals: list[Visual]

    @property
    def is_possible(self) -> bool:
        """Whether no mass or moment is negative, beyond what rounding does to a thin rod's."""
        least = np.linalg.eigvalsh(self.inertia)[0]
        return (self.mass or 0) >= 0 and bool(least >= -1e-3 * np.abs(self.inertia).max() - 1e-9)


@dataclass(frozen=True)
class Description:
    """A robot.

    Attributes:
        name: Its own.
        path: Its file.
        links: By name, each after its parent.
    """

    name: str
    path: Path
    links: dict[str, RigidLink]

    @property
    def joints(self) -> dict[str, Joint]:
        """Those that can move by themselves, by name."""
        joints = (link.joint for link in self.links.values() if link.joint)
        return {own.name: own for own in joints if own.kind != "fixed" and own.leader == own.name}

    def link(self, name: str) -> RigidLink:
        """Return a link that the user has named."""
        if not isinstance(name, str) or name not in self.links:
            raise InputError(f"{self.path} has no link '{name}'. {nearest(str(name), self.links)}")
        return self.links[name]

    def chain(self, name: str) -> list[Joint]:
        """Return the joints from the root to a link."""
        chain: list[Joint] = []
        while joint := self.link(name).joint:
            chain.insert(0, joint)
            name = joint.parent
        return chain


def describe(path: Path, arguments: Mapping[str, Any]) -> Description:
    """Read a URDF, or a xacro file with these arguments."""
    robot = read_robot(path, arguments)
    try:
        joints = _joints_by_child(robot)
        roots = [link.name for link in robot.links if link.name not in joints]
        if len(roots) != 1:
            raise InputError(
                f"a robot has one link without a parent, and here are {len(roots)}: "
                f"{', '.join(roots[:8])}. Join them all into one tree."
            )
        links = {}
        waiting = roots
        while waiting:
            name = waiting.pop()
            links[name] = _link(robot, robot.link_map[name], joints.get(name), path)
            waiting += reversed([child for child, own in joints.items() if own.parent == name])
        if looped := robot.link_map.keys() - links.keys():
            raise InputError(f"the link '{min(looped)}' is in a loop of joints. Open that loop.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Description(robot.name, path, links)


def _joints_by_child(robot: Any) -> dict[str, Joint]:
    joints = {}
    for joint in robot.joints:
        for name in joint.parent, joint.child:
            if name not in robot.link_map:
                hint = nearest(str(name), robot.link_map)
                raise InputError(f"the joint '{joint.name}' has no link '{name}'. {hint}")
        if joint.child in joints:
            raise InputError(
                f"the link '{joint.child}' has two parents. Closed chains are not supported, so "
                f"remove the joint '{joint.name}', or let it <mimic> another."
            )
        joints[joint.child] = _joint(robot, joint)
    return joints


def _joint(robot: Any, joint: Any) -> Joint:
    what = f"the joint '{joint.name}'"
    if joint.type not in (*_MOVING, "fixed"):
        raise InputError(
            f"{what} is {joint.type}, which is not supported. Make it fixed, or a chain of "
            "revolute and prismatic joints."
        )
    axis = as_array(joint.axis or [1, 0, 0], (3,), f"the axis of {what}")
    if joint.type != "fixed" and not axis.any():
        raise InputError(f"the axis of {what} is zero. Give a direction.")
    limits = {"lower": -np.inf, "upper": np.inf, "velocity": np.inf, "effort": np.inf}
    if limit := joint.limit:
        # Exporters write 0 for what they do not know, and the user is then asked for it.
        limits |= {"velocity": limit.velocity or np.inf, "effort": limit.effort or np.inf}
        if joint.type != "continuous":
            limits |= {"lower": limit.lower or 0.0, "upper": limit.upper or 0.0}
    losses = [getattr(joint.dynamics, name, None) or 0.0 for name in ("damping", "friction")]
    if (as_array(losses, (2,), f"the <dynamics> of {what}") < 0).any():
        raise InputError(f"the damping or the friction of {what} is negative. Give 0 or more.")
    return Joint(
        joint.name,
        joint.type,
        joint.parent,
        _pose(joint.origin, what),
        axis / (np.linalg.norm(axis) or 1.0),
        limits,
        losses[0],
        losses[1],
        *_leader(robot, joint),
    )


def _leader(robot: Any, joint: Any) -> tuple[str, float, float]:
    """Return the joint at the end of a chain of mimics, with a multiplier and an offset."""
    what = f"the <mimic> of the joint '{joint.name}'"
    multiplier = 1.0
    offset = 0.0
    for _ in robot.joints:
        mimic = joint.mimic
        if mimic is None or joint.type == "fixed":
            return joint.name, multiplier, offset
        joint = robot.joint_map.get(mimic.joint)
        if joint is None or joint.type not in _MOVING:
            raise InputError(f"{what} follows '{mimic.joint}', which is no moving joint. Mend it.")
        own = [1.0 if mimic.multiplier is None else mimic.multiplier, mimic.offset or 0.0]
        factor, shift = as_array(own, (2,), what).tolist()
        offset += multiplier * shift
        multiplier *= factor
    raise InputError(f"{what} leads in a circle. Remove one.")


def _link(robot: Any, link: Any, joint: Joint | None, path: Path) -> RigidLink:
    what = f"the link '{link.name}'"
    visuals = [_visual(robot, own, what, path) for own in link.visuals]
    inertial = link.inertial
    if inertial is None:
        return RigidLink(joint, None, np.zeros(3), np.zeros((3, 3)), visuals)
    mass = float(as_array(inertial.mass, (), f"the mass of {what}"))
    if mass and inertial.inertia is None:
        raise InputError(f"{what} has a mass, but no <inertia>. Add that to its <inertial>.")
    matrix = inertial.inertia.to_matrix() if inertial.inertia else 0.0
    inertia = as_array(matrix, (3, 3), f"the inertia of {what}")
    rotation, centre = _pose(inertial.origin, what)
    return RigidLink(joint, mass, centre, rotation @ inertia @ rotation.T, visuals)


def _visual(robot: Any, visual: Any, what: str, path: Path) -> Visual:
    shape = visual.geometry
    resource = ""
    kind: Kind
    size: Sequence[float]
    if hasattr(shape, "filename"):
        kind = "mesh"
        size = shape.scale or [1.0] * 3
        resource = shape.filename
        # RViz may yet find a package that is not found here.
        with suppress(InputError):
            if "://" not in resource or resource.startswith("package://"):
                resource = find_file(resource, path.parent).as_uri()
    elif hasattr(shape, "size"):
        kind = "box"
        size = shape.size
    else:
        kind = "cylinder" if hasattr(shape, "length") else "ball"
        size = [2 * shape.radius, 2 * shape.radius, getattr(shape, "length", 2 * shape.radius)]
    colour = None
    if material := visual.material:
        named = (own.color for own in robot.materials if own.name == material.name)
        colour = material.color or next(named, None)
    sizes = as_array(size, (3,), f"a <visual> of {what}")
    rgba = colour and tuple(as_array(colour.rgba, (4,), f"a colour of {what}").tolist())
    return Visual(kind, _pose(visual.origin, what), sizes, rgba, resource)


def _pose(origin: Any, what: str) -> Pose:
    given = [getattr(origin, name, None) or [0, 0, 0] for name in ("xyz", "rpy")]
    position, angles = as_array(given, (2, 3), f"an <origin> of {what}")
    rotation = Rotation.from_euler("xyz", angles).as_matrix()
    # A zero that rounding has spoilt would cost a product in every expression.
    whole = rotation.round()
    return Pose(np.where(np.abs(rotation - whole) < 1e-15, whole, rotation), position)
