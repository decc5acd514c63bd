"""Whether planning for a model is an LP or a convex QP."""

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.expressions import is_polynomial
from cbmpc_ros.model.kernel import Kernel, depends, pattern

if TYPE_CHECKING:
    from cbmpc_ros.model.model import Model

# The episodes whose signals are looked at: a year of days.
_EPISODES = 366


def is_convex(model: "Model") -> bool:
    point = ca.vertcat(model.x, model.u)
    values = (model.stage_value, slice(-1)), (model.terminal_value, slice(1, None))
    return (
        is_polynomial(model.dynamics, point, 1)
        and is_polynomial(ca.vertcat(model.g, model.h), point, 1)
        and all(is_polynomial(v, point, 2) and _is_concave(model, v, steps) for v, steps in values)
    )


def _is_concave(model: "Model", quadratic: ca.SX, steps: slice) -> bool:
    hessian = ca.hessian(quadratic, ca.vertcat(model.x, model.u))[0]
    # A Gaussian coefficient of a square has either sign in some sample.
    if depends(hessian, model.theta):
        return False
    rows, columns = pattern(hessian)
    used = np.unique(rows)
    if not used.size:
        return True
    at: Array = model.rows(0, 1)
    if depends(hessian, model.context):
        episodes = _EPISODES if any(signal.advance for signal in model.signals.values()) else 1
        at = np.vstack([model.timeline(episode)[steps] for episode in range(episodes)])
    for values in np.unique(Kernel([model.context], [hessian]).batch(len(at), at)[0], axis=0):
        matrix = np.zeros((used.size, used.size))
        matrix[np.searchsorted(used, rows), np.searchsorted(used, columns)] = values
        if not np.linalg.eigvalsh(matrix)[-1] <= 1e-10 * np.abs(values).max():
            return False
    return True
