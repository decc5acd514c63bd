"""When a task's QPs need the curvature of its dynamics.

The exact Hessian is the cost's own, plus that of the dynamics times the costates. Gauss-Newton
leaves the second part out. Under an economic cost, which is linear in something, the dynamics have
the only curvature that there is. Under a sum of squares the costates are small near the optimum, so
little is lost, unless the errors stay large or the dynamics bend sharply. Only a solve shows that.
"""

from enum import Enum

import casadi as ca
import numpy as np

from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import wander

# Where a step's Jacobian takes more operations than this, as on a quadrotor, the exact Hessian and
# its regularisation take longer than all the rest of an iteration. The second derivatives of
# anything so large take the compiler over ten seconds.
_LARGE = 3000
# Enough for an input to move every state.
_STEPS = 10


class Hessian(Enum):
    """When the dynamics' curvature is part of it."""

    EXACT = "exact"
    GAUSS_NEWTON = "Gauss-Newton"
    AS_NEEDED = "Gauss-Newton while that converges"


def hessian_for(model: Model, asked: str) -> Hessian:
    """Return a model's, given the config's `acados.hessian`."""
    if asked != "auto":
        return Hessian[asked.upper()]
    saves_time = model.tangents.operations > _LARGE and _curves_in_all(model)
    return Hessian.AS_NEEDED if saves_time else Hessian.EXACT


def is_large(model: Model, expression: ca.SX) -> bool:
    """Say whether a cost's or a constraint's derivatives are too large to be worth compiling."""
    if model.is_convex:
        return False
    return bool(ca.n_nodes(ca.jacobian(expression, ca.vertcat(model.x, model.u))) > _LARGE)


def _curves_in_all(model: Model) -> bool:
    """Say whether the cost mostly curves in each state and input that it depends on."""
    states, inputs = wander(model, min(_STEPS, model.steps - 1))
    points = np.nan_to_num(states[:-1]).reshape(-1, model.nx), inputs.reshape(-1, model.nu)
    count = len(points[0])
    contexts = np.resize(model.timeline()[:-1], (count, model.context.numel()))
    # A reward may be zero at the prior's mean.
    theta = model.ranges.clip(model.prior.mean + model.prior.std)
    point = ca.vertcat(model.x, model.u)
    cost = -(model.stage_value + model.terminal_value)
    derivatives = ca.hessian(cost, point)
    kernel = model.kernel(ca.densify(ca.diag(derivatives[0])), ca.densify(derivatives[1]))
    curvatures, slopes = kernel.batch(count, contexts, *points, theta)
    return bool((((curvatures == 0) & (slopes != 0)).mean(axis=0) < 1 / 2).all())
