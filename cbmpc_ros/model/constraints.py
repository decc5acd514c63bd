"""A task's bounds and constraints, sorted into soft ones on states and hard ones on inputs."""

import math
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.expressions import column
from cbmpc_ros.model.kernel import depends


@dataclass(frozen=True)
class Soft:
    """g = 1 + (expression − upper)/scale ≤ 1, at every state or at the last one only.

    Attributes:
        name: How messages call it, such as `speed <= 2`.
        g: The expression above.
        scale: What a unit of g is, in the unit of the constrained expression.
        terminal: Whether it holds at the last state only.
    """

    name: str
    g: ca.SX
    scale: float
    terminal: bool


@dataclass
class Constraints:
    """All that a task has bounded or constrained so far.

    Attributes:
        bounds: The fixed ranges that apply at every step, by the state's or the input's name.
        soft: The constraints on states alone, those from bounds included.
        hard: The expressions h ≤ 0 in which an input appears, without the inputs' own bounds.
    """

    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    soft: list[Soft] = field(default_factory=list)
    hard: list[ca.SX] = field(default_factory=list)
    _bounded: set[tuple[str, bool]] = field(default_factory=set)

    def add(
        self, rows: ca.SX, upper: Any, scale: Any, name: str, inputs: ca.SX, terminal: bool
    ) -> None:
        """Add `rows <= upper`, as `Task.constrain` describes. `inputs` are the task's symbols."""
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
        lower: Any,
        upper: Any,
        scale: float | None,
        inputs: ca.SX,
        terminal: bool,
    ) -> None:
        """Add `lower <= symbol <= upper`, as `Task.bound` describes."""
        low = _fixed_side(name, lower, -math.inf)
        high = _fixed_side(name, upper, math.inf)
        if (name, terminal) in self._bounded:
            raise InputError(f"'{name}' is bounded twice. Give both bounds in one call.")
        if low >= high or (lower is None and upper is None):
            raise InputError(f"The bounds on '{name}' are {lower} and {upper}. Give lower < upper.")
        is_input = depends(symbol, inputs)
        moves = _is_symbolic(lower) or _is_symbolic(upper)
        if is_input and (terminal or moves):
            raise InputError(
                f"The bounds on the input '{name}' must be numbers that hold at every step. "
                "Add a limit that moves as a constraint."
            )
        if moves and scale is None:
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
            scale = _default_scale(low, high)
        when = " at the end" if terminal else ""
        for stated, number, sign, relation, word in (
            (lower, low, -1, ">=", "lower"),
            (upper, high, 1, "<=", "upper"),
        ):
            if stated is None:
                continue
            if _is_symbolic(stated):
                limit = stated
                label = f"{name} {relation} its {word} limit{when}"
            else:
                limit = number
                label = f"{name} {relation} {number:g}{when}"
            self.add(sign * symbol, sign * limit, scale, label, inputs, terminal)

    def bounds_of(self, names: list[str]) -> tuple[Array, Array]:
        """Return the fixed lower and upper bounds of some states or inputs, infinite where open."""
        pairs = np.array([self.bounds.get(name, (-np.inf, np.inf)) for name in names])
        return pairs[:, 0], pairs[:, 1]


def _fixed_side(name: str, side: Any, otherwise: float) -> float:
    """Return one side of a bound as a number, or `otherwise` if it is absent or moves."""
    if side is None or _is_symbolic(side):
        return otherwise
    return float(as_array(side, (), f"The bound on '{name}'"))


def _default_scale(low: float, high: float) -> float:
    """Return half the range, or the size of a single bound, or 1 if that is 0."""
    if math.isfinite(high - low):
        return (high - low) / 2
    single = high if math.isinf(low) else low
    return abs(single) or 1.0


def _is_symbolic(value: Any) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(part, ca.SX) for part in parts)
