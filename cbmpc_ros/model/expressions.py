"""Checks and transformations of the expressions in a task."""

from collections.abc import Container, Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.kernel import depends

# Each substep adds four copies of the rate to the step's expression.
MOST_SUBSTEPS = 100


def column(value: Any, size: int | None, what: str) -> ca.SX:
    """Return a dense column from an expression, numbers, or a list of either."""
    try:
        if isinstance(value, list | tuple | np.ndarray):
            value = ca.vertcat(*value)
        expression = ca.SX(value)
    except (NotImplementedError, RuntimeError, TypeError):
        if isinstance(value, ca.MX | ca.Function):
            raise InputError(
                f"The {what} is a CasADi {type(value).__name__}. Give task.call(function, task.x, "
                "task.u), with a casadi.Function of the states and the inputs."
            ) from None
        raise InputError(
            f"The {what} must be numbers or CasADi SX expressions of the task's symbols."
        ) from None
    if not expression.is_vector() or size not in (None, expression.numel()):
        wanted = {None: "a vector", 1: "a scalar"}.get(size, f"a vector of {size}")
        raise InputError(f"The shape of the {what} is {expression.shape}. It must be {wanted}.")
    return ca.densify(ca.vec(expression))


def stack(rows: list[ca.SX]) -> ca.SX:
    """Return a dense column of expressions, of which there may be none."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *rows))


def require_smooth(expression: ca.SX, parameters: Mapping[str, ca.SX], what: str) -> None:
    """Refuse a parameter that acts through jumps alone, since no derivative points towards it."""
    for name, symbols in parameters.items():
        if depends(expression, symbols) and ca.jacobian(expression, symbols).is_zero():
            raise InputError(
                f"In the {what}, '{name}' acts only through a comparison or a rounding, and so "
                "cannot be learnt. Write the jump as a smooth step, such as casadi.tanh()."
            )


def discretise(rate: ca.SX, x: ca.SX, dt: float, substeps: int) -> ca.SX:
    """Return the Runge-Kutta step, with the inputs, t and the signals held."""
    if not isinstance(substeps, int) or not 1 <= substeps <= MOST_SUBSTEPS:
        raise InputError(f"substeps is {substeps}. Give a whole number from 1 to {MOST_SUBSTEPS}.")
    step = x
    h = dt / substeps
    for _ in range(substeps):
        k1 = ca.substitute(rate, x, step)
        k2 = ca.substitute(rate, x, step + h / 2 * k1)
        k3 = ca.substitute(rate, x, step + h / 2 * k2)
        k4 = ca.substitute(rate, x, step + h * k3)
        step = step + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return ca.cse(step)


def differentiated_step(rate: ca.SX, point: ca.SX, dt: float, substeps: int) -> tuple[ca.SX, ca.SX]:
    """Return that step, with its Jacobian by a `point` that begins with the state.

    The rate alone is differentiated, and the chain rule does the rest. On a mechanism that takes
    half the operations that differentiating the whole step does.
    """
    size = rate.numel()
    x = point[:size]
    rate = ca.cse(rate)
    slopes = ca.jacobian(rate, point)
    by_others = ca.horzcat(ca.SX(size, size), slopes[:, size:])
    parts = ca.cse([rate, slopes[:, :size], by_others])
    step = x
    jacobian = ca.jacobian(x, point)
    h = dt / substeps
    for _ in range(substeps):
        slope = total = ca.SX(size, 1)
        turn = total_turn = ca.SX(*jacobian.shape)
        for share, weight in (0, 1), (0.5, 2), (0.5, 2), (1, 1):
            slope, by_state, direct = ca.substitute(parts, [x], [step + share * h * slope])
            turn = by_state @ (jacobian + share * h * turn) + direct
            total = total + weight * slope
            total_turn = total_turn + weight * turn
        step = step + h / 6 * total
        jacobian = jacobian + h / 6 * total_turn
    return step, jacobian


def is_polynomial(expression: ca.SX, point: ca.SX, degree: int) -> bool:
    """Test by derivatives, and by the operations used, since a jump has no derivative."""
    if not depends(expression, point):
        return True
    derivative = expression
    for _ in range(degree):
        derivative = ca.jacobian(ca.vertcat(ca.SX(0, 1), *derivative.nonzeros()), point)
    return not depends(derivative, point) and not has_jump(expression, point)


def has_jump(expression: ca.SX, point: ca.SX, also: Iterable[int] = ()) -> bool:
    """Say whether a comparison, a sign, a kink, a rounding or a call acts on the given symbols.

    A call may hide any of the others, as a lookup table does. `also` are further operations.
    """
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
        *also,
    }
    found: list[ca.SX] = []
    for node in nodes_of(expression, point, {*jumps, ca.OP_CALL}):
        # A call is no value itself, so its arguments are asked.
        found += map(node.dep, range(node.n_dep())) if node.op() == ca.OP_CALL else [node]
    return depends(stack(found), point)


def nodes_of(expression: ca.SX, point: ca.SX, operations: Container[int]) -> list[ca.SX]:
    """Return the parts of an expression of some symbols that are one of these operations."""
    function = ca.Function("nodes", [point], [expression], {"allow_free": True})
    found = [
        k for k in range(function.n_instructions()) if function.instruction_id(k) in operations
    ]
    return function.instructions_sx()[found].nonzeros() if found else []


def is_finite(values: ca.SX) -> ca.SX:
    """Return 1 for each entry that is a number of any use, and else 0."""
    return ca.fabs(ca.densify(values)) < 1e30


def zero_unless_finite(values: ca.SX) -> ca.SX:
    """Put 0 in the place of each entry that is not finite, such as the slope of √x at 0."""
    entries = ca.vertcat(ca.SX(0, 1), *values.nonzeros())
    return ca.SX(values.sparsity(), ca.if_else(is_finite(entries), entries, 0))


def condition_of(value: Any) -> ca.SX:
    """Return an expression that is true or false. A plain quantity would nearly always be true."""
    condition = column(value, 1, "end's condition")
    kinds = ca.OP_LE, ca.OP_LT, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT
    if not any(map(condition.is_op, kinds)):
        raise InputError(
            "The end's condition is no comparison. Write it like task['x'] >= 2, and join several "
            "with casadi.logic_and() or casadi.logic_or()."
        )
    return condition
