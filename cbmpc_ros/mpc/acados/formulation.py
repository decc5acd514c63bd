"""A model in the form that acados takes, with all that varies as run-time parameters."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.expressions import is_polynomial
from cbmpc_ros.model.kernel import depends, pattern
from cbmpc_ros.model.model import Model

# How far inside a constraint, in its own sizes, the solver stops seeing it.
_FAR = 1e4
# A step with more operations than this, for all its derivatives, takes too long to compile when it
# is written out. Its rate is then compiled once, and called by the integrator.
_LARGE = 12_000


@dataclass(frozen=True)
class Side:
    """Constraints g = slope·x + offset on one state each, which acados takes as plain bounds."""

    rows: Indices
    slots: Indices
    slope: Array
    offset: Array

    def bounds(self, margins: Array) -> Array:
        return (1 - margins[:, self.rows] - self.offset) / self.slope


class Formulation:
    """A stage's parameters are (θ, context, reward weight, damping, last inputs, margins).

    The damping pulls the inputs towards their last values, which steadies the iterations and
    leaves the solution as it is. With a `rate`, `function` has the next value only of the states
    that remember inputs.
    """

    def __init__(self, model: Model) -> None:
        self._split_constraints(model)
        self.context = slice(model.theta.numel(), model.theta.numel() + model.context.numel())
        self.weight = self.context.stop
        self.damping = self.context.stop + 1
        self.anchor = slice(self.damping + 1, self.damping + 1 + model.nu)
        self.margins = slice(self.anchor.stop, self.anchor.stop + self.general.size)
        self.input_margins = slice(self.margins.stop, self.margins.stop + model.nh)
        self.size = self.input_margins.stop
        self.half_range = (model.input_upper - model.input_lower) / 2

        weight = ca.SX.sym("w")
        damping = ca.SX.sym("d")
        anchor = ca.SX.sym("a", model.nu)
        margins = ca.SX.sym("m", self.general.size)
        kept = ca.SX.sym("k", model.nh)
        p = ca.vertcat(model.theta, model.context, weight, damping, anchor, margins, kept)
        pull = damping / 2 * ca.sumsqr((model.u - anchor) / self.half_range)
        soft = ca.vertcat(ca.SX(0, 1), *(model.g[int(row)] for row in self.general)) + margins - 1
        sizes = model.constraint_sizes[self.general]
        # acados wants a lower bound too, which a limit that is far off must not reach.
        soft, hard = (
            ca.fmax(rows, -_FAR) for rows in (soft / sizes if sizes.size else soft, model.h + kept)
        )
        own = model.nx_task
        work = ca.n_nodes(model.dynamics) * (model.nx + model.nu)
        self.rate = None
        if integrated := model.rate is not None and work > _LARGE:
            assert model.rate is not None
            self.rate = ca.Function("rate", [model.x, model.u, p], [model.rate])
        self.function = ca.Function(
            "ocp",
            [model.x, model.u, p],
            [
                model.dynamics[list(range(own, model.nx))] if integrated else model.dynamics,
                pull - weight * model.stage_value,
                -weight * model.terminal_value,
                soft,
                hard,
            ],
        )
        self.description: dict[str, Any] = {
            "input_lower": model.input_lower.tolist(),
            "input_upper": model.input_upper.tolist(),
            "bounded_states": self.bounded.tolist(),
            "convex": model.is_convex,
        }
        if integrated:
            self.description |= {"dt": model.dt, "substeps": model.substeps}

    def _split_constraints(self, model: Model) -> None:
        jacobian = ca.jacobian(model.g, model.x)
        rows, columns = pattern(jacobian)
        offsets, slopes = model.kernel(model.g, jacobian)(0, 0, 0, 0)
        single = np.bincount(rows, minlength=model.ng) == 1
        if depends(model.g, varying := ca.vertcat(model.context, model.theta)):
            single &= [not depends(row, varying) for row in ca.vertsplit(model.g)]
        affine = is_polynomial(model.g, model.x, 1)
        scales: dict[int, float] = {}
        sides: dict[bool, dict[int, tuple[int, float]]] = {False: {}, True: {}}
        for row, state, slope in zip(rows.tolist(), columns.tolist(), slopes.tolist(), strict=True):
            if not single[row] or not (affine or is_polynomial(model.g[row], model.x, 1)):
                continue
            # The two sides of a bound share their slack weights, and so must share a scale.
            if (
                slope
                and state not in sides[slope > 0]
                and scales.setdefault(state, abs(slope)) == abs(slope)
            ):
                sides[slope > 0][state] = row, slope
        self.bounded = np.array(sorted(scales), dtype=np.intp)

        def side(entries: dict[int, tuple[int, float]]) -> Side:
            own = np.array([row for row, _ in entries.values()], dtype=np.intp)
            slots = np.searchsorted(self.bounded, np.array(list(entries), dtype=np.intp))
            return Side(
                own, slots, np.array([slope for _, slope in entries.values()]), offsets[own]
            )

        self.lower = side(sides[False])
        self.upper = side(sides[True])
        self.general = np.setdiff1d(np.arange(model.ng), np.r_[self.lower.rows, self.upper.rows])
        self.slack_scales = np.r_[
            [scales[state] for state in self.bounded], model.constraint_sizes[self.general]
        ]
        # The constraint behind each lower and each upper slack. An open side's is never used.
        self.slack_rows = np.zeros((2, self.slack_scales.size), dtype=np.intp)
        self.slack_rows[:, self.bounded.size :] = self.general
        for slots, bounds in zip(self.slack_rows, (self.lower, self.upper), strict=True):
            slots[bounds.slots] = bounds.rows
