"""The controller node: answers each observation with a command."""

import time

import numpy as np
from rclpy.node import Node

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.mpc.controller import Controller
from cbmpc_ros.nodes.protocol.messages import (
    Clearance,
    Commanded,
    Directive,
    HeldBack,
    Observation,
    Phase,
    Planned,
    Ready,
    Sampled,
    Tag,
)
from cbmpc_ros.nodes.protocol.node import Follower, Latest
from cbmpc_ros.nodes.protocol.pace import Pace

# A plant may end an episode at any step, so the bindings so far are sent at this interval.
_BINDINGS_EVERY = 10


class ControllerNode(Follower):
    role = "controller"
    timely = True

    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        self._samples: Latest[Sampled] = Latest()
        self._observations: Latest[Observation] = Latest()
        self._begun: Tag | None = None
        self._answer: Commanded | None = None
        self._pace = Pace(self.config, self.model.dt)
        self.advertise(Ready, Commanded, Planned, HeldBack)
        self.listen(Sampled, self._on_sample)
        if not self.config.lockstep:
            self.listen(Clearance, self._on_clearance)
        # After a stall only the newest state is worth answering.
        self.listen(Observation, self._on_observation, depth=1)

    def announce(self) -> None:
        # In this order, because a first compilation can outlast the manager's patience.
        super().announce()
        self._controller = Controller(self.model, self.config, log=self._warn)

    def follow(self, directive: Directive, before: Directive | None) -> None:
        self._begin()

    def repeat(self) -> None:
        if self.directive and self.directive.phase is Phase.PREPARE and self._begun == self.tag:
            self.send(Ready(self.directive.tag, self._controller.hint))

    def _on_sample(self, sampled: Sampled) -> None:
        self._samples.offer(sampled)
        self._begin()

    def _on_clearance(self, clearance: Clearance) -> None:
        self._controller.clearance = clearance.distances

    def _on_observation(self, observation: Observation) -> None:
        self._observations.offer(observation, observation.step)
        if observation.tag != self._begun:
            self._begin()
        elif observation.wants_command:
            self._respond(observation)

    def _begin(self) -> None:
        directive = self.directive
        if directive is None or directive.tag == self._begun:
            return
        # Joining in mid-episode saves a real one. In lockstep the manager has it redone, exactly.
        if directive.phase > (Phase.PREPARE if self.config.lockstep else Phase.RUN):
            return
        tag = directive.tag
        sampled = self._samples.get(tag)
        seen = self._observations.get(tag)
        if sampled is None or seen is None or seen.step == self.model.steps - 1:
            return
        self._controller.begin(
            sampled.sample,
            seen.state,
            tag.episode,
            step=seen.step,
            hint=directive.hint,
            signals=self._news(seen),
        )
        self._begun = tag
        self._answer = None
        self._pace.begin()
        self.send(Ready(tag, self._controller.hint))
        if seen.wants_command:
            self._respond(seen)

    def _warn(self, text: str) -> None:
        self.log.warning(text)

    def _news(self, observation: Observation) -> dict[str, Array] | None:
        """Return the signals that come from topics. The others are in this node's config too."""
        columns = zip(self.model.signals.items(), observation.signals.T, strict=True)
        return {name: values for (name, signal), values in columns if signal.topic} or None

    def _respond(self, observation: Observation) -> None:
        controller = self._controller
        step = observation.step
        if self._answer and step <= self._answer.step:
            if step == self._answer.step:
                self.send(self._answer)
            return
        last = observation.last
        budget = self._pace.budget(step, time.monotonic())
        applied, reward = (last.input, last.reward) if last else (None, None)
        command = controller.command(
            step, observation.state, applied, reward, self._news(observation), budget
        )
        self._answer = Commanded(observation.tag, step, command)
        # The manager must have an episode's last word on its margins before the plant ends it.
        may_end = step == self.model.steps - 2 or command.status.failed
        if may_end:
            self._tell_bindings(observation.tag)
        self.send(self._answer)
        if not may_end and step % _BINDINGS_EVERY == 0:
            self._tell_bindings(observation.tag)
        if command.status in _OUTCOMES:
            lost = np.isnan(observation.state).any() and not self.model.sensors
            cause = "a reading is missing" if lost else "the solver failed"
            self.log.warning(
                f"Episode {observation.tag.episode + 1}, step {step}: {cause}. "
                f"{_OUTCOMES[command.status]}",
                throttle_duration_sec=1.0,
            )
        if controller.plan and controller.problem and self.is_heard(Planned):
            self.send(
                Planned(
                    observation.tag,
                    controller.plan.step,
                    controller.plan.states,
                    controller.problem.margins[: controller.problem.fine],
                )
            )
        controller.prepare()

    def _tell_bindings(self, tag: Tag) -> None:
        if bindings := self._controller.bindings:
            self.send(HeldBack(tag, bindings))


_OUTCOMES = {
    Status.RETRIED: "It succeeded after a reset.",
    Status.FALLBACK: "The last good plan goes on.",
    Status.SAFE: "No plan is left, so the safe input is sent.",
}
