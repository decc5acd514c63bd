"""Large linear programs by a first-order method, with the simplex behind it."""

import time
from dataclasses import dataclass

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.problem import Problem
from cbmpc_ros.mpc.sparse.overrun import OutOfTime, seconds_for
from cbmpc_ros.mpc.sparse.program import ProgramBuilder
from cbmpc_ros.mpc.sparse.reduced import Candidate, Reduced
from cbmpc_ros.mpc.sparse.saddle import Halpern
from cbmpc_ros.mpc.sparse.simplex import Simplex

# A plan is taken once its cost is proved to be within this part of the optimum.
GAP = 2e-4
# Restoring feasibility costs something, so it is tried when this part of that gap is left.
_RIPE = 0.5
# Strides between two checks, each of which costs about one. Restoring may take so many checks.
_STRIDES = 3
_RESTORING = 4
# After a try at that has failed, the iterations so far must grow by this factor before the next.
_RETRY = 1.3
# The method has stalled after so many iterations. They cost a large LP less than the simplex.
_PATIENCE = 6000
# By then a plan within so many times the gap is better than the wait for the simplex.
_LAST_RESORT = 5


@dataclass(frozen=True)
class Stall:
    """The method gave up. `basis` is its guess at the simplex's, if it got as far as one."""

    basis: Array | None = None


class FirstOrder:
    """A plan is the inputs' own rollout. It takes slack only where the multipliers ask for it.

    Once the method has stalled, the simplex takes the episode's other problems too.
    """

    def __init__(self, builder: ProgramBuilder) -> None:
        self._builder = builder
        self._simplex = Simplex(builder)
        # A stage's columns without its slacks.
        self._width = builder.layout.states.stop
        self._step = 0
        self._balance = 0.0
        self.stalled = False
        # A row a stage: the inputs and the states, and then the multipliers of its rows.
        self._last = np.empty((0, self._width + builder.layout.rows))
        self._multipliers = np.empty(0)

    def start(self, problem: Problem, hint: Array | None) -> None:
        """Begin with a problem, from the point of an earlier `hint` if that fits."""
        self._step = problem.step
        width = self._last.shape[1]
        if hint is None or hint.size != 1 + problem.horizon * width:
            return
        balance = hint[0]
        point = hint[1:]
        if balance > 0:
            self._balance = float(balance)
            self._last = np.nan_to_num(point).reshape(-1, width)

    def hint(self) -> Array:
        """Return the step sizes' balance and then the last point, or after a stall the basis."""
        return self._simplex.hint() if self.stalled else np.r_[self._balance, self._last.ravel()]

    def multipliers(self) -> Array:
        """Return how much the last plan's cost falls as each row's bounds rise."""
        return self._simplex.multipliers() if self.stalled else self._multipliers

    def solve(self, problem: Problem) -> Array | None:
        """Return the program's solution z, or None if none was found.

        Raises:
            OutOfTime: If the problem's deadline passes first.
        """
        if not self.stalled:
            with np.errstate(all="ignore"):
                outcome = self._iterate(problem)
            if isinstance(outcome, Candidate):
                return outcome.solution
            self.stalled = True
            self._simplex.start(problem, outcome.basis)
        return self._simplex.solve(problem)

    def _iterate(self, problem: Problem) -> Candidate | Stall:
        if not (np.isfinite(problem.state).all() and np.isfinite(problem.parameters).all()):
            return Stall()
        end = time.perf_counter() + seconds_for(problem)
        reduced = Reduced(self._builder, problem)
        method = self._warm_start(problem, reduced)
        bound = -np.inf
        due = 0.0
        multipliers = np.empty(0)
        while method.iterations < _PATIENCE:
            method.advance(_STRIDES)
            if time.perf_counter() >= end:
                _, multipliers = reduced.dual_bound(method.y, method.slope)
                self._keep(problem, reduced.unscaled(method.z), multipliers, method.balance)
                raise OutOfTime(reduced.candidate(method.z, multipliers).solution)
            last = method.iterations >= _PATIENCE
            if method.iterations < due and not last:
                continue
            lower, multipliers = reduced.dual_bound(method.y, method.slope)
            bound = max(bound, lower)
            found = reduced.candidate(method.z, multipliers)
            gap = (reduced.estimate(found, multipliers) - bound) / found.size
            if not np.isfinite(gap):
                return Stall()
            if gap < _RIPE * GAP or last:
                found = self._restored(reduced, method, found, multipliers)
                allowed = GAP * found.size * (_LAST_RESORT if last else 1)
                if found.safe.all() and found.cost - bound <= allowed:
                    self._keep(problem, reduced.unscaled(method.z), multipliers, method.balance)
                    return found
                due = _RETRY * method.iterations
        return Stall(reduced.basis(method.z, multipliers))

    @staticmethod
    def _restored(
        reduced: Reduced, method: Halpern, found: Candidate, multipliers: Array
    ) -> Candidate:
        """Meet the constraints with the cost set aside, which converges far sooner."""
        saddle = reduced.feasibility(multipliers)
        search = Halpern(saddle, method.z, np.zeros(method.y.size), 1.0)
        for _ in range(_RESTORING):
            if found.safe.all():
                break
            search.advance(_STRIDES)
            found = reduced.candidate(search.z, multipliers)
        return found

    def _warm_start(self, problem: Problem, reduced: Reduced) -> Halpern:
        count = problem.horizon
        saddle = reduced.saddle
        layout = self._builder.layout
        if len(self._last):
            stages = np.clip(np.arange(count) + problem.step - self._step, 0, len(self._last) - 1)
            primal, multipliers = np.hsplit(self._last[stages], [self._width])
            z, y = reduced.scaled(primal.ravel(), multipliers.ravel())
            return Halpern(saddle, z, y, self._balance)
        rest = np.zeros((count, self._width))
        rest[:, layout.states] = problem.state
        z, y = reduced.scaled(rest.ravel(), np.zeros(count * layout.rows))
        cost = np.linalg.norm(saddle.cost)
        residual = np.linalg.norm(saddle.matrix.exact @ z - saddle.rhs)
        balance = float(cost / residual) if min(cost, residual) > 0 else 1.0
        return Halpern(saddle, z, y, balance)

    def _keep(self, problem: Problem, z: Array, multipliers: Array, balance: float) -> None:
        """Store a point as the next solve's warm start."""
        self._step = problem.step
        self._balance = balance
        self._multipliers = multipliers
        self._last = np.hstack([part.reshape(problem.horizon, -1) for part in (z, multipliers)])
