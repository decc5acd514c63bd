"""A linear program without its slacks, scaled for a first-order method, and its exact checks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.mpc.problem import INPUT_TOLERANCE, Problem
from cbmpc_ros.mpc.sparse.program import ProgramBuilder
from cbmpc_ros.mpc.sparse.saddle import Operator, Saddle

# The iterations aim inside each constraint by this part of its margin, so that what they lack in
# accuracy is not taken from the margin.
_CLEARANCE = 1e-3
# A hard constraint has no margin, so there it is this part of what the inputs can move it by.
_HARD_CLEARANCE = 1e-5
# As the acados back end allows on a hard constraint.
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
    """Inputs with the states and slacks that they really lead to, in the program's columns.

    `size` is what the cost's error is measured against, so a penalty that no plan avoids is no part
    of it. `safe` says, by stage, that the only slack
    is what the multipliers show to be needed, and that the hard constraints hold.
    """

    solution: Array
    cost: float
    size: float
    safe: Array


class Reduced:
    """Its columns are the inputs and the states. A slack's weight bounds its row's multiplier.

    A soft constraint on one state becomes a penalty on that column, which saves a row.
    """

    def __init__(self, builder: ProgramBuilder, problem: Problem) -> None:
        program = builder.build(problem)
        self._stages = problem.horizon
        nu, nx, ng = builder.sizes
        column = np.tile(np.arange(builder.columns), self._stages)
        row = np.tile(np.arange(builder.rows), self._stages)
        self._kept = column < nu + nx
        self._is_state = column[column < nu + nx] >= nu
        self._dynamic = row < nx
        self._soft = (row >= nx) & (row < nx + ng)
        self._matrix = matrix = program.matrix[:, self._kept].tocsr()
        matrix.eliminate_zeros()
        self._rhs = program.row_upper
        self._cost = program.cost[self._kept]
        self._bounds = program.lower[self._kept], program.upper[self._kept]
        self._weights = np.full(row.size, np.inf)
        self._weights[self._soft] = program.cost[~self._kept]
        # The states follow from the inputs by a triangular solve, which fills nothing in.
        self._dynamics = matrix[self._dynamic]
        square = self._dynamics[:, self._is_state].tocsc()
        self._triangle = splu(
            square, permc_spec="NATURAL", diag_pivot_thresh=0, panel_size=1, relax=1
        )

        self._aim = self._rhs.copy()
        self._aim[self._soft] -= _CLEARANCE * (np.abs(problem.margins) * builder.scale).ravel()
        hard = ~(self._soft | self._dynamic)
        widths = np.subtract(*self._bounds[::-1])
        if hard.any():
            reach = abs(matrix[hard]) @ np.where(self._is_state, 0.0, widths)
            self._aim[hard] -= _HARD_CLEARANCE * reach
        self._folded = [self._single_rows(sign) for sign in (-1, 1)]
        self._general = np.ones(row.size, bool)
        for rows, _, _ in self._folded:
            self._general[rows] = False
        self.saddle = self._saddle()

    def scaled(self, z: Array, y: Array) -> tuple[Array, Array]:
        """Return a point of the saddle, from inputs and states and from all rows' multipliers."""
        return z / self._columns, y[self._general] / self._rows

    def unscaled(self, z: Array) -> Array:
        return z * self._columns

    def dual_bound(self, y: Array, slope: Array) -> tuple[float, Array]:
        """Return a cost that no plan with the clearance is below, and all rows' multipliers."""
        multipliers = np.zeros(self._rhs.size)
        slope = slope / self._columns
        multipliers[self._general] = y * self._rows
        for rows, columns, entries in self._folded:
            multipliers[rows] = slope[columns] / entries
        multipliers = np.clip(multipliers, 0.0, self._weights) * ~self._dynamic
        reduced = self._cost + self._matrix.T @ multipliers
        multipliers[self._dynamic] = costates = self._triangle.solve(-reduced[self._is_state], "T")
        inputs = ~self._is_state
        reduced = (reduced + self._dynamics.T @ costates)[inputs]
        least = np.minimum(*(reduced * side[inputs] for side in self._bounds)).sum()
        return float(least - multipliers @ self._aim), multipliers

    def candidate(self, z: Array, multipliers: Array) -> Candidate:
        point = np.where(self._is_state, 0.0, np.clip(self.unscaled(z), *self._bounds))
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
        """Guess the simplex's statuses: 0 for a lower bound, 1 for basic and 2 for an upper one."""
        point = self.unscaled(z)
        (lower, upper) = self._bounds
        near = np.where(self._is_state, 0.0, _AT_BOUND * (upper - lower))
        columns = np.empty(self._kept.size)
        columns[self._kept] = 1 - (point <= lower + near) + 1.0 * (point >= upper - near)
        columns[~self._kept] = self._given_up(multipliers)[self._soft]
        return np.r_[columns, np.where(self._dynamic | (multipliers > 0), 2.0, 1.0)]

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

    def _given_up(self, multipliers: Array) -> Array:
        return np.asarray(multipliers >= _SATURATED * self._weights)

    def _size(self, point: Array) -> float:
        """Return how much of the cost the plan decides, so that no offset of a state counts."""
        stages = point.reshape(self._stages, -1)
        neutral = np.clip(0.0, *self._bounds)
        reference = np.where(self._is_state, np.tile(stages[0], self._stages), neutral)
        return max(float(np.abs(self._cost) @ np.abs(point - reference)), self._least_size)

    @cached_property
    def _least_size(self) -> float:
        """A size for a plan that costs nothing, or for a problem with no cost but its slack."""
        costates = self._triangle.solve(-self._cost[self._is_state], "T")
        slopes = self._cost + self._dynamics.T @ costates
        inputs = ~self._is_state
        reach = np.abs(slopes[inputs]) @ (self._bounds[1] - self._bounds[0])[inputs]
        clearance = self._weights[self._soft] @ (self._rhs - self._aim)[self._soft]
        return float(_LEAST_SHARE * reach or clearance or 1.0)

    def _single_rows(self, sign: int) -> tuple[Indices, Indices, Array]:
        """Return the soft rows that bound one state on one side, and their columns and entries."""
        matrix = self._matrix
        rows = np.flatnonzero(self._soft & (np.diff(matrix.indptr) == 1))
        rows = rows[sign * matrix.data[matrix.indptr[rows]] > 0]
        columns, first = np.unique(matrix.indices[matrix.indptr[rows]], return_index=True)
        return rows[first], columns, matrix.data[matrix.indptr[rows[first]]]

    def _limits(self, aim: Array) -> list[Array]:
        limits = [side.copy() for side in self._bounds]
        for side, (rows, columns, entries) in zip(limits, self._folded, strict=True):
            side[columns] = aim[rows] / entries
        return [side / self._columns for side in limits]

    def _saddle(self) -> Saddle:
        matrix = self._matrix[self._general]
        self._rows, self._columns = _equilibrate(matrix)
        slopes = np.full((2, self._cost.size), np.inf)
        for side, (rows, columns, entries) in zip(slopes, self._folded, strict=True):
            side[columns] = self._weights[rows] * np.abs(entries)
        lower, upper = self._limits(self._aim)
        return Saddle(
            matrix=Operator(matrix),
            rhs=self._aim[self._general] * self._rows,
            cost=self._cost * self._columns,
            lower=lower,
            upper=upper,
            below=slopes[0] * self._columns,
            above=slopes[1] * self._columns,
            dual_lower=np.where(self._dynamic[self._general], -np.inf, 0.0),
            dual_upper=self._weights[self._general] / self._rows,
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
