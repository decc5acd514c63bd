"""A linear program without its slacks, scaled for a first-order method, and its exact checks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cbmpc_ros.model.arrays import Array, Indices, Mask
from cbmpc_ros.mpc.problem import INPUT_TOLERANCE, Problem
from cbmpc_ros.mpc.sparse.program import ProgramBuilder
from cbmpc_ros.mpc.sparse.saddle import Operator, Saddle
from cbmpc_ros.mpc.sparse.simplex import AT_LOWER, AT_UPPER, BASIC

# The iterations aim inside each constraint by this part of its margin, so that what they lack in
# accuracy is not taken from the margin.
_CLEARANCE = 1e-3
# A hard constraint has no margin, so there it is this part of what the inputs can move it by.
_HARD_CLEARANCE = 1e-5
# Passes of Ruiz's equilibration. The model is in units of its own size already.
_PASSES = 2
# A multiplier this near its slack's weight says that the constraint cannot be met at that price.
_SATURATED = 0.99
# An input within this part of its range from a bound is taken to be on it.
_AT_BOUND = 1e-6
# A plan's cost counts as at least this part of all that the inputs can change it by.
_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class Candidate:
    """Inputs with the states and slacks that they really lead to.

    Attributes:
        solution: All three, in the program's columns.
        cost: That of the solution, with its penalty.
        size: What the cost's error is measured against. A penalty that no plan avoids is no part of
            it.
        safe: By stage, whether the hard constraints hold, and the only slack is what the
            multipliers show to be needed.
    """

    solution: Array
    cost: float
    size: float
    safe: Array


class SingleRows(NamedTuple):
    """Soft rows that bound one state each on the same side, with that column and its entry."""

    rows: Indices
    columns: Indices
    entries: Array


class Reduced:
    """Its columns are the inputs and the states. A slack's weight bounds its row's multiplier.

    A soft constraint on one state becomes a penalty on that column, which saves a row.
    """

    def __init__(self, builder: ProgramBuilder, problem: Problem) -> None:
        program = builder.build(problem)
        self._stages = problem.horizon
        layout = builder.layout
        # Masks of the program's columns, of the columns that are kept, and of the rows.
        self._kept = ~self._mask(layout.columns, layout.slacks)
        self._is_state = self._mask(layout.columns, layout.states)[self._kept]
        self._dynamic = self._mask(layout.rows, layout.dynamics)
        self._soft = self._mask(layout.rows, layout.soft)
        hard = self._mask(layout.rows, layout.hard)
        matrix = program.matrix[:, self._kept].tocsr()
        matrix.eliminate_zeros()
        self._matrix = matrix
        self._rhs = program.row_upper
        self._cost = program.cost[self._kept]
        self._lower = program.lower[self._kept]
        self._upper = program.upper[self._kept]
        self._weights = np.full(self._rhs.size, np.inf)
        self._weights[self._soft] = program.cost[~self._kept]
        # The states follow from the inputs by a triangular solve, which fills nothing in.
        self._dynamics = matrix[self._dynamic]
        square = self._dynamics[:, self._is_state].tocsc()
        self._triangle = splu(
            square, permc_spec="NATURAL", diag_pivot_thresh=0, panel_size=1, relax=1
        )

        self._aim = self._rhs.copy()
        self._aim[self._soft] -= _CLEARANCE * (np.abs(problem.margins) * builder.scale).ravel()
        if hard.any():
            reach = abs(matrix[hard]) @ np.where(self._is_state, 0.0, self._upper - self._lower)
            self._aim[hard] -= _HARD_CLEARANCE * reach
        # The lower bounds, and then the upper ones. The saddle keeps only the other rows.
        self._folded = [self._single_rows(sign) for sign in (-1, 1)]
        self._general = np.ones(self._rhs.size, bool)
        for side in self._folded:
            self._general[side.rows] = False
        general = matrix[self._general]
        self._row_factors, self._column_factors = _equilibrate(general)
        self.saddle = self._saddle(general)

    def scaled(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Return a point of the saddle, from inputs and states and from all rows' multipliers."""
        return z / self._column_factors, y[self._general] / self._row_factors

    def unscaled(self, z: Array) -> Array:
        """Return the inputs and states at a point of the saddle."""
        return z * self._column_factors

    def dual_bound(self, y: Array, slope: Array) -> tuple[float, Array]:
        """Return a cost that no plan with the clearance is below, and all rows' multipliers."""
        multipliers = np.zeros(self._rhs.size)
        slope = slope / self._column_factors
        multipliers[self._general] = y * self._row_factors
        for rows, columns, entries in self._folded:
            multipliers[rows] = slope[columns] / entries
        multipliers = np.clip(multipliers, 0.0, self._weights) * ~self._dynamic
        reduced = self._cost + self._matrix.T @ multipliers
        costates = self._triangle.solve(-reduced[self._is_state], "T")
        multipliers[self._dynamic] = costates
        inputs = ~self._is_state
        reduced = (reduced + self._dynamics.T @ costates)[inputs]
        least = np.minimum(reduced * self._lower[inputs], reduced * self._upper[inputs]).sum()
        return float(least - multipliers @ self._aim), multipliers

    def candidate(self, z: Array, multipliers: Array) -> Candidate:
        """Return what the inputs at a point of the saddle really lead to."""
        point = np.where(self._is_state, 0.0, np.clip(self.unscaled(z), self._lower, self._upper))
        point[self._is_state] = self._triangle.solve(
            self._rhs[self._dynamic] - self._dynamics @ point
        )
        excess = np.maximum(self._matrix @ point - self._rhs, 0.0) * ~self._dynamic
        solution = np.empty(self._kept.size)
        solution[self._kept] = point
        solution[~self._kept] = excess[self._soft]
        penalty = float(self._weights[self._soft] @ excess[self._soft])
        allowed = np.where(self._soft, 0.0, INPUT_TOLERANCE)
        sound = (excess <= allowed) | self._given_up(multipliers)
        return Candidate(
            solution,
            float(self._cost @ point) + penalty,
            self._size(point),
            sound.reshape(self._stages, -1).all(axis=1),
        )

    def estimate(self, candidate: Candidate, multipliers: Array) -> float:
        """Return about what a candidate will cost once it is `feasibility`'s point."""
        slack = candidate.solution[~self._kept]
        return float(candidate.cost - (self._weights - multipliers)[self._soft] @ slack)

    def basis(self, z: Array, multipliers: Array) -> Array:
        """Guess the simplex's statuses: one for each of the program's columns, then each row."""
        point = self.unscaled(z)
        near = np.where(self._is_state, 0.0, _AT_BOUND * (self._upper - self._lower))
        at_lower = point <= self._lower + near
        at_upper = point >= self._upper - near
        columns = np.empty(self._kept.size)
        # The codes of the two bounds lie one below and one above that of a basic column.
        columns[self._kept] = BASIC - at_lower + at_upper
        columns[~self._kept] = np.where(self._given_up(multipliers)[self._soft], BASIC, AT_LOWER)
        rows = np.where(self._dynamic | (multipliers > 0), AT_UPPER, BASIC)
        return np.r_[columns, rows]

    def feasibility(self, multipliers: Array) -> Saddle:
        """Return the search for a point that meets all constraints which are not given up."""
        given_up = self._given_up(multipliers)
        lower, upper = self._limits(np.where(given_up, np.inf, self._aim))
        hard = np.full(lower.size, np.inf)
        return replace(
            self.saddle,
            cost=np.zeros(lower.size),
            lower=lower,
            upper=upper,
            below=hard,
            above=hard,
            dual_upper=np.where(given_up[self._general], 0.0, np.inf),
        )

    def _mask(self, size: int, part: slice) -> Mask:
        """Mark the same part of each stage's block of `size` columns or rows."""
        mask = np.zeros((self._stages, size), bool)
        mask[:, part] = True
        return mask.ravel()

    def _given_up(self, multipliers: Array) -> Array:
        """Say for each row whether meeting it would cost more than its slack does."""
        return np.asarray(multipliers >= _SATURATED * self._weights)

    def _size(self, point: Array) -> float:
        """Return how much of the cost the plan decides, so that no offset of a state counts."""
        stages = point.reshape(self._stages, -1)
        neutral = np.clip(0.0, self._lower, self._upper)
        reference = np.where(self._is_state, np.tile(stages[0], self._stages), neutral)
        return max(float(np.abs(self._cost) @ np.abs(point - reference)), self._least_size)

    @cached_property
    def _least_size(self) -> float:
        """A size for a plan that costs nothing, or for a problem with no cost but its slack."""
        costates = self._triangle.solve(-self._cost[self._is_state], "T")
        slopes = self._cost + self._dynamics.T @ costates
        inputs = ~self._is_state
        reach = np.abs(slopes[inputs]) @ (self._upper - self._lower)[inputs]
        clearance = self._weights[self._soft] @ (self._rhs - self._aim)[self._soft]
        return float(_LEAST_SHARE * reach or clearance or 1.0)

    def _single_rows(self, sign: int) -> SingleRows:
        """Return the soft rows that bound one state from below (−1) or from above (1)."""
        matrix = self._matrix
        rows = np.flatnonzero(self._soft & (np.diff(matrix.indptr) == 1))
        rows = rows[sign * matrix.data[matrix.indptr[rows]] > 0]
        columns, first = np.unique(matrix.indices[matrix.indptr[rows]], return_index=True)
        rows = rows[first]
        return SingleRows(rows, columns, matrix.data[matrix.indptr[rows]])

    def _limits(self, aim: Array) -> list[Array]:
        """Return the saddle's lower and upper bounds on z, with the single rows at their aim."""
        limits = [self._lower.copy(), self._upper.copy()]
        for side, (rows, columns, entries) in zip(limits, self._folded, strict=True):
            side[columns] = aim[rows] / entries
        return [side / self._column_factors for side in limits]

    def _saddle(self, matrix: sparse.csr_matrix) -> Saddle:
        """Return the saddle point problem, given the general rows in their scaled form."""
        below = np.full(self._cost.size, np.inf)
        above = np.full(self._cost.size, np.inf)
        for side, (rows, columns, entries) in zip((below, above), self._folded, strict=True):
            side[columns] = self._weights[rows] * np.abs(entries)
        lower, upper = self._limits(self._aim)
        return Saddle(
            matrix=Operator(matrix),
            rhs=self._aim[self._general] * self._row_factors,
            cost=self._cost * self._column_factors,
            lower=lower,
            upper=upper,
            below=below * self._column_factors,
            above=above * self._column_factors,
            dual_lower=np.where(self._dynamic[self._general], -np.inf, 0.0),
            dual_upper=self._weights[self._general] / self._row_factors,
        )


def _equilibrate(matrix: sparse.csr_matrix) -> list[Array]:
    """Scale a matrix in place to a norm of at most 1. Return the rows' and the columns' factors."""
    places = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices
    factors = [np.ones(size) for size in matrix.shape]
    # The last pass is Pock and Chambolle's, by sums, which bounds the norm.
    for power in [2] * _PASSES + [1]:
        sizes = np.abs(matrix.data) ** power
        for factor, place in zip(factors, places, strict=True):
            total = np.bincount(place, sizes, factor.size) ** (0.5 / power)
            change = 1 / np.where(total > 0, total, 1.0)
            factor *= change
            matrix.data *= change[place]
    return factors
