"""How constraints curve towards the plan, which their gradients do not show.

At the centre of a set such as v² ≤ c the gradient is zero, and any error still uses up room.
"""

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.kernel import depends, pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.native.twins import twin


class Curvature:
    """For each curved constraint, gives L with ‖L·e‖² the convex part of ½·eᵀ·∇²g·e.

    Attributes:
        rows: Which constraints are curved.
    """

    def __init__(self, model: Model) -> None:
        gradients = ca.jacobian(model.g, model.x)
        self.rows: list[int] = []
        if depends(gradients, model.x):
            self.rows = [row for row in range(model.ng) if depends(gradients[row, :], model.x)]
        self._nx = model.nx
        if self.rows:
            # Only the states that these constraints use, so that the matrices stay small.
            self._used = np.unique(pattern(gradients[self.rows, :])[1])
            own = model.x[self._used.tolist()]
            hessians = [ca.densify(ca.hessian(model.g[row], own)[0]) for row in self.rows]
            self._kernel = model.kernel(ca.horzcat(*hessians)).fast()
            self._no_input = np.zeros(model.nu)

    def __call__(self, contexts: Array, states: Array, theta: Array) -> Array:
        """Return L by stage and curved constraint. There must be such a constraint."""
        count = len(states)
        size = self._used.size
        (entries,) = self._kernel.batch(count, contexts, states, self._no_input, theta)
        return _convex_factors(entries.reshape(count, -1, size, size), self._used, self._nx)


@twin("convex_factors")
def _convex_factors(hessians: Array, columns: Indices, nx: int) -> Array:
    """Return L for Hessians by the states in `columns`. Its rows have any order and any sign."""
    values, axes = np.linalg.eigh(np.where(np.abs(hessians) < 1e100, hessians, 0.0))
    roots = np.sqrt(np.maximum(values, 0) / 2)
    factors = np.zeros((*values.shape, nx))
    factors[..., columns] = roots[..., None] * axes.swapaxes(-1, -2)
    return factors
