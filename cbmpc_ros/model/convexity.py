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


def _is_concave(model: Equations, quadratic: ca.SX, steps: slice) -> bool:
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
    (entries,) = Kernel([model.context], [hessian]).batch(len(at), at)
    for values in np.unique(entries, axis=0):
        matrix = np.zeros((used.size, used.size))
        matrix[np.searchsorted(used, rows), np.searchsorted(used, columns)] = values
        if not np.linalg.eigvalsh(matrix)[-1] <= 1e-10 * np.abs(values).max():
            return False
    return True
