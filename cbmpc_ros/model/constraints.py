"""A task's bounds and constraints, sorted into soft ones on states and hard ones on inputs."""

import math
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import as_array
from cbmpc_ros.model.expressions import column
from cbmpc_ros.model.kernel import depends


@dataclass(frozen=True)
class Soft:
    """g = 1 + (expression − upper)/scale ≤ 1, at every state or at the last one only."""

    name: str
    g: ca.SX
    scale: float
    terminal: bool


@dataclass
class Constraints:
    """`bounds` holds the fixed ranges that apply at every step, by name."""

    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    soft: list[Soft] = field(default_factory=list)
    hard: list[ca.SX] = field(default_factory=list)
    _bounded: set[tuple[str, bool]] = field(default_factory=set)

    def add(
        self, rows: ca.SX, upper: Any, scale: Any, name: str, inputs: ca.SX, terminal: bool
    ) -> None:
        shape = (rows.numel(),)
        if _is_symbolic(upper):
            limit = column(upper, None, f"upper bound of '{name}'")
            if limit.numel() not in (1, rows.numel()):
                raise InputError(f"'{name}' has {shape[0]} rows and {limit.numel()} upper bounds.")
        else:
            limit = ca.DM(as_array(upper, shape, f"The upper bound of '{name}'"))
        scales = as_array(scale, shape, f"The scale of '{name}'")
        if (scales <= 0).any():
            raise InputError(f"The scale of '{name}' must be above 0.")
        for index, row in enumerate(ca.vertsplit(rows)):
            if row.is_op(ca.OP_LE) or row.is_op(ca.OP_LT):
                raise InputError(f"'{name}' is a comparison. Write constrain(a, b) for a <= b.")
            if any(row.is_op(kind) for kind in (ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR)):
                raise InputError(
                    f"'{name}' is true or false. No noisy plant meets an equality, so give a small "
                    "range instead, such as bound('x', 1.9, 2.1, terminal=True)."
                )
            excess = (row - limit[index % limit.numel()]) / scales[index]
            if not depends(excess, inputs):
                label = name if rows.numel() == 1 else f"{name}[{index}]"
                self.soft.append(Soft(label, 1 + excess, float(scales[index]), terminal))
            elif terminal:
                raise InputError(f"'{name}' is terminal, where no input acts. Remove the input.")
            else:
                self.hard.append(excess)

    def bound(
        self,
        name: str,
        symbol: ca.SX,
        sides: tuple[Any, Any],
        scale: float | None,
        inputs: ca.SX,
        terminal: bool,
    ) -> None:
        moving = [_is_symbolic(side) for side in sides]
        low, high = (
            far if side is None or moves else float(as_array(side, (), f"The bound on '{name}'"))
            for side, moves, far in zip(sides, moving, (-math.inf, math.inf), strict=True)
        )
        if (name, terminal) in self._bounded:
            raise InputError(f"'{name}' is bounded twice. Give both bounds in one call.")
        if low >= high or all(side is None for side in sides):
            raise InputError(
                f"The bounds on '{name}' are {sides[0]} and {sides[1]}. Give lower < upper."
            )
        is_input = depends(symbol, inputs)
        if is_input and (terminal or any(moving)):
            raise InputError(
                f"The bounds on the input '{name}' must be numbers that hold at every step. "
                "Add a limit that moves as a constraint."
            )
        if any(moving) and scale is None:
            raise InputError(
                f"A bound on '{name}' moves, so it needs a `scale`: the distance from the limit "
                "to where the system is comfortably safe."
            )
        self._bounded.add((name, terminal))
        if not terminal:
            self.bounds[name] = low, high
        if is_input:
            return
        if scale is None:
            one_sided = abs(high if sides[0] is None else low)
            scale = (high - low) / 2 if math.isfinite(high - low) else one_sided or 1.0
        for side, moves, value, sign in zip(sides, moving, (low, high), (-1, 1), strict=True):
            if side is not None:
                limit = f"its {'lower' if sign < 0 else 'upper'} limit" if moves else f"{value:g}"
                label = f"{name} {'>=' if sign < 0 else '<='} {limit}{' at the end' * terminal}"
                self.add(
                    sign * symbol, sign * (side if moves else value), scale, label, inputs, terminal
                )


def _is_symbolic(value: Any) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(part, ca.SX) for part in parts)
