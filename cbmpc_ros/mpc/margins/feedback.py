"""A linear feedback along a plan, which stands in for the MPC's replanning."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import find_scales
from cbmpc_ros.model.signals import STEP
from cbmpc_ros.mpc.margins import lqr
from cbmpc_ros.mpc.margins.authority import Authority
from cbmpc_ros.mpc.margins.curvature import Curvature
from cbmpc_ros.mpc.margins.sensitivity import Jacobian, Stages

# A side of an input that the feedback uses this much less than the other needs no reserve.
_ONE_SIDED = 0.1
# The feedback is watched for that after 1, 2, 4 … steps, so many times.
_DOUBLINGS = 6
# Enough steps for an input to reach a position through an actuator and a speed.
_PULSE_STEPS = 4
# The factor by which a mode must grow to count as unstable. An integrator whose drag is estimated
# a little below zero does not.
_RUNAWAY = 10.0
# Two rates of growth are alike within this part.
_ALIKE = 0.25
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
        authority: How far each input can go below and above what holds the plant still.
        sides: For each input, whether keeping a constraint may take it down, and up.
        strength: The gradient by θ of each input's relative effect on the constraints.
        unstable: By stage, whether the plan holds the plant where its errors would run away.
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
        return self._replace(
            first=step,
            tail=(),
            jacobians=self.jacobians[stages],
            gains=self.gains[stages],
            loops=self.loops[stages],
            ladder=lambda: self.ladder()[:, stages],
            normals=self.normals[stages],
            limits=self.limits[stages],
            room=self.room[stages],
            unstable=self.unstable[stages],
        )


class FeedbackDesigner:
    """Finite-horizon LQR, with weights by Bryson's rule.

    Using up the largest δ of a constraint costs as much as using half the range of an input, or
    all the room of an input constraint.

    Attributes:
        normals: ∇g, the state constraints' Jacobian.
        curvature: How those constraints curve.
        steady: Whether the system is the same all along a plan.
    """

    def __init__(self, model: Model, delta_max: float) -> None:
        self._model = model
        self._delta_max = delta_max
        point = ca.vertcat(model.x, model.u)
        self._dynamics = Jacobian(model, model.dynamics, point)
        self.normals = Jacobian(model, model.g, model.x)
        self.curvature = Curvature(model)
        self._limits = Jacobian(model, model.h, point)
        self.steady = self._dynamics.constant and self.normals.constant and self._limits.constant
        self._effort = np.diag(4 / (model.input_upper - model.input_lower) ** 2)
        self._sizes = find_scales(model).states
        self._authority = Authority(model, self._sizes)
        entries = ca.vertcat(ca.SX(0, 1), *self._dynamics.symbolic.nonzeros())
        slopes = ca.jacobian(entries, model.theta)
        self._slopes = model.kernel(slopes)
        self._layout = slopes.sparsity()

    def design(
        self, contexts: Array, states: Array, inputs: Array, theta: Array, tail: tuple[int, ...]
    ) -> Feedback:
        """Return the feedback about a plan, which has one more context and state than inputs."""
        model = self._model
        nx = model.nx
        count = len(inputs)
        fine = count - len(tail)
        # A tail's later points are rough, so all its stages take the system at its first.
        own = np.minimum(np.arange(count), fine)
        stages = Stages(contexts[own], states[own], inputs[own])
        jacobians = self._dynamics(stages, theta)
        normals = self.normals(Stages(contexts[1:], states[1:], inputs), theta)
        if self.curvature.rows:
            # A bend is weighed as further constraints would be that used up δ as soon.
            bends = self.curvature(contexts[1:], states[1:], theta).reshape(count, -1, nx)
            normals = np.concatenate([normals, np.sqrt(self._delta_max) * bends], axis=1)
        limits, room = self._input_limits(stages, theta)
        weighed = limits / np.where(room > 0, room, np.inf)[..., None]
        system = lqr.Regulated(jacobians, normals, weighed, self._effort, tail, self.steady)
        weight = np.array([self._delta_max**-2])
        (gains,) = lqr.gains(system, weight)
        loops = jacobians[..., :nx] + jacobians[..., nx:] @ gains

        @cache
        def ladder() -> Array:
            return np.array([gains, *lqr.gains(system, weight * _GENTLER), 0 * gains])

        # Halfway, since at rest a vehicle may be unable to steer.
        k = (fine - 1) // 2
        # A terminal constraint has no gradient yet.
        probes = np.where(normals[k].any(axis=1, keepdims=True), normals[k], normals[fine - 1])
        halfway = contexts[k], states[k]
        return Feedback(
            first=int(contexts[0, STEP]),
            tail=tail,
            jacobians=jacobians,
            gains=gains,
            loops=loops,
            ladder=ladder,
            normals=normals,
            limits=limits,
            room=room,
            authority=self._authority.room(*halfway, theta, jacobians[k], probes),
            sides=self._sides(gains[k], loops[k], probes),
            strength=self._strength(jacobians[k], probes, *halfway, inputs[k], theta),
            unstable=self._unstable(jacobians, tail),
        )

    def _unstable(self, jacobians: Array, tail: tuple[int, ...]) -> Mask:
        """Mark the stages at which the plan holds the plant where it is unstable.

        Errors grow there at about the rate that they do for most of the plan's steps. Those of a
        swing that only passes through grow at rates that change from step to step.
        """
        slopes = jacobians[: 1 if self._dynamics.constant else None, :, : self._model.nx]
        lengths = np.array([*[1] * (len(jacobians) - len(tail)), *tail])

        def growth_of(radii: Array) -> Array:
            return np.broadcast_to(np.log(np.maximum(radii, 1.0)), lengths.shape)

        # A norm bounds the eigenvalues, and spares a large plant that is plainly stable their cost.
        growth = growth_of(np.abs(slopes).sum(axis=2).max(axis=1))
        if growth @ lengths > np.log(_RUNAWAY):
            growth = growth_of(np.abs(np.linalg.eigvals(slopes)).max(axis=1))
        usual = np.median(np.repeat(growth, lengths))
        runs_away = usual * lengths.sum() > np.log(_RUNAWAY)
        return np.asarray(runs_away & (np.abs(growth - usual) <= _ALIKE * usual))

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

    def _sides(self, gain: Array, loop: Array, normals: Array) -> Mask:
        """Mark the directions in which the feedback moves each input to keep a constraint.

        It follows the least errors that each take a whole scale, as the feedback removes them.
        """
        # A bend is met by errors of either sign.
        normals = np.vstack([normals, -normals[self._model.ng :]]) * self._sizes
        squares = np.square(normals).sum(axis=1)
        errors = (normals * self._sizes).T / np.where(squares > 0, squares, np.inf)
        responses = [gain @ errors]
        for _ in range(_DOUBLINGS):
            responses.append(gain @ (loop @ errors))
            loop = loop @ loop
        moves = np.hstack(responses)
        largest = np.stack([-moves, moves]).max(axis=2, initial=0.0)
        return np.asarray(~(largest < _ONE_SIDED * largest.max(axis=0)))[:, None]

    def _strength(self, jacobian: Array, normals: Array, *point: Array) -> Array:
        """Differentiate ½·log‖∇g·Aᵐ·B‖², summed over a pulse's first steps, by the adjoint."""
        model = self._model
        a = jacobian[:, : model.nx]
        steps = _PULSE_STEPS + model.delay.length
        # The states and the inputs at each step after a pulse of each input.
        pulses = [np.vstack([np.zeros((model.nx, model.nu)), np.eye(model.nu)])]
        for _ in range(steps):
            pulses.append(np.vstack([jacobian @ pulses[-1], np.zeros((model.nu, model.nu))]))
        rows, columns = self._dynamics.pattern
        adjoint = np.zeros((model.nx, model.nu))
        weights = np.zeros((rows.size, model.nu))
        size = np.zeros(model.nu)
        for m in reversed(range(steps)):
            effect = normals @ pulses[m + 1][: model.nx]
            adjoint = a.T @ adjoint + normals.T @ effect
            size = size + (effect**2).sum(axis=0)
            weights += adjoint[rows] * pulses[m][columns]
        values = np.nan_to_num(self._slopes(*point)[0], posinf=0.0, neginf=0.0)
        entries = values, self._layout.row(), self._layout.colind()
        slopes = sparse.csc_matrix(entries, shape=self._layout.shape)
        return np.asarray(slopes.T @ (weights / np.where(size > 0, size, 1.0))).T
