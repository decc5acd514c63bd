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
    """`z` and `y` are the latest point, and `slope` is the penalty's there.

    `balance` is the root of the dual step size over the primal one.
    """

    def __init__(self, saddle: Saddle, z: Array, y: Array, balance: float) -> None:
        self._saddle = saddle
        self._origin = (z, y)
        self.balance = balance
        self.z = z
        self.y = y
        self.slope = np.zeros(z.size)
        exact = saddle.matrix.exact
        self._offsets = [
            offset.astype(_REAL)
            for offset in (
                saddle.cost + exact.T @ y,
                exact @ z - saddle.rhs,
                *(saddle.lower - z, saddle.upper - z),
                *(saddle.dual_lower - y, saddle.dual_upper - y),
            )
        ]
        # Each holds z and then y.
        self._point, self._anchor, self._moved = np.zeros((3, z.size + y.size), _REAL)
        self.iterations = self._count = 0
        self._first = self._last = np.inf

    def advance(self, strides: int) -> None:
        for _ in range(strides):
            self._consider_restart(self._stride())

    def _stride(self) -> float:
        """Iterate, and return the distance from a fixed point."""
        saddle = self._saddle
        size = self.z.size
        point = self._point
        moved = self._moved
        (matrix, transposed) = saddle.matrix.rounded
        (cost, gap, lower, upper, least, most) = self._offsets
        tau = _REAL(_STEP / self.balance)
        sigma = _REAL(_STEP * self.balance)
        down = (-tau * saddle.below).astype(_REAL)
        up = (tau * saddle.above).astype(_REAL)
        pull = np.empty(size, _REAL)
        mirrored = np.empty_like(point)
        (z, y), (z_new, y_new), (z_far, y_far) = (
            (both[:size], both[size:]) for both in (point, moved, mirrored)
        )
        for left in reversed(range(STRIDE)):
            free = transposed @ y
            free += cost
            free *= -tau
            free += z
            # The penalty pulls towards the bounds, by no more than its slope.
            np.minimum(np.maximum(free, lower, out=pull), upper, out=pull)
            np.subtract(free, pull, out=pull)
            np.minimum(np.maximum(pull, down, out=pull), up, out=pull)
            np.subtract(free, pull, out=z_new)
            np.subtract(z_new, z, out=z_far)
            z_far += z_new
            free = matrix @ z_far
            free += gap
            free *= sigma
            free += y
            np.minimum(np.maximum(free, least, out=free), most, out=y_new)
            np.subtract(y_new, y, out=y_far)
            y_far += y_new
            self._count += 1
            if self._count == 1 or not left:
                dz = z_new - z
                dy = y_new - y
                square = self.balance * (dz @ dz) + dy @ dy / self.balance - 2 * dy @ (matrix @ dz)
                residual = float(np.sqrt(max(square, 0.0)))
                self._first = residual if self._count == 1 else self._first
            np.subtract(mirrored, self._anchor, out=point)
            point *= _REAL(self._count / (self._count + 1))
            point += self._anchor
        self.iterations += STRIDE
        self.z = self._origin[0] + z_new
        self.y = self._origin[1] + y_new
        self.slope = pull.astype(float) / tau
        return residual

    def _consider_restart(self, residual: float) -> None:
        rises = _NECESSARY * self._first > residual > self._last
        self._last = residual
        overdue = self._count >= _ARTIFICIAL * self.iterations
        if rises or overdue or residual < _SUFFICIENT * self._first:
            primal, dual = map(np.linalg.norm, np.split(self._moved - self._anchor, [self.z.size]))
            if 0 < primal < np.inf and 0 < dual < np.inf:
                self.balance *= (float(dual) / float(primal) / self.balance) ** _SMOOTHING
            self._point[:] = self._anchor[:] = self._moved
            self._count = 0
            self._last = np.inf
