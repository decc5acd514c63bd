"""Quadratic programs by OSQP, warm-started, with PIQP's interior-point method behind it."""

import numpy as np
import osqp
import piqp
from scipy import sparse

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.problem import Problem
from cbmpc_ros.mpc.sparse.program import Program, ProgramBuilder

_OPTIONS = {
    "verbose": False,
    "eps_abs": 1e-8,
    "eps_rel": 1e-8,
    "max_iter": 1000,
    # By default OSQP adapts at timed intervals, and results would differ from run to run.
    "adaptive_rho_interval": 25,
}


class Quadratic:
    """OSQP is quick from a near solution, but crawls when steep penalties are active.

    Once it has, it is left alone for the rest of the episode, whose problems are alike.
    """

    def __init__(self, builder: ProgramBuilder) -> None:
        self._builder = builder
        self._step = 0
        self._crawls = False
        self._factored: tuple[sparse.csc_matrix, osqp.OSQP] | None = None
        # A row a stage: the primal solution, then the multipliers of its rows and of its bounds.
        self._last = np.empty((0, 2 * builder.columns + builder.rows))

    def start(self, problem: Problem, hint: Array | None) -> None:
        width = self._last.shape[1]
        if hint is None or hint.size != problem.horizon * width:
            hint = np.empty(0)
        self._step = problem.step
        self._last = hint.reshape(-1, width)

    def hint(self) -> Array:
        return self._last.ravel()

    def multipliers(self) -> Array:
        """Return how much the last optimum's cost falls as each row's bounds rise."""
        return self._last[:, self._builder.columns : -self._builder.columns].ravel()

    def solve(self, problem: Problem) -> Array | None:
        program = self._builder.build(problem)
        count = problem.horizon
        found = None
        if len(self._last) and not self._crawls:
            stages = np.clip(np.arange(count) + problem.step - self._step, 0, len(self._last) - 1)
            cuts = [self._builder.columns, self._builder.columns + self._builder.rows]
            found = self._warm(
                program, *(part.ravel() for part in np.hsplit(self._last[stages], cuts))
            )
        found = found or _interior_point(program)
        if found is None:
            return None
        self._step = problem.step
        self._last = np.hstack([part.reshape(count, -1) for part in found])
        return found[0]

    def _warm(
        self, program: Program, primal: Array, rows: Array, bounds: Array
    ) -> list[Array] | None:
        lower = np.r_[program.row_lower, program.lower]
        upper = np.r_[program.row_upper, program.upper]
        if self._factored and self._factored[0] is program.matrix:
            solver = self._factored[1]
            solver.update(q=program.cost, l=lower, u=upper)
        else:
            solver = osqp.OSQP(algebra="builtin")
            matrix = sparse.vstack([program.matrix, sparse.identity(primal.size)], format="csc")
            solver.setup(
                sparse.triu(program.hessian, format="csc"),
                program.cost,
                matrix,
                lower,
                upper,
                **_OPTIONS,
            )
            self._factored = program.matrix, solver
        solver.warm_start(x=primal, y=np.r_[rows, bounds])
        result = solver.solve(raise_error=False)
        if result.info.status != "solved":
            self._factored = None
            self._crawls = True
            return None
        return [np.array(result.x), result.y[: rows.size], result.y[rows.size :]]


def _interior_point(program: Program) -> list[Array] | None:
    equal = program.row_lower == program.row_upper
    matrix = program.matrix.tocsr()
    solver = piqp.SparseSolver()
    solver.setup(
        *(program.hessian, program.cost, matrix[equal].tocsc(), program.row_upper[equal]),
        *(matrix[~equal].tocsc(), program.row_lower[~equal], program.row_upper[~equal]),
        *(program.lower, program.upper),
    )
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    result = solver.result
    rows = np.empty(equal.size)
    rows[equal] = result.y
    rows[~equal] = result.z_u
    return [np.array(result.x), rows, result.z_bu - result.z_bl]
