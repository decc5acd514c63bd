"""How a robot moves under each kind of command u. docs/urdf.md has the three models."""

from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.calls import frozen
from cbmpc_ros.model.elimination import Factors
from cbmpc_ros.tasks.urdf.loads import Loads

# That of Alexander's implicit Runge-Kutta method of two stages, which damps the fastest modes most.
_GAMMA = 1 - np.sqrt(0.5)
# So many of its steps follow a response of any speed to within 1% of the command's change.
_PIECES = 4
# The steps over which the safe efforts take the speed down to 1/e. With fewer, a delay of one step
# would make that swing.
_BRAKING_STEPS = 4


class JointDrive:
    """(inertia + compliance·M)·a = push − stiffness·q − damping·v − compliance·(b + drag·v).

    Each of those factors has an entry for each joint, and the push may change within a step.

    Args:
        loads: The robot.
        u: The symbols of the commands.
        change: Theirs since the last step.
        dt: The step.

    Attributes:
        demand: About the acceleration that a command asks for, for a cost.
        limited: A column, and what it must be within to either side. It may be empty.
        rest: The commands that bring the robot to rest.
    """

    inertia: Any = 0
    compliance: ca.SX
    stiffness: Any = 0
    damping: Any = 0
    demand: ca.SX
    limited: tuple[ca.SX, Any]
    rest: ca.SX

    def __init__(self, loads: Loads, u: ca.SX, change: ca.SX, dt: float) -> None:
        self._loads = loads
        self._u = u
        self._dt = dt

    def push(self, time: float) -> ca.SX:
        """Return it at so many seconds into a step."""
        return self._u

    @property
    def acceleration(self) -> ca.SX:
        """a, as a step begins."""
        loads = self._loads
        return self._stage(loads.mass, loads.bias, loads.q, loads.v, 0.0, 0.0)

    def step(self, dt: float, substeps: int) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return q, v and a after some time, by a rule that no drive or friction makes unstable.

        M and b change slowly, so they are held at their values halfway, which a first pass finds.
        What is left is nearly linear, and is integrated implicitly.
        """
        q = self._loads.q
        v = self._loads.v
        point = ca.vertcat(q, v)
        slow = ca.cse([self._loads.mass, self._loads.bias])
        for substep in range(substeps):
            times = dt / substeps * (substep + np.linspace(0, 1, _PIECES + 1))
            mass, bias = ca.substitute(slow, [point], [ca.vertcat(q, v)])
            halfway = ca.vertcat(*self._held(mass, bias, q, v, times[: _PIECES // 2 + 1])[:2])
            mass, bias = ca.substitute(slow, [point], [halfway])
            q, v, a = self._held(mass, bias, q, v, times)
        return q, v, a

    def _held(
        self, mass: ca.SX, bias: ca.SX, q: ca.SX, v: ca.SX, times: Array
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Go through some times by Alexander's method, with M and b held."""
        for begin, end in pairwise(times.tolist()):
            h = end - begin
            first = self._stage(mass, bias, q, v, begin + _GAMMA * h, _GAMMA * h)
            q = q + (1 - _GAMMA) * h * (v + _GAMMA * h * first)
            v = v + (1 - _GAMMA) * h * first
            a = self._stage(mass, bias, q, v, end, _GAMMA * h)
            v = v + _GAMMA * h * a
            q = q + _GAMMA * h * v
        return q, v, a

    def _stage(self, mass: ca.SX, bias: ca.SX, q: ca.SX, v: ca.SX, time: float, h: float) -> ca.SX:
        """Return the a for which the equation holds at a time, at v⁺ = v + h·a and q + h·v⁺."""
        compliance = self.compliance
        damping = self.damping + compliance * self._loads.drag(v) + h * self.stiffness
        matrix = ca.diag(compliance) @ mass + ca.diag(self.inertia + h * damping)
        pull = self.push(time) - self.stiffness * q - damping * v
        return Factors(matrix).solve(pull - compliance * bias)


class EffortDrive(JointDrive):
    """The motors exert gains·u."""

    def __init__(self, loads: Loads, u: ca.SX, change: ca.SX, dt: float) -> None:
        gains = loads.quantities["gains"]
        super().__init__(loads, gains * u, change, dt)
        self.compliance = ca.SX.ones(u.numel())
        self.demand = self._stage(loads.mass, loads.holding, loads.q, loads.v, 0.0, dt)
        self.limited = ca.SX(0, 1), 0
        self.rest = (loads.holding - loads.mass @ loads.v / (_BRAKING_STEPS * dt)) / gains


class VelocityDrive(JointDrive):
    """lag·a = u − v − compliance·(effort − (1 − droop)·weight).

    With a compliance of 0, it follows its command whatever the load, as industrial drives do. With
    a lag of 0 and a droop of 1, it is a proportional controller whose gain is 1 / compliance.
    """

    def __init__(self, loads: Loads, u: ca.SX, change: ca.SX, dt: float) -> None:
        super().__init__(loads, u, change, dt)
        self.inertia = loads.quantities["lag"]
        self.compliance = loads.quantities["compliance"]
        self.damping = 1
        # By the model, a plan would cancel the drive's own feedback, of which that is a likeness.
        self.demand = change / dt
        self.limited = change, dt * loads.joints.acceleration
        self.rest = ca.SX.zeros(u.numel())

    def push(self, time: float) -> ca.SX:
        # An integrator soon takes up a steady load, and a drive then yields to the rest alone.
        loads = self._loads
        return self._u + self.compliance * (1 - loads.quantities["droop"]) * loads.holding


class PositionDrive(JointDrive):
    """smoothing·a + lag·v = target − q − compliance·effort.

    The target jumps to u, as a plain controller's does, or glides there over the step.
    """

    def __init__(self, loads: Loads, u: ca.SX, change: ca.SX, dt: float) -> None:
        super().__init__(loads, u, change, dt)
        self.inertia = loads.quantities["smoothing"]
        self.compliance = loads.quantities["compliance"]
        self.stiffness = 1
        self.damping = loads.quantities["lag"]
        lead = change / dt - loads.v
        lag = frozen(self.damping + dt)
        self.demand = lead / lag
        self.limited = lead, loads.joints.acceleration * lag
        self.rest = loads.q

    def push(self, time: float) -> ca.SX:
        loads = self._loads
        # The last target, if the drive has kept up with it.
        last = loads.q + self.damping * loads.v + self.compliance * loads.holding
        return self._u - loads.quantities["glide"] * (1 - time / self._dt) * (self._u - last)


DRIVES: dict[str, type[JointDrive]] = {
    "effort": EffortDrive,
    "velocity": VelocityDrive,
    "position": PositionDrive,
}
