"""A task, checked as a whole and ready to evaluate. Everything else derives from this."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros import limits
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array, Indices, as_array
from cbmpc_ros.model.checks import check_at_start, check_initial_input, check_statement
from cbmpc_ros.model.convexity import is_convex
from cbmpc_ros.model.expressions import is_polynomial
from cbmpc_ros.model.kernel import Bound, Kernel, depends
from cbmpc_ros.model.portable import Portable
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.model.ranges import Ranges, require_within
from cbmpc_ros.model.sensing import TURN, Delay
from cbmpc_ros.model.signals import contexts, ending, held
from cbmpc_ros.model.statement import Statement
from cbmpc_ros.model.task import Task

# A context, one for each of some steps, or the number of a first episode's step to go on from.
At = int | Array
_COMPILED = "stage", "terminal", "_step", "_g", "_h", "_safe", "_read", "_rollouts"
_EXPRESSIONS = "stage_reward", "terminal_reward", "stage_cost", "terminal_cost", "g", "h", "safe"


class Model(Portable):
    """x⁺ = f(x, u; θ) + noise, with rewards, g(x; θ) ≤ 1 (soft) and h(x, u; θ) ≤ 0 (hard).

    Each may also depend on the `context`: the step and the signals. `stage_value` and
    `terminal_value` are the measured rewards less the costs. A plant reports `ny` readings a step:
    the task's states, or its measurements if it has `sensors`. `angles` are the readings that may
    jump by whole turns. Inputs that are remembered are the last states.
    """

    def __init__(self, task: Task, said: Statement | None = None) -> None:
        said = said or task._said
        if "dynamics" not in said.expressions:
            raise InputError("The task has no dynamics. Call set_dynamics().")
        if said.start is None:
            raise InputError("The task has no start. Call set_start().")
        if not any(name.endswith(("reward", "cost")) for name in said.expressions):
            raise InputError("The task has nothing to optimise. Call set_reward() or set_cost().")
        self.name = task.name
        self.dt = task.dt
        self.steps = task.steps
        self.scene = said.scene
        self.plots = said.plots
        self.log_rules = said.log_rules
        self.state_names = task.states
        self.input_names = task.inputs
        self.nx = len(task.states)
        self.nu = len(task.inputs)
        self.x = task.x
        self.u = task.u
        self.t = task.t
        last = ca.SX.sym("e")
        self.draw_start = said.start
        self.search_targets = list(said.search_targets)
        self.signals = dict(said.signals)
        self.functions = dict(said.functions)
        self.context = ca.vertcat(self.t, last, *(s.symbol for s in self.signals.values()))
        self._take_parameters(said)
        self._take_expressions(said, last)
        self.sensors = said.sensors
        self.reading_names = self.sensors.names if self.sensors else task.states
        self.ny = len(self.reading_names)

        check_statement(self, said, task._previous)
        remembers = depends(ca.vertcat(self.stage_reward, self.stage_cost, self.h), task._previous)
        check_initial_input(self, said.delay or remembers, said.initial_input)
        initial = self.clip(np.zeros(self.nu)) if said.initial_input is None else said.initial_input
        self.delay = Delay(said.delay, initial, remembers)
        if self.delay.length:
            self._remember_inputs(task._previous)
        check_at_start(self, said)
        self.angles = self._turning(said.angles)
        # Whether a reading is anything other than the state.
        self.indirect = bool(self.sensors or self.delay.length)
        start = self.draw_start(np.random.default_rng(0))
        sizes = np.abs(np.r_[start, self.read(start), self.state_lower, self.state_upper])
        # No state or reading beyond this is taken for real.
        self.largest = max(limits.LARGEST, 1e3 * float(sizes[np.isfinite(sizes)].max()))

    def __getstate__(self) -> tuple[bytes, str]:
        return Portable.__getstate__(self.uncompiled())

    def uncompiled(self) -> "Model":
        """Return a copy whose expressions may be changed."""
        other = copy(self)
        for name in _COMPILED:
            vars(other).pop(name, None)
        return other

    def _take_parameters(self, said: Statement) -> None:
        self.shapes = {name: parameter.shape for name, parameter in said.parameters.items()}
        declared = list(said.parameters.values())
        ends = np.cumsum([0, *(parameter.mean.size for parameter in declared)]).tolist()
        self.slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.shapes)}
        self.theta = _stack([parameter.symbols for parameter in declared])
        blocks = [sparse.csr_matrix((0, 0)), *(parameter.covariance for parameter in declared)]
        lower, upper, mean = (
            np.concatenate([np.empty(0), *(getattr(parameter, part) for parameter in declared)])
            for part in ("lower", "upper", "mean")
        )
        self.prior = Prior(mean, sparse.block_diag(blocks, format="csr"), said.noise.copy())
        self.ranges = Ranges(lower, upper, mean)

    def _take_expressions(self, said: Statement, last: ca.SX) -> None:
        def stated(name: str) -> ca.SX:
            return said.expressions.get(name, ca.SX(0))

        self.dynamics = stated("dynamics")
        self.rate = said.expressions.get("rate")
        self.stage_reward = stated("stage reward")
        self.terminal_reward = stated("terminal reward")
        self.stage_cost = stated("stage cost")
        self.terminal_cost = stated("terminal cost")
        soft = said.constraints.soft
        self.constraint_names = [row.name for row in soft]
        self.constraint_scales = [row.scale for row in soft]
        # How far each g ranges, where that is so far that a solver has to know.
        self.constraint_sizes = np.ones(len(soft))
        self.substeps = said.substeps
        self.ends = np.array([row.terminal for row in soft], bool)
        # Before the end, a terminal constraint is clear of any margin.
        self.g = _stack([last * (row.g + 1) - 1 if row.terminal else row.g for row in soft])
        self.h = _stack(said.constraints.hard)
        self.ng = self.g.numel()
        self.nh = self.h.numel()
        self.states_safe_input = "safe input" in said.expressions
        self.safe = said.expressions.get("safe input", ca.SX.zeros(self.nu))
        (self.state_lower, self.state_upper), (self.input_lower, self.input_upper) = (
            np.array([said.constraints.bounds.get(name, (-np.inf, np.inf)) for name in names]).T
            for names in (self.state_names, self.input_names)
        )

    def substitute(self, old: ca.SX, new: ca.SX) -> None:
        """Replace symbols in the rewards, the costs, the constraints and the safe input."""
        changed = ca.substitute([getattr(self, name) for name in _EXPRESSIONS], [old], [new])
        vars(self).update(zip(_EXPRESSIONS, changed, strict=True))

    def _remember_inputs(self, previous: ca.SX) -> None:
        """Make states of the inputs under way, so that plans and margins allow for the delay."""
        delay = self.delay
        draw = self.draw_start
        size = delay.length * self.nu
        if np.ceil(delay.steps) >= self.steps - 1 or self.nx + size > limits.STATES:
            raise InputError(
                f"A delay of {delay.steps:g} steps is too long for {self.steps - 1} steps of "
                f"{self.nu} inputs. Give it in steps, not in milliseconds, or raise dt."
            )
        memory = ca.SX.sym("m", size)
        self.substitute(previous, memory[: self.nu])
        history = ca.vertcat(self.u, memory)
        acting = delay.acting(history.T).T
        self.dynamics = ca.vertcat(ca.substitute(self.dynamics, self.u, acting), history[:size])
        if self.rate is not None:
            self.rate = ca.vertcat(ca.substitute(self.rate, self.u, acting), ca.SX.zeros(size))
        self.prior = replace(self.prior, noise=np.insert(self.prior.noise, self.nx, [0.0] * size))
        self.x = ca.vertcat(self.x, memory)
        self.nx = self.nx + size
        self.state_names = self.state_names + delay.names(self.input_names)
        self.state_lower = np.append(self.state_lower, [-np.inf] * size)
        self.state_upper = np.append(self.state_upper, [np.inf] * size)
        self.draw_start = lambda rng: np.append(draw(rng), np.tile(delay.initial, delay.length))

    def _turning(self, angles: list[int]) -> Indices:
        """Return the readings that move by a turn when one of these states does."""
        start = self.draw_start(np.random.default_rng(0))
        turns = np.zeros(self.ny, bool)
        for index in angles:
            moved = self.read(start + TURN * (np.arange(self.nx) == index)) - self.read(start)
            turns |= np.isclose(np.abs(moved), TURN)
        return np.flatnonzero(turns)

    @property
    def nx_task(self) -> int:
        """The number of states that the task names. The rest of `nx` remember past inputs."""
        return self.nx - self.delay.length * self.nu

    @property
    def stage_value(self) -> ca.SX:
        return self.stage_reward - self.stage_cost

    @property
    def terminal_value(self) -> ca.SX:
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
        return [
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def unpack(self, theta: Array) -> dict[str, Array]:
        """Split θ into its named arrays."""
        return {
            name: theta[self.slices[name]].reshape(shape) for name, shape in self.shapes.items()
        }

    def pack(self, values: Mapping[str, Any], others: Array) -> Array:
        """Return `others` with the named arrays replaced."""
        theta = others.copy()
        for name, value in values.items():
            if name not in self.shapes:
                raise InputError(f"No parameter is called '{name}'. {nearest(name, self.shapes)}")
            theta[self.slices[name]] = as_array(value, self.shapes[name], f"'{name}'").ravel()
            own = self.slices[name]
            ranges = self.ranges
            require_within(f"'{name}'", theta[own], ranges.lower[own], ranges.upper[own])
        return theta

    def timeline(self, episode: int = 0) -> Array:
        """Return the context of each of an episode's states, with the signals as stated."""
        values = [signal.of_episode(episode, self.steps) for signal in self.signals.values()]
        return ending(contexts(np.arange(self.steps), np.reshape(values, (-1, self.steps)).T))

    def step(self, at: At, state: Array, applied: Array, theta: Array) -> tuple[Array, float]:
        """Return the mean next state and the mean measured stage reward."""
        following, reward = self._step(self.rows(at, 1), state, applied, theta)
        return following, float(reward[0])

    def steps_from(self, at: At, states: Array, inputs: Array, theta: Array) -> Array:
        """Return the mean next state of each row, all in one context."""
        return self._step.batch(len(states), self.rows(at, 1), states, inputs, theta)[0]

    def read(self, state: Array, theta: Array | None = None, at: At = 0) -> Array:
        """Return the mean reading at a state."""
        return self._read(self.rows(at, 1), state, self.prior.mean if theta is None else theta)[0]

    def final_reward(self, state: Array, theta: Array, at: At | None = None) -> float:
        """Return the mean measured terminal reward."""
        context = self.rows(self.steps - 1 if at is None else at, 1)
        return float(self.terminal(context, state, theta)[0][0])

    def values(self, states: Array, inputs: Array, theta: Array, at: At = 0) -> Array:
        """Return the mean reward less cost of each stage, and last that of the final state."""
        count = len(inputs)
        rows = self.rows(at, len(states))
        stages = np.subtract(*self.stage.batch(count, rows[:-1], states[:-1], inputs, theta))
        return np.append(stages, np.subtract(*self.terminal(rows[-1], states[-1], theta)))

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
        rollouts = self._rollouts
        if count not in rollouts:
            step = ca.Function("step", [self.x, self.u, self.theta, self.context], [self.dynamics])
            rollouts[count] = Bound(step.mapaccum("rollout", count, {"base": -1}), count, {0})
        (later,) = rollouts[count](state, inputs, theta, self.rows(at, count)[:count])
        return np.concatenate([state[None], later])

    def rows(self, at: At, count: int) -> Array:
        """Return contexts that are given as they are, or so many from a step on."""
        if isinstance(at, np.ndarray):
            return at
        rows = self._first_timeline[min(at, self.steps - 1) : at + count]
        return rows if len(rows) == count else held(rows, count)

    def clip(self, inputs: Array) -> Array:
        """Return the nearest inputs within their bounds."""
        return np.minimum(np.maximum(inputs, self.input_lower), self.input_upper)

    def safe_input(self, state: Array, at: At = 0) -> Array:
        """Return the input for when there is no plan. It is finite whatever the state."""
        value = self._safe(self.rows(at, 1), np.where(np.isfinite(state), state, 0.0))[0]
        return self.clip(np.where(np.isfinite(value), value, 0.0))

    @cached_property
    def is_convex(self) -> bool:
        """Whether planning is an LP or a convex QP, for every θ and at every step."""
        return is_convex(self)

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

    def kernel(self, *outputs: ca.SX) -> Kernel:
        """Return expressions as a function of (context, x, u, θ)."""
        return Kernel([self.context, self.x, self.u, self.theta], outputs)

    @cached_property
    def _first_timeline(self) -> Array:
        return self.timeline()

    @cached_property
    def _rollouts(self) -> dict[int, Bound]:
        return {}

    @cached_property
    def _step(self) -> Kernel:
        return self.kernel(self.dynamics, self.stage_reward)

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
    def _safe(self) -> Kernel:
        return Kernel([self.context, self.x], [self.safe])


def _stack(rows: list[ca.SX]) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *rows))
