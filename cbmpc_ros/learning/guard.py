"""The guarded method's margins: the posterior's uncertainty along a plan, under feedback.

The error e between the true and the planned state follows, to first order,

    e₀ = 0,    eₖ₊₁ = (Aₖ + BₖKₖ)·eₖ + Φₖ·(θ − θ̃),    θ − θ̃ ~ N(mean − θ̃, D·Dᵀ),

so each constraint's error ∇g·eₖ is Gaussian, with a mean b and a variance σ². δₖ is the
allowance for the process noise, which is independent of θ, so the margin is b + √(δₖ² + z²σ²).

A filtered state is off by an error of covariance P, which the feedback cannot see. Taking P as
steady, that adds ∇g·Vₖ·∇gᵀ to σ², with

    V₀ = P,    Vₖ₊₁ = (Aₖ + BₖKₖ)·(Vₖ − P)·(Aₖ + BₖKₖ)ᵀ + Aₖ·P·Aₖᵀ + Q.

Noise that the data show beyond the stated one is outside δₖ, and is added to each Vₖ₊₁ likewise.
"""

from statistics import NormalDist

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.config import Caution
from cbmpc_ros.model.kernel import Kernel, depends, pattern
from cbmpc_ros.model.model import Model


class _Jacobian:
    """A Jacobian as one dense matrix a stage. One that no state or input changes is kept."""

    def __init__(self, model: Model, expression: ca.SX, symbols: ca.SX) -> None:
        jacobian = ca.jacobian(expression, symbols)
        self._kernel = Kernel([model.x, model.u, model.theta], [jacobian])
        self._shape, self._pattern = jacobian.shape, pattern(jacobian)
        self.constant = not depends(jacobian, ca.vertcat(model.x, model.u))

    def __call__(self, states: Array, inputs: Array, theta: Array) -> Array:
        count = 1 if self.constant else len(states)
        matrices = np.zeros((count, *self._shape))
        values = self._kernel.batch(count, states[:count], inputs[:count], theta)[0]
        matrices[:, self._pattern[0], self._pattern[1]] = values
        return np.broadcast_to(matrices, (len(states), *self._shape))


class Guard:
    """Turns a sample's uncertainty into a margin for each constraint at each step ahead."""

    def __init__(self, model: Model, caution: Caution) -> None:
        self._model, self._caution = model, caution
        # Boole's inequality shares an episode's risk among its constraints and steps.
        chances = max(model.ng, 1) * (model.steps - 1)
        self.quantile = -NormalDist().inv_cdf(caution.risk / chances)
        self._dynamics = _Jacobian(model, model.dynamics, ca.vertcat(model.x, model.u))
        self._normals = _Jacobian(model, model.g, model.x)
        transposed = ca.jacobian(model.dynamics, model.theta).T
        self._features = Kernel([model.x, model.u], [transposed])
        self._layout = transposed.sparsity()
        self._stacks: dict[int, sparse.csr_matrix] = {}

    def begin(self, sample: Sample) -> None:
        """Take a new episode's sample."""
        self._theta, self._excess = sample.parameters, sample.excess_noise
        self._errors = np.column_stack([sample.mean - sample.parameters, sample.spread])
        self._first, self._loops = 0, np.empty((0, 0, 0))

    def design_feedback(self, step: int, states: Array, inputs: Array) -> None:
        """Linearise along a plan and close the loop with time-varying LQR gains.

        The gains stand in for the MPC's replanning. By Bryson's rule, using up the largest δ of a
        constraint costs as much as using half the range of an input.
        """
        model, count = self._model, len(inputs)
        jacobians = self._dynamics(states[:-1], inputs, self._theta)
        self._open_loops = jacobians[:, :, : model.nx]
        self._g = self._normals(states[1:], inputs, self._theta)
        effort = np.diag(4 / (model.input_upper - model.input_lower) ** 2)
        self._first, self._loops = step, np.empty((count, model.nx, model.nx))
        steady = self._dynamics.constant and self._normals.constant
        to_go = np.zeros((model.nx, model.nx))
        for k in reversed(range(count)):
            a, b = jacobians[k, :, : model.nx], jacobians[k, :, model.nx :]
            weight = to_go + self._g[k].T @ self._g[k] / self._caution.delta_max**2
            steer = b.T @ weight
            self._loops[k] = a - b @ np.linalg.solve(effort + steer @ b, steer @ a)
            before, to_go = to_go, a.T @ weight @ self._loops[k]
            to_go = (to_go + to_go.T) / 2
            if steady and np.abs(to_go - before).max() <= 1e-3 * np.abs(to_go).max():
                self._loops[:k] = self._loops[k]
                break

    def margins(
        self, step: int, states: Array, inputs: Array, delta: Array, covariance: Array | None = None
    ) -> Array:
        """Return the tightening at offsets 1 … N of a plan that starts at `step`.

        `covariance` is that of the state's error, if the state is filtered.
        """
        model, count = self._model, len(inputs)
        if not 0 <= step - self._first <= len(self._loops) - count:
            self.design_feedback(step, states, inputs)
        loops = self._loops[step - self._first :]
        features = self._stack(count)
        features.data[:] = self._features.batch(count, states[:-1], inputs)[0].ravel()
        errors = (features @ self._errors).reshape(count, model.nx, -1)
        for k in range(1, count):
            errors[k] += loops[k] @ errors[k - 1]
        constant = self._normals.constant
        normals = self._g[0] if constant else self._normals(states[1:], inputs, self._theta)
        moved = normals @ errors
        variance = np.einsum("kgi,kgi->kg", moved[..., 1:], moved[..., 1:])
        if covariance is not None or self._excess is not None:
            unseen = self._state_errors(step - self._first, count, covariance)
            variance += np.maximum(((normals @ unseen) * normals).sum(axis=-1), 0.0)
        needed = moved[..., 0] + np.sqrt(delta**2 + self.quantile**2 * variance)
        # fmin also turns the NaN of an overflow into the cap.
        return np.maximum(np.fmin(needed, self._caution.max_margin), delta)

    def _state_errors(self, first: int, count: int, covariance: Array | None) -> Array:
        """Return V₁ … V_count."""
        excess = np.diag(np.zeros(self._model.nx) if self._excess is None else self._excess**2)
        if covariance is None:
            errors = [excess]
            for loop in self._loops[first + 1 : first + count]:
                errors.append(loop @ errors[-1] @ loop.T + excess)
            return np.array(errors)
        noise, errors = excess + np.diag(self._model.prior.noise[:-2] ** 2), [covariance]
        for k in range(first, first + count):
            a, loop = self._open_loops[k], self._loops[k]
            errors.append(loop @ (errors[-1] - covariance) @ loop.T + a @ covariance @ a.T + noise)
        return np.array(errors[1:])

    def _stack(self, count: int) -> sparse.csr_matrix:
        """Return a matrix with the pattern of Φ₀ … Φ_{count−1}, one below the other."""
        if count not in self._stacks:
            layout = self._layout
            one = sparse.csr_matrix(
                (np.ones(layout.nnz()), layout.row(), layout.colind()), shape=layout.shape[::-1]
            )
            self._stacks[count] = sparse.vstack([one] * count, format="csr")
        return self._stacks[count]


def priorities(margins: Array, delta: Array) -> Array:
    """Return factors of 1 or more for c₁, largest where a margin is least inflated.

    Without them, a plan would break a limit now to honour a wide margin far ahead.
    """
    inflation = (margins / delta) ** 2
    return inflation.max() / inflation
