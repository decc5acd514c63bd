"""Plans for a linear task with a concave reward, as one sparse LP or QP."""

from typing import TYPE_CHECKING

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Plan, Problem
from cbmpc_ros.mpc.sparse.program import ProgramBuilder
from cbmpc_ros.mpc.sparse.simplex import Simplex

if TYPE_CHECKING:
    from cbmpc_ros.mpc.sparse.quadratic import Quadratic


class SparseBackend:
    """Every solve is to optimality. The solvers keep their own warm starts, and use no guess."""

    _latest: "Simplex | Quadratic"

    def __init__(self, model: Model) -> None:
        self._builder = ProgramBuilder(model)
        self.reset()

    def search(self, problem: Problem, hint: Array | None = None) -> Plan | None:
        self.reset()
        self._latest = self._solver(problem)
        self._latest.start(problem, hint)
        return self._solve(problem)

    def hint(self) -> Array:
        return self._latest.hint()

    def prepare(self, problem: Problem, guess: Plan) -> None:
        """Nothing of weight can be done before the state is known."""

    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        return self._solve(problem)

    def reset(self) -> None:
        self._builder.forget()
        self._simplex = Simplex(self._builder)
        self._quadratic: Quadratic | None = None
        self._latest = self._simplex

    def _solve(self, problem: Problem) -> Plan | None:
        solution = self._solver(problem).solve(problem)
        return None if solution is None else self._builder.plan(problem, solution)

    def _solver(self, problem: Problem) -> "Simplex | Quadratic":
        if self._builder.is_linear(problem):
            return self._simplex
        if self._quadratic is None:
            from cbmpc_ros.mpc.sparse.quadratic import Quadratic

            self._quadratic = Quadratic(self._builder)
        return self._quadratic
