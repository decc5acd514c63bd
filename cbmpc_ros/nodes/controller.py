"""The controller node: answers each observation with a command."""

import time

import numpy as np
from rclpy.node import Node

from cbmpc_ros.episodes.checkpoint import Checkpoint
from cbmpc_ros.episodes.endless import EndlessController
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.backends import filters
from cbmpc_ros.mpc.command import Command, Intervention, Status
from cbmpc_ros.mpc.controller import Controller
from cbmpc_ros.nodes.protocol.filter_status import FilterStatus
from cbmpc_ros.nodes.protocol.messages import (
    Clearance,
    Commanded,
    Crossed,
    Directive,
    HeldBack,
    Observation,
    Phase,
    Planned,
    Ready,
    Sampled,
    Tag,
)
from cbmpc_ros.nodes.protocol.node import Follower, Latest, Unstored
from cbmpc_ros.nodes.protocol.pace import Pace

# A plant may end an episode at any step, so the bindings so far are sent at this interval.
_BINDINGS_EVERY = 10


class ControllerNode(Follower):
    """In a task without an end it also does the learning, and hands in a checkpoint a stretch."""

    role = "controller"
    timely = True

    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        self._samples: Latest[Sampled] = Latest()
        self._observations: Latest[Observation] = Latest()
        self._begun: Tag | None = None
        # The last answer, by the number of its step.
        self._answer: tuple[int, Commanded] | None = None
        self._pace = Pace(self.config, self.model.dt)
        self._endless: EndlessController | None = None
        self._checkpoints: Unstored[Crossed] = Unstored()
        # That of the step before a resumed run's first, which no observation has.
        self._last_reward: float | None = None
        self._filter = FilterStatus(node, self.model) if filters(self.model, self.config) else None
        self.advertise(Ready, Commanded, Planned, HeldBack)
        if self.model.endless:
            self.advertise(Crossed)
        else:
            self.listen(Sampled, self._on_sample)
        if not self.config.lockstep:
            self.listen(Clearance, self._on_clearance)
        # After a stall only the newest state is worth answering.
        self.listen(Observation, self._on_observation, depth=1)

    def announce(self) -> None:
        # In this order, because a first compilation can outlast the manager's patience.
        super().announce()
        self._controller = Controller(self.model, self.config, log=self._warn)
        if self.model.endless:
            self._endless = EndlessController(self.setup, self._controller, self._on_crossed)

    def follow(self, directive: Directive, before: Directive | None) -> None:
        self._begin()

    def repeat(self) -> None:
        if self.directive and self.directive.phase is Phase.PREPARE and self._begun == self.tag:
            self.send(Ready(self.directive.tag, self._controller.hint))
        if crossed := self._checkpoints.due(self.tag):
            self.send(crossed)

    def _on_sample(self, sampled: Sampled) -> None:
        self._samples.offer(sampled)
        self._begin()

    def _on_clearance(self, clearance: Clearance) -> None:
        self._controller.clearance = clearance.distances

    def _on_crossed(self, checkpoint: Checkpoint) -> None:
        assert self._begun
        crossed = Crossed(self._begun._replace(episode=checkpoint.episode), checkpoint)
        self._checkpoints.add(crossed)
        self.send(crossed)

    def _on_observation(self, observation: Observation) -> None:
        self._observations.offer(observation, observation.step)
        if not observation.tag.shares_attempt(self._begun):
            self._begin()
        elif observation.wants_command:
            self._respond(observation)
        elif self._endless:
            # The stretch's last command may have been missed, and the plant may now stand.
            self._endless.cross(observation.number)

    def _begin(self) -> None:
        directive = self.directive
        if directive is None or directive.tag.shares_attempt(self._begun):
            return
        # Joining in mid-episode saves a real one. In lockstep the manager has it redone, exactly.
        if directive.phase > (Phase.PREPARE if self.config.lockstep else Phase.RUN):
            return
        tag = directive.tag
        seen = self._observations.get(tag)
        if seen is None or seen.step == self.model.steps - 1:
            return
        self._take_mode()
        self._last_reward = None
        news = self._news(seen)
        if self._endless and directive.resumption:
            checkpoint, boundary = directive.resumption
            if boundary:
                self._endless.go_on(checkpoint)
                self._last_reward = boundary.reward
            else:
                self._endless.begin(checkpoint, tag.episode, seen.state, news, seen.proposal)
        elif sampled := self._samples.get(tag):
            self._controller.begin(
                sampled.sample,
                seen.state,
                tag.episode,
                step=seen.step,
                hint=directive.hint,
                signals=news,
                proposal=seen.proposal,
            )
        else:
            return
        self._begun = tag
        self._answer = None
        self._checkpoints = Unstored()
        self._pace.begin()
        self.send(Ready(tag, self._controller.hint))
        if seen.wants_command:
            self._respond(seen)

    def _take_mode(self) -> None:
        controller = self._controller
        if self.directive and (mode := self.directive.mode):
            if mode.exploring != controller.exploring:
                controller.exploring = mode.exploring
            controller.observer.frozen = mode.frozen

    def _warn(self, text: str) -> None:
        self.log.warning(text)

    def _news(self, observation: Observation) -> dict[str, Array] | None:
        """Return the signals that come from topics. The others are in this node's config too."""
        if self.model.endless:
            return observation.news or None
        columns = zip(self.model.signals.items(), observation.signals.T, strict=True)
        return {name: values for (name, signal), values in columns if signal.topic} or None

    def _respond(self, observation: Observation) -> None:
        number = observation.number
        if self._answer and number <= self._answer[0]:
            if number == self._answer[0]:
                self.send(self._answer[1])
            return
        policy = self._endless or self._controller
        step = observation.step
        last = observation.last
        self._take_mode()
        if last and last.lag:
            self._controller.catch_up(last.lag.readings, last.lag.pending)
        command = policy.command(
            number,
            observation.state,
            applied=last.input if last else None,
            reward=last.reward if last else self._last_reward,
            signals=self._news(observation),
            budget=self._pace.budget(number, time.monotonic()),
            proposal=observation.proposal,
        )
        self._answer = number, Commanded(observation.tag, step, command)
        # The manager must have an episode's last word on its margins before the plant ends it.
        may_end = step == self.model.steps - 2 or command.status.failed
        may_end = may_end or self.model.end is not None
        if may_end:
            self._tell_bindings(observation.tag)
        self.send(self._answer[1])
        if not may_end and step % _BINDINGS_EVERY == 0:
            self._tell_bindings(observation.tag)
        self._tell_viewers(observation, command)
        policy.prepare()

    def _tell_viewers(self, observation: Observation, command: Command) -> None:
        if command.status in _OUTCOMES:
            lost = np.isnan(observation.state).any() and not self.model.sensors
            cause = "a reading is missing" if lost else "the solver failed"
            self.log.warning(
                f"Episode {observation.tag.episode + 1}, step {observation.step}: {cause}. "
                f"{_OUTCOMES[command.status]}",
                throttle_duration_sec=1.0,
            )
        if self._filter and observation.proposal is not None:
            reason = command.intervention
            reason = Intervention.stale(reason) if observation.stale else reason
            self._filter.show(observation.proposal, command.input, reason)
        if not self.is_heard(Planned):
            return
        plan = self._controller.plan
        problem = self._controller.problem
        if plan and problem and (step := plan.step - observation.first) >= 0:
            self.send(Planned(observation.tag, step, plan.states, problem.margins[: problem.fine]))

    def _tell_bindings(self, tag: Tag) -> None:
        if bindings := self._controller.bindings:
            self.send(HeldBack(tag, bindings))


_OUTCOMES = {
    Status.RETRIED: "It succeeded after a reset.",
    Status.FALLBACK: "The last good plan goes on.",
    Status.SAFE: "No plan is left, so the safe input is sent.",
}
