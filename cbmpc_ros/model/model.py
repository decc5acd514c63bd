"""A task, checked as a whole and ready to evaluate. Everything else derives from this."""

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Indices
from cbmpc_ros.model.calls import HAS_CALLS, symbols_in
from cbmpc_ros.model.checks import (
    check_at_start,
    check_complete,
    check_delay,
    check_initial_input,
    check_statement,
)
from cbmpc_ros.model.convexity import is_convex
from cbmpc_ros.model.equations import At, Equations
from cbmpc_ros.model.implicit import adaptive_step, exponential_step
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.sensing import TURN, Delay
from cbmpc_ros.model.statement import Statement
from cbmpc_ros.model.stiffness import STABLE, FastestMode, fastest_mode, too_fast
from cbmpc_ros.model.switches import switch_warnings
from cbmpc_ros.model.task import Task
from cbmpc_ros.model.watch import NumericsWatch

__all__ = ["At", "Model"]


class Model(Equations):
    """A task that has passed its checks, as `setup.model`, scenes, plots and log rules get it.

    Under a delay, or if the task speaks of an input's change, the past inputs are further states
    after the task's own, named like `push[-1]`. `Equations` has the expressions, and the methods
    that evaluate them. Of those, `unpack` splits a vector of parameters by name.

    Args:
        task: The task, which is left as it is.
        statement: A copy of the task's statement with a config's priors and signals. By default the
            task's own is taken.

    Raises:
        InputError: If the task is incomplete, or would fail or give a wrong answer later.

    Attributes:
        name: The task's name.
        dt: The seconds between two states.
        steps: The number of states in an episode, which has one input fewer. In a task without an
            end, it is that of a stretch.
        endless: Whether the task has no end.
        state_names: The names of the `nx` states, in the order of a state vector.
        input_names: The names of the `nu` inputs, in the order of an input vector.
        state_lower: Each state's lower bound in its own unit, shape (nx,). It is -inf where the
            state has none, or one that moves or holds only at the end.
        state_upper: The same for the upper bounds, with inf.
        input_lower: Each input's lower bound in its own unit, shape (nu,). It is finite.
        input_upper: The same for the upper bounds.
        delay: How late the inputs act, and which past ones the state remembers.
        angles: The indices of the readings that may jump by whole turns.
        indirect: Whether a reading is anything other than the state.
        warnings: What speaks against the task as it is stated, in words for the user.
        largest: The size beyond which no state or reading is taken for real.
        scene: What the task gave to `set_scene`, or None.
        plots: The heading and the function that it gave to `set_plots`, or None.
        log_rules: What it gave to `set_log_rules`, or None.
        joints: Which joint each state is of, if the task is from a URDF.
    """

    def __init__(self, task: Task, statement: Statement | None = None) -> None:
        statement = statement or task._statement
        check_complete(statement)
        super().__init__(task, statement)
        self.scene = statement.scene
        self.plots = statement.plots
        self.log_rules = statement.log_rules
        self.joints = statement.joints
        previous = task._previous_inputs
        check_statement(self, statement, previous)
        self.warnings = switch_warnings(self, previous)
        if self.rate is not None:
            self._choose_integrator(statement.integrator)

        uses_changes = depends(ca.vertcat(self.stage_reward, self.stage_cost, self.h), previous)
        initial = statement.initial_input
        check_initial_input(self, bool(statement.delay) or uses_changes, initial)
        if initial is None:
            initial = self.clip(np.zeros(self.nu))
        self.delay = Delay(statement.delay, initial, remembers=uses_changes)
        if self.delay.length:
            check_delay(self, self.delay)
            self._remember_inputs(previous)
        self._drop_foreign_remainders()
        check_at_start(self)

        self.angles = self._turning_readings(statement.angles)
        self.indirect = bool(self.sensors or self.delay.length)
        self.largest = self._largest_plausible()

    @cached_property
    def is_convex(self) -> bool:
        """Whether planning is an LP or a convex QP, for every θ and at every step."""
        return is_convex(self)

    @cached_property
    def watch(self) -> NumericsWatch:
        """Finds the steps at which the integrator or `solve` fails. It is internal."""
        return NumericsWatch(self)

    def _choose_integrator(self, asked: str) -> None:
        """Replace Runge-Kutta if that is asked for, or if it would be unstable."""
        mode = fastest_mode(self.uncompiled())
        is_stiff = mode.speed * self.dt > STABLE * self.substeps
        if asked == "implicit" or (asked == "auto" and is_stiff):
            self._integrate_implicitly(mode)
        if self.integrator == "explicit" and (mode.is_at_start or asked == "implicit"):
            raise InputError(too_fast(mode, self.dt, self.substeps, asked))

    def _integrate_implicitly(self, mode: FastestMode) -> None:
        steps = []
        point = ca.vertcat(self.x, self.u, self.theta)
        noise = self.prior.state_noise
        for dt in self.dt, self.dt / 2:
            step = exponential_step(self.rate, self.x, dt, mode.speed)
            if step is None and not HAS_CALLS:
                return
            steps.append(
                step or adaptive_step(self.rate, point, dt, self.substeps, noise, self.usual_sizes)
            )
        self.dynamics, self.hidden_operations = steps[0]
        self._half_step = steps[1].following
        self.integrator = "implicit"
        vars(self).pop("is_linear", None)

    def _remember_inputs(self, previous: ca.SX) -> None:
        """Make states of the inputs under way, so that plans and margins allow for the delay."""
        delay = self.delay
        size = delay.length * self.nu
        memory = ca.SX.sym("m", size)
        self.substitute(previous, memory[: self.nu])
        history = ca.vertcat(self.u, memory)
        acting = delay.acting(history.T).T
        self.dynamics = ca.vertcat(ca.substitute(self.dynamics, self.u, acting), history[:size])
        if self.rate is not None:
            self.rate = ca.vertcat(ca.substitute(self.rate, self.u, acting), ca.SX.zeros(size))
        if self._half_step is not None:
            self._half_step = ca.vertcat(ca.substitute(self._half_step, self.u, acting), memory)
        stated = [self.u, previous], [acting, memory[: self.nu]]
        self.roots = [
            replace(root, remainder=ca.substitute([root.remainder], *stated)[0])
            for root in self.roots
        ]
        self.prior = replace(self.prior, noise=np.insert(self.prior.noise, self.nx, [0.0] * size))
        self.x = ca.vertcat(self.x, memory)
        self.nx = self.nx + size
        self.state_names = self.state_names + delay.names(self.input_names)
        self.state_lower = np.append(self.state_lower, [-np.inf] * size)
        self.state_upper = np.append(self.state_upper, [np.inf] * size)
        draw_own = self.draw_start
        self.draw_start = lambda rng: np.append(draw_own(rng), np.tile(delay.initial, delay.length))

    def _drop_foreign_remainders(self) -> None:
        """Equations within others have those others' unknowns, and fail as a part of them."""
        own = ca.vertcat(self.context, self.x, self.u, self.theta)
        for index, root in enumerate(self.roots):
            if symbols_in(root.remainder, own).numel() > own.numel():
                self.roots[index] = replace(root, remainder=ca.SX(0))

    def _turning_readings(self, angles: list[int]) -> Indices:
        """Return the readings that move by a turn when one of these states does."""
        start = self.draw_start(np.random.default_rng(0))
        turns = np.zeros(self.ny, bool)
        for index in angles:
            turned = start.copy()
            turned[index] += TURN
            moved = self.read(turned) - self.read(start)
            turns |= np.isclose(np.abs(moved), TURN)
        return np.flatnonzero(turns)

    def _largest_plausible(self) -> float:
        """Return a size far beyond those of the start, its reading and the states' bounds."""
        start = self.draw_start(np.random.default_rng(0))
        sizes = np.abs(np.r_[start, self.read(start), self.state_lower, self.state_upper])
        return max(limits.LARGEST, 1e3 * float(sizes[np.isfinite(sizes)].max()))
