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

    Each stage has the same block of columns and of rows, which `StageLayout` names. So a later
    step's program is this one without its head. An LP has no `hessian`.
    """

    hessian: sparse.csc_matrix | None
    cost: Array
    lower: Array
    upper: Array
    matrix: sparse.csc_matrix
    row_lower: Array
    row_upper: Array


class StageLayout:
    """Where each kind of variable and of constraint lies within one stage's block of a program.

    Attributes:
        inputs: The columns of u.
        states: Those of the next x.
        slacks: Those of ρ, one for each state constraint.
        columns: The number of all three.
        dynamics: The rows that tie the next x to the stage's own x and u.
        soft: Those of the state constraints, at the next x.
        hard: Those of the input constraints.
        rows: The number of all three.
    """

    def __init__(self, model: Model) -> None:
        self.inputs = slice(0, model.nu)
        self.states = slice(self.inputs.stop, self.inputs.stop + model.nx)
        self.slacks = slice(self.states.stop, self.states.stop + model.ng)
        self.columns = self.slacks.stop
        self.dynamics = slice(0, model.nx)
        self.soft = slice(self.dynamics.stop, self.dynamics.stop + model.ng)
        self.hard = slice(self.soft.stop, self.soft.stop + model.nh)
        self.rows = self.hard.stop


@dataclass(frozen=True)
class _Built:
    """A program, and all that its matrices depend on."""

    program: Program
    parameters: Array
    key: tuple[object, ...]


class ProgramBuilder:
    """Reads the matrices off a model's expressions.

    Attributes:
        layout: That of a stage.
        scale: The factor on each row of g, and on its slack, that gives the row a length of 1.
        matrix_varies: Whether the constraints' matrix depends on the context.
        cost_varies: Whether the linear cost does.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        layout = StageLayout(model)
        self.layout = layout
        point = ca.vertcat(model.x, model.u)
        # The columns of x and of (x, u). A stage's own state lies in the block before.
        next_columns = np.r_[layout.states]
        point_columns = np.r_[next_columns - layout.columns, layout.inputs]

        # The rows that are evaluated at a stage's own state and input.
        carried = ca.vertcat(-model.dynamics, model.h)
        jacobian = ca.jacobian(carried, point)
        normals = ca.jacobian(model.g, model.x)
        self._carried = model.kernel(carried)
        self._g = model.kernel(model.g)
        self._jacobian = model.kernel(jacobian)
        self._normals = model.kernel(normals)
        self.matrix_varies = any(depends(part, model.context) for part in (jacobian, normals))
        self._bounds_vary = depends(ca.vertcat(carried, model.g), model.context)
        rows, columns = pattern(jacobian)
        g_rows, g_columns = pattern(normals)
        self._carried_rows = np.r_[layout.dynamics, layout.hard]
        # A stage's entries: the Jacobian, the normals, 1 for each next state and −1 for each slack.
        self._entry_rows = np.r_[
            self._carried_rows[rows], layout.soft.start + g_rows, layout.dynamics, layout.soft
        ]
        self._entry_columns = np.r_[
            point_columns[columns], next_columns[g_columns], next_columns, layout.slacks
        ]
        self._ones = np.r_[np.ones(model.nx), -np.ones(model.ng)]

        # Rows of g are scaled to unit length, so that the solvers' tolerances suit them.
        at = model.timeline() if self.matrix_varies else model.rows(0, 1)
        slopes = np.abs(self._normals.batch(len(at), at, 0, 0, model.prior.mean)[0]).max(axis=0)
        lengths = np.sqrt(np.bincount(g_rows, slopes**2, minlength=model.ng))
        self.scale = 1 / np.where(lengths > 0, lengths, 1.0)
        self._g_scales = self.scale[g_rows]

        stage_hessian, stage_gradient = ca.hessian(-model.stage_value, point)
        final_hessian, final_gradient = ca.hessian(-model.terminal_value, model.x)
        self._stage = model.kernel(ca.densify(stage_gradient), stage_hessian)
        self._final = model.kernel(ca.densify(final_gradient), final_hessian)
        self._stage_pattern = tuple(point_columns[index] for index in pattern(stage_hessian))
        self._final_pattern = tuple(next_columns[index] for index in pattern(final_hessian))
        self._curved = bool(stage_hessian.nnz() or final_hessian.nnz())
        self.cost_varies = depends(ca.vertcat(stage_gradient, final_gradient), model.context)
        self._hessian_varies = any(
            depends(part, model.context) for part in (stage_hessian, final_hessian)
        )
        self._built: _Built | None = None

    def is_linear(self, problem: Problem) -> bool:
        """Say whether the problem is an LP: neither its value nor its penalty has a square."""
        return not (self._curved and problem.reward_weight) and not (problem.c2 and self._model.ng)

    def build(self, problem: Problem) -> Program:
        """Return the program. Under a receding horizon its matrices are the last one's objects."""
        varies = self._hessian_varies or self.matrix_varies
        key = (
            problem.horizon,
            problem.reward_weight,
            problem.c2,
            problem.c2 and problem.priorities is not None and problem.priorities.tobytes(),
            varies and problem.contexts.tobytes(),
        )
        built = self._built
        if built and built.parameters is problem.parameters and built.key == key:
            return self._program(problem, built.program.hessian, built.program.matrix)
        hessian = None if self.is_linear(problem) else self._hessian(problem)
        program = self._program(problem, hessian, self._constraint_matrix(problem))
        self._built = _Built(program, problem.parameters, key)
        return program

    def forget(self) -> None:
        """Drop the matrices that were built last."""
        self._built = None

    def column_bounds(self, problem: Problem) -> tuple[Array, Array]:
        """Return the lower and the upper bounds on z. States are free, and slacks not negative."""
        layout = self.layout
        lower = np.zeros((problem.horizon, layout.columns))
        lower[:, layout.states] = -np.inf
        upper = np.full_like(lower, np.inf)
        lower[:, layout.inputs], upper[:, layout.inputs] = problem.input_bounds(self._model)
        return lower.ravel(), upper.ravel()

    def row_bounds(self, problem: Problem) -> tuple[Array, Array]:
        """Return the lower and the upper bounds on matrix·z. Only the dynamics have lower ones."""
        layout = self.layout
        carried, g = self._at_zero(problem, self._bounds_vary, self._carried, self._g)
        upper = np.empty((problem.horizon, layout.rows))
        upper[:, self._carried_rows] = -carried
        # The first state is a constant, and so part of the first stage's bounds.
        (first,) = self._carried(problem.contexts[0], problem.state, 0, problem.parameters)
        upper[0, self._carried_rows] = -first
        if problem.input_margins is not None:
            upper[:, layout.hard] -= problem.input_margins
        upper[:, layout.soft] = (1 - problem.margins - g) * self.scale
        lower = np.full_like(upper, -np.inf)
        lower[:, layout.dynamics] = upper[:, layout.dynamics]
        return lower.ravel(), upper.ravel()

    def cost(self, problem: Problem) -> Array:
        """Return the linear cost of each entry of z."""
        layout = self.layout
        count = problem.horizon
        nx = self._model.nx
        theta = problem.parameters
        # The first state is a constant, and its cross terms with the first input are linear.
        states = np.zeros((count, nx))
        states[0] = problem.state
        gradients, _ = self._stage.batch(count, problem.contexts[:-1], states, 0, theta)
        by_state = gradients[:, :nx]
        by_input = gradients[:, nx:]
        by_last_state, _ = self._final(problem.contexts[-1], 0, 0, theta)
        cost = np.zeros((count, layout.columns))
        cost[:, layout.inputs] = by_input
        cost[:-1, layout.states] = by_state[1:]
        cost[-1, layout.states] = by_last_state
        cost *= problem.reward_weight
        cost[:, layout.slacks] = problem.c1 / self.scale
        if problem.priorities is not None:
            cost[:, layout.slacks] *= problem.priorities
        return cost.ravel()

    def plan(self, problem: Problem, solution: Array) -> Plan:
        """Return the plan that a value of z stands for."""
        layout = self.layout
        stages = solution.reshape(problem.horizon, layout.columns)
        states = np.vstack([problem.state, stages[:, layout.states]])
        inputs = self._model.clip(stages[:, layout.inputs])
        slack = (stages[:, layout.slacks] / self.scale).max(initial=0.0)
        return Plan(problem.step, states, inputs, max_slack=float(slack))

    def _program(
        self, problem: Problem, hessian: sparse.csc_matrix | None, matrix: sparse.csc_matrix
    ) -> Program:
        lower, upper = self.column_bounds(problem)
        row_lower, row_upper = self.row_bounds(problem)
        return Program(hessian, self.cost(problem), lower, upper, matrix, row_lower, row_upper)

    @staticmethod
    def _at_zero(
        problem: Problem, varies: bool, stage: Kernel, following: Kernel
    ) -> tuple[Array, Array]:
        """Evaluate one kernel at each stage and one at the next state: once, unless it varies."""
        count = problem.horizon if varies else 1
        theta = problem.parameters
        (at_stages,) = stage.batch(count, problem.contexts[:count], 0, 0, theta)
        (at_next_states,) = following.batch(count, problem.contexts[1 : count + 1], 0, 0, theta)
        return at_stages, at_next_states

    def _constraint_matrix(self, problem: Problem) -> sparse.csc_matrix:
        layout = self.layout
        count = problem.horizon
        jacobian, normals = self._at_zero(
            problem, self.matrix_varies, self._jacobian, self._normals
        )
        ones = np.tile(self._ones, (len(jacobian), 1))
        entries = np.hstack([jacobian, normals * self._g_scales, ones])
        stages = np.arange(count)[:, None]
        rows = self._entry_rows + stages * layout.rows
        columns = self._entry_columns + stages * layout.columns
        shape = count * layout.rows, count * layout.columns
        return _matrix(np.broadcast_to(entries, rows.shape), rows, columns, shape)

    def _hessian(self, problem: Problem) -> sparse.csc_matrix:
        layout = self.layout
        count = problem.horizon
        weight = problem.reward_weight
        starts = np.arange(count)[:, None] * layout.columns
        _, stage = self._stage.batch(count, problem.contexts[:-1], 0, 0, problem.parameters)
        _, final = self._final(problem.contexts[-1], 0, 0, problem.parameters)
        slacks = starts + np.r_[layout.slacks]
        squares = np.broadcast_to(2 * problem.c2 / self.scale**2, slacks.shape)
        if problem.priorities is not None:
            squares = squares * problem.priorities
        stage_rows, stage_columns = self._stage_pattern
        final_rows, final_columns = self._final_pattern
        values = np.concatenate([weight * stage, weight * final, squares], axis=None)
        rows = np.concatenate([starts + stage_rows, starts[-1] + final_rows, slacks], axis=None)
        columns = np.concatenate(
            [starts + stage_columns, starts[-1] + final_columns, slacks], axis=None
        )
        size = count * layout.columns
        return _matrix(values, rows, columns, (size, size))


def _matrix(
    values: Array, rows: Indices, columns: Indices, shape: tuple[int, int]
) -> sparse.csc_matrix:
    """Assemble a matrix, without the entries of the first state, whose index is negative."""
    keep = (rows >= 0) & (columns >= 0)
    return sparse.csc_matrix((values[keep], (rows[keep], columns[keep])), shape=shape)
