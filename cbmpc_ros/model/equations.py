"""A task's expressions, gathered into vectors and evaluated on numbers."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.calls import with_calls_replaced
from cbmpc_ros.model.expressions import differentiated_step, discretise, is_polynomial, stack
from cbmpc_ros.model.implicit import SLOPES
from cbmpc_ros.model.kernel import Kernel
from cbmpc_ros.model.portable import Portable
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.model.ranges import Ranges, require_within
from cbmpc_ros.model.signals import contexts, ending, entry_names, held
from cbmpc_ros.model.statement import Parameter, Statement
from cbmpc_ros.model.tangents import StepTangents, Tangents
from cbmpc_ros.model.task import Task
from cbmpc_ros.model.timeline import EndlessTimeline, Timeline
from cbmpc_ros.model.variation import Variation

# A context, one for each of some steps, or the number of a first episode's step to go on from.
At = int | Array
Self = TypeVar("Self", bound="Equations")
# The cached properties that hold CasADi functions of the expressions.
_AT_EACH_STEP = "stage", "terminal", "_step", "_g", "_h", "_rollout"
_DERIVED = "tangents", "step_tangents", "differentiated", "watch"
_COMPILED = *_AT_EACH_STEP, *_DERIVED, "_safe", "_read", "_end"
# The attributes that `substitute` changes.
_EXPRESSIONS = "stage_reward", "terminal_reward", "stage_cost", "terminal_cost", "g", "h", "safe"
# A stretch lasts a minute unless a config says otherwise. With fewer steps than these its
# boundaries would be much of the work, and with more it would be slow to resume or to simulate.
_STRETCH_SECONDS = 60.0
_STRETCH_STEPS = 100, 1000


class Equations(Portable):
    """x⁺ = f(x, u; θ) + noise, with rewards, g(x; θ) ≤ 1 (soft) and h(x, u; θ) ≤ 0 (hard).

    This is the part of a `Model` that evaluates, and it judges nothing. The checks work on it.

    In the methods, a `state` has `nx` entries, an input has `nu`, and `theta` is the flat vector
    of parameters, all in the task's own units. `states` and `inputs` have a row a step. `at` is a
    context (see `signals.py`), one for each row, or the number of a step of the first episode.

    Attributes:
        x: The symbols of the `nx` states.
        nx_task: The number of states that the task names. The rest remember past inputs.
        u: The symbols of the `nu` inputs.
        theta: The symbols of all parameters, in the order of their declaration.
        context: The symbols of the context, on which every expression may depend too.
        shapes: Each parameter's shape, by name.
        slices: Each parameter's place in θ, by name.
        prior: The belief about θ before any data, with the noise levels.
        ranges: The values that θ can take.
        variation: How θ drifts, and which of it each episode draws anew.
        has_objective: Whether the task states a reward or a cost.
        has_move_cost: As in the `Statement`.
        end: The condition on which an episode ends early, if there is one.
        dynamics: f, the mean next state.
        rate: ẋ, if f is its integral, and else None.
        integrator: "explicit" if that is in `substeps` Runge-Kutta steps, or "implicit", or None.
        hidden_operations: Those of f's Jacobian within the implicit integrator's loop. If there
            are any, f has no second derivatives but by differences.
        roots: What each call of `solve` has found.
        load: What f adds to that integral, in the copy of a model that a controller plans on.
        g: The `ng` state constraints.
        constraint_scales: For each, what a unit of g is in the unit of the constrained quantity.
        constraint_sizes: How far each g ranges, where that is so far that a solver has to know.
        ends: Which of them hold at the last state only.
        h: The `nh` input constraints, beyond the plain bounds.
        safe: The input for when there is no plan. It is zero unless `states_safe_input`.
        sensors: What a plant reports in place of the state, if anything.
        reading_names: The names of the `ny` readings that a plant reports at each step.
        draw_start: Draws an episode's first state from a NumPy generator.
        functions: The basis of each Gaussian process, by name.
    """

    def __init__(self, task: Task, statement: Statement) -> None:
        """Gather what a task states, which must include its dynamics and its start."""
        assert statement.start is not None
        self.name = task.name
        self.dt = task.dt
        self.endless = task.steps is None
        self.steps = task.steps or _stretch_steps(statement.stretch, task.dt) + 1
        self.state_names = task.states
        self.input_names = task.inputs
        self.nx = len(task.states)
        self.nx_task = self.nx
        self.nu = len(task.inputs)
        self.x = task.x
        self.u = task.u
        self.t = task.t
        self.draw_start = statement.start
        self.search_targets = list(statement.search_targets)
        self.signals = dict(statement.signals)
        last = ca.SX.sym("e")
        signal_symbols = [signal.symbol for signal in self.signals.values()]
        self.context = ca.vertcat(self.t, last, *signal_symbols)

        parameters = list(statement.parameters.values())
        self.shapes = {name: parameter.shape for name, parameter in statement.parameters.items()}
        self.slices = _slices(statement.parameters)
        self.theta = stack([parameter.symbols for parameter in parameters])
        self.prior = _joint_prior(parameters, statement.noise)
        self.ranges = Ranges(
            lower=_joined([parameter.lower for parameter in parameters]),
            upper=_joined([parameter.upper for parameter in parameters]),
            centre=self.prior.mean,
        )
        self.variation = Variation(
            self.prior,
            rates=task.dt * _joined([parameter.drift for parameter in parameters]) ** 2,
            redrawn=_joined([own.covariance.diagonal() * own.per_episode for own in parameters])
            > 0,
        )
        self.functions = dict(statement.functions)

        expressions = statement.expressions
        self.has_objective = any(name.endswith(("reward", "cost")) for name in expressions)
        self.has_move_cost = statement.has_move_cost
        self.end = expressions.get("end")
        self.dynamics = expressions["dynamics"]
        self.rate = expressions.get("rate")
        self.substeps = statement.substeps
        self.integrator = None if self.rate is None else "explicit"
        self.hidden_operations = 0
        self._half_step = expressions.get("half step")
        self.roots = list(statement.roots)
        self.load: ca.SX | None = None
        self.stage_reward = expressions.get("stage reward", ca.SX(0))
        self.terminal_reward = expressions.get("terminal reward", ca.SX(0))
        self.stage_cost = expressions.get("stage cost", ca.SX(0))
        self.terminal_cost = expressions.get("terminal cost", ca.SX(0))
        self.states_safe_input = "safe input" in expressions
        self.safe = expressions.get("safe input", ca.SX.zeros(self.nu))

        constraints = statement.constraints
        soft = constraints.soft
        self.constraint_names = [row.name for row in soft]
        self.constraint_scales = [row.scale for row in soft]
        self.constraint_sizes = np.ones(len(soft))
        self.ends = np.array([row.terminal for row in soft], bool)
        # Before the end, a terminal constraint is clear of any margin.
        self.g = stack([last * (row.g + 1) - 1 if row.terminal else row.g for row in soft])
        self.h = stack(constraints.hard)
        self.ng = self.g.numel()
        self.nh = self.h.numel()
        self.state_lower, self.state_upper = constraints.bounds_of(self.state_names)
        self.input_lower, self.input_upper = constraints.bounds_of(self.input_names)

        self.sensors = statement.sensors
        self.reading_names = self.sensors.names if self.sensors else task.states
        self.ny = len(self.reading_names)

    def __getstate__(self) -> tuple[bytes, str]:
        return Portable.__getstate__(self.uncompiled())

    def uncompiled(self: Self) -> Self:
        """Return a copy whose expressions may be changed."""
        other = copy(self)
        for name in _COMPILED:
            vars(other).pop(name, None)
        return other

    def speed_up(self) -> None:
        """Make the methods that a controller calls at each step faster, with the same results."""
        for name in _AT_EACH_STEP:
            getattr(self, name).fast()

    def substitute(self, old: ca.SX, new: ca.SX) -> None:
        """Replace symbols in the rewards, the costs, the constraints and the safe input."""
        changed = ca.substitute([getattr(self, name) for name in _EXPRESSIONS], [old], [new])
        for name, expression in zip(_EXPRESSIONS, changed, strict=True):
            setattr(self, name, expression)

    @property
    def stage_value(self) -> ca.SX:
        """What a step earns: the measured reward less the cost."""
        return self.stage_reward - self.stage_cost

    @property
    def terminal_value(self) -> ca.SX:
        """What the last state earns: the measured reward less the cost."""
        return self.terminal_reward - self.terminal_cost

    @property
    def reading(self) -> ca.SX:
        """What a plant reports, without the sensors' noise."""
        return self.sensors.expression if self.sensors else self.x[: self.ny]

    @property
    def output_names(self) -> list[str]:
        """The names of what is measured, in the order of a prior's noise levels."""
        return [*self.state_names, "stage reward", "terminal reward"]

    @property
    def parameter_names(self) -> list[str]:
        """One name for each entry of θ, such as `wind[0,2]`."""
        return [entry for name, shape in self.shapes.items() for entry in entry_names(name, shape)]

    @property
    def last_step(self) -> float:
        """The number of an episode's last state, which is infinite in a task without an end."""
        return np.inf if self.endless else self.steps - 1

    def unpack(self, theta: Array) -> dict[str, Array]:
        """Split a vector of parameters by name.

        Args:
            theta: A flat vector with an entry for each of `parameter_names`, such as a
                posterior's `mean` or `std`, or a sample's `parameters`.

        Returns:
            Each parameter's part of it, in the shape and the unit that the task declares.

        Example:
            mass = setup.model.unpack(learner.posterior.mean)["mass"]
        """
        return {
            name: theta[self.slices[name]].reshape(shape) for name, shape in self.shapes.items()
        }

    def pack(self, values: Mapping[str, Any], others: Array) -> Array:
        """Return a vector of parameters from values by name.

        Args:
            values: For some parameters, an array of the declared shape or one number for all
                its entries. Each must lie within the parameter's bounds.
            others: A flat vector that gives the remaining parameters. It is left as it is.
        """
        theta = others.copy()
        ranges = self.ranges
        for name, value in values.items():
            if name not in self.shapes:
                raise InputError(f"No parameter is called '{name}'. {nearest(name, self.shapes)}")
            own = self.slices[name]
            theta[own] = as_array(value, self.shapes[name], f"'{name}'").ravel()
            require_within(f"'{name}'", theta[own], ranges.lower[own], ranges.upper[own])
        return theta

    def timeline(self, episode: int = 0, first: int = 0) -> Array:
        """Return the context of each of an episode's states, with the signals as stated.

        In a task without an end, they are those of the stretch that begins at the step `first`.
        """
        if self.endless:
            return EndlessTimeline(self.signals)[first : first + self.steps]
        values = [signal.of_episode(episode, self.steps) for signal in self.signals.values()]
        by_step = np.reshape(values, (-1, self.steps)).T
        return ending(contexts(np.arange(self.steps), by_step))

    def planning_timeline(self, episode: int = 0) -> Timeline:
        """Return the contexts that an episode's plans may reach, by the number of their step."""
        return EndlessTimeline(self.signals) if self.endless else self.timeline(episode)

    def step(self, at: At, state: Array, applied: Array, theta: Array) -> tuple[Array, float]:
        """Return the mean next state and the mean measured stage reward."""
        following, reward = self._step(self.rows(at, 1), state, applied, theta)
        return following, float(reward[0])

    def steps_from(self, at: At, states: Array, inputs: Array, theta: Array) -> Array:
        """Return the mean next state of each row, in one context or in one for each."""
        return self._step.batch(len(states), self.rows(at, 1), states, inputs, theta)[0]

    def read(self, state: Array, theta: Array | None = None, at: At = 0) -> Array:
        """Return the mean reading at a state, by default under the prior's mean."""
        theta = self.prior.mean if theta is None else theta
        return self._read(self.rows(at, 1), state, theta)[0]

    def final_reward(self, state: Array, theta: Array, at: At | None = None) -> float:
        """Return the mean measured terminal reward, by default at an episode's last step."""
        context = self.rows(self.steps - 1 if at is None else at, 1)
        return float(self.terminal(context, state, theta)[0][0])

    def values(self, states: Array, inputs: Array, theta: Array, at: At = 0) -> Array:
        """Return the mean reward less cost of each stage, and last that of the final state."""
        count = len(inputs)
        rows = self.rows(at, len(states))
        rewards, costs = self.stage.batch(count, rows[:-1], states[:-1], inputs, theta)
        final_reward, final_cost = self.terminal(rows[-1], states[-1], theta)
        return np.concatenate([(rewards - costs)[:, 0], final_reward - final_cost])

    def constraints(self, states: Array, theta: Array | None = None, at: At = 0) -> Array:
        """Return g at each state, a row each. A value above 1 is a violation."""
        theta = self.prior.mean if theta is None else theta
        return self._g.batch(len(states), self.rows(at, len(states)), states, theta)[0]

    def input_constraints(self, states: Array, inputs: Array, theta: Array, at: At = 0) -> Array:
        """Return h for each input, a row each. These are the limits beyond the plain bounds."""
        count = len(inputs)
        return self._h.batch(count, self.rows(at, count), states, inputs, theta)[0]

    def rollout(self, state: Array, inputs: Array, theta: Array, at: At = 0) -> Array:
        """Return the mean states that the inputs lead to, the given one first."""
        count = len(inputs)
        (later,) = self._rollout.chain(count, state, inputs, theta, self.rows(at, count)[:count])
        return np.concatenate([state[None], later])

    def rows(self, at: At, count: int) -> Array:
        """Return contexts that are given as they are, or so many from a step on."""
        if isinstance(at, np.ndarray):
            return at
        if self.endless and at + count > self.steps:
            return EndlessTimeline(self.signals)[at : at + count]
        rows = self._first_timeline[min(at, self.steps - 1) : at + count]
        return rows if len(rows) == count else held(rows, count)

    def clip(self, inputs: Array) -> Array:
        """Return the nearest inputs within their bounds."""
        return np.minimum(np.maximum(inputs, self.input_lower), self.input_upper)

    def safe_input(self, state: Array, at: At = 0) -> Array:
        """Return the input for when there is no plan. It is finite whatever the state."""
        value = self._safe(self.rows(at, 1), np.where(np.isfinite(state), state, 0.0))[0]
        return self.clip(np.where(np.isfinite(value), value, 0.0))

    def ends_at(self, state: Array, at: At) -> bool:
        """Say whether a state meets the condition on which an episode ends."""
        return self.end is not None and bool(self._end(self.rows(at, 1), state)[0][0] == 1)

    @cached_property
    def is_linear(self) -> bool:
        """Whether all that is measured is linear in θ, so that the posterior has a closed form."""
        measured = self.dynamics, self.stage_reward, self.terminal_reward, self.reading
        return all(is_polynomial(part, self.theta, 1) for part in measured)

    @cached_property
    def stage(self) -> Kernel:
        """(context, x, u, θ) to the measured stage reward and the stage cost."""
        return self.kernel(self.stage_reward, self.stage_cost)

    @cached_property
    def terminal(self) -> Kernel:
        """(context, x, θ) to the measured terminal reward and the terminal cost."""
        return Kernel(
            [self.context, self.x, self.theta], [self.terminal_reward, self.terminal_cost]
        )

    @cached_property
    def tangents(self) -> Tangents:
        """Gives f's derivatives. A copy for a solver derives its own from those of the original."""
        return self.step_tangents

    @cached_property
    def step_tangents(self) -> StepTangents:
        """Gives those derivatives from this model's own expressions."""
        symbols = [self.context, self.x, self.u, self.theta]
        return StepTangents(symbols, *self.differentiated, self.hidden_operations)

    @cached_property
    def differentiated(self) -> tuple[ca.SX, ca.SX]:
        """f and its Jacobian by x, u and θ, as expressions that share their work."""
        point = ca.vertcat(self.x, self.u, self.theta)
        if self.rate is None or self.integrator == "implicit":
            return self.dynamics, ca.jacobian(self.dynamics, point)
        following, slopes = differentiated_step(self.rate, point, self.dt, self.substeps)
        if self.load is not None:
            following += self.load
            slopes += ca.jacobian(self.load, point)
        # The states that remember inputs are shifted, and not integrated.
        own = self.nx_task
        if own < self.nx:
            following = ca.vertcat(following[:own], self.dynamics[own:])
            slopes = ca.vertcat(slopes[:own, :], ca.jacobian(self.dynamics[own:], point))
        return following, slopes

    @property
    def is_integrated(self) -> bool:
        """Whether f is an integral, and so may be inexact."""
        return self.integrator is not None or self._half_step is not None

    @property
    def is_watched(self) -> bool:
        """Whether it has arithmetic that may fail: an integral, or equations to solve."""
        return self.is_integrated or bool(self.roots)

    def half_step(self) -> ca.SX | None:
        """Return the state after half of `dt`, if f is an integral."""
        if self.integrator == "explicit":
            return discretise(self.rate, self.x, self.dt / 2, self.substeps)
        return self._half_step

    def for_values(self, expression: ca.SX) -> ca.SX:
        """Return one with the same values, which spares the work of its derivatives."""
        return with_calls_replaced(expression, {SLOPES: None} if self.hidden_operations else {})

    @cached_property
    def usual_sizes(self) -> Array:
        """The size of each of the task's states: that of its bounds, or else its start, or 1."""
        bounds = np.abs([self.state_lower, self.state_upper])
        sizes = np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0)
        sizes = np.maximum(sizes, np.abs(self.draw_start(np.random.default_rng(0))))
        return np.asarray(np.where(sizes > 0, sizes, 1.0)[: self.nx_task])

    def kernel(self, *outputs: ca.SX) -> Kernel:
        """Return expressions as a function of (context, x, u, θ)."""
        return Kernel([self.context, self.x, self.u, self.theta], outputs)

    @cached_property
    def _first_timeline(self) -> Array:
        return self.timeline()

    @cached_property
    def _rollout(self) -> Kernel:
        return Kernel([self.x, self.u, self.theta, self.context], [self.for_values(self.dynamics)])

    @cached_property
    def _step(self) -> Kernel:
        return self.kernel(self.for_values(self.dynamics), self.stage_reward)

    @cached_property
    def _read(self) -> Kernel:
        return Kernel([self.context, self.x, self.theta], [self.reading])

    @cached_property
    def _g(self) -> Kernel:
        return Kernel([self.context, self.x, self.theta], [self.g])

    @cached_property
    def _h(self) -> Kernel:
        return self.kernel(self.h)

    @cached_property
    def _end(self) -> Kernel:
        return Kernel([self.context, self.x], [self.end])

    @cached_property
    def _safe(self) -> Kernel:
        return Kernel([self.context, self.x], [self.safe])


def _stretch_steps(seconds: float | None, dt: float) -> int:
    if seconds is None:
        return round(np.clip(_STRETCH_SECONDS / dt, *_STRETCH_STEPS))
    return round(seconds / dt)


def _slices(parameters: Mapping[str, Parameter]) -> dict[str, slice]:
    slices = {}
    start = 0
    for name, parameter in parameters.items():
        slices[name] = slice(start, start + parameter.mean.size)
        start += parameter.mean.size
    return slices


def _joint_prior(parameters: list[Parameter], noise: Array) -> Prior:
    mean = _joined([parameter.mean for parameter in parameters])
    blocks = [parameter.covariance for parameter in parameters]
    # The empty block is for a task without parameters.
    covariance = sparse.block_diag([sparse.csr_matrix((0, 0)), *blocks], format="csr")
    return Prior(mean, covariance, noise.copy())


def _joined(vectors: list[Array]) -> Array:
    """Concatenate vectors, of which there may be none."""
    return np.concatenate([np.empty(0), *vectors])
