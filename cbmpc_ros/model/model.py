"""A task, checked as a whole and ready to evaluate. Everything else derives from this."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model import limits
from cbmpc_ros.model.arrays import Array, Indices, as_array
from cbmpc_ros.model.checks import check_initial_input, check_model
from cbmpc_ros.model.expressions import is_polynomial
from cbmpc_ros.model.kernel import Bound, Kernel, depends, pattern
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.model.sensing import TURN, Delay
from cbmpc_ros.model.task import Task


class Model:
    """x⁺ = f(x, u; θ) + noise, with rewards, g(x) ≤ 1 (soft) and h(x, u) ≤ 0 (hard).

    `stage_value` and `terminal_value` are the measured rewards less the known costs. A plant
    reports `ny` readings a step: the task's states, or its measurements if it has `sensors`.
    `angles` are the readings that may jump by whole turns. Inputs under way are the last states.
    """

    def __init__(self, task: Task) -> None:
        said = task._said
        if "dynamics" not in said.expressions:
            raise InputError("The task has no dynamics. Call set_dynamics().")
        if task._start is None:
            raise InputError("The task has no start. Call set_start().")
        if not any(name.endswith(("reward", "cost")) for name in said.expressions):
            raise InputError("The task has nothing to optimise. Call set_reward() or set_cost().")
        self.name, self.dt, self.steps = task.name, task.dt, task.steps
        self.scene, self.plots, self.log_rules = task._scene, task._plots, task._log_rules
        self.state_names, self.input_names = task.states, task.inputs
        self.nx, self.nu = len(task.states), len(task.inputs)
        self.x, self.u, self.t = task.x, task.u, task.t
        self.draw_start = task._start
        self.search_targets = said.search_targets
        self._rollouts: dict[int, Bound] = {}

        self.shapes = {name: parameter.shape for name, parameter in said.parameters.items()}
        declared = list(said.parameters.values())
        ends = np.cumsum([0, *(parameter.mean.size for parameter in declared)]).tolist()
        self.slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.shapes)}
        self.theta = _stack([parameter.symbols for parameter in declared])
        blocks = [sparse.csr_matrix((0, 0)), *(parameter.covariance for parameter in declared)]
        self.prior = Prior(
            np.concatenate([np.empty(0), *(parameter.mean for parameter in declared)]),
            sparse.block_diag(blocks, format="csr"),
            said.noise.copy(),
        )

        def stated(name: str) -> ca.SX:
            return said.expressions.get(name, ca.SX(0))

        self.dynamics = stated("dynamics")
        self.rate = said.expressions.get("rate")
        self.stage_reward, self.terminal_reward = stated("stage reward"), stated("terminal reward")
        self.stage_cost, self.terminal_cost = stated("stage cost"), stated("terminal cost")
        self.stage_value = self.stage_reward - self.stage_cost
        self.terminal_value = self.terminal_reward - self.terminal_cost
        self.constraint_names = [name for name, _ in said.state_constraints]
        self.g = _stack([row for _, row in said.state_constraints])
        self.h = _stack(said.input_constraints)
        self.ng, self.nh = self.g.numel(), self.h.numel()
        self.safe = said.expressions.get("safe input", ca.SX.zeros(self.nu))

        free = (-np.inf, np.inf)
        self.state_lower, self.state_upper = np.array(
            [said.bounds.get(n, free) for n in task.states]
        ).T
        self.input_lower, self.input_upper = np.array(
            [said.bounds.get(n, free) for n in task.inputs]
        ).T
        self.sensors = task._sensors
        self.reading_names = self.sensors.names if self.sensors else task.states
        self.ny = len(self.reading_names)
        symbols = {name: parameter.symbols for name, parameter in said.parameters.items()}
        check_model(self, symbols, task._substeps)
        steps, initial = task._delay
        check_initial_input(self, steps, initial)
        self.delay = Delay(steps, self.clip(np.zeros(self.nu)) if initial is None else initial)
        if self.delay.length:
            self._remember_inputs()
        if self.sensors and self.nx > limits.FILTERED_STATES:
            raise InputError(
                f"A filter can estimate up to {limits.FILTERED_STATES} states, and the task has "
                f"{self.nx}. Remove its measurements, or use a coarser model."
            )
        self.angles = self._turning(task._angles)
        # Whether a reading is anything other than the state.
        self.indirect = bool(self.sensors or self.delay.length)

    def _remember_inputs(self) -> None:
        """Make states of the inputs under way, so that plans and margins allow for the delay."""
        delay, draw = self.delay, self.draw_start
        size = delay.length * self.nu
        if delay.length >= self.steps - 1 or self.nx + size > limits.STATES:
            raise InputError(
                f"A delay of {delay.steps:g} steps is too long for {self.steps - 1} steps of "
                f"{self.nu} inputs. Give it in steps, not in milliseconds, or raise dt."
            )
        memory = ca.SX.sym("m", size)
        history = ca.vertcat(self.u, memory)
        acting = delay.acting(history.T).T
        self.dynamics = ca.vertcat(ca.substitute(self.dynamics, self.u, acting), history[:size])
        if self.rate is not None:
            self.rate = ca.vertcat(ca.substitute(self.rate, self.u, acting), ca.SX.zeros(size))
        self.prior = replace(self.prior, noise=np.insert(self.prior.noise, self.nx, [0.0] * size))
        self.x, self.nx = ca.vertcat(self.x, memory), self.nx + size
        self.state_names = self.state_names + delay.names(self.input_names)
        self.state_lower = np.append(self.state_lower, [-np.inf] * size)
        self.state_upper = np.append(self.state_upper, [np.inf] * size)
        self.draw_start = lambda rng: np.append(draw(rng), np.tile(delay.initial, delay.length))
        # The checks compiled these for the shorter state.
        for name in ("stage", "terminal", "_step", "_g", "_h", "_safe", "_read"):
            vars(self).pop(name, None)

    def _turning(self, angles: list[int]) -> Indices:
        """Return the readings that move by a turn when one of these states does."""
        start, turns = self.draw_start(np.random.default_rng(0)), np.zeros(self.ny, bool)
        for index in angles:
            moved = self.read(start + TURN * (np.arange(self.nx) == index)) - self.read(start)
            turns |= np.isclose(np.abs(moved), TURN)
        return np.flatnonzero(turns)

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
        return theta

    def step(self, step: int, state: Array, applied: Array, theta: Array) -> tuple[Array, float]:
        """Return the mean next state and the mean measured stage reward."""
        following, reward = self._step(step, state, applied, theta)
        return following, float(reward[0])

    def read(self, state: Array) -> Array:
        """Return the mean reading at a state."""
        return self._read(state)[0]

    def final_reward(self, state: Array, theta: Array) -> float:
        """Return the mean measured terminal reward."""
        return float(self.terminal(state, theta)[0][0])

    def values(self, states: Array, inputs: Array, theta: Array, first_step: int = 0) -> Array:
        """Return the mean reward less cost of each stage, and last that of the final state."""
        count = len(inputs)
        steps = np.arange(first_step, first_step + count)[:, None]
        stages = np.subtract(*self.stage.batch(count, steps, states[:-1], inputs, theta))
        return np.append(stages, np.subtract(*self.terminal(states[-1], theta)))

    def constraints(self, states: Array) -> Array:
        """Return g at each state, a row each. A value above 1 is a violation."""
        return self._g.batch(len(states), states)[0]

    def input_excess(self, states: Array, inputs: Array) -> float:
        """Return by how much inputs break their constraints, beyond the plain bounds."""
        if not self.nh:
            return 0.0
        return float(self._h.batch(len(inputs), states, inputs)[0].max(initial=0.0))

    def clip(self, inputs: Array) -> Array:
        """Return the nearest inputs within their bounds."""
        return np.minimum(np.maximum(inputs, self.input_lower), self.input_upper)

    def safe_input(self, state: Array) -> Array:
        """Return the input for when there is no plan. It is finite whatever the state."""
        value = self._safe(np.where(np.isfinite(state), state, 0.0))[0]
        return self.clip(np.where(np.isfinite(value), value, 0.0))

    @cached_property
    def is_convex(self) -> bool:
        """Whether planning is an LP or a convex QP, for every θ and at every step."""
        point = ca.vertcat(self.x, self.u)
        values = self.stage_value, self.terminal_value
        return (
            is_polynomial(self.dynamics, point, 1)
            and is_polynomial(ca.vertcat(self.g, self.h), point, 1)
            and all(is_polynomial(v, point, 2) and self._is_concave(v, point) for v in values)
        )

    def _is_concave(self, quadratic: ca.SX, point: ca.SX) -> bool:
        hessian = ca.hessian(quadratic, point)[0]
        # A Gaussian coefficient of a square has either sign in some sample.
        if depends(hessian, self.theta):
            return False
        rows, columns = pattern(hessian)
        used, count = np.unique(rows), self.steps - 1 if depends(hessian, self.t) else 1
        if not used.size:
            return True
        entries = Kernel([self.t], [hessian]).batch(count, np.arange(count)[:, None])[0]
        for values in np.unique(entries, axis=0):
            matrix = np.zeros((used.size, used.size))
            matrix[np.searchsorted(used, rows), np.searchsorted(used, columns)] = values
            if not np.linalg.eigvalsh(matrix)[-1] <= 1e-10 * np.abs(values).max():
                return False
        return True

    def rollout(self, state: Array, inputs: Array, theta: Array) -> Array:
        """Return the mean states that the inputs lead to, the given one first."""
        count = len(inputs)
        if count not in self._rollouts:
            step = ca.Function("step", [self.x, self.u, self.theta], [self.dynamics])
            self._rollouts[count] = Bound(step.mapaccum("rollout", count, {"base": -1}), count, {0})
        return np.concatenate([state[None], self._rollouts[count](state, inputs, theta)[0]])

    @cached_property
    def stage(self) -> Kernel:
        """(t, x, u, θ) to the measured stage reward and the stage cost."""
        return Kernel([self.t, self.x, self.u, self.theta], [self.stage_reward, self.stage_cost])

    @cached_property
    def terminal(self) -> Kernel:
        """(x, θ) to the measured terminal reward and the terminal cost."""
        return Kernel([self.x, self.theta], [self.terminal_reward, self.terminal_cost])

    @cached_property
    def _step(self) -> Kernel:
        return Kernel([self.t, self.x, self.u, self.theta], [self.dynamics, self.stage_reward])

    @cached_property
    def _read(self) -> Kernel:
        return Kernel([self.x], [self.reading])

    @cached_property
    def _g(self) -> Kernel:
        return Kernel([self.x], [self.g])

    @cached_property
    def _h(self) -> Kernel:
        return Kernel([self.x, self.u], [self.h])

    @cached_property
    def _safe(self) -> Kernel:
        return Kernel([self.x], [self.safe])


def _stack(rows: list[ca.SX]) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *rows))
