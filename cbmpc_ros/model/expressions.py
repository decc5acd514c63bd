"""Checks and transformations of the expressions in a task."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.kernel import depends


def column(value: Any, size: int | None, what: str) -> ca.SX:
    """Return a dense column from an expression, numbers, or a list of either."""
    try:
        if isinstance(value, list | tuple | np.ndarray):
            value = ca.vertcat(*value)
        expression = ca.SX(value)
    except (NotImplementedError, RuntimeError, TypeError):
        raise InputError(
            f"The {what} must be numbers or CasADi SX expressions of the task's symbols."
        ) from None
    if not expression.is_vector() or size not in (None, expression.numel()):
        wanted = {None: "a vector", 1: "a scalar"}.get(size, f"a vector of {size}")
        raise InputError(f"The shape of the {what} is {expression.shape}. It must be {wanted}.")
    return ca.densify(ca.vec(expression))


def require_linear(expression: ca.SX, parameters: Mapping[str, ca.SX], what: str) -> None:
    """Refuse an expression that is not a known part plus features times parameters."""
    theta = ca.vertcat(ca.SX(0, 1), *parameters.values())
    if not depends(expression, theta):
        return
    features = ca.jacobian(expression, theta)
    culprits = [name for name, symbols in parameters.items() if depends(features, symbols)]
    if not culprits:
        # A parameter inside a comparison or floor() has no derivative, yet is not linear.
        known = ca.substitute(expression, theta, ca.SX.zeros(theta.shape))
        gap = expression - known - features @ theta
        symbols = ca.vertcat(*ca.symvar(ca.vertcat(gap, expression)))
        evaluate = ca.Function("gap", [symbols], [gap / (1 + ca.fabs(known))]).map(8)
        points = np.random.default_rng(0).normal(size=(symbols.numel(), 8))
        if (np.abs(evaluate(points).full()) > 1e-6).any():
            culprits = [name for name, own in parameters.items() if depends(expression, own)]
    if culprits:
        raise InputError(
            f"In the {what}, the model is not linear in its parameters: see "
            f"{', '.join(map(repr, culprits))}. A parameter may only multiply expressions of "
            "states and inputs. Make a product or a quotient, such as 1/mass, a parameter itself."
        )


def discretise(rate: ca.SX, x: ca.SX, theta: ca.SX, dt: float, substeps: int) -> ca.SX:
    """Return F(x, u; 0) + ∂F/∂θ·θ, for the Runge-Kutta step F(x, u; θ).

    The closed-form posterior needs a step that is linear in θ.
    """
    if not isinstance(substeps, int) or not 1 <= substeps <= 100:
        raise InputError(f"substeps is {substeps}. Give a whole number from 1 to 100.")
    step, h = x, dt / substeps
    for _ in range(substeps):
        k1 = ca.substitute(rate, x, step)
        k2 = ca.substitute(rate, x, step + h / 2 * k1)
        k3 = ca.substitute(rate, x, step + h / 2 * k2)
        k4 = ca.substitute(rate, x, step + h * k3)
        step = step + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    if not depends(step, theta):
        return step
    both = ca.horzcat(step, ca.jacobian(step, theta))
    at_zero = ca.substitute(both, theta, ca.SX.zeros(theta.shape))
    return ca.cse(ca.densify(at_zero[:, 0] + at_zero[:, 1:] @ theta))


def is_polynomial(expression: ca.SX, point: ca.SX, degree: int) -> bool:
    """Test by derivatives, and by the operations used, since a jump has no derivative."""
    if not depends(expression, point):
        return True
    derivative = expression
    for _ in range(degree):
        derivative = ca.jacobian(ca.vertcat(ca.SX(0, 1), *derivative.nonzeros()), point)
    return not depends(derivative, point) and not _has_jump(expression, point)


def _has_jump(expression: ca.SX, point: ca.SX) -> bool:
    """Say whether a comparison, a sign, a kink or a rounding acts on the given symbols."""
    jumps = {
        ca.OP_LT,
        ca.OP_LE,
        ca.OP_EQ,
        ca.OP_NE,
        ca.OP_SIGN,
        ca.OP_FLOOR,
        ca.OP_CEIL,
        ca.OP_FMOD,
        ca.OP_FABS,
        ca.OP_FMIN,
        ca.OP_FMAX,
        ca.OP_COPYSIGN,
    }
    function = ca.Function("jumps", [point], [expression], {"allow_free": True})
    found = [k for k in range(function.n_instructions()) if function.instruction_id(k) in jumps]
    return bool(found) and depends(function.instructions_sx()[found], point)
