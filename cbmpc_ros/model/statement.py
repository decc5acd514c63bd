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
from cbmpc_ros.model.roots import Root
from cbmpc_ros.model.sensing import Sensors
from cbmpc_ros.model.signals import Signal


@dataclass(frozen=True)
class Parameter:
    """A named array of parameters, flattened row by row.

    Attributes:
        shape: That of the array: (), (n,) or (rows, columns).
        symbols: A column with a symbol for each entry.
        mean: The prior's mean.
        covariance: The prior's covariance, as a sparse matrix.
        lower: Each entry's lower bound, or -inf.
        upper: Each entry's upper bound, or inf.
        drift: The standard deviation of each entry's change in a second, or 0.
        per_episode: Whether each episode draws it anew.
    """

    shape: tuple[int, ...]
    symbols: ca.SX
    mean: Array
    covariance: Any
    lower: Array
    upper: Array
    drift: Array
    per_episode: bool


@dataclass(frozen=True)
class JointNames:
    """Which joint each state is of, from which a robot's topics follow.

    Attributes:
        states: By state, its joint and its field in a `JointState`.
        command: The field that the inputs command, one for each joint in order.
        compensated: Whether an effort of zero holds the robot up.
    """

    states: dict[str, tuple[str, str]]
    command: str
    compensated: bool


@dataclass
class Statement:
    """What the calls of a `Task` have stated. Each is checked alone, and `Model` checks the whole.

    Attributes:
        noise: The standard deviation of each output, in the order of `outputs.py`.
        constraints: The bounds and the constraints.
        parameters: By name, in the order of θ.
        signals: By name, in the order of a context.
        functions: The basis of each Gaussian process, whose weights are the parameter of its name.
        expressions: Those that were given of "dynamics", "rate", "stage reward", "terminal reward",
            "stage cost", "terminal cost", "safe input", "end" and "half step". That is the state
            after half of `dt`, from a task that integrates by a rule of its own.
        roots: What each call of `solve` has found.
        search_targets: For each place, the values of some states by their index.
        substeps: The Runge-Kutta steps that make the dynamics of the rate.
        integrator: "auto", "explicit" or "implicit".
        sensors: The measurements, if the plant does not report the state.
        delay: The steps by which inputs act late.
        initial_input: The input before an episode, if it was stated.
        angles: The indices of the states that are angles.
        start: Draws a first state.
        scene: Makes a `Scene` of a model.
        plots: A heading, and the function that draws under it in a report.
        log_rules: Makes `LogRules` of a model.
        has_move_cost: Whether the cost is that of `Mechanism.move_to`. It is near 1 wherever a
            plan goes, however far it ranges over the inputs' bounds, and its terminal part is all
            that is left to pay. Of any other cost, both are found by trying it.
        joints: Those of a task from a URDF.
        stretch: For a task without an end, the seconds between two boundaries, if a config says.
    """

    noise: Array
    constraints: Constraints = field(default_factory=Constraints)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    signals: dict[str, Signal] = field(default_factory=dict)
    functions: dict[str, Basis] = field(default_factory=dict)
    expressions: dict[str, ca.SX] = field(default_factory=dict)
    roots: list[Root] = field(default_factory=list)
    search_targets: list[dict[int, float]] = field(default_factory=list)
    substeps: int = 1
    integrator: str = "auto"
    sensors: Sensors | None = None
    delay: float = 0.0
    initial_input: Array | None = None
    angles: list[int] = field(default_factory=list)
    start: Callable[[np.random.Generator], Any] | None = None
    scene: Callable[..., Any] | None = None
    plots: tuple[str, Callable[..., Any]] | None = None
    log_rules: Callable[..., Any] | None = None
    has_move_cost: bool = False
    joints: JointNames | None = None
    stretch: float | None = None

    def copy(self) -> "Statement":
        """Return one whose priors and signals a config may replace."""
        return replace(self, parameters=dict(self.parameters), signals=dict(self.signals))


def checked_names(names: Sequence[str], what: str, most: int) -> list[str]:
    """Return a list of 1 to `most` names. `what` is their kind, such as "states"."""
    if isinstance(names, str) or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"`{what}` must be a list of names, such as ['position', 'speed'].")
    if not 1 <= len(names) <= most:
        raise InputError(f"The task has {len(names)} {what}. It may have 1 to {most}.")
    return list(names)


def checked_shape(name: str, shape: int | Sequence[int]) -> tuple[int, ...]:
    """Return that of a scalar, a vector or a matrix."""
    dims = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if len(dims) > 2 or not all(isinstance(size, int | np.integer) and size > 0 for size in dims):
        raise InputError(f"'{name}' has shape {dims}. Use a scalar, a vector or a matrix.")
    return tuple(map(int, dims))


def shaped(symbols: ca.SX, shape: tuple[int, ...]) -> ca.SX:
    """Return a column of entries, which are in order of rows, in their shape."""
    if len(shape) < 2:
        return symbols
    # CasADi fills a matrix by columns.
    rows, columns = shape
    return ca.reshape(symbols, columns, rows).T


def ordered(value: Any, names: list[str], what: str, default: float | None = None) -> Any:
    """Put values that are keyed by name into the names' order. Without a default, all are due."""
    if not isinstance(value, Mapping):
        return value
    known = set(names)
    for key in value:
        if key not in known:
            hint = nearest(str(key), names)
            raise InputError(f"'{key}' in the {what} is not a valid name. {hint}")
    missing = known - value.keys()
    if missing and default is None:
        raise InputError(f"'{min(missing)}' is missing from the {what}. Add it.")
    return [value.get(name, default) for name in names]


def numbers(value: Any, names: list[str], what: str, default: float | None = None) -> Array:
    """Return a number for each name."""
    return as_array(ordered(value, names, what, default), (len(names),), f"The {what}")
