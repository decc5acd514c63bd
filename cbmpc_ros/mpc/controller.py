"""The MPC policy: plans on an episode's sample, and always has a usable input."""

import logging
import math
import time
import weakref
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.learning.checks.settings import CHECKS
from cbmpc_ros.learning.methods import METHODS, Method
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array, vector
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.records import changed
from cbmpc_ros.model.signals import SIGNALS
from cbmpc_ros.model.timeline import Timeline, replaced_signals
from cbmpc_ros.mpc.backends import Backends, has_tail
from cbmpc_ros.mpc.binding import Binding, Bindings
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.mpc.loaded import with_loads
from cbmpc_ros.mpc.margins.room import margin_warnings
from cbmpc_ros.mpc.notices import Notices
from cbmpc_ros.mpc.planner import Planner, Posed
from cbmpc_ros.mpc.problem import Backend, Plan, Problem
from cbmpc_ros.mpc.safety_filter import intervention
from cbmpc_ros.mpc.tail.lengths import tail_warnings

# Until when a review of the data may go on. Before the command it is a part of the budget, of which
# the solve needs the rest. After it, it is a part of the step, in which the next is prepared too.
_REVIEW_BEFORE = 1 / 4
_REVIEW_AFTER = 5 / 8
_log = logging.getLogger(__name__)
# A step, its state, and the input and the reward that led to it.
LateReading = tuple[int, Array, Array, float]


def check_budget(budget: Any) -> None:
    """Refuse what is no number of seconds."""
    if not isinstance(budget, Real) or math.isnan(budget):
        raise InputError(f"`budget` is {budget!r:.40}. Give a number of seconds.")


class Controller:
    """The MPC. Call `begin` once an episode, and then `command` at each step.

    A copy in another process starts with no episode.

    Args:
        model: The setup's `model`.
        config: The setup's `config`.
        backend: A solver, in place of the one that the config names. Its plans have no tail,
            and allow for no load.
        log: Takes the text of each warning. It is Python's logging by default, and None drops them.

    Attributes:
        estimate: The state that was last planned from, in the states' units. For a task with
            measurements, it is a filter's estimate.
        warn: Passes a text to `log`, if there is one.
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
        self._model = model
        self._given_backend = backend
        self._planned = model if backend else with_loads(model)
        # By whether their plans have a tail, which takes a solver of its own.
        self._planners: dict[bool, Planner] = {}
        self._planner = self._planner_of(METHODS[config.method])
        # A paused review's thread keeps the observer alive, and all that it warns through. So that
        # must not keep the controller, whose end also ends the review.
        self.warn: Callable[[str], None] = partial(Controller._warn, weakref.proxy(self))
        self._notices = Notices(self._planned, model, self.warn)
        self._bindings = Bindings(self._planned)
        self._guards = False
        self._observer = Observer(model, CHECKS[config.checks], self._notices.found, is_timely=True)
        weakref.finalize(self, _abandon_review, weakref.ref(self._observer))
        self._prepared: Posed | None = None
        self._late: tuple[list[LateReading], Array] | None = None
        # Whether the plan is the one that `begin` found, with no command taken from it yet.
        self._plan_unused = False
        self._review_deadline = math.inf
        self.estimate: Array | None = None
        self._plan: Plan | None = None
        self._explores = config.learning.explore
        self._observer.frozen = config.learning.frozen
        if log:
            for warning in model.warnings + margin_warnings(model, config.caution):
                log(warning)
            if has_tail(model, config, METHODS[config.method]):
                for warning in tail_warnings(model, config):
                    log(warning)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Controller, log=None), (self._model, self._config), {"log": self.log}

    @property
    def signals(self) -> dict[str, Array]:
        """Each signal's values through the episode: as they were, and as they are expected.

        In a task without an end, they begin at the present step.
        """
        first = self._observer.step * self._model.endless
        values = self._observer.timeline[first : first + self._model.steps, SIGNALS].T.copy()
        return dict(zip(self._model.signals, values, strict=True))

    @property
    def bindings(self) -> tuple[Binding, ...]:
        """The limits that have held this episode's plans back most often, if its method guards."""
        return self._bindings.foremost()

    @property
    def plan(self) -> Plan | None:
        """The last good plan, as far as the horizon."""
        plan = self._plan
        return plan.shifted(plan.step, plan.fine) if plan and plan.tail else plan

    @property
    def problem(self) -> Problem | None:
        """The problem that was posed last, without any load that it allowed for."""
        problem = self._planner.problem
        return problem and changed(
            problem, parameters=problem.parameters[: self._model.prior.mean.size]
        )

    @property
    def unguarded_limit(self) -> int | None:
        """The row of a limit that the last command keeps less margin from than the risk needs."""
        plan = self._plan
        problem = self._planner.problem
        is_fresh = plan and problem and plan.step == problem.step
        return self._planner.unguarded_limit(plan) if plan and is_fresh else None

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

    @property
    def exploring(self) -> bool:
        """Whether plans are made as the method has it. If false, they are on the belief's mean."""
        return self._explores

    @exploring.setter
    def exploring(self, explores: bool) -> None:
        self._explores = bool(explores)
        self._planner.set_exploring(self._explores)

    @property
    def observer(self) -> Observer:
        """What follows the state and the belief within the episode. It is internal."""
        return self._observer

    def memory(self) -> dict[str, Array]:
        """Return all that the next command depends on, beside the belief. It is internal."""
        plan = self._plan.memory() if self._plan else {}
        return self._observer.memory() | self._planner.memory() | plan

    def go_on(self, sample: Sample, episode: int, step: int, kept: Mapping[str, Array]) -> None:
        """Take a new sample with no new search, in a task without an end. It is internal.

        Args:
            sample: The parameters to plan on, which the plans pass to gradually.
            episode: The number of the stretch that begins.
            step: That of the last command.
            kept: The `memory` after that command.
        """
        self._observer.go_on(sample, step, kept)
        self._take(sample, episode)
        self._planner.covariance = self._observer.covariance
        self._plan = Plan.recalled(kept)
        self._plan_unused = False
        self.estimate = kept["state"]
        self._planner.go_on(kept, step, kept["state"], self._plan)

    def begin(
        self,
        sample: Sample,
        state: Array,
        episode: int = 0,
        *,
        step: int = 0,
        hint: Array | None = None,
        signals: Mapping[str, Any] | None = None,
        proposal: Array | None = None,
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
            proposal: The first one, as for `command`.

        Raises:
            InputError: An argument has the wrong shape, or the step is outside the episode.
        """
        reading = self._checked(step, state)
        self._observer.timeline = self._model.planning_timeline(episode)
        self._replace_signals(signals, step)
        estimate = self._observer.begin(sample, step, reading)
        self._use(sample.method)
        self._planner.covariance = self._observer.covariance
        self.plan_from(
            sample, self._observer.ahead(), episode, step=step, hint=hint, proposal=proposal
        )
        self.estimate = estimate

    def plan_from(
        self,
        sample: Sample,
        state: Array,
        episode: int,
        *,
        step: int = 0,
        hint: Array | None = None,
        timeline: Timeline | None = None,
        proposal: Array | None = None,
    ) -> None:
        """Search for a plan from the model's whole state, whatever a plant would report of it.

        Args:
            sample: As for `begin`.
            state: The task's states in their own units, and then any inputs that it remembers.
            episode: As for `begin`.
            step: As for `begin`.
            hint: As for `begin`.
            timeline: The episode's contexts, a row for each step, in place of the present ones.
            proposal: As for `begin`.
        """
        self._use(sample.method)
        if sample is not self._observer.sample:
            self._observer.take(sample)
        if timeline is not None:
            self._observer.timeline = timeline
        self._propose(self._checked_proposal(proposal), step, state)
        self._take(sample, episode)
        self.estimate = state
        self._plan = None
        self._plan_unused = self._search(step, state, hint, explore=not step) is not None

    def prepare(self) -> None:
        """Use the time before the next state arrives. Without a `budget` it changes no result.

        With one, a review of the data goes on here, until little over half of the step has passed.
        """
        if self._plan is None or self._planner.problem is None:
            return
        if belief := self._observer.belief:
            belief.deadline = self._review_deadline
            belief.catch_up()
        step = self._planner.problem.step + 1
        is_done = self._prepared is not None and self._prepared.problem.step == step
        if not (self._plan_unused or is_done) and step < self._model.last_step:
            self._prepared = self._planner.ahead(step, self._plan)
            self._planner.backend.prepare(*self._prepared)

    def catch_up(self, readings: list[LateReading], pending: Array) -> None:
        """Say that the state of the next `command` is only a prediction. It is internal.

        Args:
            readings: What has been measured meanwhile, which is learnt from in its place. An input
                is NaN if it may not have acted.
            pending: The inputs since the last of them, a row each.
        """
        self._late = readings, pending

    def command(
        self,
        step: int,
        state: Array,
        applied: Array | None = None,
        reward: float | None = None,
        signals: Mapping[str, Any] | None = None,
        budget: float = math.inf,
        proposal: Array | None = None,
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
            proposal: Another controller's input, in the inputs' units. The command is then the
                nearest to it that leaves a way to keep the limits. NaN stands for the safe input.
                Only `guarded` and `adaptive` look past the horizon for that.

        Returns:
            The `input`, with its `status`, `solve_time` in seconds, `slack` and `intervention`.

        Raises:
            InputError: An argument has the wrong shape, or the step is outside the episode.
            CbmpcError: `begin` was not called.
        """
        started = time.perf_counter()
        model = self._model
        late = self._late
        self._late = None
        if applied is not None and np.shape(applied) != (model.nu,):
            raise InputError(f"`applied` has shape {np.shape(applied)}. Give {model.nu} numbers.")
        if reward is not None and (np.shape(reward) or np.asarray(reward).dtype.kind not in "fiu"):
            raise InputError(f"`reward` is {reward!r:.40}. Give one number, or None.")
        check_budget(budget)
        if self._planner.problem is None:
            raise CbmpcError("The controller has no sample. Call begin() first.")
        reading = self._checked(step, state)
        proposal = self._checked_proposal(proposal)
        self._replace_signals(signals, step)
        self._review_deadline = started + _REVIEW_AFTER * max(self._model.dt, 2 * budget)
        self._set_deadline(started, budget)
        try:
            posed = self._posed(step)
            if late:
                is_news = self._observe_late(late[0])
                state = self.estimate = self._observer.predicted(step, late[1], reading)
            else:
                earned = math.nan if reward is None else float(reward)
                is_news = self._observe(step, reading, applied, earned)
                state = self._observer.ahead()
            self._propose(proposal, step, state)
            status = self._replan(step, state, posed, is_news)
        finally:
            self._set_deadline(started, math.inf)
        # Taken only now, so that the next problem is the same with and without `prepare`.
        self._planner.covariance = self._observer.covariance
        command = self._answer(step, state, status, proposal)
        self._observer.sent = command.input.copy()
        if self.log and (problem := self._planner.problem).step == step:
            is_sound = command.status is Status.SOLVED
            self._notices.commanded(problem, self._plan, command.input, is_sound)
        return changed(command, solve_time=time.perf_counter() - started)

    def _answer(
        self, step: int, state: Array, status: Status | None, proposal: Array | None
    ) -> Command:
        """Return the command of the plan, which is this step's unless `status` is None."""
        model = self._model
        plan = self._plan
        problem = None
        binding = None
        if plan is None or not self._covers(step):
            self._notices.no_plan(step, state)
            command = Command(model.safe_input(state, self._observer.timeline[step]), Status.SAFE)
        elif status is None:
            command = Command(plan.input_at(step).copy(), Status.FALLBACK, slack=plan.max_slack)
        else:
            problem = self._planner.problem
            assert problem
            binding = self._bindings.note(problem, plan)
            self._notices.solved(problem, plan, least=self._guards)
            status = status if plan.settled else Status.UNCONVERGED
            command = Command(plan.input_at(step).copy(), status, slack=plan.max_slack)
        if proposal is None:
            return command
        reason = intervention(self._planned, proposal, command.input, problem, binding)
        return changed(command, intervention=reason)

    def _take(self, sample: Sample, episode: int) -> None:
        self._use(sample.method)
        self._planner.begin(sample, episode, self._observer.belief)
        self._planner.timeline = self._observer.timeline
        self._notices.begin(episode)
        self._bindings = Bindings(self._planned)
        self._prepared = None

    def _propose(self, proposal: Array | None, step: int, state: Array) -> None:
        """Have the planner filter a proposal. A task with no aim of its own always has one."""
        model = self._model
        is_lacking = not model.has_objective if proposal is None else np.isnan(proposal).any()
        if is_lacking:
            proposal = model.safe_input(state, self._observer.timeline[step])
        self._planner.proposal = None if proposal is None else model.clip(proposal)

    def _checked_proposal(self, proposal: Any) -> Array | None:
        """Return it as numbers, all of which are NaN if any is not finite."""
        if proposal is None:
            return None
        numbers = vector(proposal, self._model.nu, "The proposal")
        return numbers if np.isfinite(numbers).all() else np.full(numbers.size, np.nan)

    def _set_deadline(self, started: float, budget: float) -> None:
        self._planner.deadline = started + budget
        if self._observer.belief:
            self._observer.belief.deadline = started + budget * _REVIEW_BEFORE

    def _observe(self, step: int, reading: Array, applied: Array | None, reward: float) -> bool:
        """Take a reading, and say whether it has upset the belief that the step was posed on."""
        observer = self._observer
        belief = observer.belief if self._guards else None
        revisions = belief and belief.revisions
        acted = observer.sent if applied is None else applied
        follows = step == observer.step + 1
        self.estimate = observer.state(step, reading, applied, reward)
        if follows and acted is not None:
            self._planner.note(np.array(acted, dtype=float))
        return bool(belief and belief.revisions != revisions)

    def _observe_late(self, readings: list[LateReading]) -> bool:
        is_news = False
        for step, reading, applied, reward in readings:
            if step > self._observer.step:
                # Without an input that is known to have led to it, a reading is a new beginning.
                self._observer.sent = None
                acted = None if np.isnan(applied).any() else applied
                is_news |= self._observe(step, reading, acted, reward)
        return is_news

    def _posed(self, step: int) -> Posed | None:
        """Return a step's problem before its reading, so that `prepare` changes nothing."""
        posed = self._prepared
        self._prepared = None
        last = self._planner.problem
        assert last
        if (
            self._plan is None
            or step < self._plan.step
            or (self._plan_unused and step == last.step)
        ):
            return None
        return (
            posed if posed and posed.problem.step == step else self._planner.ahead(step, self._plan)
        )

    def _replan(self, step: int, state: Array, posed: Posed | None, is_news: bool) -> Status | None:
        """Bring `plan` up to this step and state. Return None if no solve succeeds."""
        planner = self._planner
        last = planner.problem
        assert last
        signals_changed = planner.timeline is not self._observer.timeline
        if self._plan and self._plan_unused and step == last.step:
            is_same = np.array_equal(np.asarray(planner.proposal), np.asarray(last.proposal))
            if is_same and np.array_equal(state, last.state) and not signals_changed:
                self._plan_unused = False
                return Status.SOLVED
            posed = planner.ahead(step, self._plan)
        self._plan_unused = False
        # Taken only now, so that the problem is the same with and without `prepare`.
        planner.timeline = self._observer.timeline
        if posed and (signals_changed or is_news):
            if self._model.is_convex:
                # An LP's optimum depends on the solves before it, so this one is never left out.
                planner.backend.prepare(*posed)
            assert self._plan
            posed = planner.ahead(step, self._plan) if is_news else planner.with_timeline(posed)
        if not np.abs(state).max() < self._model.largest:
            return None
        if posed:
            problem = changed(
                posed.problem, state=state, deadline=planner.deadline, proposal=planner.proposal
            )
            return self._solve(partial(planner.next_plan, problem, posed.guess), step)
        return self._search(step, state)

    def _planner_of(self, method: Method) -> Planner:
        model = self._model
        config = self._config
        tail = self._given_backend is None and has_tail(model, config, method)
        if tail not in self._planners:
            backend = self._given_backend or Backends(self._planned, config, method)
            self._planners[tail] = Planner(model, self._planned, config, backend, tail)
        return self._planners[tail]

    def _use(self, method: Method) -> None:
        """A sample need not be of the config's method, as in a study."""
        clearance = self.clearance
        self._planner = self._planner_of(method)
        self.clearance = clearance
        self._planner.set_exploring(self._explores)
        self._guards = method.guards

    def _warn(self, text: str) -> None:
        if self.log:
            self.log(text)

    def _replace_signals(self, signals: Mapping[str, Any] | None, step: int) -> None:
        if signals is not None:
            observer = self._observer
            observer.timeline = replaced_signals(
                observer.timeline, self._model.signals, signals, step
            )

    def _checked(self, step: int, state: Array) -> Array:
        model = self._model
        state = np.array(state, dtype=float)
        if state.shape != (model.ny,):
            what = "measurement" if model.sensors else "state"
            raise InputError(f"The {what} has shape {state.shape}. Give {model.ny} numbers.")
        if not 0 <= step < model.last_step:
            raise InputError(
                f"The step is {step}. Inputs are for steps 0 to {model.last_step - 1}."
            )
        return state

    def _solve(self, solve: Callable[[bool], Plan | None], step: int) -> Status | None:
        """Solve; failing that, reset and solve `again`. Only a usable plan is kept."""
        for status in (Status.SOLVED, Status.RETRIED):
            plan = solve(status is Status.RETRIED)
            if plan is not None and math.isfinite(plan.inputs.sum()):
                self._plan = plan
                return status
            self._planner.backend.reset()
            problem = self._planner.problem
            if self._covers(step) and problem and problem.overdue:
                return None
        if self._last_plan_will_do(step):
            return None
        plan = self._planner.last_resort(self._plan)
        self._planner.backend.reset()
        if plan is None:
            return None
        self._plan = plan
        self._notices.shortened(plan)
        return Status.RETRIED

    def _last_plan_will_do(self, step: int) -> bool:
        """Say whether it has an input for a step. A guard also needs it to be safe from here."""
        problem = self._planner.problem
        if not (self._plan and problem and self._covers(step)):
            return False
        if not self._guards:
            return True
        # Each step uses up some of its horizon, which a tail is there to make up for.
        if problem.tail and (self._plan.step < step - 1 or self._plan.max_slack > 0):
            return False
        problem = problem.first(min(problem.fine, self._plan.step + self._plan.length - step))
        rest = self._plan.shifted(step, problem.horizon)
        with np.errstate(over="ignore", invalid="ignore"):
            slack = problem.slack(self._planned, problem.rollout(self._planned, rest.inputs))
        return bool((slack <= problem.margins).all())

    def _covers(self, step: int) -> bool:
        return self._plan is not None and 0 <= step - self._plan.step < self._plan.length

    def _search(
        self, step: int, state: Array, hint: Array | None = None, explore: bool = False
    ) -> Status | None:
        problem = self._planner.pose(step, state)
        if not np.isfinite(state).all():
            # A solver may well return a plan from there, which would hold no limit.
            self._planner.problem = problem
            return None
        search = self._planner.first_plan
        return self._solve(lambda again: search(problem, None if again else hint, explore), step)


def _abandon_review(reference: "weakref.ref[Observer]") -> None:
    if (observer := reference()) and observer.belief:
        observer.belief.abandon()
