"""Hands acados what is large as its Taylor expansion about each stage of the guess.

That is all that an SQP iteration takes of it. So acados need not work out again what the margins
and the tail have just had, and nothing large is compiled, which would take minutes. Nor is any
call of a function, many of which have no C code.
"""

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.kernel import Kernel, pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.acados.hessian import Hessian
from cbmpc_ros.mpc.problem import Plan, Problem

# The step of a finite difference, where states and inputs are near 1.
_NUDGE = 1e-6


class Expansion:
    """Gives stand-ins for expressions of z = (x, u). Their numbers are parameters of each stage.

    Ask for the `dynamics` before any other, and for the `parameters` after all of them.

    Args:
        model: The solver's.
        anchor: The symbols of ū.
    """

    def __init__(self, model: Model, anchor: ca.SX) -> None:
        self._model = model
        self._point = ca.vertcat(model.x, model.u)
        state = ca.SX.sym("z", model.nx)
        self._move = self._point - ca.vertcat(state, anchor)
        self._symbols = [state]
        # The places of J's nonzeros in the dense matrix, if the dynamics are expanded.
        self._entries: Indices | None = None
        self._curvature: Kernel | None = None
        # The entries of z that the dynamics curve in, if that curvature is found by differences.
        self._bent = np.empty(0, np.intp)
        self._always_curves = False
        self._others: list[ca.SX] = []
        self._kernel: Kernel | None = None

    @property
    def is_used(self) -> bool:
        """Whether anything has a stand-in."""
        return len(self._symbols) > 1

    def dynamics(self, hessian: Hessian) -> tuple[ca.SX, ca.SX]:
        """Return f + J·(z − z̄), and the cost that can make the Hessian exact.

        That cost is ½·(z − z̄)ᵀ·∇²(πᵀf)·(z − z̄), with the costates π.
        """
        model = self._model
        following = self._parameter(ca.Sparsity.dense(model.nx, 1))
        jacobian = self._parameter(ca.jacobian_sparsity(model.dynamics, self._point))
        rows, columns = pattern(jacobian)
        self._entries = rows * self._point.numel() + columns
        cost = ca.SX(0)
        self._always_curves = hessian is Hessian.EXACT
        if hessian is Hessian.EXACT and not model.hidden_operations:
            costates = ca.SX.sym("l", model.nx)
            lower = ca.tril(ca.hessian(ca.dot(costates, model.dynamics), self._point)[0])
            arguments = [model.context, model.x, model.u, model.theta, costates]
            self._curvature = Kernel(arguments, [lower]).fast()
            cost = self._square(self._parameter(lower.sparsity()))
        elif hessian is not Hessian.GAUSS_NEWTON:
            self._bent = np.flatnonzero(ca.which_depends(model.dynamics, self._point, 2, False))
            places = (self._bent[own].tolist() for own in np.tril_indices(self._bent.size))
            size = self._point.numel()
            cost = self._square(self._parameter(ca.Sparsity.triplet(size, size, *places)))
        return following + jacobian @ self._move, cost

    def quadratic(self, value: ca.SX) -> ca.SX:
        """Return a scalar's expansion to second order, without its constant."""
        hessian, gradient = ca.hessian(value, self._point)
        # Without its zeros, so that a terminal value's has no input in it.
        slope = self._number_of(ca.sparsify(gradient).T) @ self._move
        return slope + self._square(self._number_of(ca.tril(hessian)))

    def linear(self, column: ca.SX) -> ca.SX:
        """Return a column's expansion to first order."""
        values = self._number_of(column)
        return values + self._number_of(ca.jacobian(column, self._point)) @ self._move

    def parameters(self) -> ca.SX:
        """Return the symbols of all the numbers, in the order in which `write` has them."""
        if self._others:
            self._kernel = self._model.kernel(*self._others).fast()
        return ca.vertcat(*self._symbols)

    def write(
        self, problem: Problem, guess: Plan, costates: Array, curves: bool, values: Array
    ) -> bool:
        """Put each state's numbers into a row of `values`, and say whether J is finite.

        `curves` asks for a curvature that is found only as needed.
        """
        nx = self._model.nx
        count = len(guess.inputs)
        values[:, :nx] = guess.states
        if self._kernel:
            # The last state has no input, and nothing that is asked of it depends on one.
            inputs = np.concatenate([guess.inputs, guess.inputs[-1:]])
            points = problem.contexts, guess.states, inputs, problem.parameters
            others = np.concatenate(self._kernel.batch(count + 1, *points), axis=1)
            values[:, values.shape[1] - others.shape[1] :] = others
        if self._entries is None:
            return True
        points = problem.contexts[:-1], guess.states[:-1], guess.inputs, problem.parameters
        tangent = self._model.tangents.along(*points)
        jacobians = tangent.jacobians.reshape(count, -1).take(self._entries, axis=1)
        parts = [tangent.following, jacobians]
        if self._curvature:
            parts += self._curvature.batch(count, *points, costates[:, :nx])
        elif curves or self._always_curves:
            parts.append(self._curvature_by_differences(problem, guess, costates[:, :nx]))
        else:
            parts.append(np.zeros((count, self._bent.size * (self._bent.size + 1) // 2)))
        own = np.concatenate(parts, axis=1)
        values[:-1, nx : nx + own.shape[1]] = own
        return tangent.is_finite

    def _curvature_by_differences(self, problem: Problem, guess: Plan, costates: Array) -> Array:
        """Return the lower triangle of ∇²(πᵀf) by stage, whose expression takes long to build."""
        bent = self._bent
        count, nx = costates.shape
        points = np.hstack([guess.states[:-1], guess.inputs])
        size = points.shape[1]
        # All points lie to one side of the guess, which may be on a kink, as friction has at rest.
        nudges = _NUDGE * (1 + np.vstack([np.zeros(size), np.eye(size)[bent]]))
        nudged = (points[:, None] + nudges).reshape(-1, size)
        contexts = problem.contexts[:-1].repeat(len(nudges), axis=0)
        states, inputs = np.hsplit(nudged, [nx])
        jacobians = self._model.tangents.along(
            contexts, states, inputs, problem.parameters
        ).jacobians
        slopes = np.einsum("ki,knij->knj", costates, jacobians.reshape(count, -1, nx, size))
        curvature = (slopes[:, 1:, bent] - slopes[:, :1, bent]) / _NUDGE
        # CasADi keeps a matrix column by column.
        columns, rows = np.triu_indices(bent.size)
        return np.asarray(curvature[:, rows, columns])

    def _parameter(self, sparsity: ca.Sparsity) -> ca.SX:
        matrix = ca.SX.sym("c", sparsity)
        self._symbols += matrix.nonzeros()
        return matrix

    def _number_of(self, expression: ca.SX) -> ca.SX:
        self._others.append(expression)
        return self._parameter(expression.sparsity())

    def _square(self, lower: ca.SX) -> ca.SX:
        return ca.bilin(ca.tril2symm(lower), self._move, self._move) / 2
