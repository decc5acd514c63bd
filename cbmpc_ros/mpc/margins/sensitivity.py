"""How an error of the parameters moves an expression along a plan."""

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.model import Model


class Sensitivity:
    """Gives, by stage and row, the mean of value(θ) − value(θ̃) and then its columns of spread.

    `acts` says whether any parameter appears in the expression.
    """

    def __init__(self, model: Model, expression: ca.SX) -> None:
        transposed = ca.jacobian(expression, model.theta).T
        self.acts = bool(transposed.nnz())
        self._rows = expression.numel()
        self._features = model.kernel(transposed)
        self._layout = transposed.sparsity()
        self._value = model.kernel(expression) if depends(transposed, model.theta) else None
        self._stacks: dict[int, sparse.csr_matrix] = {}

    def __call__(self, sample: Sample, errors: Array, *along: Array) -> Array:
        """`along` are contexts, states and inputs, and `errors` is [mean − θ̃, spread]."""
        count = len(along[-1])
        features = self._stack(count)
        features.data[:] = self._features.batch(count, *along, sample.mean)[0].ravel()
        moved = (features @ errors).reshape(count, self._rows, -1)
        if self._value:
            # A sample may lie far from the mean, where the tangent no longer holds.
            values = [
                self._value.batch(count, *along, at)[0] for at in (sample.mean, sample.parameters)
            ]
            moved[..., 0] = np.subtract(*values)
            return np.where(np.isnan(moved), 0.0, moved)
        return np.asarray(moved)

    def _stack(self, count: int) -> sparse.csr_matrix:
        """Return a matrix with the pattern of Φ₀ … Φ_{count−1}, one below the other."""
        if count not in self._stacks:
            layout = self._layout
            one = sparse.csr_matrix(
                (np.ones(layout.nnz()), layout.row(), layout.colind()), shape=layout.shape[::-1]
            )
            self._stacks[count] = sparse.vstack([one] * count, format="csr")
        return self._stacks[count]
