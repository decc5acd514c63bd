"""A linear program as a saddle point, and restarted Halpern iterations of PDHG towards it.

The method is Lu and Yang's reflected one. An iteration is two products with the matrix, and their
number hardly grows with the plant, where the simplex's pivots grow in number and in price.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cbmpc_ros.model.arrays import Array

# Iterations between two looks at whether to restart.
STRIDE = 20
# PDLP's rules: restart once the residual has fallen to the first part, or to the second and then
# rises, or when this run has had the third part of all iterations.
_SUFFICIENT = 0.2
_NECESSARY = 0.8
_ARTIFICIAL = 0.36
# The part of its way that the balance of the two step sizes goes at a restart, as in PDLP.
_SMOOTHING = 0.5
# Just within what a matrix of norm 1 allows.
_STEP = 0.998
# Iterates are offsets from the first point, for which single precision is enough, and faster.
_REAL = np.float32


class Operator:
    """A matrix whose norm is at most 1."""

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        self.exact = matrix

    @cached_property
    def rounded(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """The matrix and its transpose, in the iterations' precision."""
        matrix = self.exact.astype(_REAL)
        return matrix, matrix.T.tocsr()


@dataclass(frozen=True)
class Saddle:
    """min over z and max over y of costᵀz + yᵀ(matrix·z − rhs) + penalty(z), with y in its bounds.

    The penalty is `below` for each unit under `lower`, and `above` for each over `upper`.
    """

    matrix: Operator
    rhs: Array
    cost: Array
    lower: Array
    upper: Array
    below: Array
    above: Array
    dual_lower: Array
    dual_upper: Array


class Halpern:
    """Iterates towards a saddle point.

    Args:
        saddle: The problem.
        z: The first primal point.
        y: The first dual point.
        balance: The root of the dual step size over the primal one.

    Attributes:
        z: The latest primal point.
        y: The latest dual point.
        slope: The penalty's slope at `z`.
        balance: As the restarts have adapted it.
        iterations: The number so far.
    """

    def __init__(self, saddle: Saddle, z: Array, y: Array, balance: float) -> None:
        self._saddle = saddle
        self._origin_z = z
        self._origin_y = y
        self.balance = balance
        self.z = z
        self.y = y
        self.slope = np.zeros(z.size)
        self.iterations = 0
        # The problem as it is seen from the first point.
        exact = saddle.matrix.exact
        self._cost = (saddle.cost + exact.T @ y).astype(_REAL)
        self._gap = (exact @ z - saddle.rhs).astype(_REAL)
        self._lower = (saddle.lower - z).astype(_REAL)
        self._upper = (saddle.upper - z).astype(_REAL)
        self._dual_lower = (saddle.dual_lower - y).astype(_REAL)
        self._dual_upper = (saddle.dual_upper - y).astype(_REAL)
        # Each holds z and then y: Halpern's iterate, the last restart's point, and PDHG's result.
        self._point, self._anchor, self._moved = np.zeros((3, z.size + y.size), _REAL)
        self._primal = slice(0, z.size)
        self._dual = slice(z.size, None)
        # Since the last restart: the iterations, the first residual and the latest one.
        self._count = 0
        self._first = np.inf
        self._last = np.inf

    def advance(self, strides: int) -> None:
        """Take so many strides of `STRIDE` iterations each."""
        for _ in range(strides):
            self._consider_restart(self._stride())

    def _stride(self) -> float:
        """Iterate, and return the distance from a fixed point."""
        saddle = self._saddle
        point = self._point
        moved = self._moved
        matrix, transposed = saddle.matrix.rounded
        tau = _REAL(_STEP / self.balance)
        sigma = _REAL(_STEP * self.balance)
        down = (-tau * saddle.below).astype(_REAL)
        up = (tau * saddle.above).astype(_REAL)
        pull = np.empty(self.z.size, _REAL)
        mirrored = np.empty_like(point)
        z = point[self._primal]
        y = point[self._dual]
        z_new = moved[self._primal]
        y_new = moved[self._dual]
        z_far = mirrored[self._primal]
        y_far = mirrored[self._dual]
        for left in reversed(range(STRIDE)):
            free = transposed @ y
            free += self._cost
            free *= -tau
            free += z
            # The penalty pulls towards the bounds, by no more than its slope.
            np.minimum(np.maximum(free, self._lower, out=pull), self._upper, out=pull)
            np.subtract(free, pull, out=pull)
            np.minimum(np.maximum(pull, down, out=pull), up, out=pull)
            np.subtract(free, pull, out=z_new)
            np.subtract(z_new, z, out=z_far)
            z_far += z_new
            free = matrix @ z_far
            free += self._gap
            free *= sigma
            free += y
            np.minimum(np.maximum(free, self._dual_lower, out=free), self._dual_upper, out=y_new)
            np.subtract(y_new, y, out=y_far)
            y_far += y_new
            self._count += 1
            if self._count == 1 or not left:
                dz = z_new - z
                dy = y_new - y
                square = self.balance * (dz @ dz) + dy @ dy / self.balance - 2 * dy @ (matrix @ dz)
                residual = float(np.sqrt(max(square, 0.0)))
                if self._count == 1:
                    self._first = residual
            np.subtract(mirrored, self._anchor, out=point)
            point *= _REAL(self._count / (self._count + 1))
            point += self._anchor
        self.iterations += STRIDE
        self.z = self._origin_z + z_new
        self.y = self._origin_y + y_new
        self.slope = pull.astype(float) / tau
        return residual

    def _consider_restart(self, residual: float) -> None:
        rises = _NECESSARY * self._first > residual > self._last
        self._last = residual
        overdue = self._count >= _ARTIFICIAL * self.iterations
        if rises or overdue or residual < _SUFFICIENT * self._first:
            travelled = self._moved - self._anchor
            primal = np.linalg.norm(travelled[self._primal])
            dual = np.linalg.norm(travelled[self._dual])
            if 0 < primal < np.inf and 0 < dual < np.inf:
                self.balance *= (float(dual) / float(primal) / self.balance) ** _SMOOTHING
            self._point[:] = self._moved
            self._anchor[:] = self._moved
            self._count = 0
            self._last = np.inf
