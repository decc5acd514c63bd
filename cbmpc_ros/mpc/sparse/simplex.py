"""Linear programs by HiGHS' dual simplex, each started from the basis of the one before."""

import highspy
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.problem import Problem
from cbmpc_ros.mpc.sparse.overrun import OutOfTime, seconds_for
from cbmpc_ros.mpc.sparse.program import Program, ProgramBuilder

# A column's or a row's status in a basis, by HiGHS' own codes.
AT_LOWER = 0.0
BASIC = 1.0
AT_UPPER = 2.0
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
        self._solution = np.empty(0)
        # The columns' upper bounds, which tell at which bound a column stands.
        self._upper = np.empty(0)

    def start(self, problem: Problem, hint: Array | None) -> None:
        """Load a problem afresh, with the basis of an earlier `hint` if that fits."""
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
            codes = np.clip(np.nan_to_num(hint), AT_LOWER, AT_UPPER).astype(int)
            statuses = [_STATUSES[code] for code in codes.tolist()]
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
        statuses = np.full(columns + self._highs.getNumRow(), AT_UPPER)
        statuses[:columns][self._solution < self._upper] = AT_LOWER
        # HiGHS gives row r as −1 − r.
        _, basic = self._highs.getBasicVariables()
        statuses[np.where(basic < 0, columns - 1 - basic, basic)] = BASIC
        return statuses

    def solve(self, problem: Problem) -> Array | None:
        """Return the program's solution z, or None if none was found.

        Raises:
            OutOfTime: If the problem's deadline passes first.
        """
        highs = self._highs
        held = self._held
        if highs is None or held is None or problem.horizon > held.horizon:
            self.start(problem, None)
            return self.solve(problem)
        moved = self._builder.matrix_varies and not np.array_equal(
            problem.contexts, held.contexts[held.horizon - problem.horizon :]
        )
        if moved or problem.parameters is not held.parameters:
            self.start(problem, self._last_stages(problem.horizon))
            return self.solve(problem)
        if problem is not held:
            self._update(highs, held, problem)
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

    def _update(self, highs: highspy.Highs, held: Problem, problem: Problem) -> None:
        """Turn the held problem's LP into that of one with the same matrix, keeping the basis."""
        builder = self._builder
        passed = held.horizon - problem.horizon
        passed_columns = passed * builder.layout.columns
        passed_rows = passed * builder.layout.rows
        if passed:
            highs.deleteCols(passed_columns, _first(passed_columns))
            highs.deleteRows(passed_rows, _first(passed_rows))
        lower, upper = builder.row_bounds(problem)
        highs.changeRowsBounds(upper.size, _first(upper.size), lower, upper)
        if problem.reserves is not held.reserves:
            lower, self._upper = builder.column_bounds(problem)
            highs.changeColsBounds(lower.size, _first(lower.size), lower, self._upper)
        else:
            self._upper = self._upper[passed_columns:]
        same = problem.same_penalty(held) and problem.reward_weight == held.reward_weight
        if builder.cost_varies or not same:
            cost = builder.cost(problem)
            highs.changeColsCost(cost.size, _first(cost.size), cost)

    def _last_stages(self, count: int) -> Array:
        """Return the basis without its head. HiGHS makes up for basic entries that went with it."""
        statuses = self.hint()
        layout = self._builder.layout
        columns, rows = np.split(statuses, [self._solution.size])
        return np.r_[columns[-count * layout.columns :], rows[-count * layout.rows :]]

    @staticmethod
    def _pass(highs: highspy.Highs, program: Program) -> None:
        matrix = program.matrix
        rows, columns = matrix.shape
        constant_cost = 0.0
        integrality = np.zeros(columns, dtype=np.int32)
        highs.passModel(
            columns,
            rows,
            matrix.nnz,
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            constant_cost,
            program.cost,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
            matrix.indptr[:-1],
            matrix.indices,
            matrix.data,
            integrality,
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
