"""A step's derivatives along a plan, worked out once for the margins, the tail and the solver."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.calls import has_calls
from cbmpc_ros.model.kernel import Kernel, depends, pattern
from cbmpc_ros.native.twins import twin

# A Jacobian with fewer operations than this costs less to work out again than to hand over.
COSTLY = 300
_NOTHING = np.empty((0, 0))


class Tangent(NamedTuple):
    """f and its derivatives, by stage. Where [A B] is `constant`, that is all that is given.

    Attributes:
        following: f, the next state.
        jacobians: [A B], with 0 for each entry that is not finite.
        is_finite: Whether there was no such entry.
        features: The nonzeros of Φ = ∂f/∂θ, row by row. Only a model in its own units has them.
    """

    following: Array
    jacobians: Array
    is_finite: bool
    features: Array = _NOTHING


class Tangents(Protocol):
    """Gives a model's tangent."""

    @property
    def constant(self) -> bool:
        """Whether [A B] is the same all along a plan."""

    @property
    def operations(self) -> int:
        """How many a single step's [A B] takes, or 0 if it is constant."""

    def along(self, contexts: Array, states: Array, inputs: Array, theta: Array) -> Tangent:
        """Return that at some stages, a row each. Its arrays are shared, and must not change."""


class StepTangents:
    """The `Tangents` of an expression. It remembers those at the plan's θ and at the mean.

    Args:
        symbols: The context, x, u and θ.
        following: f.
        slopes: Its Jacobian by x, u and θ.
        hidden: The operations of that which lie within a call.

    Attributes:
        features: Φᵀ, as an expression.
    """

    def __init__(
        self, symbols: Sequence[ca.SX], following: ca.SX, slopes: ca.SX, hidden: int = 0
    ) -> None:
        context, x, u, _ = symbols
        size = x.numel() + u.numel()
        jacobian = slopes[:, :size]
        self.features = slopes[:, size:].T
        # A solver compiles no call, and so needs f itself from here.
        self.constant = not (depends(jacobian, ca.vertcat(context, x, u)) or has_calls(following))
        self.operations = 0 if self.constant else ca.n_nodes(jacobian) + hidden
        self._pattern = pattern(jacobian)
        self._shape = jacobian.shape
        self._varies_in_time = depends(following, context)
        outputs = [jacobian] if self.constant else [jacobian, ca.densify(following), self.features]
        self._kernel = Kernel(symbols, outputs).fast()
        self._known: list[tuple[object, Tangent]] = []

    def along(self, contexts: Array, states: Array, inputs: Array, theta: Array) -> Tangent:
        count = len(states)
        key: object = count, theta.tobytes()
        if not self.constant:
            when = self._varies_in_time and contexts.tobytes()
            key = key, states.tobytes(), inputs.tobytes(), when
        for earlier, tangent in self._known:
            if earlier == key:
                return tangent
        if self.constant:
            (values,) = self._kernel.batch(1, contexts[:1], states[:1], inputs[:1], theta)
            jacobian, is_finite = dense(values, self._pattern, self._shape)
            tangent = Tangent(_NOTHING, np.broadcast_to(jacobian, (count, *self._shape)), is_finite)
        else:
            values, following, features = self._kernel.batch(count, contexts, states, inputs, theta)
            tangent = Tangent(following, *dense(values, self._pattern, self._shape), features)
        self._known = [(key, tangent), *self._known[:1]]
        return tangent


@twin("dense")
def dense(
    values: Array, places: tuple[Indices, Indices], shape: tuple[int, int]
) -> tuple[Array, bool]:
    """Return a matrix for each row of nonzeros, and whether all of those are finite.

    One that is not becomes 0. One infinite slope, as of √x at 0, must not spoil a plan's margins.
    """
    is_finite = np.isfinite(values)
    matrices = np.zeros((len(values), *shape))
    matrices[:, places[0], places[1]] = np.where(is_finite, values, 0.0)
    return matrices, bool(is_finite.all())
