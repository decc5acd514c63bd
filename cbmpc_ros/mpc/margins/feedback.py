"""A linear feedback along a plan, which stands in for the MPC's replanning."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import STEP
from cbmpc_ros.mpc.margins import lqr
from cbmpc_ros.mpc.margins.curvature import Curvature
from cbmpc_ros.mpc.margins.sensitivity import Jacobian, Stages
from cbmpc_ros.mpc.margins.survey import Surveyor

# The gentler feedbacks' weights on the constraints. Each halves the bandwidth on a double
# integrator, and gains between two are mixed. The last does little but stabilise.
_GENTLER = 16.0 ** -np.arange(1, 5)


class Feedback(NamedTuple):
    """The law u = ū + K·(x − x̄) about a plan (x̄, ū), and what it does there.

    Attributes:
        first: The step of the first stage.
        tail: The lengths of the last stages, if those are a tail's. They share one A, B and K,
            which are those of a single step.
        jacobians: [A B], by stage.
        gains: K, by stage.
        loops: A + B·K, by stage.
        ladder: Returns K and ever gentler gains, down to none, by rung and stage. Few plans need
            them, so they are designed at the first call.
        normals: ∇g at the next state, by stage. Rows for curved constraints follow.
        limits: The input constraints' Jacobian by x and u, by stage.
        room: How far each input constraint is from a calm input, by stage.
        authority: As in a `Survey`, like `sides`, `strength` and `unstable`.
    """

    first: int
    tail: tuple[int, ...]
    jacobians: Array
    gains: Array
    loops: Array
    ladder: Callable[[], Array]
    normals: Array
    limits: Array
    room: Array
    authority: Array
    sides: Mask
    strength: Array
    unstable: Mask

    @property
    def fine(self) -> int:
        """The number of stages before the tail."""
        return len(self.loops) - len(self.tail)

    def covers(self, step: int, count: int) -> bool:
        """Say whether it has `count` single steps from a step on."""
        return 0 <= step - self.first <= self.fine - count

    def during(self, step: int, count: int) -> "Feedback":
        """Return those steps alone."""
        stages = slice(step - self.first, step - self.first + count)
        return Feedback(
            first=step,
            tail=(),
            jacobians=self.jacobians[stages],
            gains=self.gains[stages],
            loops=self.loops[stages],
            ladder=lambda: self.ladder()[:, stages],
            normals=self.normals[stages],
            limits=self.limits[stages],
            room=self.room[stages],
            authority=self.authority,
            sides=self.sides,
            strength=self.strength,
            unstable=self.unstable[stages],
        )


class FeedbackDesigner:
    """Finite-horizon LQR, with weights by Bryson's rule.

    Using up the largest δ of a constraint costs as much as using half the range of an input, or
    all the room of an input constraint.

    Attributes:
        normals: ∇g, the state constraints' Jacobian.
        curvature: How those constraints curve.
        surveyor: What finds the rougher figures of a plan.
        steady: Whether the system is the same all along a plan.
    """

    def __init__(self, model: Model, delta_max: float) -> None:
        self._model = model
        self._delta_max = delta_max
        point = ca.vertcat(model.x, model.u)
        self.normals = Jacobian(model, model.g, model.x)
        self.curvature = Curvature(model)
        self._limits = Jacobian(model, model.h, point)
        self.steady = model.tangents.constant and self.normals.constant and self._limits.constant
        self._effort = np.diag(4 / (model.input_upper - model.input_lower) ** 2)
        self._weight = np.array([delta_max**-2])
        self.surveyor = Surveyor(model)

    def design(
        self, stages: Stages, reached: Stages, theta: Array, tail: tuple[int, ...]
    ) -> Feedback:
        """Return the feedback about a plan, given its stages and the states that they lead to."""
        nx = self._model.nx
        count = len(stages.inputs)
        fine = count - len(tail)
        step = int(stages.contexts[0, STEP])
        jacobians = self._model.tangents.along(*stages, theta).jacobians
        normals = self.normals(reached, theta)
        if self.curvature.rows:
            # A bend is weighed as further constraints would be that used up δ as soon.
            bends = self.curvature(reached.contexts, reached.states, theta).reshape(count, -1, nx)
            normals = np.concatenate([normals, np.sqrt(self._delta_max) * bends], axis=1)
        limits, room = self._input_limits(stages, theta)
        weighed = limits / np.where(room > 0, room, np.inf)[..., None] if room.size else limits
        if tail:
            # A tail's later points are rough, so all its stages take the system at its first.
            jacobians, limits, room, weighed = (
                _held_from(fine, part) for part in (jacobians, limits, room, weighed)
            )
        system = lqr.Regulated(jacobians, normals, weighed, self._effort, tail, self.steady)
        gains = lqr.gains(system, self._weight)[0]
        loops = jacobians[..., :nx] + jacobians[..., nx:] @ gains
        ladders: list[Array] = []

        def ladder() -> Array:
            if not ladders:
                gentler = lqr.gains(system, self._weight * _GENTLER)
                ladders.append(np.concatenate([gains[None], gentler, 0 * gains[None]]))
            return ladders[0]

        survey = self.surveyor.survey(stages, theta, system, gains, loops)
        return Feedback(
            first=step,
            tail=tail,
            jacobians=jacobians,
            gains=gains,
            loops=loops,
            ladder=ladder,
            normals=normals,
            limits=limits,
            room=room,
            authority=survey.authority,
            sides=survey.sides,
            strength=survey.strength,
            unstable=survey.unstable,
        )

    def _input_limits(self, stages: Stages, theta: Array) -> tuple[Array, Array]:
        """Return ∇h along a plan, and −h for a calm input: the last one, zero or the middle."""
        model = self._model
        contexts, states, inputs = stages
        if not model.nh:
            return np.empty((len(inputs), 0, model.nx + model.nu)), np.empty((len(inputs), 0))

        def h(calm: Array) -> Array:
            calm = np.broadcast_to(calm, inputs.shape)
            return model.input_constraints(states, calm, theta, contexts)

        middle = (model.input_lower + model.input_upper) / 2
        room = -np.fmin(h(middle), h(model.clip(np.zeros(model.nu))))
        if model.delay.remembers:
            last_inputs = states[:, model.nx_task : model.nx_task + model.nu]
            rows, columns = self._limits.pattern
            of_memory = (columns >= model.nx_task) & (columns < model.nx)
            limits_change = np.isin(np.arange(model.nh), rows[of_memory])
            room = np.where(limits_change, -h(last_inputs), room)
        return self._limits(stages, theta), np.fmax(room, 0.0)


def _held_from(first: int, stages: Array) -> Array:
    """Return an array by stage, with that of one stage in the place of all later ones."""
    if not (stages.size and stages.strides[0]):
        return stages
    stages = stages.copy()
    stages[first + 1 :] = stages[first]
    return stages
