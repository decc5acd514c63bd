"""What a task has been told, as plain data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.constraints import Constraints
from cbmpc_ros.model.gaussian_process import Basis
from cbmpc_ros.model.sensing import Sensors
from cbmpc_ros.model.signals import Signal


@dataclass(frozen=True)
class Parameter:
    """A named array of parameters, flattened row by row."""

    shape: tuple[int, ...]
    symbols: ca.SX
    mean: Array
    covariance: Any
    lower: Array
    upper: Array


@dataclass
class Statement:
    """`Model` checks it as a whole. `residuals` are those of the equations that were solved."""

    noise: Array
    constraints: Constraints = field(default_factory=Constraints)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    signals: dict[str, Signal] = field(default_factory=dict)
    functions: dict[str, Basis] = field(default_factory=dict)
    expressions: dict[str, ca.SX] = field(default_factory=dict)
    residuals: list[ca.SX] = field(default_factory=list)
    search_targets: list[dict[int, float]] = field(default_factory=list)
    substeps: int = 1
    sensors: Sensors | None = None
    delay: float = 0.0
    initial_input: Array | None = None
    angles: list[int] = field(default_factory=list)
    start: Callable[[np.random.Generator], Any] | None = None
    scene: Callable[..., Any] | None = None
    plots: tuple[str, Callable[..., Any]] | None = None
    log_rules: Callable[..., Any] | None = None

    def copy(self) -> "Statement":
        """Return one whose priors and signals a config may replace."""
        return replace(self, parameters=dict(self.parameters), signals=dict(self.signals))


def checked_names(names: Sequence[str], what: str, most: int) -> list[str]:
    if isinstance(names, str) or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"`{what}` must be a list of names, such as ['position', 'speed'].")
    if not 1 <= len(names) <= most:
        raise InputError(f"The task has {len(names)} {what}. It may have 1 to {most}.")
    return list(names)


def ordered(value: Any, names: list[str], what: str, default: float | None = None) -> Any:
    """Put values that are keyed by name into the names' order."""
    if not isinstance(value, Mapping):
        return value
    for key in value.keys() - set(names):
        raise InputError(f"'{key}' in the {what} is not a valid name. {nearest(str(key), names)}")
    if default is None:
        for name in sorted(set(names) - value.keys()):
            raise InputError(f"'{name}' is missing from the {what}. Add it.")
    return [value.get(name, default) for name in names]


def numbers(value: Any, names: list[str], what: str, default: float | None = None) -> Array:
    """Return a number for each name."""
    return as_array(ordered(value, names, what, default), (len(names),), f"The {what}")
