"""The MPC policy: plans on an episode's sample, and always has a usable input."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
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
from cbmpc_ros.model.signals import SIGNALS, with_signals
from cbmpc_ros.mpc.backends import make_backend
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.mpc.margins.room import margin_warnings
from cbmpc_ros.mpc.planner import Planner, Posed
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

_log = logging.getLogger(__name__)
# A solve may stop short after a surprise, and the next ones finish its work. So many are a pattern,
# or this part of a longer episode's steps.
_UNCONVERGED = 3
_UNCONVERGED_SHARE = 0.1


class Controller:
    """The MPC. Call `begin` once an episode, and then `command` at each step.

    A copy in another process starts with no episode.

    Args:
        model: The setup's `model`.
        config: The setup's `config`.
        backend: A solver, in place of the one that the config names.
        log: Takes the text of each warning. It is Python's logging by default, and None drops them.

    Attributes:
        estimate: The state that was last planned from, in the states' units. For a task with
            measurements, it is a filter's estimate.
        plan: The last good plan.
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
        self._unconverged_solves = 0
        self._warn_at = max(_UNCONVERGED, round(_UNCONVERGED_SHARE * model.steps))
        self._model = model
        self._backend = backend or make_backend(model, config)
        self._planner = Planner(model, config, self._backend)
        self._observer = Observer(model, settings_for(config.on_vehicle))
        self._prepared: Posed | None = None
        # Whether the plan is the one that `begin` found, with no command taken from it yet.
        self._plan_unused = False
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
        """The problem that was posed last."""
        return self._planner.problem

    @property
    def hint(self) -> Array:
        """Numbers from the last `begin`, which speed up a later one."""
        return self._planner.hint

    @hint.setter
    def hint(self, hint: Array) -> None:
        self._planner.hint = hint

    @property
    def clearance(self) -> Array | None:
        """How far off each reported state may be, in its own unit. Margins allow for it too."""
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

        Nothing but `hint` carries over between episodes, which is what makes a resumed run exact.

        Args:
            sample: The episode's parameters, from `Learner.sample`.
            state: What the plant reports: one number for each state, or for each measurement if
                the task has them, in their own units.
            episode: The episode's number, from 0. It picks the signals and the early tightening.
            step: The step to start at, from 0, for joining an episode that is under way.
            hint: The `hint` attribute after an earlier `begin`. It only saves time.
            signals: Values in place of the stated ones, as for `command`.

        Raises:
            InputError: An argument has the wrong shape, or the step is outside the episode.
        """
        reading = self._checked(step, state)
        self._observer.timeline = self._model.timeline(episode)
        self._replace_signals(signals, step)
        estimate = self._observer.begin(sample, step, reading)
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
        """Search for a plan from the model's whole state, whatever a plant would report of it.

        Args:
            sample: As for `begin`.
            state: The task's states in their own units, and then any inputs that it remembers.
            episode: As for `begin`.
            step: As for `begin`.
            hint: As for `begin`.
            timeline: The episode's contexts, a row for each step, in place of the present ones.
        """
        self._planner.begin(sample, episode)
        if timeline is not None:
            self._observer.timeline = timeline
        self._planner.timeline = self._observer.timeline
        # Once the count has reached the warning, it stays past it, so that the warning comes once.
        if self._unconverged_solves < self._warn_at:
            self._unconverged_solves = 0
        self.estimate = state
        self.plan = None
        self._prepared = None
        self._plan_unused = self._search(step, state, hint, explore=not step) is not None

    def prepare(self) -> None:
        """Use the time before the next state arrives. Optional: it never changes a result."""
        if self.plan is None or self.problem is None:
            return
        step = self.problem.step + 1
        if not self._plan_unused and step < self._model.steps - 1:
            self._prepared = self._planner.ahead(step, self.plan)
            self._backend.prepare(*self._prepared)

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

        Args:
            step: The step's number, from 0 to the task's `steps` − 2.
            state: What the plant reports: one number for each state, or for each measurement if
                the task has them, in their own units. A missing reading is NaN.
            applied: The inputs that the plant took at the last step, if they were not the command.
            reward: The stage reward measured for that step, from which `adaptive` learns at once.
            signals: New values by name, from this step on, in each signal's unit: a number, or a
                value for each step, of which the last is held.
            budget: The seconds after which no further work begins, and the best plan so far is
                used.

        Returns:
            The `input`, with its `status`, `solve_time` in seconds and `slack`.

        Raises:
            InputError: An argument has the wrong shape, or the step is outside the episode.
            CbmpcError: `begin` was not called.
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
        self._replace_signals(signals, step)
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
            status = Status.UNCONVERGED
            self._count_unconverged()
        return Command(
            self._observer.sent.copy(),
            Status.FALLBACK if status is None else status,
            time.perf_counter() - started,
            self.plan.max_slack,
        )

    def _replan(self, step: int, state: Array, reward: float) -> Status | None:
        """Bring `plan` up to this step and state. Return None if no solve succeeds."""
        planner = self._planner
        last = self.problem
        assert last
        signals_changed = planner.timeline is not self._observer.timeline
        solved_already = (
            self._plan_unused and step == last.step and np.array_equal(state, last.state)
        )
        self._plan_unused = False
        posed = self._prepared
        self._prepared = None
        if self.plan is None or step < self.plan.step or (solved_already and not signals_changed):
            posed = None
        elif posed is None or posed.problem.step != step:
            posed = planner.ahead(step, self.plan)
        if signals_changed:
            # Taken only now, so that the problem is the same with and without `prepare`.
            planner.timeline = self._observer.timeline
            if posed:
                posed = self._with_new_signals(posed)
        planner.note(self._observer, reward)
        if not np.abs(state).max() < self._model.largest:
            return None
        if posed:
            problem = replace(posed.problem, state=state, deadline=planner.deadline)
            return self._solve(partial(planner.next_plan, problem, posed.guess), step)
        return Status.SOLVED if solved_already else self._search(step, state)

    def _with_new_signals(self, posed: Posed) -> Posed:
        if self._model.is_convex:
            # An LP's optimum depends on the solves before it, so this one is never left out.
            self._backend.prepare(*posed)
        contexts = self._planner.contexts(posed.problem.step)
        # The guess is copied, since a back end reuses its preparation for the very same object.
        return Posed(replace(posed.problem, contexts=contexts), replace(posed.guess))

    def _replace_signals(self, signals: Mapping[str, Any] | None, step: int) -> None:
        if signals is not None:
            names = list(self._model.signals)
            self._observer.timeline = with_signals(self._observer.timeline, names, signals, step)

    def _count_unconverged(self) -> None:
        self._unconverged_solves += 1
        if self._unconverged_solves == self._warn_at and self.log:
            mend = (
                "The last ran out of time. Shorten `horizon`, lengthen `dt`, or set `ros.priority`."
                if self.problem and self.problem.overdue
                else "Look for a kink or a sharp bend in the cost or the dynamics, such as a norm, "
                "abs() or max(), and square or smooth it."
            )
            self.log(
                f"{self._warn_at} solves of an episode did not converge, so the inputs may be poor "
                f"or chatter. {mend}"
            )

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
