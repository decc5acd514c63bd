"""Plans for a linear task with a concave reward, as one sparse LP or QP."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Plan, Problem
from cbmpc_ros.mpc.sparse.first_order import FirstOrder
from cbmpc_ros.mpc.sparse.overrun import OutOfTime, stopgap
from cbmpc_ros.mpc.sparse.program import ProgramBuilder
from cbmpc_ros.mpc.sparse.simplex import Simplex

if TYPE_CHECKING:
    from cbmpc_ros.mpc.sparse.quadratic import Quadratic

# From about so many states, the first-order method is the quicker on the cooling grid.
_LARGE = 300


class SparseBackend:
    """A `Backend` whose solvers keep their own warm starts, and need a guess only if time runs out.

    Args:
        model: A model that `is_convex`.
        first_order: Whether LPs go to the first-order method, whose solve is not exact. By default
            only large ones do.
    """

    def __init__(self, model: Model, first_order: bool | None = None) -> None:
        if first_order is None:
            first_order = model.nx_task >= _LARGE
        self._linear_solver = FirstOrder if first_order else Simplex
        self._builder = ProgramBuilder(model)
        self._model = model
        self._linear = self._linear_solver(self._builder)
        self._quadratic: Quadratic | None = None
        # The solver and the θ of the last solve.
        self._latest: FirstOrder | Simplex | Quadratic = self._linear
        self._parameters: Array | None = None

    def search(self, problem: Problem, hint: Array | None = None) -> Plan | None:
        # With no plan to fall back on, the solve must run to its end.
        problem = replace(problem, deadline=math.inf)
        self.reset()
        self._latest = self._solver(problem)
        self._latest.start(problem, hint)
        return self._solve(problem)

    def hint(self) -> Array:
        return self._latest.hint()

    def prepare(self, problem: Problem, guess: Plan) -> None:
        """New parameters take many pivots, and the state's surprise only a few more."""
        new = self._parameters is not None and problem.parameters is not self._parameters
        if new and self._builder.is_linear(problem):
            with suppress(OutOfTime):
                self._solve(problem)

    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        # An LP can have many optima, so the way to one must not depend on a call of `prepare`.
        if not np.array_equal(problem.state, guess.states[0]):
            self.prepare(problem.at(guess.states[0]), guess)
        try:
            return self._solve(problem)
        except OutOfTime as stop:
            unfinished = None
            if stop.solution is not None and np.isfinite(stop.solution).all():
                unfinished = self._builder.plan(problem, stop.solution).inputs
        plan = stopgap(self._model, problem, guess, unfinished)
        return plan or self._solve(replace(problem, deadline=math.inf))

    def costates(self, plan: Plan) -> Array:
        by_stage = self._latest.multipliers().reshape(len(plan.inputs), -1)
        return by_stage[:, self._builder.layout.dynamics]

    def reset(self) -> None:
        self._builder.forget()
        self._linear = self._linear_solver(self._builder)
        self._quadratic = None
        self._latest = self._linear
        self._parameters = None

    def _solve(self, problem: Problem) -> Plan | None:
        self._latest = self._solver(problem)
        self._parameters = problem.parameters
        solution = self._latest.solve(problem)
        return None if solution is None else self._builder.plan(problem, solution)

    def _solver(self, problem: Problem) -> "FirstOrder | Simplex | Quadratic":
        if self._builder.is_linear(problem):
            return self._linear
        if self._quadratic is None:
            from cbmpc_ros.mpc.sparse.quadratic import Quadratic

            self._quadratic = Quadratic(self._builder)
        return self._quadratic
