"""What a bystander knows of one run. Its size does not grow with the run."""

import time
from itertools import islice

import numpy as np

from cbmpc_ros.episodes.episode import Step
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.signals import SIGNALS, with_signals
from cbmpc_ros.model.timeline import EndlessTimeline
from cbmpc_ros.mpc.margins.tightening import schedule
from cbmpc_ros.nodes.protocol.liveness import roles
from cbmpc_ros.nodes.protocol.messages import (
    Directive,
    Observation,
    Phase,
    Planned,
    Sampled,
    Stored,
    Tag,
    Warned,
)
from cbmpc_ros.nodes.views.history import EpisodeHistory
from cbmpc_ros.nodes.views.presence import Presence


class Watch:
    """Messages may be skipped, repeated or out of order. `revision` grows with any news.

    `states` and `steps` are those of the attempt `tag`, by step. Where the plant reports only
    measurements, they are estimates. `heard` is when it last had news, on the steady clock.
    `listening` is false while a new subscription may not have been matched yet.
    """

    def __init__(
        self, setup: Setup, run: int | None = None, presence: Presence | None = None
    ) -> None:
        self.setup = setup
        self.run = run
        self.presence = presence or Presence(roles(setup.model))
        self.listening = True
        self.stopped = False
        self.history = EpisodeHistory(setup, run)
        self.directive: Directive | None = None
        self.sampled: Sampled | None = None
        self.warned: Warned | None = None
        self.tag: Tag | None = None
        self.states: dict[int, Array] = {}
        self.steps: dict[int, Step] = {}
        self.last_step: Step | None = None
        self.heard: float | None = None
        self.revision = 0
        self._planned: Planned | None = None
        self._filled: Tag | None = None
        self.timeline = setup.model.timeline()
        prior = setup.prior
        self._prior = Sample(prior.mean, prior.mean, prior.std)
        self._observer = Observer(setup.model) if setup.model.indirect else None

    def take(self, message: Directive | Sampled | Observation | Planned | Stored | Warned) -> None:
        tag = message.tag
        if isinstance(message, Observation):
            self._observe(message)
            return
        if isinstance(message, Directive):
            self.directive = message
            self.history.expect(tag.episode)
            if message.phase is Phase.RUN and self.heard is not None:
                self.heard = time.monotonic()
        elif isinstance(message, Stored):
            self.history.hear(tag.episode, message.trace)
        elif isinstance(message, Warned):
            if not self.warned or tag.episode >= self.warned.tag.episode:
                self.warned = message
        elif isinstance(message, Sampled):
            if self.sampled and tag <= self.sampled.tag:
                return
            self.sampled = message
        elif not self._planned or (tag, message.step) >= (self._planned.tag, self._planned.step):
            self._planned = message
        self.revision += 1

    def look_away(self) -> None:
        """Forget the plant's state, which is about to grow old unseen."""
        self.tag = self._filled = self.heard = self.last_step = None
        self.states = {}
        self.steps = {}
        self.revision += 1

    def whole_steps(self, most: int | None = None) -> list[int]:
        """Return the steps whose state lacks no reading, in order, or only the last so many."""
        newest_first = sorted(self.states, reverse=True)
        whole = (step for step in newest_first if np.isfinite(self.states[step]).all())
        return list(islice(whole, most))[::-1]

    def end(self) -> None:
        """Note that nothing more will be heard."""
        self.stopped = not self.finished
        self.revision += 1

    def catch_up(self, seconds: float) -> None:
        """Fill in from the run's file what no message told."""
        before = self.history.uncounted
        self.history.catch_up(seconds)
        self.revision += before - self.history.uncounted
        tag = self.tag
        # In lockstep the episode is over before it could be read, and a filter cannot look back.
        if not tag or tag == self._filled or self.setup.config.lockstep or self._observer:
            return
        if len(self.states) > max(self.states) or not self.under_way:
            return
        self._filled = tag
        if trace := self.history.running(tag.episode):
            self.states.setdefault(0, trace.start)
            for number, row in enumerate(trace.table):
                step = Step.from_row(row, self.setup.model.nu)
                if np.isfinite(step.next_state).all():
                    self.steps.setdefault(number, step)
                    self.states.setdefault(number + 1, step.next_state)
            self.revision += 1

    @property
    def running(self) -> bool:
        """Whether the manager wants an episode to be under way."""
        return self.directive is not None and self.directive.phase is Phase.RUN

    @property
    def finished(self) -> bool:
        """Whether the manager has ended the run in good order."""
        return self.directive is not None and self.directive.phase is Phase.DONE

    @property
    def over(self) -> bool:
        return self.finished or self.stopped

    @property
    def plant_name(self) -> str:
        """What a plant with a status of its own calls itself."""
        return self.presence.plant.name if self.presence.plant else ""

    @property
    def under_way(self) -> bool:
        """Whether `steps` belong to an episode that the history does not count yet."""
        return self.tag is not None and not self.history.has(self.tag.episode)

    @property
    def state(self) -> Array | None:
        """The newest state that is whole."""
        return self.states[steps[-1]] if (steps := self.whole_steps(1)) else None

    @property
    def context(self) -> Array:
        """That of `state`."""
        return self.timeline[max(self.whole_steps(1), default=0)]

    @property
    def belief(self) -> Sample:
        return self.sampled.sample if self.sampled else self._prior

    @property
    def uncertainty(self) -> float:
        """The mean, over the unknown parameters, of the standard deviation over the prior's."""
        unknown = self._prior.std > 0
        ratios = self.belief.std[unknown] / self._prior.std[unknown]
        return float(ratios.mean()) if ratios.size else 0.0

    @property
    def plan(self) -> Planned | None:
        planned = self._planned
        return planned if planned and planned.tag == self.tag and len(planned.margins) else None

    @property
    def margins(self) -> Array:
        """Each constraint's largest tightening along the plan, or else that of a first plan."""
        if self.plan:
            return self.plan.margins.max(axis=0)
        model = self.setup.model
        config = self.setup.config
        horizon = int(min(config.horizon or model.steps, model.last_step))
        episode = self.tag.episode if self.tag else 0
        return np.full(model.ng, schedule(config.caution, horizon, episode).max())

    def _observe(self, observation: Observation) -> None:
        tag = observation.tag
        step = observation.step
        model = self.setup.model
        if self.tag and tag < self.tag:
            return
        follows = tag.shares_attempt(self.tag)
        if tag != self.tag:
            self.tag = tag
            self.states = {}
            self.steps = {}
            if model.signals or model.endless:
                self.timeline = model.timeline(tag.episode, observation.first)
        newest = max(self.states, default=-1)
        # A plant that waits at the start repeats itself, and may drift. Any other repeat is old.
        waiting = step == 0 and newest <= 0 and not observation.wants_command
        if step > newest or waiting:
            self.heard = time.monotonic()
            self.last_step = observation.last or self.last_step
        state = observation.state
        ahead = observation.signals[: len(self.timeline) - step]
        self.timeline[step : step + len(ahead), SIGNALS] = ahead
        if observation.news and step > newest:
            self.timeline = with_signals(self.timeline, list(model.signals), observation.news, step)
        if self._observer:
            if step <= newest:
                return
            state = self._estimate(self._observer, observation, follows)
        if step not in self.states or not np.array_equal(self.states[step], state, equal_nan=True):
            self.states[step] = state
            self.revision += 1
        if step and observation.last:
            self.steps[step - 1] = observation.last

    def _estimate(self, observer: Observer, observation: Observation, follows: bool) -> Array:
        number = observation.number
        timeline = observer.timeline
        if isinstance(timeline, EndlessTimeline):
            observer.timeline = timeline.with_signals(observation.news, number)
        else:
            observer.timeline = self.timeline
        # After a long gap, a filter is better begun anew than led through every step.
        if follows and observation.last and number - observer.step < self.setup.model.steps:
            return observer.state(number, observation.state, observation.last.input)
        return observer.begin(self.belief, number, observation.state)
