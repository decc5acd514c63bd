"""The plant's side of the loop, for the simulated plant, a robot and a vehicle alike."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from rclpy.node import Node

from cbmpc_ros import limits
from cbmpc_ros.episodes.episode import Step, Trace
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.signals import SIGNALS
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.nodes.protocol.feeds import Feeds
from cbmpc_ros.nodes.protocol.messages import (
    REPEAT_SECONDS,
    Clearance,
    Commanded,
    Directive,
    Observation,
    Phase,
    Record,
    Tag,
)
from cbmpc_ros.nodes.protocol.node import Follower, Unstored


class PlantSide(Follower):
    """A subclass fills in the four `on_` methods, and reports through the other three.

    For each attempt: `on_prepare`, `wait_at`, `on_run`, then `observe` and `on_command` in turn,
    and last `finish`. The latest report is repeated until the manager moves on, so an episode
    outlives a manager that is restarted. `timeline` has the episode's contexts.

    In a task without an end, a plant that `may_go_on` ends a stretch with `go_on` in place of
    `finish`, and then observes step 0 of the next one.
    """

    role = "plant"
    timely = True

    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        self.attempt: Tag | None = None
        self.running = False
        self._report: Observation | None = None
        self._records: Unstored[Record] = Unstored()
        # The number of the episode's first step.
        self.first = 0
        self._awaited: int | None = None
        self._reported = self._asked = 0.0
        self.feeds = Feeds(self)
        self._fixed = 0
        self.timeline = self.model.timeline()
        self.advertise(Observation, Record)
        self.listen(Commanded, self._on_commanded)

    def on_prepare(self, episode: int) -> None:
        """Go to the episode's start, and call `wait_at` once there."""
        raise NotImplementedError

    def on_run(self) -> None:
        """Begin the episode by calling `observe` for step 0."""
        raise NotImplementedError

    def on_command(self, command: Command, latency: float) -> None:
        """Take the one command for the step last observed, `latency` seconds after it."""
        raise NotImplementedError

    def on_abort(self) -> None:
        """End the running episode now, by calling `finish`."""
        raise NotImplementedError

    def proposal(self) -> tuple[Array | None, bool]:
        """Return what another controller would do now, if there is one, and whether it is stale."""
        return None, False

    @property
    def may_go_on(self) -> bool:
        """Whether another stretch is wanted, and a manager is there to store it."""
        if not (self.attempt and self.directive) or self.directive.pausing:
            return False
        unheard = self._records.repeats * REPEAT_SECONDS > self.config.ros.node_timeout
        is_last = self.attempt.episode + 1 >= self.config.episodes
        return not is_last and (self.config.lockstep or not unheard)

    def wait_at(self, state: Array) -> None:
        """Say that the plant is at the start."""
        if self.attempt:
            self._tell(Observation(self.attempt, 0, False, state))

    def observe(
        self, step: int, state: Array, last: Step | None, wants_command: bool = True
    ) -> None:
        """Report a state and, after step 0, the transition that led to it."""
        if self.attempt:
            self._awaited = step if wants_command else None
            self._asked = time.monotonic()
            self._tell(Observation(self.attempt, step, wants_command, state, last))

    def keep_clear(self, distances: Array) -> None:
        """Say how far off each state may be. The node must have advertised `Clearance`."""
        if self.attempt:
            self.send(Clearance(self.attempt, distances))

    def finish(self, trace: Trace) -> None:
        """Hand in the episode."""
        self.running = False
        self._awaited = None
        self._report = None
        self._hand_in(trace, continues=False)

    def go_on(self, trace: Trace) -> None:
        """Hand in a stretch, and take up the next one."""
        assert self.attempt
        self._hand_in(trace, continues=True)
        self.attempt = self.attempt._replace(episode=self.attempt.episode + 1)
        self.first += len(trace.table)
        self.timeline = self.feeds.known(self.model.timeline(first=self.first), 0)
        self._fixed = 0

    def warn(self, text: str) -> None:
        self.log.warning(text)

    def wind_down(self, stop: Callable[[], None], busy: Callable[[], bool], seconds: float) -> None:
        """While closing, `stop` the plant and go on running while it is `busy`, for a time."""
        failure = self.failure
        # The cause of a failure may well strike again, and must not hide the first message.
        with suppress(Exception):
            stop()
            self.done = False
            end = time.monotonic() + seconds
            while busy() and not self.done and time.monotonic() < end:
                self.node.executor.spin_once(timeout_sec=0.05)
        self.done = True
        self.failure = failure or self.failure

    def follow(self, directive: Directive, before: Directive | None) -> None:
        is_new = not directive.tag.shares_attempt(self.attempt)
        if self.running and (is_new or directive.phase > Phase.RUN):
            self.on_abort()
        if is_new:
            self.attempt = None
            self._report = None
            self._records = Unstored()
        if directive.phase is Phase.PREPARE:
            self.attempt = directive.tag
            boundary = directive.resumption.boundary if directive.resumption else None
            self.first = boundary.step if boundary else 0
            self.timeline = self.model.timeline(directive.tag.episode, self.first)
            self._fixed = 0
            self.fix_signals(0)
            self.on_prepare(directive.tag.episode)
        elif directive.phase is Phase.RUN and self.attempt:
            self.running = True
            self.on_run()

    def fix_signals(self, step: int) -> None:
        """Take in what the topics have said, unless this step's signals are fixed already."""
        if step > self._fixed or not step:
            self.timeline = self.feeds.applied(self.timeline, step, step - self._fixed)
            self._fixed = step

    def repeat(self) -> None:
        self.feeds.connect()
        if self._report and time.monotonic() - self._reported > REPEAT_SECONDS / 2:
            self.send(self._report)
        if record := self._records.due(self.tag):
            self.send(record)

    def _hand_in(self, trace: Trace, continues: bool) -> None:
        if self.attempt:
            record = Record(self.attempt, trace.during(self.timeline), continues)
            self._records.add(record)
            self.send(record)

    def _tell(self, observation: Observation) -> None:
        """Send it, with all that is known of its step."""
        model = self.model
        step = observation.step
        # A stretch begins with the signals that the one before ended with.
        if step or not observation.last:
            self.fix_signals(step)
        ahead = not model.endless and any(signal.topic for signal in model.signals.values())
        proposal, stale = self.proposal()
        self._report = replace(
            observation,
            signals=self.timeline[step : step + 1 + limits.HORIZON * ahead, SIGNALS],
            first=self.first,
            news=self.feeds.values if model.endless else {},
            proposal=proposal,
            stale=stale,
        )
        self._reported = time.monotonic()
        self.send(self._report)

    def _on_commanded(self, commanded: Commanded) -> None:
        # In lockstep the plant waits for a manager that has fallen behind. The command comes again.
        if self.config.lockstep and self._records.count(self.tag) > 1:
            return
        if commanded.tag == self.attempt and commanded.step == self._awaited:
            self._awaited = None
            self.on_command(commanded.command, time.monotonic() - self._asked)
