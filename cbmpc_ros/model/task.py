"""The statement of a task, as a user writes it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model import limits
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.expressions import column, discretise, require_linear
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.prior import gaussian
from cbmpc_ros.model.sensing import Sensors


@dataclass(frozen=True)
class Parameter:
    """A named array of parameters, flattened row by row."""

    shape: tuple[int, ...]
    symbols: ca.SX
    mean: Array
    covariance: Any


@dataclass(frozen=True)
class Statement:
    """What a task's methods have been told. `Model` checks it as a whole."""

    parameters: dict[str, Parameter]
    expressions: dict[str, ca.SX]
    noise: Array
    bounds: dict[str, tuple[float, float]]
    state_constraints: list[tuple[str, ca.SX]]
    input_constraints: list[ca.SX]
    search_targets: list[dict[int, float]]


class Task:
    """Dynamics, reward, constraints and prior, written once as CasADi expressions.

    An episode has `steps` states, `dt` seconds apart, and one input fewer. Build expressions from
    `task["name"]`, the vectors `task.x` and `task.u`, and the step number `task.t`.
    """

    def __init__(
        self, name: str, *, states: Sequence[str], inputs: Sequence[str], dt: float, steps: int
    ) -> None:
        self.name = str(name)
        self.states = _names(states, "states", limits.STATES)
        self.inputs = _names(inputs, "inputs", limits.INPUTS)
        names = self.states + self.inputs
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"'{twice}' names two states or inputs. Give each its own name.")
        self.dt = float(as_array(dt, (), "dt"))
        if self.dt <= 0:
            raise InputError(f"dt is {dt}. Give the step in seconds, above 0.")
        if not isinstance(steps, int | np.integer) or not 2 <= steps <= limits.STEPS:
            raise InputError(f"steps is {steps}. Give a whole number from 2 to {limits.STEPS}.")
        self.steps = int(steps)
        # Users' names never become symbol names, so they cannot reach generated C.
        self.x = ca.SX.sym("x", len(self.states))
        self.u = ca.SX.sym("u", len(self.inputs))
        self.t = ca.SX.sym("t")
        self._symbols = dict(zip(names, ca.vertsplit(ca.vertcat(self.x, self.u)), strict=True))
        self._said = Statement({}, {}, np.zeros(len(self.states) + 2), {}, [], [], [])
        self._substeps = 1
        self._sensors: Sensors | None = None
        self._delay: tuple[float, Array | None] = 0.0, None
        self._angles: list[int] = []
        self._start: Callable[[np.random.Generator], Any] | None = None
        self._scene: Callable[..., Any] | None = None
        self._plots: tuple[str, Callable[..., Any]] | None = None
        self._log_rules: Callable[..., Any] | None = None

    def __getitem__(self, name: str) -> ca.SX:
        """Return the symbol of a state or an input."""
        if name not in self._symbols:
            raise InputError(
                f"No state or input is called '{name}'. {nearest(name, self._symbols)}"
            )
        return self._symbols[name]

    def parameter(
        self,
        name: str,
        shape: int | Sequence[int] = (),
        *,
        mean: Any = 0.0,
        std: Any = None,
        covariance: Any = None,
    ) -> ca.SX:
        """Declare a scalar, vector or matrix of parameters with a Gaussian prior, and return it.

        A `std` of 0 makes an entry known. `covariance` runs over the entries row by row.
        """
        parameters = self._said.parameters
        dims = (int(shape),) if isinstance(shape, int | np.integer) else tuple(shape)
        if name in parameters:
            raise InputError(f"The parameter '{name}' is declared twice. Rename one.")
        if len(dims) > 2 or min(dims, default=1) < 1:
            raise InputError(f"'{name}' has shape {dims}. Use a scalar, a vector or a matrix.")
        size = math.prod(dims)
        if size + sum(known.mean.size for known in parameters.values()) > limits.PARAMETERS:
            raise InputError(f"With '{name}' the task has over {limits.PARAMETERS} parameters.")
        symbols = ca.SX.sym(f"p{len(parameters)}", size)
        parameters[name] = Parameter(dims, symbols, *gaussian(name, dims, mean, std, covariance))
        return ca.reshape(symbols, dims[1], dims[0]).T if len(dims) == 2 else symbols

    def set_dynamics(
        self, dynamics: Any, *, noise: Any, continuous: bool = False, substeps: int = 2
    ) -> None:
        """State the next state or, with `continuous`, the state's rate of change.

        `dynamics` and `noise`, the standard deviation per step, are in the order of the states
        or keyed by their names. The dynamics must be linear in the parameters.
        """
        expression = column(_ordered(dynamics, self.states, "dynamics"), self.x.numel(), "dynamics")
        symbols = {name: known.symbols for name, known in self._said.parameters.items()}
        require_linear(expression, symbols, "dynamics")
        self._said.expressions.pop("rate", None)
        if continuous:
            theta = ca.vertcat(ca.SX(0, 1), *symbols.values())
            self._said.expressions["rate"], self._substeps = expression, substeps
            expression = discretise(expression, self.x, theta, self.dt, substeps)
        self._said.expressions["dynamics"] = expression
        self._said.noise[:-2] = self._per_state(noise, "noise")

    def set_measurements(self, measurements: Mapping[str, Any], *, noise: Any) -> None:
        """State what the sensors give in place of the state: expressions of x, by name.

        `noise`, each sensor's standard deviation, is in their order or keyed by their names.
        """
        if not isinstance(measurements, Mapping):
            raise InputError("Give the measurements by name, such as {'position': task['p']}.")
        names = _names(list(measurements), "measurements", limits.STATES)
        for name in sorted(set(names) & set(self.inputs)):
            raise InputError(f"'{name}' names a measurement and an input. Rename one.")
        self._sensors = Sensors.stated(measurements, _ordered(noise, names, "measurements' noise"))

    def set_delay(self, steps: float, *, initial: Any = None) -> None:
        """State that inputs act on the dynamics this many steps after they are sent.

        `initial` acts until the first one arrives: by default zero, clipped to the bounds.
        """
        if initial is not None:
            ordered = _ordered(initial, self.inputs, "initial input")
            initial = as_array(ordered, (len(self.inputs),), "The initial input")
        self._delay = float(as_array(steps, (), "The delay")), initial

    def set_angles(self, names: Sequence[str]) -> None:
        """Name the states that are angles in radians, whose readings may jump by whole turns."""
        if isinstance(names, str):
            raise InputError(f"Give the angles as a list, such as ['{names}'].")
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise InputError(f"Give the angles as a list of names, such as ['{self.states[0]}'].")
        for name in names:
            if name not in self.states:
                raise InputError(f"The angle '{name}' is no state. {nearest(name, self.states)}")
        self._angles = sorted({self.states.index(name) for name in names})

    def set_reward(self, *, stage: Any = None, terminal: Any = None, noise: float = 0.0) -> None:
        """State the reward that is measured, with the standard deviation of the measurement.

        `stage` is earned with each input and may use x, u and t. `terminal` is earned at the last
        state and may use x. Both must be linear in the parameters.
        """
        for index, kind, value in ((-2, "stage", stage), (-1, "terminal", terminal)):
            if value is not None:
                self._said.expressions[f"{kind} reward"] = column(value, 1, f"{kind} reward")
                self._said.noise[index] = as_array(noise, (), "The reward's noise")

    def set_cost(self, *, stage: Any = None, terminal: Any = None) -> None:
        """State a known cost, such as effort. It is taken off the reward but never measured."""
        for kind, value in (("stage", stage), ("terminal", terminal)):
            if value is not None:
                self._said.expressions[f"{kind} cost"] = column(value, 1, f"{kind} cost")

    def bound(
        self,
        name: str,
        lower: float | None = None,
        upper: float | None = None,
        *,
        scale: float | None = None,
    ) -> None:
        """Bound an input (hard) or a state (tightened and soft).

        A state's margin and slack are fractions of `scale`: by default half the width of the
        range, or the size of a single bound.
        """
        symbol = self[name]
        low = -math.inf if lower is None else float(as_array(lower, (), f"The bound on '{name}'"))
        high = math.inf if upper is None else float(as_array(upper, (), f"The bound on '{name}'"))
        if name in self._said.bounds:
            raise InputError(f"'{name}' is bounded twice. Give both bounds in one call.")
        if low >= high or (lower is None and upper is None):
            raise InputError(f"The bounds on '{name}' are {lower} and {upper}. Give lower < upper.")
        self._said.bounds[name] = (low, high)
        if name in self.inputs:
            return
        if scale is None:
            one_sided = abs(high if lower is None else low)
            scale = (high - low) / 2 if math.isfinite(high - low) else one_sided or 1.0
        if lower is not None:
            self.constrain(-symbol, -low, scale=scale, name=f"{name} >= {low:g}")
        if upper is not None:
            self.constrain(symbol, high, scale=scale, name=f"{name} <= {high:g}")

    def constrain(
        self, expression: Any, upper: Any = 0.0, *, scale: Any = 1.0, name: str = "constraint"
    ) -> None:
        """Require `expression <= upper`, for a scalar or a vector, linear or not.

        A constraint on states alone is tightened and soft, with g = 1 + (expression − upper)/scale.
        One that involves an input is hard, so some input must meet it at every state.
        """
        rows = column(expression, None, f"constraint '{name}'")
        shape = (rows.numel(),)
        bounds = as_array(upper, shape, f"The upper bound of '{name}'")
        scales = as_array(scale, shape, f"The scale of '{name}'")
        if (scales <= 0).any():
            raise InputError(f"The scale of '{name}' must be above 0.")
        for index, row in enumerate(ca.vertsplit(rows)):
            if row.is_op(ca.OP_LE) or row.is_op(ca.OP_LT):
                raise InputError(f"'{name}' is a comparison. Write constrain(a, b) for a <= b.")
            excess = (row - bounds[index]) / scales[index]
            if depends(row, self.u):
                self._said.input_constraints.append(excess)
            else:
                label = name if rows.numel() == 1 else f"{name}[{index}]"
                self._said.state_constraints.append((label, 1 + excess))

    def set_start(self, state: Any, *, spread: Any = 0.0) -> None:
        """State where episodes start: uniformly within `state ± spread`.

        `state` may also be a function that draws a state from the NumPy generator it is given.
        """
        if callable(state):
            self._start = lambda rng: self._per_state(state(rng), "start")
            return
        centre = self._per_state(state, "start")
        width = self._per_state(spread, "start's spread", default=0.0)
        self._start = lambda rng: centre + width * rng.uniform(-1, 1, centre.size)

    def set_safe_input(self, value: Any) -> None:
        """State the input for when there is no plan: numbers, or expressions of the state.

        It is clipped to the input bounds, and is zero unless stated.
        """
        self._said.expressions["safe input"] = column(
            _ordered(value, self.inputs, "safe input"), self.u.numel(), "safe input"
        )

    def set_search_targets(self, targets: Sequence[Mapping[str, float]]) -> None:
        """Name places, by some of their states, towards which the first plan's search starts."""
        self._said.search_targets.clear()
        for target in targets:
            values = _ordered(target, self.states, "search target", default=np.nan)
            given = {i: float(value) for i, value in enumerate(values) if np.isfinite(value)}
            self._said.search_targets.append(given)

    def set_scene(self, scene: Callable[..., Any]) -> None:
        """Draw the task in RViz with a subclass of `Scene`, or any function from a model to one."""
        self._scene = _function(scene, "set_scene", "a subclass of Scene")

    def set_plots(self, heading: str, plot: Callable[..., Any]) -> None:
        """Draw the task's part of a report: `plot(figure, run)` may return a caption."""
        self._plots = str(heading), _function(plot, "set_plots", "a function of a figure and a run")

    def set_log_rules(self, rules: Callable[..., Any]) -> None:
        """Say how logs become states and inputs, with a subclass of `LogRules`."""
        self._log_rules = _function(rules, "set_log_rules", "a subclass of LogRules")

    def _per_state(self, value: Any, what: str, default: float | None = None) -> Array:
        ordered = _ordered(value, self.states, what, default)
        return as_array(ordered, (len(self.states),), f"The {what}")


def _function(value: Any, call: str, wanted: str) -> Callable[..., Any]:
    if not callable(value):
        raise InputError(f"{call}() was given a {type(value).__name__}. Give {wanted}.")
    return value


def _names(names: Sequence[str], what: str, most: int) -> list[str]:
    if isinstance(names, str) or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"`{what}` must be a list of names, such as ['position', 'speed'].")
    if not 1 <= len(names) <= most:
        raise InputError(f"The task has {len(names)} {what}. It may have 1 to {most}.")
    return list(names)


def _ordered(value: Any, names: list[str], what: str, default: float | None = None) -> Any:
    """Put values that are keyed by name into the names' order."""
    if not isinstance(value, Mapping):
        return value
    for key in value.keys() - set(names):
        raise InputError(f"'{key}' in the {what} is not a valid name. {nearest(str(key), names)}")
    if default is None:
        for name in sorted(set(names) - value.keys()):
            raise InputError(f"'{name}' is missing from the {what}. Add it.")
    return [value.get(name, default) for name in names]
