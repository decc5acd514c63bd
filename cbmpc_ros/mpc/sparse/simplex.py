"""Linear programs by HiGHS' dual simplex, each started from the basis of the one before."""

import highspy
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.problem import Problem
from cbmpc_ros.mpc.sparse.overrun import OutOfTime, seconds_for
from cbmpc_ros.mpc.sparse.program import Program, ProgramBuilder

_LOWER = 0.0
_BASIC = 1.0
_UPPER = 2.0
_STATUSES = [highspy.HighsBasisStatus(code) for code in range(3)]
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    # Devex pricing starts for free from any basis; steepest edge first solves for every row.
    "simplex_dual_edge_weight_strategy": 1,
    "simplex_scale_strategy": 0,
}


class Simplex:
    """Keeps one LP through an episode, and drops its stages as they pass."""

    def __init__(self, builder: ProgramBuilder) -> None:
        self._builder = builder
        self._highs: highspy.Highs | None = None
        self._held: Problem | None = None
        self._solution = self._upper = np.empty(0)

    def start(self, problem: Problem, hint: Array | None) -> None:
        """Load a problem afresh."""
        program = self._builder.build(problem)
        self._highs = highspy.Highs()
        self._held = problem
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._pass(self._highs, program)
        self._solution = np.empty(0)
        self._upper = program.upper
        columns = program.cost.size
        if hint is not None and hint.size == columns + program.row_upper.size:
            statuses = [
                _STATUSES[code] for code in np.clip(np.nan_to_num(hint), 0, 2).astype(int).tolist()
            ]
            basis = highspy.HighsBasis()
            basis.col_status = statuses[:columns]
            basis.row_status = statuses[columns:]
            self._highs.setBasis(basis)

    def hint(self) -> Array:
        """Return the basis: a status for each column, then for each row."""
        if self._highs is None or not self._solution.size:
            return np.empty(0)
        # Asking HiGHS for its list of statuses would take longer than a warm solve.
        columns = self._solution.size
        statuses = np.full(columns + self._highs.getNumRow(), _UPPER)
        statuses[:columns][self._solution < self._upper] = _LOWER
        basic = self._highs.getBasicVariables()[1]
        statuses[np.where(basic < 0, columns - 1 - basic, basic)] = _BASIC
        return statuses

    def solve(self, problem: Problem) -> Array | None:
        highs = self._highs
        held = self._held
        builder = self._builder
        if highs is None or held is None or problem.horizon > held.horizon:
            self.start(problem, None)
            return self.solve(problem)
        moved = builder.matrix_varies and not np.array_equal(
            problem.contexts, held.contexts[held.horizon - problem.horizon :]
        )
        if moved or problem.parameters is not held.parameters:
            self.start(problem, self._last_stages(problem.horizon))
            return self.solve(problem)
        if problem is not held:
            if passed := held.horizon - problem.horizon:
                highs.deleteCols(passed * builder.columns, _first(passed * builder.columns))
                highs.deleteRows(passed * builder.rows, _first(passed * builder.rows))
            lower, upper = builder.row_bounds(problem)
            highs.changeRowsBounds(upper.size, _first(upper.size), lower, upper)
            if problem.reserves is not held.reserves:
                lower, self._upper = builder.column_bounds(problem)
                highs.changeColsBounds(lower.size, _first(lower.size), lower, self._upper)
            else:
                self._upper = self._upper[passed * builder.columns :]
            same = problem.same_penalty(held) and problem.reward_weight == held.reward_weight
            if builder.cost_varies or not same:
                cost = builder.cost(problem)
                highs.changeColsCost(cost.size, _first(cost.size), cost)
            self._held = problem
        # HiGHS' clock runs on through all of an LP's solves.
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds_for(problem))
        _run(highs)
        self._solution = np.empty(0)
        status = highs.getModelStatus()
        if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit):
            return None
        self._solution = np.array(highs.getSolution().col_value, dtype=float)
        if status == highspy.HighsModelStatus.kTimeLimit:
            # The basis stays, and the next step goes on from it.
            raise OutOfTime(self._solution if self._solution.size == self._upper.size else None)
        return self._solution

    def multipliers(self) -> Array:
        """Return how much the last optimum's cost falls as each row's bounds rise."""
        assert self._highs
        return -np.array(self._highs.getSolution().row_dual, dtype=float)

    def _last_stages(self, count: int) -> Array:
        """Return the basis without its head. HiGHS makes up for basic entries that went with it."""
        statuses = self.hint()
        builder = self._builder
        columns, rows = np.split(statuses, [self._solution.size])
        return np.r_[columns[-count * builder.columns :], rows[-count * builder.rows :]]

    @staticmethod
    def _pass(highs: highspy.Highs, program: Program) -> None:
        matrix = program.matrix
        rows, columns = matrix.shape
        highs.passModel(
            *(columns, rows, matrix.nnz),
            *(int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
            *(program.cost, program.lower, program.upper, program.row_lower, program.row_upper),
            *(matrix.indptr[:-1], matrix.indices, matrix.data, np.zeros(columns, dtype=np.int32)),
        )


def _run(highs: highspy.Highs) -> None:
    """Solve, whatever else in this process uses HiGHS.

    Its solvers share a pool of threads, and it refuses one that asks for a pool of another size.
    """
    refused = highs.run() == highspy.HighsStatus.kError
    if refused:
        # 0 accepts the pool that exists. The dual simplex runs on one thread all the same.
        highs.setOptionValue("threads", 0)
        highs.run()
        highs.setOptionValue("threads", _OPTIONS["threads"])
    else:
        # A pool of one thread, left behind, would get the others refused.
        highspy.Highs.resetGlobalScheduler(True)


def _first(count: int) -> Array:
    return np.arange(count, dtype=np.int32)
