"""A linear feedback along a plan, which stands in for the MPC's replanning."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.kernel import Kernel, depends, pattern
from cbmpc_ros.model.model import Model

# A side of an input that the feedback uses this much less than the other needs no reserve.
_ONE_SIDED = 0.1
# Enough steps for an input to reach a position through an actuator and a speed.
_PULSE_STEPS = 4


class Jacobian:
    """A Jacobian as one dense matrix a stage. One that no state or input changes is kept."""

    def __init__(self, model: Model, expression: ca.SX, symbols: ca.SX) -> None:
        self.symbolic = jacobian = ca.jacobian(expression, symbols)
        self._kernel = Kernel([model.x, model.u, model.theta], [jacobian])
        self._shape, self.pattern = jacobian.shape, pattern(jacobian)
        self.constant = not depends(jacobian, ca.vertcat(model.x, model.u))

    def __call__(self, states: Array, inputs: Array, theta: Array) -> Array:
        count = 1 if self.constant else len(states)
        matrices = np.zeros((count, *self._shape))
        values = self._kernel.batch(count, states[:count], inputs[:count], theta)[0]
        matrices[:, self.pattern[0], self.pattern[1]] = values
        return np.broadcast_to(matrices, (len(states), *self._shape))


@dataclass(frozen=True)
class Feedback:
    """For each stage from the step `first` on: [A B], K, A + B·K, and ∇g at the next state.

    `sides` marks, for each input, whether keeping a constraint may take it down, and up.
    `strength` is the gradient by θ of each input's relative effect on the constraints.
    """

    first: int
    jacobians: Array
    gains: Array
    loops: Array
    normals: Array
    sides: Mask
    strength: Array


class Designer:
    """Finite-horizon LQR. By Bryson's rule, using up the largest δ of a constraint costs as much
    as using half the range of an input.
    """

    def __init__(self, model: Model, delta_max: float) -> None:
        self._model, self._delta_max = model, delta_max
        self._dynamics = Jacobian(model, model.dynamics, ca.vertcat(model.x, model.u))
        self.normals = Jacobian(model, model.g, model.x)
        entries = ca.vertcat(ca.SX(0, 1), *self._dynamics.symbolic.nonzeros())
        slopes = ca.jacobian(entries, model.theta)
        self._slopes, self._layout = (
            Kernel([model.x, model.u, model.theta], [slopes]),
            slopes.sparsity(),
        )

    def __call__(self, step: int, states: Array, inputs: Array, theta: Array) -> Feedback:
        model, count = self._model, len(inputs)
        jacobians = self._dynamics(states[:-1], inputs, theta)
        normals = self.normals(states[1:], inputs, theta)
        effort = np.diag(4 / (model.input_upper - model.input_lower) ** 2)
        gains, loops = np.empty((count, model.nu, model.nx)), np.empty((count, model.nx, model.nx))
        steady = self._dynamics.constant and self.normals.constant
        to_go = np.zeros((model.nx, model.nx))
        for k in reversed(range(count)):
            a, b = jacobians[k, :, : model.nx], jacobians[k, :, model.nx :]
            weight = to_go + normals[k].T @ normals[k] / self._delta_max**2
            steer = b.T @ weight
            gains[k] = -np.linalg.solve(effort + steer @ b, steer @ a)
            loops[k] = a + b @ gains[k]
            before, to_go = to_go, a.T @ weight @ loops[k]
            to_go = (to_go + to_go.T) / 2
            if steady and np.abs(to_go - before).max() <= 1e-3 * np.abs(to_go).max():
                gains[:k], loops[:k] = gains[k], loops[k]
                break
        # Halfway, since at rest a vehicle may be unable to steer.
        k = (count - 1) // 2
        responses = gains[k] @ normals[k].T
        responses = np.stack([-responses, responses]).max(axis=2, initial=0.0)
        sides = (responses >= _ONE_SIDED * responses.max(axis=0))[:, None]
        strength = self._strength(jacobians[k], normals[k], states[k], inputs[k], theta)
        return Feedback(step, jacobians, gains, loops, normals, sides, strength)

    def _strength(self, jacobian: Array, normals: Array, *point: Array) -> Array:
        """Differentiate ½·log‖∇g·Aᵐ·B‖², summed over a pulse's first steps, by the adjoint."""
        model, layout = self._model, self._layout
        a, steps = jacobian[:, : model.nx], _PULSE_STEPS + model.delay.length
        causes = [np.vstack([np.zeros((model.nx, model.nu)), np.eye(model.nu)])]
        for _ in range(steps):
            causes.append(np.vstack([jacobian @ causes[-1], np.zeros((model.nu, model.nu))]))
        rows, columns = self._dynamics.pattern
        adjoint, weights = np.zeros((model.nx, model.nu)), np.zeros((rows.size, model.nu))
        size = np.zeros(model.nu)
        for m in reversed(range(steps)):
            effect = normals @ causes[m + 1][: model.nx]
            adjoint, size = a.T @ adjoint + normals.T @ effect, size + (effect**2).sum(axis=0)
            weights += adjoint[rows] * causes[m][columns]
        entries = self._slopes(*point)[0], layout.row(), layout.colind()
        slopes = sparse.csc_matrix(entries, shape=layout.shape)
        return np.asarray(slopes.T @ (weights / np.where(size > 0, size, 1.0))).T
