"""A linear feedback along a plan, which stands in for the MPC's replanning."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.kernel import depends, pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import STEP
from cbmpc_ros.mpc.margins.curvature import Curvature
from cbmpc_ros.mpc.margins.sensitivity import Stages

# A side of an input that the feedback uses this much less than the other needs no reserve.
_ONE_SIDED = 0.1
# Enough steps for an input to reach a position through an actuator and a speed.
_PULSE_STEPS = 4


class Jacobian:
    """A Jacobian as one dense matrix a stage.

    Attributes:
        symbolic: The Jacobian as an expression.
        pattern: The rows and the columns of its nonzeros.
        constant: Whether it is the same all along a plan, and so evaluated once.
    """

    def __init__(self, model: Model, expression: ca.SX, symbols: ca.SX) -> None:
        self.symbolic = ca.jacobian(expression, symbols)
        self.pattern = pattern(self.symbolic)
        self.constant = not depends(self.symbolic, ca.vertcat(model.context, model.x, model.u))
        self._kernel = model.kernel(self.symbolic)
        self._shape = self.symbolic.shape

    def __call__(self, stages: Stages, theta: Array) -> Array:
        """Return the matrix at each stage."""
        count = 1 if self.constant else len(stages.states)
        (values,) = self._kernel.batch(count, *(part[:count] for part in stages), theta)
        rows, columns = self.pattern
        matrices = np.zeros((count, *self._shape))
        # One infinite slope, as of √x at 0, must not spoil the whole plan's margins.
        matrices[:, rows, columns] = np.where(np.isfinite(values), values, 0.0)
        return np.broadcast_to(matrices, (len(stages.states), *self._shape))


class Feedback(NamedTuple):
    """The law u = ū + K·(x − x̄) about a plan (x̄, ū), and what it does there.

    Attributes:
        first: The step of the first stage.
        jacobians: [A B], by stage.
        gains: K, by stage.
        loops: A + B·K, by stage.
        normals: ∇g at the next state, by stage. Rows for curved constraints follow.
        pressure: How a state's error moves each input constraint through the feedback, by stage.
        room: How far each input constraint is from a calm input, by stage.
        sides: For each input, whether keeping a constraint may take it down, and up.
        strength: The gradient by θ of each input's relative effect on the constraints.
    """

    first: int
    jacobians: Array
    gains: Array
    loops: Array
    normals: Array
    pressure: Array
    room: Array
    sides: Mask
    strength: Array

    def covers(self, step: int, count: int) -> bool:
        """Say whether it has `count` stages from a step on."""
        return 0 <= step - self.first <= len(self.loops) - count

    def during(self, step: int, count: int) -> "Feedback":
        """Return those stages alone."""
        stages = slice(step - self.first, step - self.first + count)
        return Feedback(
            step,
            self.jacobians[stages],
            self.gains[stages],
            self.loops[stages],
            self.normals[stages],
            self.pressure[stages],
            self.room[stages],
            self.sides,
            self.strength,
        )


class FeedbackDesigner:
    """Finite-horizon LQR, with weights by Bryson's rule.

    Using up the largest δ of a constraint costs as much as using half the range of an input, or
    all the room of an input constraint.

    Attributes:
        normals: ∇g, the state constraints' Jacobian.
        curvature: How those constraints curve.
    """

    def __init__(self, model: Model, delta_max: float) -> None:
        self._model = model
        self._delta_max = delta_max
        point = ca.vertcat(model.x, model.u)
        self._dynamics = Jacobian(model, model.dynamics, point)
        self.normals = Jacobian(model, model.g, model.x)
        self.curvature = Curvature(model)
        self._limits = Jacobian(model, model.h, point)
        entries = ca.vertcat(ca.SX(0, 1), *self._dynamics.symbolic.nonzeros())
        slopes = ca.jacobian(entries, model.theta)
        self._slopes = model.kernel(slopes)
        self._layout = slopes.sparsity()

    def design(self, contexts: Array, states: Array, inputs: Array, theta: Array) -> Feedback:
        """Return the feedback about a plan, which has one more context and state than inputs."""
        model = self._model
        count = len(inputs)
        stages = Stages(contexts[:-1], states[:-1], inputs)
        jacobians = self._dynamics(stages, theta)
        normals = self.normals(Stages(contexts[1:], states[1:], inputs), theta)
        if self.curvature.rows:
            # A bend is weighed as further constraints would be that used up δ as soon.
            bends = self.curvature(contexts[1:], states[1:], theta).reshape(count, -1, model.nx)
            normals = np.concatenate([normals, np.sqrt(self._delta_max) * bends], axis=1)
        limits, room = self._input_limits(stages, theta)
        gains, loops = self._riccati(
            jacobians, normals, limits / np.where(room > 0, room, np.inf)[..., None]
        )
        pressure = limits[..., : model.nx] + limits[..., model.nx :] @ gains

        # Halfway, since at rest a vehicle may be unable to steer.
        k = (count - 1) // 2
        # A terminal constraint has no gradient yet.
        probes = np.where(normals[k].any(axis=1, keepdims=True), normals[k], normals[-1])
        sides = self._sides(gains[k], probes)
        strength = self._strength(jacobians[k], probes, contexts[k], states[k], inputs[k], theta)
        first = int(contexts[0, STEP])
        return Feedback(first, jacobians, gains, loops, normals, pressure, room, sides, strength)

    def _riccati(self, jacobians: Array, normals: Array, limits: Array) -> tuple[Array, Array]:
        """Return K and A + B·K by stage. `limits` is ∇h, over the room of each constraint."""
        model = self._model
        nx = model.nx
        count = len(jacobians)
        effort = np.diag(4 / (model.input_upper - model.input_lower) ** 2)
        steady = self._dynamics.constant and self.normals.constant and self._limits.constant
        gains = np.empty((count, model.nu, nx))
        loops = np.empty((count, nx, nx))
        to_go = np.zeros((nx, nx))
        for k in reversed(range(count)):
            a = jacobians[k, :, :nx]
            b = jacobians[k, :, nx:]
            by_state = limits[k, :, :nx]
            by_input = limits[k, :, nx:]
            weight = to_go + normals[k].T @ normals[k] / self._delta_max**2
            steer = b.T @ weight
            curvature = effort + steer @ b
            slope = steer @ a
            if model.nh:
                curvature = curvature + by_input.T @ by_input
                slope = slope + by_input.T @ by_state
            gains[k] = -np.linalg.solve(curvature, slope)
            loops[k] = a + b @ gains[k]
            before = to_go
            to_go = a.T @ weight @ loops[k]
            if model.nh:
                to_go += by_state.T @ (by_state + by_input @ gains[k])
            to_go = (to_go + to_go.T) / 2
            if steady and np.abs(to_go - before).max() <= 1e-3 * np.abs(to_go).max():
                gains[:k] = gains[k]
                loops[:k] = loops[k]
                break
        return gains, loops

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

    def _sides(self, gain: Array, normals: Array) -> Mask:
        """Mark the directions in which the feedback moves each input to keep a constraint."""
        # A bend is met by errors of either sign.
        responses = gain @ np.vstack([normals, -normals[self._model.ng :]]).T
        largest = np.stack([-responses, responses]).max(axis=2, initial=0.0)
        return np.asarray(largest >= _ONE_SIDED * largest.max(axis=0))[:, None]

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
