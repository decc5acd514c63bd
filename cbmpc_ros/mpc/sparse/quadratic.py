"""Quadratic programs by OSQP, warm-started, with PIQP's interior-point method behind it."""

from typing import NamedTuple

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
# A reward near 1 that is scaled down by more would sink into PIQP's tolerance.
_MOST_SCALING = 1e5
# Some fifty times the rounding error of a number near 1.
_FLAT_REGULARISATION = 1e-14


class PrimalDual(NamedTuple):
    """A solution z, with the multipliers of the program's rows and of the bounds on z."""

    primal: Array
    rows: Array
    bounds: Array


class Quadratic:
    """OSQP is quick from a near solution, but crawls when steep penalties are active.

    Once it has, it is left alone for the rest of the episode, whose problems are alike.
    """

    def __init__(self, builder: ProgramBuilder) -> None:
        self._builder = builder
        self._crawls = False
        # OSQP, and the matrix that it has factorised.
        self._osqp: osqp.OSQP | None = None
        self._factored: sparse.csc_matrix | None = None
        # The last solution has a row a stage from its step on, with the parts of a `PrimalDual`.
        layout = builder.layout
        self._primal = slice(0, layout.columns)
        self._rows = slice(self._primal.stop, self._primal.stop + layout.rows)
        self._bounds = slice(self._rows.stop, self._rows.stop + layout.columns)
        self._last = np.empty((0, self._bounds.stop))
        self._step = 0

    def start(self, problem: Problem, hint: Array | None) -> None:
        """Begin with a problem, from the solution of an earlier `hint` if that fits."""
        width = self._last.shape[1]
        if hint is None or hint.size != problem.horizon * width:
            hint = np.empty(0)
        self._step = problem.step
        self._last = hint.reshape(-1, width)

    def hint(self) -> Array:
        """Return the last solution with its multipliers, stage by stage."""
        return self._last.ravel()

    def multipliers(self) -> Array:
        """Return how much the last optimum's cost falls as each row's bounds rise."""
        return self._last[:, self._rows].ravel()

    def solve(self, problem: Problem) -> Array | None:
        """Return the program's solution z, or None if none was found."""
        program = self._builder.build(problem)
        found = None
        if len(self._last) and not self._crawls:
            found = self._warm(program, self._shifted(problem))
        if found is None and problem.proposal is not None:
            found = _interior_point(program, careful=False, is_flat=True)
        # Only a guard's weights are steep enough to need care, and only it sets priorities.
        if found is None and problem.priorities is not None:
            found = _interior_point(program, careful=True)
        if found is None:
            found = _interior_point(program, careful=False)
        if found is None:
            return None
        self._step = problem.step
        self._last = np.hstack([part.reshape(problem.horizon, -1) for part in found])
        return found.primal

    def _shifted(self, problem: Problem) -> PrimalDual:
        """Return the last solution from the problem's step on, with its end repeated."""
        stages = np.arange(problem.horizon) + problem.step - self._step
        last = self._last[np.clip(stages, 0, len(self._last) - 1)]
        return PrimalDual(
            primal=last[:, self._primal].ravel(),
            rows=last[:, self._rows].ravel(),
            bounds=last[:, self._bounds].ravel(),
        )

    def _warm(self, program: Program, guess: PrimalDual) -> PrimalDual | None:
        # To OSQP, the bounds on z are further rows.
        lower = np.r_[program.row_lower, program.lower]
        upper = np.r_[program.row_upper, program.upper]
        if self._osqp is not None and self._factored is program.matrix:
            self._osqp.update(q=program.cost, l=lower, u=upper)
        else:
            solver = osqp.OSQP(algebra="builtin")
            hessian = sparse.triu(program.hessian, format="csc")
            identity = sparse.identity(guess.primal.size)
            matrix = sparse.vstack([program.matrix, identity], format="csc")
            solver.setup(hessian, program.cost, matrix, lower, upper, **_OPTIONS)
            self._osqp = solver
            self._factored = program.matrix
        self._osqp.warm_start(x=guess.primal, y=np.r_[guess.rows, guess.bounds])
        result = self._osqp.solve(raise_error=False)
        if result.info.status != "solved":
            self._osqp = None
            self._factored = None
            self._crawls = True
            return None
        count = guess.rows.size
        return PrimalDual(np.array(result.x), rows=result.y[:count], bounds=result.y[count:])


def _interior_point(program: Program, careful: bool, is_flat: bool = False) -> PrimalDual | None:
    """With `careful`, the cost is scaled down and each step is refined.

    PIQP's regularisation suits multipliers near 1. Steep slack weights, or an unstable plant that
    is hard to hold, make them so large that it stalls, or calls the program infeasible.

    A filter's cost `is_flat` along its way out, where the usual regularisation would outweigh it.
    """
    size = float(np.clip(np.abs(program.cost).max(), 1.0, _MOST_SCALING)) if careful else 1.0
    equal = program.row_lower == program.row_upper
    matrix = program.matrix.tocsr()
    solver = piqp.SparseSolver()
    solver.settings.iterative_refinement_always_enabled = careful
    if is_flat:
        solver.settings.reg_lower_limit = _FLAT_REGULARISATION
    assert program.hessian is not None
    solver.setup(
        program.hessian / size if careful else program.hessian,
        program.cost / size,
        matrix[equal].tocsc(),
        program.row_upper[equal],
        matrix[~equal].tocsc(),
        program.row_lower[~equal],
        program.row_upper[~equal],
        program.lower,
        program.upper,
    )
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    result = solver.result
    rows = np.empty(equal.size)
    rows[equal] = result.y
    rows[~equal] = result.z_u
    return PrimalDual(np.array(result.x), size * rows, bounds=size * (result.z_bu - result.z_bl))
