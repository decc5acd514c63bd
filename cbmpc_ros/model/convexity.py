"""Whether planning for a model is an LP or a convex QP."""

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.equations import Equations
from cbmpc_ros.model.expressions import is_polynomial
from cbmpc_ros.model.kernel import Kernel, depends, pattern

# The episodes whose signals are looked at: a year of days.
_EPISODES = 366
# The rows of an episode's timeline at which a stage begins, and those at which a horizon can end.
_STAGE_STEPS = slice(None, -1)
_TERMINAL_STEPS = slice(1, None)


def is_convex(model: Equations) -> bool:
    """Say whether dynamics and constraints are affine, and the values concave and quadratic."""
    point = ca.vertcat(model.x, model.u)
    return (
        is_polynomial(model.dynamics, point, 1)
        and is_polynomial(ca.vertcat(model.g, model.h), point, 1)
        and is_polynomial(model.stage_value, point, 2)
        and _is_concave(model, model.stage_value, _STAGE_STEPS)
        and is_polynomial(model.terminal_value, point, 2)
        and _is_concave(model, model.terminal_value, _TERMINAL_STEPS)
    )


class ValueCurvature:
    """The Hessian of a quadratic value, which signals such as cost weights may be part of.

    Attributes:
        varies: Whether it depends on the context.
    """

    def __init__(self, model: Equations, quadratic: ca.SX) -> None:
        hessian = ca.hessian(quadratic, ca.vertcat(model.x, model.u))[0]
        self.varies = depends(hessian, model.context)
        # A Gaussian coefficient of a square has either sign in some sample.
        self._kernel = None if depends(hessian, model.theta) else Kernel([model.context], [hessian])
        rows, columns = pattern(hessian)
        used = np.unique(rows)
        self._size = used.size
        self._places = np.searchsorted(used, rows), np.searchsorted(used, columns)

    def is_concave(self, contexts: Array) -> bool:
        """Say whether the value is concave in each of these contexts, for every θ."""
        if self._kernel is None or not self._size:
            return self._kernel is not None
        (entries,) = self._kernel.batch(len(contexts), contexts)
        for values in np.unique(entries, axis=0):
            matrix = np.zeros((self._size, self._size))
            matrix[self._places] = values
            if not np.linalg.eigvalsh(matrix)[-1] <= 1e-10 * np.abs(values).max():
                return False
        return True


def _is_concave(model: Equations, quadratic: ca.SX, steps: slice) -> bool:
    curvature = ValueCurvature(model, quadratic)
    at: Array = model.rows(0, 1)
    if curvature.varies:
        episodes = _EPISODES if any(signal.advance for signal in model.signals.values()) else 1
        at = np.vstack([model.timeline(episode)[steps] for episode in range(episodes)])
    return curvature.is_concave(at)
