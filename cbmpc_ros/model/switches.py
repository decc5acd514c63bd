"""Finds inputs that are on or off. The solvers follow slopes, and so cannot plan those."""

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.calls import symbols_in
from cbmpc_ros.model.equations import Equations
from cbmpc_ros.model.expressions import has_jump, is_polynomial
from cbmpc_ros.model.kernel import pattern

# The points along an input's range.
_POINTS = 1025
# A jump is a change between two of them that is so many times those two further on. √u has 3.1.
_SUDDEN = 10.0
# Jumps that make up less than this part of an input's effect leave the slopes a fair guide.
_SHARE = 0.1
_MEND = (
    "The solvers plan continuous inputs only, so the plans may be far from the best. Let it take "
    "any value within its bounds, as a duty cycle, and switch the real one on for that part of "
    "each step."
)


def switch_warnings(model: Equations) -> list[str]:
    """Name each input that acts in jumps, or whose allowed values have gaps."""
    dynamics = model.dynamics if model.rate is None else model.rate
    jumping = _acting_in_jumps(model, dynamics) if has_jump(dynamics, model.u) else []
    divided = [] if is_polynomial(model.h, model.u, 1) else _with_gaps(model)
    names = model.input_names
    return [
        *(f"the input '{names[i]}' acts in jumps, as a switch does. {_MEND}" for i in jumping),
        *(
            f"the constraints allow the input '{names[i]}' only separate values or ranges, as of "
            f"a switch. {_MEND}"
            for i in divided
        ),
    ]


def _acting_in_jumps(model: Equations, dynamics: ca.SX) -> list[int]:
    start = model.draw_start(np.random.default_rng(0))
    # At the start itself an input may do nothing, as the outlet of an empty tank does.
    nearby = start + 0.1 * model.usual_sizes * np.linspace(1, 0.5, start.size)
    # A gain may be zero at the prior's mean.
    theta = model.ranges.clip(model.prior.mean + model.prior.std)
    kernel = model.kernel(dynamics)
    found = []
    for index in range(model.nu):
        inputs = _sweep(model, index)
        for state in start, nearby:
            (values,) = kernel.batch(_POINTS, model.rows(0, 1), state, inputs, theta)
            changes = np.nan_to_num(np.abs(np.diff(values, axis=0)), posinf=0.0)
            # A value of its own at one point, as sign() has, splits a jump over two intervals.
            wider = np.pad(changes, ((2, 2), (0, 0)))
            around = np.maximum(wider[:-4], wider[4:])
            jumps = changes * (changes > _SUDDEN * around + 1e-9 * np.abs(values[1:]))
            if (jumps.sum(axis=0) > _SHARE * changes.sum(axis=0)).any():
                found.append(index)
                break
    return found


def _with_gaps(model: Equations) -> list[int]:
    rows, columns = pattern(ca.jacobian(model.h, model.u))
    start = model.draw_start(np.random.default_rng(0))
    known = ca.vertcat(model.context, model.x, model.u, model.theta)
    found = []
    for index in np.unique(columns).tolist():
        own = [
            model.h[row]
            for row in rows[columns == index].tolist()
            # A row of several inputs is no switch, and one of an input's change has other symbols.
            if np.count_nonzero(rows == row) == 1
            and symbols_in(model.h[row], known).numel() == known.numel()
        ]
        if not own:
            continue
        kernel = model.kernel(ca.fmax(ca.mmax(ca.vertcat(*own)), 0))
        arguments = model.rows(0, 1), start, _sweep(model, index), model.prior.mean
        excess = kernel.batch(_POINTS, *arguments)[0][:, 0]
        # A single value lies between two points, where the excess is within one step of zero.
        is_met = np.flatnonzero(excess <= np.abs(np.gradient(excess)) * 2)
        if (np.diff(is_met) > 1).any():
            found.append(index)
    return found


def _sweep(model: Equations, index: int) -> Array:
    """Return inputs of which one runs through its range. The others are off their middles."""
    width = model.input_upper - model.input_lower
    inputs = np.tile(model.input_lower + 0.7 * width, (_POINTS, 1))
    inputs[:, index] = np.linspace(model.input_lower[index], model.input_upper[index], _POINTS)
    return inputs
