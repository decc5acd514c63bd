"""How constraints curve towards the plan, which their gradients do not show.

At the centre of a set such as v² ≤ c the gradient is zero, and any error still uses up room.
"""

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import depends, pattern
from cbmpc_ros.model.model import Model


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
            self._kernel = model.kernel(ca.horzcat(*hessians))

    def __call__(self, contexts: Array, states: Array, theta: Array) -> Array:
        """Return L by stage and curved constraint. There must be such a constraint."""
        count = len(states)
        size = self._used.size
        (entries,) = self._kernel.batch(count, contexts, states, 0.0, theta)
        hessians = np.where(np.abs(entries) < 1e100, entries, 0.0).reshape(count, -1, size, size)
        values, axes = np.linalg.eigh(hessians)
        roots = np.sqrt(np.maximum(values, 0) / 2)
        factors = np.zeros((count, len(self.rows), size, self._nx))
        factors[..., self._used] = roots[..., None] * axes.swapaxes(-1, -2)
        return factors
