"""A linear feedback along a plan, which stands in for the MPC's replanning."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.kernel import depends, pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.curvature import Curvature

# A side of an input that the feedback uses this much less than the other needs no reserve.
_ONE_SIDED = 0.1
# Enough steps for an input to reach a position through an actuator and a speed.
_PULSE_STEPS = 4


class Jacobian:
    """A Jacobian as one dense matrix a stage. One that is the same all along is kept."""

    def __init__(self, model: Model, expression: ca.SX, symbols: ca.SX) -> None:
        self.symbolic = jacobian = ca.jacobian(expression, symbols)
        self._kernel = model.kernel(jacobian)
        self._shape = jacobian.shape
        self.pattern = pattern(jacobian)
        self.constant = not depends(jacobian, ca.vertcat(model.context, model.x, model.u))

    def __call__(self, at: Array, states: Array, inputs: Array, theta: Array) -> Array:
        count = 1 if self.constant else len(states)
        matrices = np.zeros((count, *self._shape))
        values = self._kernel.batch(count, at[:count], states[:count], inputs[:count], theta)[0]
        # One infinite slope, as of √x at 0, must not spoil the whole plan's margins.
        matrices[:, self.pattern[0], self.pattern[1]] = np.where(np.isfinite(values), values, 0.0)
        return np.broadcast_to(matrices, (len(states), *self._shape))


@dataclass(frozen=True)
class Feedback:
    """For each stage from the step `first` on: [A B], K, A + B·K, and ∇g at the next state.

    `sides` marks, for each input, whether keeping a constraint may take it down, and up.
    `strength` is the gradient by θ of each input's relative effect on the constraints.
    `pressure` is how a state's error moves each input constraint through the feedback, and `room`
    how far that constraint is from a calm input.
    """

    first: int
    jacobians: Array
    gains: Array
    loops: Array
    normals: Array
    sides: Mask
    strength: Array
    pressure: Array
    room: Array


class Designer:
    """Finite-horizon LQR. By Bryson's rule, using up the largest δ of a constraint costs as much
    as using half the range of an input, or all the room of an input constraint.
    """

    def __init__(self, model: Model, delta_max: float) -> None:
        self._model = model
        self._delta_max = delta_max
        self._dynamics = Jacobian(model, model.dynamics, ca.vertcat(model.x, model.u))
        self.normals = Jacobian(model, model.g, model.x)
        self.curvature = Curvature(model)
        self._limits = Jacobian(model, model.h, ca.vertcat(model.x, model.u))
        entries = ca.vertcat(ca.SX(0, 1), *self._dynamics.symbolic.nonzeros())
        slopes = ca.jacobian(entries, model.theta)
        self._slopes = model.kernel(slopes)
        self._layout = slopes.sparsity()

    def __call__(self, at: Array, states: Array, inputs: Array, theta: Array) -> Feedback:
        model = self._model
        count = len(inputs)
        jacobians = self._dynamics(at[:-1], states[:-1], inputs, theta)
        normals = self.normals(at[1:], states[1:], inputs, theta)
        if self.curvature.rows:
            # A bend is weighed as further constraints would be that used up δ as soon.
            bends = self.curvature(at[1:], states[1:], theta).reshape(count, -1, model.nx)
            normals = np.concatenate([normals, np.sqrt(self._delta_max) * bends], axis=1)
        limits, room = self._input_limits(at[:-1], states[:-1], inputs, theta)
        scaled = limits / np.where(room > 0, room, np.inf)[..., None]
        effort = np.diag(4 / (model.input_upper - model.input_lower) ** 2)
        gains = np.empty((count, model.nu, model.nx))
        loops = np.empty((count, model.nx, model.nx))
        steady = self._dynamics.constant and self.normals.constant and self._limits.constant
        to_go = np.zeros((model.nx, model.nx))
        for k in reversed(range(count)):
            a = jacobians[k, :, : model.nx]
            b = jacobians[k, :, model.nx :]
            weight = to_go + normals[k].T @ normals[k] / self._delta_max**2
            steer = b.T @ weight
            curvature = effort + steer @ b
            slope = steer @ a
            by_state = scaled[k, :, : model.nx]
            by_input = scaled[k, :, model.nx :]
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
        # Halfway, since at rest a vehicle may be unable to steer.
        k = (count - 1) // 2
        # A terminal constraint has no gradient yet.
        probes = np.where(normals[k].any(axis=1, keepdims=True), normals[k], normals[-1])
        responses = gains[k] @ np.vstack([probes, -probes[model.ng :]]).T
        responses = np.stack([-responses, responses]).max(axis=2, initial=0.0)
        sides = (responses >= _ONE_SIDED * responses.max(axis=0))[:, None]
        strength = self._strength(jacobians[k], probes, at[k], states[k], inputs[k], theta)
        pressure = limits[..., : model.nx] + limits[..., model.nx :] @ gains
        first = int(at[0, 0])
        return Feedback(first, jacobians, gains, loops, normals, sides, strength, pressure, room)

    def _input_limits(
        self, at: Array, states: Array, inputs: Array, theta: Array
    ) -> tuple[Array, Array]:
        """Return ∇h along a plan, and −h for a calm input: the last one, zero or the middle."""
        model = self._model
        if not model.nh:
            return np.empty((len(inputs), 0, model.nx + model.nu)), np.empty((len(inputs), 0))
        calm = [np.broadcast_to((model.input_lower + model.input_upper) / 2, inputs.shape)]
        calm.append(np.broadcast_to(model.clip(np.zeros(model.nu)), inputs.shape))
        room = -np.fmin(*(model.input_constraints(states, u, theta, at) for u in calm))
        if model.delay.remembers:
            own = model.nx_task
            held = -model.input_constraints(states, states[:, own : own + model.nu], theta, at)
            rows, columns = self._limits.pattern
            changes = np.isin(np.arange(model.nh), rows[(columns >= own) & (columns < model.nx)])
            room = np.where(changes, held, room)
        return self._limits(at, states, inputs, theta), np.fmax(room, 0.0)

    def _strength(self, jacobian: Array, normals: Array, *point: Array) -> Array:
        """Differentiate ½·log‖∇g·Aᵐ·B‖², summed over a pulse's first steps, by the adjoint."""
        model = self._model
        layout = self._layout
        a = jacobian[:, : model.nx]
        steps = _PULSE_STEPS + model.delay.length
        causes = [np.vstack([np.zeros((model.nx, model.nu)), np.eye(model.nu)])]
        for _ in range(steps):
            causes.append(np.vstack([jacobian @ causes[-1], np.zeros((model.nu, model.nu))]))
        rows, columns = self._dynamics.pattern
        adjoint = np.zeros((model.nx, model.nu))
        weights = np.zeros((rows.size, model.nu))
        size = np.zeros(model.nu)
        for m in reversed(range(steps)):
            effect = normals @ causes[m + 1][: model.nx]
            adjoint = a.T @ adjoint + normals.T @ effect
            size = size + (effect**2).sum(axis=0)
            weights += adjoint[rows] * causes[m][columns]
        values = np.nan_to_num(self._slopes(*point)[0], posinf=0.0, neginf=0.0)
        entries = values, layout.row(), layout.colind()
        slopes = sparse.csc_matrix(entries, shape=layout.shape)
        return np.asarray(slopes.T @ (weights / np.where(size > 0, size, 1.0))).T
