"""What lies between a plant and its controller: sensors, a delay of the inputs, and angles."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.expressions import column

TURN = 2 * math.pi


@dataclass(frozen=True)
class Sensors:
    """y = h(x) + v, with v ~ N(0, diag(noise²)) independent from step to step.

    Attributes:
        names: Those of the measurements.
        expression: h(x), with a row for each.
        noise: Each one's standard deviation, in its own unit.
    """

    names: list[str]
    expression: ca.SX
    noise: Array

    @classmethod
    def stated(cls, measurements: Mapping[str, Any], noise: Any) -> "Sensors":
        """Check what a user gave to `Task.set_measurements`, with `noise` in their order."""
        names = list(measurements)
        rows = [column(measurements[name], 1, f"measurement '{name}'") for name in names]
        levels = as_array(noise, (len(names),), "The measurements' noise")
        if (levels <= 0).any():
            raise InputError(
                f"The noise of the measurement '{names[int(levels.argmin())]}' is "
                f"{levels.min():g}. Give a standard deviation above 0, such as its resolution."
            )
        return cls(names, ca.vertcat(*rows), levels)


@dataclass(frozen=True)
class Delay:
    """An input acts `steps` steps after it is sent, and `initial` acts until the first arrives.

    The inputs under way become states, the newest first. For d whole steps and a fraction a,
    (1 − a)·uₖ₋d + a·uₖ₋d₋₁ acts during step k.

    Attributes:
        steps: d + a, which may be 0.
        initial: The input before an episode, shape (nu,).
        remembers: Whether the state holds the last input even without a delay, because the task
            speaks of its inputs' changes.
    """

    steps: float
    initial: Array
    remembers: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.steps <= limits.DELAY:
            raise InputError(
                f"The delay is {self.steps:g}. Give it in steps, from 0 to {limits.DELAY}."
            )

    @property
    def length(self) -> int:
        """The number of past inputs that the state has to hold."""
        return max(math.ceil(self.steps), int(self.remembers))

    def names(self, inputs: list[str]) -> list[str]:
        """Return the names of the states that remember these inputs, such as `push[-1]`."""
        return [f"{name}[-{age}]" for age in range(1, self.length + 1) for name in inputs]

    def acting(self, history: Any) -> Any:
        """Return the input that acts, from rows that hold the present input and then the memory."""
        size = self.initial.size
        whole = math.floor(self.steps)
        newer = history[:, whole * size : (whole + 1) * size]
        fraction = self.steps - whole
        if not fraction:
            return newer
        older = history[:, (whole + 1) * size :]
        return (1 - fraction) * newer + fraction * older

    def memory(self, inputs: Array) -> Array:
        """Return the inputs under way at each state of an episode, a row each."""
        padded = np.vstack([np.tile(self.initial, (self.length, 1)), inputs])
        count = len(inputs) + 1
        ages = [padded[first : first + count] for first in reversed(range(self.length))]
        return np.hstack([np.empty((count, 0)), *ages])


def whole_turns(difference: Array, turn: float = TURN) -> Array:
    """Return the multiple of a turn that is nearest to each difference, and 0 for NaN."""
    return turn * np.round(np.where(np.isfinite(difference), difference, 0.0) / turn)
