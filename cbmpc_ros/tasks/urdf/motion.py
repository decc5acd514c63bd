"""How a robot moves under its commands u. For all three kinds of command,

    (D + C·M(q))·a = G·u − P·q − V·v − C·(b(q, v) + losses(v) − compensation(q)),

where M·a + b are the rigid bodies' efforts, and the other capitals are diagonal:

    command    D          C           G      P  V
    effort     0          1           gains  0  0
    velocity   lag        compliance  1      0  1
    position   smoothing  compliance  1      1  lag

With a compliance of 0, a drive follows its command whatever the load, as industrial ones do. With
D = 0, it is a plain P or PD controller whose first gain is 1 / compliance.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from cbmpc_ros.model.elimination import Factors
from cbmpc_ros.tasks.urdf.joints import Joints
from cbmpc_ros.tasks.urdf.quantities import own_masses
from cbmpc_ros.tasks.urdf.rigid_bodies import Tree

# Dry friction sets in over this part of a joint's top speed. A plan needs a slope to follow.
_CREEP = 0.02
# That of Alexander's implicit Runge-Kutta method of two stages, which damps the fastest modes most.
_GAMMA = 1 - np.sqrt(0.5)
# So many of its steps follow a drive's response of any speed to within 1% of the command's change.
_PIECES = 4
# A URDF has no limit on accelerations. Industrial arms take about so long to reach top speed.
_RAMP = 0.25


class Drive(NamedTuple):
    """The diagonals D, C, G, P and V."""

    inertia: Any
    compliance: Any
    gain: Any
    stiffness: Any
    damping: Any


class Motion:
    """The equation above, in the symbols `q`, `v` and `u`.

    Args:
        tree: The rigid bodies.
        joints: Those that move.
        command: Its kind.
        quantities: By name, as `declare` returns them, with the payload that is carried just now.
        tool: The link that has the payload.
        compensated: Whether the drives add the efforts that hold the file's own robot up.
        symbols: q, v and u.

    Attributes:
        mass: M, with the rotors' inertia.
        weight: What gravity adds to b.
        holding: What of that the drives do not compensate.
    """

    def __init__(
        self,
        tree: Tree,
        joints: Joints,
        command: str,
        quantities: Mapping[str, ca.SX],
        tool: str | None,
        compensated: bool,
        symbols: tuple[ca.SX, ca.SX, ca.SX],
    ) -> None:
        self._tree = tree
        self._joints = joints
        self._quantities = quantities
        self.q, self.v, self.u = symbols
        self._drive = _drive(command, quantities, len(joints.names))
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
        self._bias = tree.efforts(self.q, self.v, rest, self._inertias, gravity) - compensation

    @property
    def acceleration(self) -> ca.SX:
        """a."""
        return self._stage(self.mass, self._bias, self._drag(self.v), self.q, self.v, 0.0)

    def efforts(self, q: ca.SX, v: ca.SX, a: ca.SX) -> ca.SX:
        """Return what the motors exert in a motion."""
        quantities = self._quantities
        rigid = self._tree.efforts(q, v, a, self._inertias, quantities["gravity"])
        return rigid + quantities["armature"] * a + self._drag(v) * v

    @property
    def pull(self) -> ca.SX:
        """How far a commanded position or velocity is ahead of the drive."""
        return self.u - self._drive.stiffness * self.q - self._drive.damping * self.v

    def most_pull(self, dt: float) -> ca.SX:
        """Return what takes a plain controller to its effort limit, in the instant of the command.

        A stiffer drive may have what brings it to its top speed in `_RAMP` seconds.
        """
        drive = self._drive
        least = dt if drive.stiffness.is_zero() else dt**2
        ramp = self._joints.velocity / _RAMP * ca.fmax(drive.inertia, least)
        return ca.fmax(drive.compliance * self._joints.effort, ramp)

    def demand(self, dt: float) -> ca.SX:
        """Return about the acceleration over a step, without the terms of the speeds' squares."""
        return self._stage(self.mass, self.holding, self._drag(self.v), self.q, self.v, dt)

    def step(self, dt: float, substeps: int) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return q, v and a after some time, by a rule that no drive or friction makes unstable.

        M and b change slowly, so they are held at their values halfway, which a first pass finds.
        What is left is nearly linear, and is integrated implicitly.
        """
        point = ca.vertcat(self.q, self.v)
        slow = ca.cse([self.mass, self._bias])
        q = self.q
        v = self.v
        h = dt / substeps
        for _ in range(substeps):
            mass, bias = ca.substitute(slow, [point], [ca.vertcat(q, v)])
            halfway = ca.vertcat(*self._held(mass, bias, q, v, h / _PIECES, _PIECES // 2)[:2])
            mass, bias = ca.substitute(slow, [point], [halfway])
            q, v, a = self._held(mass, bias, q, v, h / _PIECES, _PIECES)
        return q, v, a

    def _held(
        self, mass: ca.SX, bias: ca.SX, q: ca.SX, v: ca.SX, h: float, count: int
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Take some steps of Alexander's method, with M and b held."""
        for _ in range(count):
            first = self._stage(mass, bias, self._drag(v), q, v, _GAMMA * h)
            early = v + _GAMMA * h * first
            q = q + (1 - _GAMMA) * h * early
            v = v + (1 - _GAMMA) * h * first
            a = self._stage(mass, bias, self._drag(v), q, v, _GAMMA * h)
            v = v + _GAMMA * h * a
            q = q + _GAMMA * h * v
        return q, v, a

    def _stage(self, mass: ca.SX, bias: ca.SX, drag: ca.SX, q: ca.SX, v: ca.SX, h: float) -> ca.SX:
        """Return the a for which the equation holds at v⁺ = v + h·a and q⁺ = q + h·v⁺."""
        drive = self._drive
        damping = drive.damping + drive.compliance * drag + h * drive.stiffness
        matrix = ca.diag(drive.compliance) @ mass + ca.diag(drive.inertia + h * damping)
        pull = drive.gain * self.u - drive.stiffness * q - damping * v
        return Factors(matrix).solve(pull - drive.compliance * bias)

    def _drag(self, v: ca.SX) -> ca.SX:
        """Return the losses over the speeds."""
        creep = _CREEP * self._joints.velocity
        return self._quantities["damping"] + self._quantities["friction"] / ca.sqrt(v**2 + creep**2)


def _drive(command: str, quantities: Mapping[str, ca.SX], count: int) -> Drive:
    zero = ca.SX.zeros(count)
    one = ca.SX.ones(count)
    if command == "effort":
        return Drive(zero, one, quantities["gains"], zero, zero)
    if command == "velocity":
        return Drive(quantities["lag"], quantities["compliance"], one, zero, one)
    return Drive(quantities["smoothing"], quantities["compliance"], one, one, quantities["lag"])
