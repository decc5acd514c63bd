"""The statement of a task, as a user writes it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import as_array
from cbmpc_ros.model.expressions import column, discretise, root
from cbmpc_ros.model.gaussian_process import Basis
from cbmpc_ros.model.outputs import STAGE_REWARD, STATES, TERMINAL_REWARD
from cbmpc_ros.model.portable import Portable
from cbmpc_ros.model.prior import gaussian
from cbmpc_ros.model.ranges import require_within, stated_range
from cbmpc_ros.model.sensing import Sensors
from cbmpc_ros.model.signals import Signal, series
from cbmpc_ros.model.statement import Parameter, Statement, checked_names, numbers, ordered


class Task(Portable):
    """Dynamics, reward, constraints and prior, written once as CasADi expressions.

    An episode has `steps` states, `dt` seconds apart, and one input fewer. Build expressions from
    `task["name"]`, the vectors `task.x` and `task.u`, and the step number `task.t`.
    """

    def __init__(
        self, name: str, *, states: Sequence[str], inputs: Sequence[str], dt: float, steps: int
    ) -> None:
        self.name = str(name)
        self.states = checked_names(states, "states", limits.STATES)
        self.inputs = checked_names(inputs, "inputs", limits.INPUTS)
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
        self._previous = ca.SX.sym("v", len(self.inputs))
        self._symbols = dict(zip(names, ca.vertsplit(ca.vertcat(self.x, self.u)), strict=True))
        self._said = Statement(np.zeros(len(self.states) + 2))

    def __getitem__(self, name: str) -> ca.SX:
        """Return the symbol of a state, an input or a signal."""
        if name not in self._symbols:
            raise InputError(
                f"No state or input is called '{name}'. {nearest(str(name), self._symbols)}"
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
        lower: Any = None,
        upper: Any = None,
        positive: bool = False,
    ) -> ca.SX:
        """Declare a scalar, vector or matrix of parameters with a Gaussian prior, and return it.

        A `std` of 0 makes an entry known. `covariance` runs over the entries row by row. The prior
        is cut off at `lower` and `upper`, and with `positive` at 0.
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
        low, high = stated_range(name, dims, lower, upper)
        low = np.maximum(low, 0.0) if positive else low
        prior = gaussian(name, dims, mean, std, covariance)
        require_within(f"The mean of '{name}'", prior[0], low, high)
        symbols = ca.SX.sym(f"p{len(parameters)}", size)
        parameters[name] = Parameter(dims, symbols, *prior, low, high)
        return ca.reshape(symbols, dims[1], dims[0]).T if len(dims) == 2 else symbols

    def gaussian_process(
        self, name: str, of: Mapping[str, Any] | Sequence[str], *, std: float, length: Any = None
    ) -> ca.SX:
        """Declare an unknown smooth function of some states, inputs or signals, and return it.

        `of` maps their names to (lower, upper), or lists those that have bounds already. The
        function is about `std` in size, and may turn within a `length` of each variable.
        """
        if not isinstance(of, Mapping | list | tuple):
            raise InputError(f"Give the variables of '{name}' by name, as {{'speed': (-1, 1)}}.")
        names = checked_names(list(of), "variables", 20)
        point = ca.vertcat(*(self[n] for n in names))
        bounds = self._said.constraints.bounds
        ranges = of if isinstance(of, Mapping) else {n: bounds.get(n, (np.inf,)) for n in names}
        for n in (n for n in names if ranges is not of and not np.isfinite(ranges[n]).all()):
            raise InputError(f"'{n}' has no two bounds yet. Give its range, as {{'{n}': (-1, 1)}}.")
        basis = Basis.stated(name, ranges, ordered(length, names, f"length of '{name}'"))
        weights = self.parameter(name, basis.size, std=as_array(std, (), f"The std of '{name}'"))
        self._said.functions[name] = basis
        return ca.dot(weights, basis(point))

    def signal(self, name: str, values: Any = None) -> ca.SX:
        """Declare a known value that varies in time, such as a reference or a forecast.

        `values` is a number, or one for each step. A config or the running program may replace it.
        """
        signals = self._said.signals
        checked_names([name], "signals", 1)
        if name in self._symbols:
            raise InputError(f"'{name}' already names a state, an input or a signal. Rename one.")
        if len(signals) >= limits.SIGNALS:
            raise InputError(f"With '{name}' the task has over {limits.SIGNALS} signals.")
        checked = None if values is None else series(values, name, self.steps - 1)
        self._symbols[name] = ca.SX.sym(f"s{len(signals)}")
        signals[name] = Signal(self._symbols[name], checked)
        return self._symbols[name]

    def change(self, name: str | None = None) -> ca.SX:
        """Return an input's change since the last step, or that of all, for costs and limits."""
        if name is not None and name not in self.inputs:
            raise InputError(f"No input is called '{name}'. {nearest(str(name), self.inputs)}")
        changes = self.u - self._previous
        return changes if name is None else changes[self.inputs.index(name)]

    def solve(self, equations: Callable[[ca.SX], Any], guess: Any) -> ca.SX:
        """Return the algebraic variables z for which `equations(z)` is zero.

        Linear equations are solved exactly, and others by Newton's method from the `guess`.
        """
        solution, residual = root(_function(equations, "solve", "a function of z"), guess)
        self._said.residuals.append(residual)
        return solution

    def set_dynamics(
        self, dynamics: Any, *, noise: Any, continuous: bool = False, substeps: int = 2
    ) -> None:
        """State the next state or, with `continuous`, the state's rate of change.

        `dynamics` and `noise`, the standard deviation per step, are in the order of the states
        or keyed by their names.
        """
        said = self._said
        expression = column(ordered(dynamics, self.states, "dynamics"), self.x.numel(), "dynamics")
        said.expressions.pop("rate", None)
        if continuous:
            said.expressions["rate"] = expression
            said.substeps = substeps
            expression = discretise(expression, self.x, self.dt, substeps)
        said.expressions["dynamics"] = expression
        said.noise[STATES] = numbers(noise, self.states, "noise")

    def set_measurements(self, measurements: Mapping[str, Any], *, noise: Any) -> None:
        """State what the sensors give in place of the state: expressions of x, by name.

        `noise`, each sensor's standard deviation, is in their order or keyed by their names.
        """
        if not isinstance(measurements, Mapping):
            raise InputError("Give the measurements by name, such as {'position': task['p']}.")
        names = checked_names(list(measurements), "measurements", limits.STATES)
        for name in sorted(set(names) & set(self.inputs)):
            raise InputError(f"'{name}' names a measurement and an input. Rename one.")
        levels = ordered(noise, names, "measurements' noise")
        self._said.sensors = Sensors.stated(measurements, levels)

    def set_delay(self, steps: float, *, initial: Any = None) -> None:
        """State that inputs act on the dynamics this many steps after they are sent.

        `initial` is as for `set_initial_input`.
        """
        if initial is not None:
            self.set_initial_input(initial)
        self._said.delay = float(as_array(steps, (), "The delay"))

    def set_initial_input(self, value: Any) -> None:
        """State the input before an episode: by default zero, clipped to the bounds.

        The first change is counted from it, and under a delay it acts until the first one arrives.
        """
        self._said.initial_input = numbers(value, self.inputs, "initial input")

    def set_angles(self, names: Sequence[str]) -> None:
        """Name the states that are angles in radians, whose readings may jump by whole turns."""
        if isinstance(names, str):
            raise InputError(f"Give the angles as a list, such as ['{names}'].")
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise InputError(f"Give the angles as a list of names, such as ['{self.states[0]}'].")
        for name in names:
            if name not in self.states:
                raise InputError(f"The angle '{name}' is no state. {nearest(name, self.states)}")
        self._said.angles = sorted({self.states.index(name) for name in names})

    def set_reward(self, *, stage: Any = None, terminal: Any = None, noise: float = 0.0) -> None:
        """State the reward that is measured, with the standard deviation of the measurement.

        `stage` is earned with each input, and `terminal` at the last state.
        """
        for index, kind, value in (
            (STAGE_REWARD, "stage", stage),
            (TERMINAL_REWARD, "terminal", terminal),
        ):
            if value is not None:
                self._said.expressions[f"{kind} reward"] = column(value, 1, f"{kind} reward")
                self._said.noise[index] = as_array(noise, (), "The reward's noise")

    def set_cost(self, *, stage: Any = None, terminal: Any = None) -> None:
        """State a cost, such as effort. It is taken off the reward but never measured."""
        for kind, value in (("stage", stage), ("terminal", terminal)):
            if value is not None:
                self._said.expressions[f"{kind} cost"] = column(value, 1, f"{kind} cost")

    def bound(
        self,
        name: str,
        lower: Any = None,
        upper: Any = None,
        *,
        scale: float | None = None,
        terminal: bool = False,
    ) -> None:
        """Bound an input (hard) or a state (tightened and soft), always or at the end only.

        A state's margin and slack are fractions of `scale`: by default half the width of the
        range, or the size of a single bound. A state's bound may be a signal or an expression.
        """
        if name in self._said.signals:
            raise InputError(f"'{name}' is a signal, which no plan can change. Bound a state.")
        self._said.constraints.bound(name, self[name], (lower, upper), scale, self.u, terminal)

    def limit_change(self, name: str, most: Any, *, down: Any = None) -> None:
        """Let an input rise by at most `most` in a step, and fall by that or by `down`."""
        change = self.change(name)
        what = f"The largest change of '{name}'"
        for sign, size in ((1, most), (-1, most if down is None else down)):
            if not isinstance(size, ca.SX) and as_array(size, (), what) < 0:
                raise InputError(f"{what} is {size}. Give 0 or more, also for `down`.")
            self.constrain(sign * change, size)

    def constrain(
        self,
        expression: Any,
        upper: Any = 0.0,
        *,
        scale: Any = 1.0,
        name: str = "constraint",
        terminal: bool = False,
    ) -> None:
        """Require `expression <= upper`, for a scalar or a vector, always or at the end only.

        A constraint on states alone is tightened and soft, with g = 1 + (expression − upper)/scale.
        One that involves an input is hard, so some input must meet it at every state.
        """
        rows = column(expression, None, f"constraint '{name}'")
        self._said.constraints.add(rows, upper, scale, name, self.u, terminal)

    def set_start(self, state: Any, *, spread: Any = 0.0) -> None:
        """State where episodes start: uniformly within `state ± spread`.

        `state` may also be a function that draws a state from the NumPy generator it is given.
        """
        names = self.states
        if callable(state):
            self._said.start = lambda rng: numbers(state(rng), names, "start")
            return
        centre = numbers(state, names, "start")
        width = numbers(spread, names, "start's spread", 0)
        self._said.start = lambda rng: centre + width * rng.uniform(-1, 1, centre.size)

    def set_safe_input(self, value: Any) -> None:
        """State the input for when there is no plan: numbers, or expressions of the state.

        It is clipped to the input bounds, and is zero unless stated.
        """
        self._said.expressions["safe input"] = column(
            ordered(value, self.inputs, "safe input"), self.u.numel(), "safe input"
        )

    def set_search_targets(self, targets: Sequence[Mapping[str, float]]) -> None:
        """Name places, by some of their states, towards which the first plan's search starts."""
        self._said.search_targets.clear()
        for target in targets:
            values = ordered(target, self.states, "search target", default=np.nan)
            given = {i: float(value) for i, value in enumerate(values) if np.isfinite(value)}
            self._said.search_targets.append(given)

    def set_scene(self, scene: Callable[..., Any]) -> None:
        """Draw the task in RViz with a subclass of `Scene`, or any function from a model to one."""
        self._said.scene = _function(scene, "set_scene", "a subclass of Scene")

    def set_plots(self, heading: str, plot: Callable[..., Any]) -> None:
        """Draw the task's part of a report: `plot(figure, run)` may return a caption."""
        wanted = "a function of a figure and a run"
        self._said.plots = str(heading), _function(plot, "set_plots", wanted)

    def set_log_rules(self, rules: Callable[..., Any]) -> None:
        """Say how logs become states and inputs, with a subclass of `LogRules`."""
        self._said.log_rules = _function(rules, "set_log_rules", "a subclass of LogRules")


def _function(value: Any, call: str, wanted: str) -> Callable[..., Any]:
    if not callable(value):
        raise InputError(f"{call}() was given a {type(value).__name__}. Give {wanted}.")
    return value
