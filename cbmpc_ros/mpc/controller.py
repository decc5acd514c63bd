"""The MPC policy: plans on an episode's sample, and always has a usable input."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.learning.checks.settings import settings_for
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import find_scales
from cbmpc_ros.model.signals import SIGNALS, with_signals
from cbmpc_ros.mpc.margins.room import margin_warnings
from cbmpc_ros.mpc.planner import Planner
from cbmpc_ros.mpc.problem import Backend, Plan, Problem
from cbmpc_ros.mpc.scaled import ScaledBackend

_log = logging.getLogger(__name__)
# A solve may stop short after a surprise, and the next ones finish its work. So many are a pattern,
# or this part of a longer episode's steps.
_UNCONVERGED = 3
_UNCONVERGED_SHARE = 0.1


class Status(IntEnum):
    """Where an applied input came from. The numbers are stored and sent."""

    SOLVED = 0
    RETRIED = 1  # the first solve failed, and the one after a reset did not
    FALLBACK = 2  # both failed: the last good plan's input
    SAFE = 3  # no plan is left: the task's safe input
    MISSED = 4  # no command reached the plant in time: the task's safe input
    UNCONVERGED = 5  # the solve stopped short or kept oscillating: the best plan that it found

    @property
    def failed(self) -> bool:
        return self in (Status.FALLBACK, Status.SAFE)


@dataclass(frozen=True)
class Command:
    """An input, with the seconds that it took to find and the largest slack of its plan."""

    input: Array
    status: Status = Status.SOLVED
    solve_time: float = 0.0
    slack: float = 0.0


def backend_name(model: Model, config: Config) -> str:
    """Return the back end that a config asks for, with `auto` decided."""
    if config.solver == "sparse" and not model.is_convex:
        raise InputError(
            "'solver' is `sparse`, which needs linear dynamics, linear constraints and a linear "
            "or concave quadratic reward. Set it to `auto` or `acados`."
        )
    return "sparse" if config.solver != "acados" and model.is_convex else "acados"


def make_backend(model: Model, config: Config) -> Backend:
    # Imported here so that a run pays only for the one it uses.
    make: Callable[[Model], Backend]
    if backend_name(model, config) == "sparse":
        from cbmpc_ros.mpc.sparse.backend import SparseBackend as make
    else:
        from cbmpc_ros.mpc.acados.backend import AcadosBackend as make
    scales = find_scales(model)
    return make(model) if scales.are_one else ScaledBackend(model, scales, make)


class Controller:
    """Call `begin` once an episode, then `command` at each step.

    Both take what the plant reports: its state, or the task's measurements. `estimate` is the state
    made of that. `plan` is the last good plan, and `problem` the last problem posed. `clearance`
    may say how far off each measured state can be, and the constraints are tightened by that too.
    `log` is given the text of each warning. A copy in another process starts with no episode.
    """

    def __init__(
        self,
        model: Model,
        config: Config,
        backend: Backend | None = None,
        *,
        log: Callable[[str], object] | None = _log.warning,
    ) -> None:
        self._config = config
        self.log = log
        self._short = 0
        self._too_many = max(_UNCONVERGED, round(_UNCONVERGED_SHARE * model.steps))
        self._model = model
        self._backend = backend or make_backend(model, config)
        self._planner = Planner(model, config, self._backend)
        self._observer = Observer(model, settings_for(config.on_vehicle))
        self._next: tuple[Problem, Plan] | None = None
        self._fresh = False
        self.estimate: Array | None = None
        self.plan: Plan | None = None
        if log:
            for warning in margin_warnings(model, config.caution):
                log(warning)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Controller, log=None), (self._model, self._config), {"log": self.log}

    @property
    def signals(self) -> dict[str, Array]:
        """Each signal's values through the episode: as they were, and as they are expected."""
        values = self._observer.timeline[:, SIGNALS].T.copy()
        return dict(zip(self._model.signals, values, strict=True))

    @property
    def problem(self) -> Problem | None:
        return self._planner.problem

    @property
    def hint(self) -> Array:
        return self._planner.hint

    @hint.setter
    def hint(self, hint: Array) -> None:
        self._planner.hint = hint

    @property
    def clearance(self) -> Array | None:
        return self._planner.clearance

    @clearance.setter
    def clearance(self, distances: Array | None) -> None:
        self._planner.clearance = distances

    def begin(
        self,
        sample: Sample,
        state: Array,
        episode: int = 0,
        *,
        step: int = 0,
        hint: Array | None = None,
        signals: Mapping[str, Any] | None = None,
    ) -> None:
        """Take an episode's sample and search for its first plan.

        `hint` is the `hint` attribute after an earlier `begin`, and only saves time. Nothing else
        carries over between episodes, which is what makes a resumed run exact. `signals` is as for
        `command`.
        """
        self._checked(step, state)
        self._observer.timeline = self._model.timeline(episode)
        self._replace(signals, step)
        estimate = self._observer.begin(sample, step, self._checked(step, state))
        self._planner.covariance = self._observer.covariance
        self.plan_from(sample, self._observer.ahead(), episode, step=step, hint=hint)
        self.estimate = estimate

    def plan_from(
        self,
        sample: Sample,
        state: Array,
        episode: int,
        *,
        step: int = 0,
        hint: Array | None = None,
        timeline: Array | None = None,
    ) -> None:
        """Search for a plan from the model's whole state, whatever a plant would report of it."""
        self._planner.begin(sample, episode)
        if timeline is not None:
            self._observer.timeline = timeline
        self._planner.timeline = self._observer.timeline
        self._short = 0 if self._short < self._too_many else self._short
        self.estimate = state
        self.plan = None
        self._next = None
        self._fresh = self._search(step, state, hint, explore=not step) is not None

    def prepare(self) -> None:
        """Use the time before the next state arrives. Optional: it never changes a result."""
        if self.plan is None or self.problem is None:
            return
        step = self.problem.step + 1
        if not self._fresh and step < self._model.steps - 1:
            self._next = self._planner.ahead(step, self.plan)
            self._backend.prepare(*self._next)

    def command(
        self,
        step: int,
        state: Array,
        applied: Array | None = None,
        reward: float | None = None,
        signals: Mapping[str, Any] | None = None,
        budget: float = math.inf,
    ) -> Command:
        """Return the input for a step. It is finite and within bounds, whatever the solver does.

        `applied` is the input that the plant took at the last step, if that was not the command.
        `reward` is the stage reward measured for that step, from which `adaptive` learns at once.
        `signals` replaces some from this step on: by a number, or by values whose last is held.
        After `budget` seconds no further work begins, and the best plan so far is used.
        """
        started = time.perf_counter()
        model = self._model
        if applied is not None and np.shape(applied) != (model.nu,):
            raise InputError(f"`applied` has shape {np.shape(applied)}. Give {model.nu} numbers.")
        if reward is not None and (np.shape(reward) or np.asarray(reward).dtype.kind not in "fiu"):
            raise InputError(f"`reward` is {reward!r:.40}. Give one number, or None.")
        if not isinstance(budget, Real) or math.isnan(budget):
            raise InputError(f"`budget` is {budget!r:.40}. Give a number of seconds.")
        if self.problem is None:
            raise CbmpcError("The controller has no sample. Call begin() first.")
        reading = self._checked(step, state)
        self._replace(signals, step)
        self.estimate = self._observer.state(step, reading, applied)
        state = self._observer.ahead()
        self._planner.deadline = started + budget
        try:
            status = self._replan(step, state, math.nan if reward is None else float(reward))
        finally:
            self._planner.deadline = math.inf
        # Taken only now, so that the next problem is the same with and without `prepare`.
        self._planner.covariance = self._observer.covariance
        if self.plan is None or not self._covers(step):
            self._observer.sent = model.safe_input(state, self._observer.timeline[step])
            return Command(self._observer.sent.copy(), Status.SAFE, time.perf_counter() - started)
        self._observer.sent = self.plan.inputs[step - self.plan.step].copy()
        if status is not None and not self.plan.settled:
            status = self._unconverged()
        return Command(
            self._observer.sent.copy(),
            Status.FALLBACK if status is None else status,
            time.perf_counter() - started,
            self.plan.max_slack,
        )

    def _replan(self, step: int, state: Array, reward: float) -> Status | None:
        planner = self._planner
        plan = self.plan
        posed = self.problem
        ready = self._fresh and posed and step == posed.step and np.array_equal(state, posed.state)
        prepared = self._next
        self._next = None
        self._fresh = False
        news = planner.timeline is not self._observer.timeline
        if plan is None or step < plan.step or (ready and not news):
            prepared = None
        elif prepared is None or prepared[0].step != step:
            prepared = planner.ahead(step, plan)
        if news:
            # Taken only now, so that the problem is the same with and without `prepare`.
            planner.timeline = self._observer.timeline
            if prepared and self._model.is_convex:
                self._backend.prepare(*prepared)
            if prepared:
                prepared = (
                    replace(prepared[0], contexts=planner.contexts(step)),
                    replace(prepared[1]),
                )
        planner.note(self._observer, reward)
        if not np.abs(state).max() < self._model.largest:
            return None
        if prepared:
            problem = replace(prepared[0], state=state, deadline=planner.deadline)
            return self._solve(partial(planner.next_plan, problem, prepared[1]), step)
        return Status.SOLVED if ready else self._search(step, state)

    def _replace(self, signals: Mapping[str, Any] | None, step: int) -> None:
        if signals is not None:
            observer = self._observer
            observer.timeline = with_signals(
                observer.timeline, list(self._model.signals), signals, step
            )

    def _unconverged(self) -> Status:
        self._short += 1
        if self._short == self._too_many and self.log:
            mend = (
                "The last ran out of time. Shorten `horizon`, lengthen `dt`, or set `ros.priority`."
                if self.problem and self.problem.overdue
                else "Look for a kink or a sharp bend in the cost or the dynamics, such as a norm, "
                "abs() or max(), and square or smooth it."
            )
            self.log(
                f"{self._short} solves of an episode did not converge, so the inputs may be poor "
                f"or chatter. {mend}"
            )
        return Status.UNCONVERGED

    def _checked(self, step: int, state: Array) -> Array:
        model = self._model
        state = np.array(state, dtype=float)
        if state.shape != (model.ny,):
            what = "measurement" if model.sensors else "state"
            raise InputError(f"The {what} has shape {state.shape}. Give {model.ny} numbers.")
        if not 0 <= step < model.steps - 1:
            raise InputError(f"The step is {step}. Inputs are for steps 0 to {model.steps - 2}.")
        return state

    def _solve(self, solve: Callable[[bool], Plan | None], step: int) -> Status | None:
        """Solve; failing that, reset and solve `again`. Only a usable plan is kept."""
        for status in (Status.SOLVED, Status.RETRIED):
            plan = solve(status is Status.RETRIED)
            if plan is not None and math.isfinite(plan.inputs.sum()):
                self.plan = plan
                return status
            self._backend.reset()
            if self._covers(step) and self.problem and self.problem.overdue:
                break
        return None

    def _covers(self, step: int) -> bool:
        return self.plan is not None and 0 <= step - self.plan.step < len(self.plan.inputs)

    def _search(
        self, step: int, state: Array, hint: Array | None = None, explore: bool = False
    ) -> Status | None:
        problem = self._planner.pose(step, state)
        search = self._planner.first_plan
        return self._solve(lambda again: search(problem, None if again else hint, explore), step)
