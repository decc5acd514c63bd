"""A model in the form that acados takes, with all that varies as run-time parameters."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.calls import has_calls
from cbmpc_ros.model.expressions import is_polynomial
from cbmpc_ros.model.kernel import depends, pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.tangents import COSTLY
from cbmpc_ros.mpc.acados.expansion import Expansion
from cbmpc_ros.mpc.acados.hessian import Hessian, hessian_for, is_large

# How far inside a constraint, in its own sizes, the solver stops seeing it.
_FAR = 1e4
# The active-set method is for stages with at most so many states and inputs.
_SMALL = 64


@dataclass(frozen=True)
class Side:
    """The lower or the upper plain bounds: constraints g = slope·x + offset on one state each.

    Attributes:
        rows: Their places in g.
        slots: Their states' places among the bounded states.
        slope: That of each, which is negative for a lower bound.
        offset: Each one's value where its state is 0.
    """

    rows: Indices
    slots: Indices
    slope: Array
    offset: Array

    def bounds(self, margins: Array) -> Array:
        """Return the states' values at which g = 1 − margin, for margins by stage and row of g."""
        return (1 - margins[:, self.rows] - self.offset) / self.slope


class Formulation:
    """A stage's parameters are (θ, context, reward weight, damping, last inputs, margins).

    The damping pulls the inputs towards their last values, which steadies the iterations and
    leaves the solution as it is.

    Args:
        model: The solver's.
        hessian: The config's `acados.hessian`.

    Attributes:
        bounded: The states that acados bounds directly.
        lower: Their lower bounds.
        upper: Their upper bounds.
        general: The other rows of g. Their slacks come after those of the bounded states.
        slack_scales: What a unit of each slack is in units of g.
        slack_rows: The row of g behind each lower and each upper slack, shape (2, slacks). An open
            side's is never used.
        theta: The place of θ in a stage's parameters. `context`, `weight`, `damping`, `anchor`,
            `margins` and `input_margins` are those of the rest.
        size: The number of a stage's parameters.
        half_range: Half of each input's range.
        function: (x, u, parameters) to the next state, the stage cost, the terminal cost, the
            general soft constraints and the hard ones.
        expansion: What stands in `function` for any parts that are not compiled. Its numbers
            are a stage's parameters from the place `expanded` on.
        hessian: When the QPs have the dynamics' curvature.
        suits_active_set: Whether its QPs are of a kind that the active-set method solves.
        description: The plain values that `generate.py` needs beside those.
    """

    def __init__(self, model: Model, hessian: str = "auto") -> None:
        scales, self.lower, self.upper = _plain_bounds(model)
        self.bounded = np.array(list(scales), dtype=np.intp)
        self.general = np.setdiff1d(np.arange(model.ng), np.r_[self.lower.rows, self.upper.rows])
        self.slack_scales = np.r_[list(scales.values()), model.constraint_sizes[self.general]]
        self.slack_rows = np.zeros((2, self.slack_scales.size), dtype=np.intp)
        self.slack_rows[:, self.bounded.size :] = self.general
        for rows, side in zip(self.slack_rows, (self.lower, self.upper), strict=True):
            rows[side.slots] = side.rows

        self.theta = slice(0, model.theta.numel())
        self.context = slice(self.theta.stop, self.theta.stop + model.context.numel())
        self.weight = self.context.stop
        self.damping = self.weight + 1
        self.anchor = slice(self.damping + 1, self.damping + 1 + model.nu)
        self.margins = slice(self.anchor.stop, self.anchor.stop + self.general.size)
        self.input_margins = slice(self.margins.stop, self.margins.stop + model.nh)
        self.expanded = self.input_margins.stop
        self.half_range = (model.input_upper - model.input_lower) / 2

        self.hessian = hessian_for(model, hessian)
        # A convex task's Hessian is left as it is, and may be singular.
        self.suits_active_set = not model.is_convex and model.nx + model.nu <= _SMALL
        self.expansion: Expansion | None = None
        self.function = self._function(model)
        self.size: int = self.function.size1_in(2)
        self.description: dict[str, Any] = {
            "input_lower": model.input_lower.tolist(),
            "input_upper": model.input_upper.tolist(),
            "bounded_states": self.bounded.tolist(),
            "convex": model.is_convex,
        }

    def _function(self, model: Model) -> ca.Function:
        """Return `function`, and set any `expansion`."""
        weight = ca.SX.sym("w")
        damping = ca.SX.sym("d")
        anchor = ca.SX.sym("a", model.nu)
        margins = ca.SX.sym("m", self.general.size)
        input_margins = ca.SX.sym("k", model.nh)
        p = ca.vertcat(model.theta, model.context, weight, damping, anchor, margins, input_margins)

        expansion = Expansion(model, anchor)
        following = model.dynamics
        stage_cost = damping / 2 * ca.sumsqr((model.u - anchor) / self.half_range)
        is_exact = self.hessian is Hessian.EXACT
        if model.tangents.operations > (COSTLY if is_exact else 0) or has_calls(following):
            following, curvature = expansion.dynamics(self.hessian)
            stage_cost += curvature
        stage_value, terminal_value = (
            expansion.quadratic(value) if has_calls(value) or is_large(model, value) else value
            for value in (model.stage_value, model.terminal_value)
        )
        general = ca.vertcat(ca.SX(0, 1), *(model.g[int(row)] for row in self.general))
        g, h = (
            expansion.linear(rows)
            if has_calls(rows) or (not is_exact and is_large(model, rows))
            else rows
            for rows in (general, model.h)
        )
        if expansion.is_used:
            self.expansion = expansion
            p = ca.vertcat(p, expansion.parameters())

        soft = g + margins - 1
        if self.general.size:
            soft = soft / model.constraint_sizes[self.general]
        # acados wants a lower bound too, which a limit that is far off must not reach.
        soft = ca.fmax(soft, -_FAR)
        hard = ca.fmax(h + input_margins, -_FAR)
        costs = [stage_cost - weight * stage_value, -weight * terminal_value]
        return ca.Function("ocp", [model.x, model.u, p], [following, *costs, soft, hard])


def _plain_bounds(model: Model) -> tuple[dict[int, float], Side, Side]:
    """Find the rows of g that are fixed bounds on one state.

    Returns:
        The size of the slope by each such state, in the states' order. Then the lower bounds, and
        the upper ones.
    """
    jacobian = ca.jacobian(model.g, model.x)
    rows, columns = pattern(jacobian)
    offsets, slopes = model.kernel(model.g, jacobian)(0, 0, 0, 0)
    single = np.bincount(rows, minlength=model.ng) == 1
    varying = ca.vertcat(model.context, model.theta)
    if depends(model.g, varying):
        single &= [not depends(row, varying) for row in ca.vertsplit(model.g)]
    affine = is_polynomial(model.g, model.x, 1)

    scales: dict[int, float] = {}
    # By state, the row and the slope.
    lower: dict[int, tuple[int, float]] = {}
    upper: dict[int, tuple[int, float]] = {}
    for row, state, slope in zip(rows.tolist(), columns.tolist(), slopes.tolist(), strict=True):
        if not single[row] or not (affine or is_polynomial(model.g[row], model.x, 1)):
            continue
        found = upper if slope > 0 else lower
        if not slope or state in found:
            continue
        # The two sides of a bound share their slack weights, and so must share a scale.
        if scales.setdefault(state, abs(slope)) == abs(slope):
            found[state] = row, slope
    scales = dict(sorted(scales.items()))
    bounded = np.array(list(scales), dtype=np.intp)

    def side(found: dict[int, tuple[int, float]]) -> Side:
        own = np.array([row for row, _ in found.values()], dtype=np.intp)
        return Side(
            rows=own,
            slots=np.searchsorted(bounded, np.array(list(found), dtype=np.intp)),
            slope=np.array([slope for _, slope in found.values()]),
            offset=offsets[own],
        )

    return scales, side(lower), side(upper)
