"""Hands acados the dynamics as their Taylor expansion about each stage of the guess.

That is all that an SQP iteration takes of them. So acados need not work out again what the margins
and the tail have just had, and the dynamics of a large model are never compiled.
"""

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import Kernel, pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Plan, Problem


class Expansion:
    """x⁺ = f + J·(z − z̄) for z = (x, u), and the cost ½·(z − z̄)ᵀ·∇²(πᵀf)·(z − z̄).

    Args:
        model: The solver's.
        anchor: The symbols of ū.
        curves: Whether there is that cost, with the costates π. It makes the Hessian exact.

    Attributes:
        symbols: The further parameters of a stage: x̄, f, and the nonzeros of J and of ∇²(πᵀf).
        following: x⁺.
        cost: That cost, or 0.
    """

    def __init__(self, model: Model, anchor: ca.SX, curves: bool) -> None:
        self._tangents = model.tangents
        self._nx = model.nx
        point = ca.vertcat(model.x, model.u)
        state = ca.SX.sym("z", model.nx)
        following = ca.SX.sym("f", model.nx)
        jacobian = ca.SX.sym("J", ca.jacobian_sparsity(model.dynamics, point))
        rows, columns = pattern(jacobian)
        self._entries = rows * point.numel() + columns
        move = point - ca.vertcat(state, anchor)
        self.following = following + jacobian @ move
        self.symbols = ca.vertcat(state, following, *jacobian.nonzeros())
        self.cost = ca.SX(0)
        self._curvature: Kernel | None = None
        if curves:
            costates = ca.SX.sym("l", model.nx)
            lower = ca.tril(ca.hessian(ca.dot(costates, model.dynamics), point)[0])
            arguments = [model.context, model.x, model.u, model.theta, costates]
            self._curvature = Kernel(arguments, [lower]).fast()
            entries = ca.SX.sym("H", lower.sparsity())
            self.cost = ca.bilin(ca.tril2symm(entries), move, move) / 2
            self.symbols = ca.vertcat(self.symbols, *entries.nonzeros())

    def write(self, problem: Problem, guess: Plan, costates: Array, values: Array) -> bool:
        """Put each stage's numbers into a row of `values`, and say whether J is finite."""
        nx = self._nx
        count = len(values)
        points = problem.contexts[:-1], guess.states[:-1], guess.inputs, problem.parameters
        tangent = self._tangents.along(*points)
        parts = [points[1], tangent.following]
        parts.append(tangent.jacobians.reshape(count, -1).take(self._entries, axis=1))
        if self._curvature:
            parts += self._curvature.batch(count, *points, costates[:, :nx])
        np.concatenate(parts, axis=1, out=values)
        return tangent.is_finite
