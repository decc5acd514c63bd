"""Narrow features of an expression, which a step of any method may jump without a sign of error.

A rate of uptake such as s/(K + s) is level on both sides of the place where it falls to zero. Only
a division makes such a place, so the divisors say where to look.
"""

from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.model.expressions import nodes_of, stack

# A state cannot have passed zero if its rate there is below this part of its mean over the step.
_STALLED = 0.1


def crosses_a_pole(expression: ca.SX, point: ca.SX, first: ca.SX, second: ca.SX) -> ca.SX:
    """Return 1 if an expression has a pole between two values of some symbols, and else 0."""
    return _changes_sign(_divisors(expression, point), point, first, second)


def jumps_a_barrier(rate: ca.SX, x: ca.SX, following: ca.SX, h: Any, tolerance: Any) -> ca.SX:
    """Return 1 if a step of an ODE has passed a pole, or a zero at which a state would stop.

    Args:
        rate: ẋ.
        x: The symbols of the states before the step.
        following: Those after it.
        h: Its length.
        tolerance: How far each state may be past such a zero.
    """
    below = _divisors(rate, x)
    found = _changes_sign(below, x, x, following)
    slopes = ca.jacobian_sparsity(rate, x)
    divided = set(ca.jacobian_sparsity(below, x).get_col())
    suspects = [i in divided and slopes.has_nz(i, i) for i in range(x.numel())]
    if not any(suspects):
        return found
    passes = (
        ca.DM(np.array(suspects, float)) * (x * following < 0) * (ca.fabs(following) > tolerance)
    )
    there = ca.substitute(rate, x, ca.if_else(passes, 0, (x + following) / 2))
    mean = (following - x) / h
    return ca.logic_or(found, ca.logic_any(passes * (there * mean < _STALLED * mean**2)))


def _changes_sign(values: ca.SX, point: ca.SX, first: ca.SX, second: ca.SX) -> ca.SX:
    signless = ca.OP_SQRT, ca.OP_SQ, ca.OP_FABS, ca.OP_EXP
    values = stack([own for own in values.nonzeros() if not any(map(own.is_op, signless))])
    products = ca.substitute(values, point, first) * ca.substitute(values, point, second)
    return ca.logic_any(ca.vertcat(ca.SX(0), products < 0))


def _divisors(expression: ca.SX, point: ca.SX) -> ca.SX:
    """Return all that an expression divides by, of what depends on some symbols."""
    places = {ca.OP_DIV: 1, ca.OP_INV: 0}
    found = stack([node.dep(places[node.op()]) for node in nodes_of(expression, point, places)])
    return stack([found[row] for row in sorted(set(ca.jacobian_sparsity(found, point).row()))])
