"""How an error of the parameters moves an expression along a plan.

A Gaussian error b + D·ξ, with ξ standard normal, is held as the array [b, D] along the last axis.
Any linear map of the error is then one matrix product.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import depends, pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.tangents import StepTangents, dense
from cbmpc_ros.native.twins import twin

# Where b and D stand in such an array.
BIAS = np.s_[..., 0]
SPREAD = np.s_[..., 1:]


def standard_deviation(error: Array) -> Array:
    """Return that of each entry of an error [b, D]."""
    return np.asarray(np.linalg.norm(error[SPREAD], axis=-1))


@twin("variance_along")
def variance_along(rows: Array, covariance: Array) -> Array:
    """Return that of each row's product with a vector of this covariance. Both may be stacked."""
    return np.asarray(np.maximum(((rows @ covariance) * rows).sum(axis=-1), 0.0))


class Stages(NamedTuple):
    """Points along a plan, a row each."""

    contexts: Array
    states: Array
    inputs: Array

    def with_input(self, held: Array) -> "Stages":
        """Return the same points with one input at all of them."""
        return self._replace(inputs=0 * self.inputs + held)


class Jacobian:
    """A Jacobian as one dense matrix a stage.

    Attributes:
        pattern: The rows and the columns of its nonzeros.
        constant: Whether it is the same all along a plan, and so evaluated once.
    """

    def __init__(self, model: Model, expression: ca.SX, symbols: ca.SX) -> None:
        jacobian = ca.jacobian(expression, symbols)
        self.pattern = pattern(jacobian)
        self.constant = not depends(jacobian, ca.vertcat(model.context, model.x, model.u))
        self._kernel = model.kernel(jacobian).fast()
        self._shape = jacobian.shape
        # By the number of stages, if no parameter changes it either.
        self._fixed: dict[int, Array] | None = None
        if self.constant and not depends(jacobian, model.theta):
            self._fixed = {}

    def __call__(self, stages: Stages, theta: Array) -> Array:
        """Return the matrix at each stage."""
        count = len(stages.states)
        if self._fixed and count in self._fixed:
            return self._fixed[count]
        if not self.constant:
            return dense(self._kernel.batch(count, *stages, theta)[0], self.pattern, self._shape)[0]
        (values,) = self._kernel.batch(1, *(part[:1] for part in stages), theta)
        matrix, _ = dense(values, self.pattern, self._shape)
        if self._fixed:
            matrix = next(iter(self._fixed.values()))[0]
        matrices = np.broadcast_to(matrix, (count, *self._shape))
        if self._fixed is not None:
            self._fixed[count] = matrices
        return matrices


class Deviation(NamedTuple):
    """θ − θ̃, for a plan that is made on a sample's parameters θ̃.

    Attributes:
        sample: θ̃, with the posterior of θ.
        error: [mean − θ̃, spread], with a row for each parameter.
    """

    sample: Sample
    error: Array

    @classmethod
    def of(cls, sample: Sample) -> "Deviation":
        """Return that of a sample."""
        bias = sample.mean - sample.parameters
        spread = sample.spread
        return cls(sample, np.concatenate([bias[:, None], spread], axis=1))


class Sensitivity:
    """Gives value(θ) − value(θ̃) for a column of expressions.

    Args:
        model: The task's.
        expression: That column.
        tangents: Those of the expression, if they have been worked out along the plan anyway.

    Attributes:
        acts: Whether any parameter appears in the expressions.
    """

    def __init__(
        self, model: Model, expression: ca.SX, tangents: StepTangents | None = None
    ) -> None:
        transposed = tangents.features if tangents else ca.jacobian(expression, model.theta).T
        self.acts = bool(transposed.nnz())
        self._count = expression.numel()
        self._columns, self._rows = pattern(transposed)
        self._layout = transposed.sparsity()
        self._is_linear = not depends(transposed, model.theta)
        self._tangents = tangents
        outputs = () if tangents else (transposed,) if self._is_linear else (transposed, expression)
        self._kernel = model.kernel(*outputs).fast()
        self._stacks: dict[int, sparse.csr_matrix] = {}

    def __call__(self, deviation: Deviation, stages: Stages) -> Array:
        """Return that difference as an error [b, D], by stage and row."""
        sample, error = deviation
        is_as_planned = self._is_linear or not np.count_nonzero(error[self._columns, 0])
        features, *value = self._at(stages, sample.parameters if is_as_planned else sample.mean)
        moved = self._product(features, error)
        if self._is_linear:
            return moved
        if not is_as_planned:
            # A sample may lie far from the mean, where the tangent no longer holds.
            moved[BIAS] = value[0] - self._at(stages, sample.parameters)[1]
        moved[np.isnan(moved)] = 0.0
        return moved

    def _at(self, stages: Stages, theta: Array) -> Sequence[Array]:
        """Return the nonzeros of Φ by stage and, unless they are linear in θ, the values."""
        if self._tangents:
            tangent = self._tangents.along(*stages, theta)
            return tangent.features, tangent.following
        return self._kernel.batch(len(stages.inputs), *stages, theta)

    @twin("sparse_product")
    def _product(self, features: Array, error: Array) -> Array:
        """Return Φₖ·[b, D] by stage."""
        stacked = self._stack(len(features))
        stacked.data[:] = features.ravel()
        return np.asarray(stacked @ error).reshape(len(features), self._count, -1)

    def _stack(self, count: int) -> sparse.csr_matrix:
        """Return a matrix with the pattern of Φ₀ … Φ_{count−1}, one below the other."""
        if count not in self._stacks:
            layout = self._layout
            entries = np.ones(layout.nnz()), layout.row(), layout.colind()
            one = sparse.csr_matrix(entries, shape=layout.shape[::-1])
            self._stacks[count] = sparse.vstack([one] * count, format="csr")
        return self._stacks[count]
