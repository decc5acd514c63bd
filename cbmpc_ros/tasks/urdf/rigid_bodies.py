"""The kinematics and the inverse dynamics of a tree of rigid bodies, as CasADi expressions.

Pinocchio's wheels have no CasADi interface, and the libraries that have one take no mass as a
symbol. So the recursive Newton-Euler algorithm is written out here, and tested against MuJoCo's.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError
from cbmpc_ros.tasks.urdf.description import Description, Joint, Pose, RigidLink


class Inertia(NamedTuple):
    """A body's mass and its moments about a frame's origin. Those of two bodies add up.

    Attributes:
        mass: m.
        moment: m·c, for the centre c.
        tensor: The 3 × 3 matrix.
    """

    mass: Any
    moment: Any
    tensor: Any

    @classmethod
    def of(cls, mass: Any, centre: Any, tensor: Any, pose: Pose) -> "Inertia":
        """Return that of a part, given about its own centre and in a frame with this pose."""
        centre = pose.position + pose.rotation @ centre
        lever = ca.skew(centre)
        turned = pose.rotation @ tensor @ pose.rotation.T
        return cls(mass, mass * centre, turned + mass * lever.T @ lever)

    def plus(self, other: "Inertia") -> "Inertia":
        return Inertia(*(own + more for own, more in zip(self, other, strict=True)))

    def times(self, factor: Any) -> "Inertia":
        return Inertia(*(factor * own for own in self))


class MovingBody(NamedTuple):
    """A link that moves, with all that are fixed to it.

    Attributes:
        joint: What moves it.
        parent: The index of the body that the joint is on, or -1 for the base.
        origin: The joint's frame within that body's.
        coordinate: The index of the position that the joint follows.
        inertia: That of all its links.
    """

    joint: Joint
    parent: int
    origin: Pose
    coordinate: int
    inertia: Inertia


class Tree:
    """A robot, of which some joints move. The others are locked.

    Args:
        description: The robot.
        joints: The names of those that move, in the order of the positions.
        locked: The position of each other joint.

    Attributes:
        bodies: Each after its parent.
    """

    def __init__(
        self, description: Description, joints: list[str], locked: Mapping[str, float]
    ) -> None:
        self._size = len(joints)
        self.bodies: list[MovingBody] = []
        # By link: the index of its body, and its pose within that.
        self._places: dict[str, tuple[int, Pose]] = {}
        stated = set()
        for name, link in description.links.items():
            index, pose = self._places[name] = self._place(link, joints, locked)
            if index >= 0 and link.mass is not None:
                if not link.is_possible:
                    raise InputError(
                        f"{description.path}: the link '{name}' has a negative mass or moment of "
                        "inertia. Mend its <inertial>."
                    )
                stated.add(index)
                own = Inertia.of(link.mass, ca.DM(link.centre), ca.DM(link.inertia), pose)
                body = self.bodies[index]
                self.bodies[index] = body._replace(inertia=body.inertia.plus(own))
        for name, (index, _) in self._places.items():
            if index >= 0 and index not in stated:
                raise InputError(
                    f"{description.path}: the link '{name}' has no <inertial>, though the joint "
                    f"'{self.bodies[index].joint.name}' moves it. Add one, with a mass of 0 if it "
                    "has none."
                )

    def pose(self, link: str, q: ca.SX) -> Pose:
        """Return a link's pose in the root's frame."""
        index, pose = self._places[link]
        pose = Pose(ca.SX(pose.rotation), ca.SX(pose.position))
        while index >= 0:
            body = self.bodies[index]
            pose = _within_parent(body, q).then(pose)
            index = body.parent
        return pose

    def carrying(
        self, link: str, inertias: list[Inertia], mass: Any, centre: Any, tensor: Any
    ) -> list[Inertia]:
        """Return the bodies' inertias with a part on a link, given in that link's frame."""
        index, pose = self._places[link]
        more = Inertia.of(mass, centre, tensor, pose)
        return [own.plus(more) if k == index else own for k, own in enumerate(inertias)]

    def efforts(self, q: ca.SX, v: Any, a: Any, inertias: list[Inertia], gravity: Any) -> ca.SX:
        """Return the efforts that give the joints these accelerations."""
        zero = ca.SX.zeros(3)
        # By body, in its own frame: its spin, that spin's rate, and its origin's acceleration.
        # A base that accelerates upwards stands for gravity.
        motions = {-1: (zero, zero, -ca.SX(gravity))}
        poses = [_within_parent(body, q) for body in self.bodies]
        forces = []
        torques = []
        for index, (body, pose, inertia) in enumerate(
            zip(self.bodies, poses, inertias, strict=True)
        ):
            spin, turn, push = motions[body.parent]
            push = push + _swung(spin, turn, pose.position)
            spin, turn, push = (pose.rotation.T @ own for own in (spin, turn, push))
            axis = body.joint.multiplier * ca.DM(body.joint.axis)
            speed = axis * v[body.coordinate]
            acceleration = axis * a[body.coordinate]
            if body.joint.kind == "prismatic":
                push = push + acceleration + 2 * ca.cross(spin, speed)
            else:
                turn = turn + acceleration + ca.cross(spin, speed)
                spin = spin + speed
            motions[index] = spin, turn, push
            forces.append(inertia.mass * push + _swung(spin, turn, inertia.moment))
            spinning = inertia.tensor @ turn + ca.cross(spin, inertia.tensor @ spin)
            torques.append(spinning + ca.cross(inertia.moment, push))

        efforts = ca.SX.zeros(self._size)
        for index, body in reversed(list(enumerate(self.bodies))):
            borne = forces[index] if body.joint.kind == "prismatic" else torques[index]
            efforts[body.coordinate] += body.joint.multiplier * ca.dot(body.joint.axis, borne)
            if body.parent >= 0:
                rotation, position = poses[index]
                force = rotation @ forces[index]
                forces[body.parent] += force
                torques[body.parent] += rotation @ torques[index] + ca.cross(position, force)
        return efforts

    def mass_matrix(self, q: ca.SX, inertias: list[Inertia]) -> ca.SX:
        """Return M, for which the efforts are M·a and what the speeds and gravity add."""
        a = ca.SX.sym("a", self._size)
        efforts = self.efforts(q, np.zeros(self._size), a, inertias, np.zeros(3))
        return ca.tril2symm(ca.tril(ca.jacobian(efforts, a)))

    def _place(
        self, link: RigidLink, joints: list[str], locked: Mapping[str, float]
    ) -> tuple[int, Pose]:
        """Return a link's body, which is a new one if its joint moves, and its pose within that."""
        same = Pose(ca.DM(np.eye(3)), ca.DM.zeros(3))
        joint = link.joint
        if joint is None:
            return -1, same
        parent, pose = self._places[joint.parent]
        pose = pose.then(Pose(*map(ca.DM, joint.origin)))
        if joint.kind == "fixed":
            return parent, pose
        if joint.leader not in joints:
            return parent, pose.then(_moved(joint, ca.DM(locked[joint.leader])))
        nothing = Inertia(0.0, ca.DM.zeros(3), ca.DM.zeros(3, 3))
        self.bodies.append(MovingBody(joint, parent, pose, joints.index(joint.leader), nothing))
        return len(self.bodies) - 1, same


def _within_parent(body: MovingBody, q: ca.SX) -> Pose:
    return body.origin.then(_moved(body.joint, q[body.coordinate]))


def _moved(joint: Joint, leader: Any) -> Pose:
    """Return a link's frame within its joint's, for the position of the joint's leader."""
    position = joint.multiplier * leader + joint.offset
    axis = ca.DM(joint.axis)
    if joint.kind == "prismatic":
        return Pose(ca.DM(np.eye(3)), axis * position)
    along = axis @ axis.T
    rotation = along + ca.cos(position) * (np.eye(3) - along) + ca.sin(position) * ca.skew(axis)
    return Pose(rotation, ca.DM.zeros(3))


def _swung(spin: ca.SX, turn: ca.SX, lever: Any) -> ca.SX:
    """Return the acceleration of a point of a body, relative to the body's origin."""
    return ca.cross(turn, lever) + ca.cross(spin, ca.cross(spin, lever))
