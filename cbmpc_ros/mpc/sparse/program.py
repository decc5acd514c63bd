"""A linear task's problem as one sparse LP or QP."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.kernel import Kernel, depends, pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Plan, Problem


@dataclass(frozen=True)
class Program:
    """Minimise ½zᵀ·hessian·z + costᵀz, with bounds on z and on matrix·z.

    Each stage has the same block of columns, (u, next x, ρ), and of rows: dynamics, then state
    constraints, then input constraints. So a later step's program is this one without its head.
    """

    hessian: sparse.csc_matrix | None
    cost: Array
    lower: Array
    upper: Array
    matrix: sparse.csc_matrix
    row_lower: Array
    row_upper: Array


class ProgramBuilder:
    """Reads the matrices off a model's expressions."""

    def __init__(self, model: Model) -> None:
        self._model = model
        point = ca.vertcat(model.x, model.u)
        nx = model.nx
        nu = model.nu
        ng = model.ng
        nh = model.nh
        self.sizes = nu, nx, ng
        self.columns = nu + nx + ng
        self.rows = nx + ng + nh
        # Relative to a stage's columns, its own state lies in the block before.
        before = np.r_[np.arange(nx) + nu - self.columns, np.arange(nu)]
        after = np.arange(nx) + nu

        carried = ca.vertcat(-model.dynamics, model.h)
        jacobian = ca.jacobian(carried, point)
        normals = ca.jacobian(model.g, model.x)
        self._carried = model.kernel(carried)
        self._g = model.kernel(model.g)
        self._jacobian = model.kernel(jacobian)
        self._normals = model.kernel(normals)
        self.matrix_varies = any(depends(part, model.context) for part in (jacobian, normals))
        self._bounds_vary = depends(ca.vertcat(carried, model.g), model.context)
        (rows, columns) = pattern(jacobian)
        (g_rows, g_columns) = pattern(normals)
        self._carried_rows = np.r_[np.arange(nx), nx + ng + np.arange(nh)]
        soft = nx + np.arange(ng)
        self._pattern = (
            np.r_[self._carried_rows[rows], nx + g_rows, np.arange(nx), soft],
            np.r_[before[columns], after[g_columns], after, nu + soft],
        )
        # Rows of g are scaled to unit length, so that the solvers' tolerances suit them.
        at = model.timeline() if self.matrix_varies else model.rows(0, 1)
        slopes = np.abs(self._normals.batch(len(at), at, 0, 0, model.prior.mean)[0]).max(axis=0)
        lengths = np.sqrt(np.bincount(g_rows, slopes**2, minlength=ng))
        self.scale = 1 / np.where(lengths > 0, lengths, 1.0)
        self._g_scales = self.scale[g_rows]
        self._ones = np.r_[np.ones(nx), -np.ones(ng)]

        stage_hessian, stage_gradient = ca.hessian(-model.stage_value, point)
        final_hessian, final_gradient = ca.hessian(-model.terminal_value, model.x)
        self._stage = model.kernel(ca.densify(stage_gradient), stage_hessian)
        self._final = model.kernel(ca.densify(final_gradient), final_hessian)
        self._stage_pattern = tuple(before[index] for index in pattern(stage_hessian))
        self._final_pattern = tuple(after[index] for index in pattern(final_hessian))
        self._curved = bool(stage_hessian.nnz() or final_hessian.nnz())
        self.cost_varies = depends(ca.vertcat(stage_gradient, final_gradient), model.context)
        self._hessian_varies = any(
            depends(part, model.context) for part in (stage_hessian, final_hessian)
        )
        self._built: tuple[Array, tuple[object, ...], Program] | None = None

    def is_linear(self, problem: Problem) -> bool:
        return not (self._curved and problem.reward_weight) and not (problem.c2 and self._model.ng)

    def build(self, problem: Problem) -> Program:
        """Return the program. Under a receding horizon its matrices are the last one's objects."""
        varies = self._hessian_varies or self.matrix_varies
        key = (
            problem.horizon,
            problem.reward_weight,
            problem.c2,
            varies and problem.contexts.tobytes(),
        )
        if self._built and self._built[0] is problem.parameters and self._built[1] == key:
            held = self._built[2]
            bounds = self.column_bounds(problem)
            return Program(
                held.hessian, self.cost(problem), *bounds, held.matrix, *self.row_bounds(problem)
            )
        self._built = problem.parameters, key, self._assemble(problem)
        return self._built[2]

    def forget(self) -> None:
        self._built = None

    def _assemble(self, problem: Problem) -> Program:
        count = problem.horizon
        jacobian, normals = self._at_zero(
            problem, self.matrix_varies, self._jacobian, self._normals
        )
        ones = np.tile(self._ones, (len(jacobian), 1))
        entries = np.hstack([jacobian, normals * self._g_scales, ones])
        stages = np.arange(count)[:, None]
        rows = self._pattern[0] + stages * self.rows
        columns = self._pattern[1] + stages * self.columns
        shape = count * self.rows, count * self.columns
        return Program(
            None if self.is_linear(problem) else self._hessian(problem),
            self.cost(problem),
            *self.column_bounds(problem),
            _matrix(np.broadcast_to(entries, rows.shape), rows, columns, shape),
            *self.row_bounds(problem),
        )

    def column_bounds(self, problem: Problem) -> tuple[Array, Array]:
        model = self._model
        lower, upper = np.zeros((2, problem.horizon, self.columns))
        lower[:, model.nu : model.nu + model.nx] = -np.inf
        upper[:] = np.inf
        lower[:, : model.nu], upper[:, : model.nu] = problem.input_bounds(model)
        return lower.ravel(), upper.ravel()

    def row_bounds(self, problem: Problem) -> tuple[Array, Array]:
        model = self._model
        nx = self._model.nx
        carried, g = self._at_zero(problem, self._bounds_vary, self._carried, self._g)
        upper = np.empty((problem.horizon, self.rows))
        upper[:, self._carried_rows] = -carried
        (first,) = self._carried(problem.contexts[0], problem.state, 0, problem.parameters)
        upper[0, self._carried_rows] = -first
        if problem.input_margins is not None:
            upper[:, nx + model.ng :] -= problem.input_margins
        upper[:, nx : nx + model.ng] = (1 - problem.margins - g) * self.scale
        lower = np.full_like(upper, -np.inf)
        lower[:, :nx] = upper[:, :nx]
        return lower.ravel(), upper.ravel()

    def cost(self, problem: Problem) -> Array:
        model = self._model
        count = problem.horizon
        nx = model.nx
        nu = model.nu
        # The first state is a constant, and its cross terms with the first input are linear.
        states = np.zeros((count, nx))
        states[0] = problem.state
        gradients, _ = self._stage.batch(
            count, problem.contexts[:-1], states, 0, problem.parameters
        )
        cost = np.zeros((count, self.columns))
        cost[:, :nu] = gradients[:, nx:]
        cost[:-1, nu : nu + nx] = gradients[1:, :nx]
        cost[-1, nu : nu + nx], _ = self._final(problem.contexts[-1], 0, 0, problem.parameters)
        cost *= problem.reward_weight
        cost[:, nu + nx :] = problem.c1 / self.scale
        if problem.priorities is not None:
            cost[:, nu + nx :] *= problem.priorities
        return cost.ravel()

    def plan(self, problem: Problem, solution: Array) -> Plan:
        model = self._model
        stages = solution.reshape(problem.horizon, self.columns)
        states = np.vstack([problem.state, stages[:, model.nu : model.nu + model.nx]])
        slack = (stages[:, model.nu + model.nx :] / self.scale).max(initial=0.0)
        return Plan(problem.step, states, model.clip(stages[:, : model.nu]), max_slack=float(slack))

    @staticmethod
    def _at_zero(problem: Problem, varies: bool, stage: Kernel, after: Kernel) -> list[Array]:
        """Evaluate one kernel at each stage and one at the next state: once, unless it varies."""
        count = problem.horizon if varies else 1
        return [
            kernel.batch(count, problem.contexts[first : first + count], 0, 0, problem.parameters)[
                0
            ]
            for first, kernel in enumerate((stage, after))
        ]

    def _hessian(self, problem: Problem) -> sparse.csc_matrix:
        model = self._model
        count = problem.horizon
        weight = problem.reward_weight
        stages = np.arange(count)[:, None]
        starts = stages * self.columns
        shape = (count * self.columns,) * 2
        _, stage = self._stage.batch(count, problem.contexts[:-1], 0, 0, problem.parameters)
        _, final = self._final(problem.contexts[-1], 0, 0, problem.parameters)
        slacks = starts + model.nu + model.nx + np.arange(model.ng)
        squares = np.broadcast_to(2 * problem.c2 / self.scale**2, slacks.shape)
        (rows, columns) = self._stage_pattern
        (last_rows, last_columns) = self._final_pattern
        parts = (
            (weight * stage, starts + rows, starts + columns),
            (weight * final, starts[-1] + last_rows, starts[-1] + last_columns),
            (squares, slacks, slacks),
        )
        values, *places = (np.concatenate(p, axis=None) for p in zip(*parts, strict=True))
        return _matrix(values, places[0].astype(np.intp), places[1].astype(np.intp), shape)


def _matrix(
    values: Array, rows: Indices, columns: Indices, shape: tuple[int, ...]
) -> sparse.csc_matrix:
    """Assemble a matrix, without the entries of the first state, whose index is negative."""
    keep = (rows >= 0) & (columns >= 0)
    return sparse.csc_matrix((values[keep], (rows[keep], columns[keep])), shape=shape)
