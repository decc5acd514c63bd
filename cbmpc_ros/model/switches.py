"""Finds inputs that are on or off. The solvers follow slopes, and so cannot plan those."""

from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.equations import Equations
from cbmpc_ros.model.expressions import has_jump, is_polynomial
from cbmpc_ros.model.kernel import depends

# The points along an input's range.
_POINTS = 257
# A jump is a change between two of them that is so many times those two further on. √u has 3.1.
_SUDDEN = 10.0
# Jumps that make up less than this part of an input's effect leave the slopes a fair guide.
_SHARE = 0.1
# A smooth step can be as steep as a jump.
_STEPS = ca.OP_TANH, ca.OP_ERF, ca.OP_ATAN
_MEND = (
    "The solvers plan continuous inputs only, so the plans may be far from the best. Let it take "
    "any value within its bounds, as a duty cycle, and switch the real one on for that part of "
    "each step."
)


def switch_warnings(model: Equations, previous: ca.SX) -> list[str]:
    """Name each input that is written as a switch. `previous` are the last inputs' symbols."""
    dynamics = model.dynamics if model.rate is None else model.rate
    # Each is looked at as if it were held.
    cost, h = ca.substitute([model.stage_cost, model.h], [previous], [model.u])
    effects = ca.vertcat(dynamics, cost)
    found = {}
    if not is_polynomial(h, model.u, 1):
        for index in _whose(model, ca.mmax(h), _has_gaps):
            found[index] = "may take only separate values or ranges"
    # A penalty that stands for a switch is the same at every state.
    if not depends(ca.jacobian(cost, model.u), model.x) and _may_curve_down(cost, model.u):
        for index in _whose(model, cost, _has_a_hump):
            found[index] = "costs most between its bounds"
    if has_jump(effects, model.u, _STEPS):
        for index in _whose(model, effects, _jumps):
            found[index] = "acts in jumps"
    return [
        f"the input '{model.input_names[index]}' {how}, as a switch does. {_MEND}"
        for index, how in sorted(found.items())
    ]


def _may_curve_down(cost: ca.SX, u: ca.SX) -> bool:
    curvatures = ca.diag(ca.hessian(cost, u)[0])
    return not curvatures.is_constant() or bool((np.array(ca.evalf(curvatures)) < 0).any())


def _whose(model: Equations, values: ca.SX, shows: Callable[[Array], bool]) -> Iterator[int]:
    """Yield each input along whose range some values show something, in any of a few settings."""
    kernel = model.kernel(ca.densify(values))
    start = model.draw_start(np.random.default_rng(0))
    # At the start itself an input may do nothing: a tank is empty, or a signal or a gain is zero.
    nearby = start + 0.1 * model.usual_sizes * np.linspace(1, 0.5, start.size)
    later = model.rows(model.steps // 2, 1)
    theta = model.ranges.clip(model.prior.mean + model.prior.std)
    width = model.input_upper - model.input_lower
    settings = [
        (model.rows(0, 1), start, model.input_lower),
        (np.where(later == 0, 1.0, later), nearby, model.input_lower + 0.7 * width),
    ]
    # A jump has no slope, so this asks for the inputs that appear at all.
    for index in sorted(set(ca.jacobian_sparsity(values, model.u).get_col())):
        for context, state, others in settings:
            inputs = np.tile(others, (_POINTS, 1))
            inputs[:, index] = model.input_lower[index] + width[index] * np.linspace(0, 1, _POINTS)
            if shows(kernel.batch(_POINTS, context, state, inputs, theta)[0]):
                yield index
                break


@np.errstate(invalid="ignore")
def _jumps(values: Array) -> bool:
    changes = np.nan_to_num(np.abs(np.diff(values, axis=0)), posinf=0.0)
    # A value of its own at one point, as sign() has, splits a jump over two intervals.
    padded = np.pad(changes, ((2, 2), (0, 0)))
    around = np.maximum(padded[:-4], padded[4:])
    jumps = changes * (changes > _SUDDEN * around + 1e-9 * np.abs(values[1:]))
    return bool((jumps.sum(axis=0) > _SHARE * changes.sum(axis=0)).any())


def _has_gaps(values: Array) -> bool:
    excess = np.maximum(values[:, 0], 0.0)
    # A single value lies between two points, where the excess is within one step of zero.
    is_met = np.flatnonzero(excess <= np.abs(np.gradient(excess)) * 2)
    return bool((np.diff(is_met) > 1).any())


def _has_a_hump(values: Array) -> bool:
    cost = values[:, 0]
    return bool(cost.max() - max(cost[0], cost[-1]) > np.ptp(cost) / 2)
