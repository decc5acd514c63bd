"""The efforts that a robot's motors must exert: M(q)·a + b(q, v) + drag(v)·v."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from cbmpc_ros.tasks.urdf.joints import Joints
from cbmpc_ros.tasks.urdf.quantities import own_masses
from cbmpc_ros.tasks.urdf.rigid_bodies import Tree

# Dry friction sets in over this part of a joint's top speed. A plan needs a slope to follow.
_CREEP = 0.02


class Loads:
    """Those terms, as expressions.

    Args:
        tree: The rigid bodies.
        joints: Those that move.
        quantities: By name, as `declare` returns them, with the payload that is carried just now.
        tool: The link that has the payload.
        compensated: Whether the drives add the efforts that hold the file's own robot up.
        state: The symbols q and v.

    Attributes:
        mass: M, with the rotors' inertia.
        weight: What gravity adds to b.
        holding: What of that the drives do not compensate.
        bias: What of b they do not.
    """

    def __init__(
        self,
        tree: Tree,
        joints: Joints,
        quantities: Mapping[str, ca.SX],
        tool: str | None,
        compensated: bool,
        state: tuple[ca.SX, ca.SX],
    ) -> None:
        self._tree = tree
        self.joints = joints
        self.quantities = quantities
        self.q, self.v = state
        stated = [body.inertia for body in tree.bodies]
        masses = own_masses(tree, joints)
        factors = quantities["masses"] / np.where(masses > 0, masses, 1.0)
        self._inertias = [body.inertia.times(factors[body.coordinate]) for body in tree.bodies]
        if tool:
            payload = quantities["payload"]
            # A solid ball's.
            tensor = 0.4 * payload * quantities["payload_radius"] ** 2 * np.eye(3)
            centre = quantities["payload_centre"]
            self._inertias = tree.carrying(tool, self._inertias, payload, centre, tensor)
        rest = np.zeros(len(joints.names))
        gravity = quantities["gravity"]
        compensation = tree.efforts(self.q, rest, rest, stated, gravity) if compensated else 0
        self.mass = tree.mass_matrix(self.q, self._inertias) + ca.diag(quantities["armature"])
        self.weight = tree.efforts(self.q, rest, rest, self._inertias, gravity)
        self.holding = self.weight - compensation
        self.bias = tree.efforts(self.q, self.v, rest, self._inertias, gravity) - compensation

    def efforts(self, q: ca.SX, v: ca.SX, a: ca.SX) -> ca.SX:
        """Return their sum in a motion."""
        rigid = self._tree.efforts(q, v, a, self._inertias, self.quantities["gravity"])
        return rigid + self.quantities["armature"] * a + self.drag(v) * v

    def drag(self, v: ca.SX) -> ca.SX:
        """Return the efforts of damping and friction, over the speeds."""
        creep = _CREEP * self.joints.velocity
        return self.quantities["damping"] + self.quantities["friction"] / ca.sqrt(v**2 + creep**2)
