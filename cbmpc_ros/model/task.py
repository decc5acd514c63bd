"""The statement of a task, as a user writes it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import as_array
from cbmpc_ros.model.calls import called
from cbmpc_ros.model.expressions import column, condition_of, discretise
from cbmpc_ros.model.gaussian_process import Basis
from cbmpc_ros.model.outputs import REWARD_COUNT, STAGE_REWARD, STATES, TERMINAL_REWARD
from cbmpc_ros.model.portable import Portable
from cbmpc_ros.model.prior import gaussian
from cbmpc_ros.model.ranges import require_within, stated_range
from cbmpc_ros.model.roots import root
from cbmpc_ros.model.sensing import Sensors
from cbmpc_ros.model.signals import Signal, by_entry, entry_names, series
from cbmpc_ros.model.statement import (
    Parameter,
    Statement,
    checked_names,
    checked_shape,
    numbers,
    ordered,
    shaped,
)
from cbmpc_ros.model.variation import stated_drift

# Of one Gaussian process.
_MOST_VARIABLES = 20
_INTEGRATORS = "auto", "explicit", "implicit"


class Task(Portable):
    """Dynamics, reward, constraints and prior, written once as CasADi SX expressions.

    Build expressions from `task["name"]`, the attributes `x`, `u` and `t`, parameters and signals.
    A task needs dynamics, a start and two bounds on every input. It needs a reward or a cost too,
    unless it is only to filter another controller's inputs. Each call checks its own arguments,
    and `load` checks the whole. Both raise `InputError`.

    Units are the task's own and are never converted. Values *by state* or *by input* are a list in
    the order of the names, or a dict by name.

    Args:
        name: What messages, reports and stored runs call the task.
        states: The names of the nx states, in the order of a state vector.
        inputs: The names of the nu inputs, in the order of an input vector.
        dt: The time between two states, in seconds.
        steps: The number of states in an episode, at least 2. It has one input fewer. None makes a
            task without an end, whose config needs a `horizon`.

    Attributes:
        x: The symbols of the states, shape (nx, 1).
        u: The symbols of the inputs, shape (nu, 1).
        t: The symbol of the step's number within its episode, from 0. It is not in seconds.
    """

    def __init__(
        self,
        name: str,
        *,
        states: Sequence[str],
        inputs: Sequence[str],
        dt: float,
        steps: int | None,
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
        is_count = isinstance(steps, int | np.integer) and 2 <= steps <= limits.STEPS
        if steps is not None and not is_count:
            raise InputError(
                f"steps is {steps}. Give a whole number from 2 to {limits.STEPS}, or None (null "
                "in YAML) for a task without an end."
            )
        self.steps = None if steps is None else int(steps)
        # Users' names never become symbol names, so they cannot reach generated C.
        self.x = ca.SX.sym("x", len(self.states))
        self.u = ca.SX.sym("u", len(self.inputs))
        self.t = ca.SX.sym("t")
        self._previous_inputs = ca.SX.sym("v", len(self.inputs))
        self._symbols = dict(zip(names, ca.vertsplit(ca.vertcat(self.x, self.u)), strict=True))
        self._statement = Statement(np.zeros(len(self.states) + REWARD_COUNT))

    def __getitem__(self, name: str) -> ca.SX:
        """Return the symbol of a state, an input or a signal.

        Args:
            name: Its name, as it was declared.
        """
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
        drift: Any = 0.0,
        per_episode: bool = False,
    ) -> ca.SX:
        """Declare a scalar, vector or matrix of parameters with a Gaussian prior.

        `mean`, `std`, `lower`, `upper` and `drift` are in the parameter's own unit. Each is an
        array of its shape, or one number for all entries.

        Args:
            name: What configs, priors and `Model.unpack` call it.
            shape: () for a scalar, n for a vector, or (rows, columns) for a matrix.
            mean: The prior's mean, within the bounds.
            std: The prior's standard deviation. 0 makes an entry known, as all are by default.
            covariance: In place of `std`, a matrix of shape (entries, entries) in the unit squared.
                It runs over the entries row by row.
            lower: Where the prior is cut off below. By default it is not.
            upper: Where it is cut off above.
            positive: Whether to cut it off at 0 as well.
            drift: The standard deviation of its change in one second, which grows with the square
                root of the time. It drifts within the prior.
            per_episode: Whether each episode has a new draw from the prior, as of a part's mass.

        Returns:
            Its symbols, in that shape. A vector is a column.
        """
        parameters = self._statement.parameters
        dims = checked_shape(name, shape)
        if name in parameters:
            raise InputError(f"The parameter '{name}' is declared twice. Rename one.")
        size = math.prod(dims)
        if size + sum(known.mean.size for known in parameters.values()) > limits.PARAMETERS:
            raise InputError(f"With '{name}' the task has over {limits.PARAMETERS} parameters.")
        low, high = stated_range(name, dims, lower, upper)
        if positive:
            low = np.maximum(low, 0.0)
        prior_mean, prior_covariance = gaussian(name, dims, mean, std, covariance)
        require_within(f"The mean of '{name}'", prior_mean, low, high)
        symbols = ca.SX.sym(f"p{len(parameters)}", size)
        rates = stated_drift(name, dims, drift, per_episode, prior_covariance.diagonal())
        parameters[name] = Parameter(
            dims, symbols, prior_mean, prior_covariance, low, high, rates, bool(per_episode)
        )
        return shaped(symbols, dims)

    def gaussian_process(
        self, name: str, of: Mapping[str, Any] | Sequence[str], *, std: float, length: Any = None
    ) -> ca.SX:
        """Declare an unknown smooth function, with a mean of 0 and a squared-exponential kernel.

        Args:
            name: What `Learner.function` calls it. Its weights are a parameter of this name.
            of: The states, inputs or signals that it depends on: a dict from each name to its range
                (lower, upper), or a list of names that have two bounds already. Past the ranges the
                function stays level.
            std: The prior's standard deviation of the function's value, in that value's unit.
            length: The length scale in each variable's own unit: one number, or one for each, in
                order or by name. By default a range spans 32 lengths for one variable, 8 for two
                and 2 for more.

        Returns:
            The function's value, as a scalar expression for the dynamics or a reward.
        """
        if not isinstance(of, Mapping | list | tuple):
            raise InputError(f"Give the variables of '{name}' by name, as {{'speed': (-1, 1)}}.")
        names = checked_names(list(of), "variables", _MOST_VARIABLES)
        point = ca.vertcat(*(self[variable] for variable in names))
        if isinstance(of, Mapping):
            ranges = of
        else:
            ranges = {variable: self._bounded_range(variable) for variable in names}
        basis = Basis.stated(name, ranges, ordered(length, names, f"length of '{name}'"))
        weights = self.parameter(name, basis.size, std=as_array(std, (), f"The std of '{name}'"))
        self._statement.functions[name] = basis
        return ca.dot(weights, basis(point))

    def signal(self, name: str, values: Any = None, *, shape: int | Sequence[int] = ()) -> ca.SX:
        """Declare a known value that varies in time, such as a reference or a forecast.

        Args:
            name: What `task[name]`, configs and `Controller.command` call it.
            values: In the signal's own unit, a number or a list of at least `steps` − 1, one a
                step, whose last is held. A config or the running program may replace them. If they
                are left out, the config's `signals` must give them.
            shape: () for a scalar, n for a vector, or (rows, columns) for a matrix. A step's value
                is then an array of that shape.

        Returns:
            Its symbols, in that shape. A vector is a column.
        """
        signals = self._statement.signals
        checked_names([name], "signals", 1)
        dims = checked_shape(name, shape)
        if len(signals) + math.prod(dims) > limits.SIGNALS:
            raise InputError(f"With '{name}' the task has over {limits.SIGNALS} signals.")
        entries = entry_names(name, dims)
        if self._symbols.keys() & {name, *entries}:
            raise InputError(f"'{name}' already names a state, an input or a signal. Rename one.")
        given = {} if values is None else by_entry(values, name, entries)
        least = (self.steps or 2) - 1
        checked = {entry: series(own, entry, least) for entry, own in given.items()}
        for entry in entries:
            self._symbols[entry] = ca.SX.sym(f"s{len(signals)}")
            signals[entry] = Signal(self._symbols[entry], checked.get(entry))
        self._symbols[name] = shaped(ca.vertcat(*map(self._symbols.get, entries)), dims)
        return self._symbols[name]

    def change(self, name: str | None = None) -> ca.SX:
        """Return an input's change since the last step, for stage rewards, costs and constraints.

        Args:
            name: The input. By default all of them.

        Returns:
            uₖ − uₖ₋₁ in the input's unit, not divided by `dt`: a scalar, or of shape (nu, 1).
        """
        if name is not None and name not in self.inputs:
            raise InputError(f"No input is called '{name}'. {nearest(str(name), self.inputs)}")
        changes = self.u - self._previous_inputs
        return changes if name is None else changes[self.inputs.index(name)]

    def solve(self, equations: Callable[[ca.SX], Any], guess: Any) -> ca.SX:
        """Return the algebraic variables z for which `equations(z)` is zero.

        Linear equations are solved exactly. Others get a damped Newton method, and z is NaN where
        that finds no solution. A run says so if it comes to such a place.

        Args:
            equations: A function from the symbols z, shape (n, 1), to n residuals. n is at most 20.
            guess: Where Newton's method begins: n numbers or expressions, in the units of z.

        Returns:
            z as an expression, shape (n, 1).
        """
        roots = self._statement.roots
        roots.append(root(_function(equations, "solve", "a function of z"), guess, roots))
        return roots[-1].solution

    def call(self, function: ca.Function, *arguments: Any) -> Any:
        """Return what any `casadi.Function` gives, also one that refuses SX, as MX ones may.

        Args:
            function: It must have first and second derivatives.
            arguments: One for each of its inputs: an expression, numbers, or a list of either.

        Returns:
            Its result as an expression, or a tuple of them if it has several.
        """
        return called(function, arguments)

    def set_dynamics(
        self,
        dynamics: Any,
        *,
        noise: Any,
        continuous: bool = False,
        substeps: int = 2,
        integrator: str = "auto",
    ) -> None:
        """State the next state or, with `continuous`, the state's rate of change.

        Args:
            dynamics: By state, an expression of states, inputs, parameters, signals and `t`. It is
                in the state's unit, or with `continuous` in that unit per second.
            noise: By state, or one number for all: the standard deviation that a whole step adds,
                in the state's unit. It must be above 0 where a parameter is unknown.
            continuous: Whether `dynamics` is the rate. It is then integrated over `dt`, with the
                inputs, the signals and `t` held.
            substeps: With `continuous`, the Runge-Kutta steps within one step, from 1 to 100.
            integrator: With `continuous`, "explicit" for Runge-Kutta, "implicit" for a stiff model,
                or "auto" for the latter wherever the former would be unstable within the limits.
        """
        if integrator not in _INTEGRATORS:
            hint = nearest(str(integrator), _INTEGRATORS)
            raise InputError(f"No integrator is called '{integrator}'. {hint}")
        statement = self._statement
        statement.integrator = integrator
        expression = column(ordered(dynamics, self.states, "dynamics"), self.x.numel(), "dynamics")
        statement.expressions.pop("rate", None)
        statement.expressions.pop("half step", None)
        if continuous:
            statement.expressions["rate"] = expression
            statement.substeps = substeps
            expression = discretise(expression, self.x, self.dt, substeps)
        statement.expressions["dynamics"] = expression
        statement.noise[STATES] = numbers(noise, self.states, "noise")

    def set_measurements(self, measurements: Mapping[str, Any], *, noise: Any) -> None:
        """State what the sensors give in place of the state, which a filter then estimates.

        Args:
            measurements: By name, a scalar expression of the states. It may use parameters, signals
                and `t`, but no input. Their order is that of a reading.
            noise: Each sensor's standard deviation in its measurement's unit, above 0: in order, by
                name, or one number for all.
        """
        if not isinstance(measurements, Mapping):
            raise InputError("Give the measurements by name, such as {'position': task['p']}.")
        names = checked_names(list(measurements), "measurements", limits.STATES)
        if shared := set(names) & set(self.inputs):
            raise InputError(f"'{min(shared)}' names a measurement and an input. Rename one.")
        levels = ordered(noise, names, "measurements' noise")
        self._statement.sensors = Sensors.stated(measurements, levels)

    def set_delay(self, steps: float, *, initial: Any = None) -> None:
        """State that inputs act on the dynamics some time after they are sent.

        Costs, rewards and input constraints still see an input when it is sent.

        Args:
            steps: The delay in steps of `dt`, from 0 to 100. It need not be whole.
            initial: What acts until the first input arrives, as for `set_initial_input`.
        """
        if initial is not None:
            self.set_initial_input(initial)
        self._statement.delay = float(as_array(steps, (), "The delay"))

    def set_initial_input(self, value: Any) -> None:
        """State the input before an episode, which is otherwise zero, clipped to the bounds.

        The first change is counted from it, and under a delay it acts until the first input
        arrives. A task with neither a delay nor a use of `change` is refused one.

        Args:
            value: By input, or one number for all, in the inputs' units and within their bounds.
        """
        self._statement.initial_input = numbers(value, self.inputs, "initial input")

    def set_angles(self, names: Sequence[str]) -> None:
        """Name the states whose readings may jump by whole turns.

        Args:
            names: A list of the states that are angles in radians.
        """
        if isinstance(names, str):
            raise InputError(f"Give the angles as a list, such as ['{names}'].")
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise InputError(f"Give the angles as a list of names, such as ['{self.states[0]}'].")
        for name in names:
            if name not in self.states:
                raise InputError(f"The angle '{name}' is no state. {nearest(name, self.states)}")
        self._statement.angles = sorted({self.states.index(name) for name in names})

    def set_reward(self, *, stage: Any = None, terminal: Any = None, noise: float = 0.0) -> None:
        """State the reward that is measured, so that its parameters can be learnt.

        A part that is left out stays as it was, with its noise.

        Args:
            stage: A scalar expression for what is earned with each input. It is not multiplied by
                `dt`.
            terminal: A scalar expression, without inputs, for what is earned at the last state of
                an episode, or of a shorter horizon.
            noise: The standard deviation of a measurement of each part that this call gives, in the
                reward's unit.
        """
        for index, kind, value in (
            (STAGE_REWARD, "stage", stage),
            (TERMINAL_REWARD, "terminal", terminal),
        ):
            if value is not None:
                self._statement.expressions[f"{kind} reward"] = column(value, 1, f"{kind} reward")
                self._statement.noise[index] = as_array(noise, (), "The reward's noise")

    def set_cost(self, *, stage: Any = None, terminal: Any = None) -> None:
        """State a cost, such as effort. It is taken off the reward but never measured.

        A part that is left out stays as it was.

        Args:
            stage: A scalar expression in the reward's unit, for what is paid with each input. It is
                not multiplied by `dt`.
            terminal: A scalar expression in that unit, without inputs, for what is paid at the last
                state of an episode, or of a shorter horizon.
        """
        for kind, value in (("stage", stage), ("terminal", terminal)):
            if value is not None:
                self._statement.expressions[f"{kind} cost"] = column(value, 1, f"{kind} cost")
                self._statement.has_move_cost = False

    def bound(
        self,
        name: str,
        lower: Any = None,
        upper: Any = None,
        *,
        scale: float | None = None,
        terminal: bool = False,
    ) -> None:
        """Bound an input (hard) or a state (tightened and soft).

        Args:
            name: The state or the input. Give both of its sides in one call.
            lower: The least value in its unit, or None for no limit. An input needs a number on
                each side. A state's bound may also be a signal or an expression.
            upper: The same for the greatest value.
            scale: The distance, in the state's unit, of which its margin and slack are fractions.
                By default half the range, or the size of a single bound, or 1 if that is 0. A bound
                that is an expression has no default.
            terminal: Whether a state's bound holds only at the last state of an episode, or of a
                shorter horizon.
        """
        if name in self._symbols and name not in self.states + self.inputs:
            raise InputError(f"'{name}' is a signal, which no plan can change. Bound a state.")
        self._statement.constraints.bound(name, self[name], lower, upper, scale, self.u, terminal)

    def limit_change(self, name: str, most: Any, *, down: Any = None) -> None:
        """Put a hard limit on an input's change from one step to the next.

        Args:
            name: The input.
            most: Its largest rise in one step, in its unit: a number from 0 up, or an expression.
            down: Its largest fall, given in the same way. By default it is `most`.
        """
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
        """Require `expression <= upper`.

        A row on states alone is tightened and soft, with g = 1 + (expression − upper)/scale ≤ 1.
        One that involves an input is hard, so some input must meet it at every state.

        Args:
            expression: A scalar, or a vector of n rows. It is a quantity, and not a comparison.
            upper: The limit in the expression's unit, as numbers or expressions: one, or n.
            scale: The distance from the limit to where the system is comfortably safe, in that
                unit: one number above 0, or n. Margins and slacks are fractions of it.
            name: What messages and reports call it. A vector's rows are `name[0]` and so on.
            terminal: Whether it holds only at the last state of an episode, or of a shorter
                horizon. No input may then appear.
        """
        rows = column(expression, None, f"constraint '{name}'")
        self._statement.constraints.add(rows, upper, scale, name, self.u, terminal)

    def set_start(self, state: Any, *, spread: Any = 0.0) -> None:
        """State where episodes start: uniformly within `state ± spread`.

        Args:
            state: By state, or one number for all, in the states' units. Or a function that draws
                such values from the `numpy.random.Generator` that it is given.
            spread: Half the range's width in the same form and units, and 0 for a name that is left
                out. It is not used with a function.
        """
        names = self.states
        if callable(state):
            self._statement.start = lambda rng: numbers(state(rng), names, "start")
            return
        centre = numbers(state, names, "start")
        width = numbers(spread, names, "start's spread", 0)
        self._statement.start = lambda rng: centre + width * rng.uniform(-1, 1, centre.size)

    def end_when(self, condition: Any) -> None:
        """End an episode at the first state that meets a condition, such as a goal.

        That state is its last, and earns the terminal reward. Plans do not foresee the end.

        Args:
            condition: A comparison of states, signals and `t`, such as `task["x"] >= 2`. Join
                several with `casadi.logic_and` or `casadi.logic_or`.
        """
        self._statement.expressions["end"] = condition_of(condition)

    def set_safe_input(self, value: Any) -> None:
        """State the input for when there is no plan, which is otherwise zero.

        It is clipped to the input bounds, and not checked against other constraints.

        Args:
            value: By input and in its unit, a number or an expression of states, signals and `t`.
        """
        self._statement.expressions["safe input"] = column(
            ordered(value, self.inputs, "safe input"), self.u.numel(), "safe input"
        )

    def set_search_targets(self, targets: Sequence[Mapping[str, float]]) -> None:
        """Name places towards which the search for an episode's first plan starts.

        Args:
            targets: For each place, a dict from the names of some states to values in their units.
                The other states stay where they start.
        """
        self._statement.search_targets.clear()
        for target in targets:
            values = ordered(target, self.states, "search target", default=np.nan)
            given = {i: float(value) for i, value in enumerate(values) if np.isfinite(value)}
            self._statement.search_targets.append(given)

    def set_scene(self, scene: Callable[..., Any]) -> None:
        """Draw the task in RViz with a scene of its own.

        Args:
            scene: A subclass of `Scene`, or any function from the task's model to a `Scene`.
        """
        self._statement.scene = _function(scene, "set_scene", "a subclass of Scene")

    def set_plots(self, heading: str, plot: Callable[..., Any]) -> None:
        """Draw the task's part of a report, in place of the plot of each state and input.

        Args:
            heading: The title of that part.
            plot: A function `plot(figure, run)` of an empty Matplotlib figure and the run's
                `History`, which has `model`, `episodes`, `posterior` and `truth`. It may return a
                caption.
        """
        wanted = "a function of a figure and a run"
        self._statement.plots = str(heading), _function(plot, "set_plots", wanted)

    def set_log_rules(self, rules: Callable[..., Any]) -> None:
        """Say how `cbmpc fit` turns logs into states and inputs.

        Unless the task has measurements, its logs then get the looser checks of a vehicle.

        Args:
            rules: A subclass of `LogRules`, or any function from the task's model to `LogRules`.
        """
        self._statement.log_rules = _function(rules, "set_log_rules", "a subclass of LogRules")

    def _bounded_range(self, name: str) -> tuple[float, float]:
        """Return the fixed bounds of a state or an input that has one on each side."""
        bounds = self._statement.constraints.bounds.get(name)
        if bounds is None or not np.isfinite(bounds).all():
            raise InputError(
                f"'{name}' has no two bounds yet. Give its range, as {{'{name}': (-1, 1)}}."
            )
        return bounds


def _function(value: Any, call: str, wanted: str) -> Callable[..., Any]:
    if not callable(value):
        raise InputError(f"{call}() was given a {type(value).__name__}. Give {wanted}.")
    return value
