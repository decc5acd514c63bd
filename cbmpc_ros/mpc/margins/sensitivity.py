"""How an error of the parameters moves an expression along a plan.

A Gaussian error b + D·ξ, with ξ standard normal, is held as the array [b, D] along the last axis.
Any linear map of the error is then one matrix product.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import depends, pattern
from cbmpc_ros.model.model import Model

# Where b and D stand in such an array.
BIAS = np.s_[..., 0]
SPREAD = np.s_[..., 1:]


def standard_deviation(error: Array) -> Array:
    """Return that of each entry of an error [b, D]."""
    return np.asarray(np.linalg.norm(error[SPREAD], axis=-1))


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
        symbolic: The Jacobian as an expression.
        pattern: The rows and the columns of its nonzeros.
        constant: Whether it is the same all along a plan, and so evaluated once.
    """

    def __init__(self, model: Model, expression: ca.SX, symbols: ca.SX) -> None:
        self.symbolic = ca.jacobian(expression, symbols)
        self.pattern = pattern(self.symbolic)
        self.constant = not depends(self.symbolic, ca.vertcat(model.context, model.x, model.u))
        self._kernel = model.kernel(self.symbolic)
        self._shape = self.symbolic.shape

    def __call__(self, stages: Stages, theta: Array) -> Array:
        """Return the matrix at each stage."""
        count = 1 if self.constant else len(stages.states)
        (values,) = self._kernel.batch(count, *(part[:count] for part in stages), theta)
        rows, columns = self.pattern
        matrices = np.zeros((count, *self._shape))
        # One infinite slope, as of √x at 0, must not spoil the whole plan's margins.
        matrices[:, rows, columns] = np.where(np.isfinite(values), values, 0.0)
        return np.broadcast_to(matrices, (len(stages.states), *self._shape))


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
        return cls(sample, np.column_stack([sample.mean - sample.parameters, sample.spread]))


class Sensitivity:
    """Gives value(θ) − value(θ̃) for a column of expressions.

    Attributes:
        acts: Whether any parameter appears in the expressions.
    """

    def __init__(self, model: Model, expression: ca.SX) -> None:
        transposed = ca.jacobian(expression, model.theta).T
        self.acts = bool(transposed.nnz())
        self._rows = expression.numel()
        self._features = model.kernel(transposed)
        self._layout = transposed.sparsity()
        self._value = model.kernel(expression) if depends(transposed, model.theta) else None
        self._stacks: dict[int, sparse.csr_matrix] = {}

    def __call__(self, deviation: Deviation, stages: Stages) -> Array:
        """Return that difference as an error [b, D], by stage and row."""
        sample = deviation.sample
        count = len(stages.inputs)
        features = self._stack(count)
        features.data[:] = self._features.batch(count, *stages, sample.mean)[0].ravel()
        moved = np.asarray(features @ deviation.error).reshape(count, self._rows, -1)
        if self._value is None:
            return moved
        # A sample may lie far from the mean, where the tangent no longer holds.
        (at_mean,) = self._value.batch(count, *stages, sample.mean)
        (as_planned,) = self._value.batch(count, *stages, sample.parameters)
        moved[BIAS] = at_mean - as_planned
        return np.where(np.isnan(moved), 0.0, moved)

    def _stack(self, count: int) -> sparse.csr_matrix:
        """Return a matrix with the pattern of Φ₀ … Φ_{count−1}, one below the other."""
        if count not in self._stacks:
            layout = self._layout
            entries = np.ones(layout.nnz()), layout.row(), layout.colind()
            one = sparse.csr_matrix(entries, shape=layout.shape[::-1])
            self._stacks[count] = sparse.vstack([one] * count, format="csr")
        return self._stacks[count]
