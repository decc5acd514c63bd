"""Sends a robot its inputs, and has a guardian ready to do so if this process cannot."""

import math
import time
from itertools import combinations
from typing import Any

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.nodes.launching.guardians import Guardian, await_earlier_guardian
from cbmpc_ros.nodes.protocol.clock import PlantClock
from cbmpc_ros.nodes.protocol.node import GraphNode
from cbmpc_ros.nodes.wiring.sinks import Sink
from cbmpc_ros.plants.robot.commands import KeyedError
from cbmpc_ros.plants.robot.safety import SafeInput
from cbmpc_ros.plants.robot.trial import Sent

# How long this process may be silent before its guardian acts, and how often it reports.
SILENCE_SECONDS = 0.5
_REPORT_SECONDS = 0.05
# The last message is repeated, since a subscriber may take it with best effort.
_LAST_MESSAGES = 3
# The steps of which a stall may leave the inputs to be looked up.
_KEPT_STEPS = 100


class Drive:
    """`active` holds `since` a `send`, until `release` has left the robot with its safe input."""

    def __init__(self, owner: GraphNode, clock: PlantClock) -> None:
        self._owner = owner
        self._clock = clock
        self._robot = owner.config.robot
        self._claim = await_earlier_guardian(owner.node.get_namespace(), "robot")
        topics = dict.fromkeys(port.topic for port in self._robot.inputs.values())
        self._sinks = [Sink(owner, topic) for topic in topics]
        self._guardian: Guardian | None = None
        self.safe = SafeInput(owner.model, self._robot)
        self.sent = Sent(self.safe.blind)
        self.since = self.sent_at = self._reported = -math.inf
        self._last_messages = 0
        self._planned = False

    @property
    def active(self) -> bool:
        return self._last_messages > 0

    @property
    def holding(self) -> bool:
        """Whether the robot is being sent its safe input."""
        return self.active and not self._planned

    def connect(self) -> str:
        """Say why the robot cannot be commanded, if it cannot."""
        for first, second in combinations(self._sinks, 2):
            if first.name == second.name:
                reason = f"'robot.{first.key}' also goes to {first.name}. Spell that topic alike."
                raise KeyedError(f"{second.key}.topic", reason)
        problem = next(filter(None, [sink.connect() for sink in self._sinks]), "")
        if problem or self._robot.dry_run:
            return problem
        if self._guardian is None:
            self._guardian = Guardian(self._orders(), [self._claim.fileno()], "robot")
        return "" if self._guardian.ready else "the guardian process is starting"

    def send(self, inputs: Array, planned: bool = False) -> None:
        self._planned = planned
        first = not self.active
        self._last_messages = _LAST_MESSAGES
        if first:
            self.since = self._clock.now()
            self.report(at_once=True)
        self._publish(inputs)

    def repeat(self) -> None:
        """Send the last input again, if that is due for a robot that has a timeout of its own."""
        if self.active and 0 < self._robot.repeat < self._clock.now() - self.sent_at:
            self._publish(self.sent.latest)

    def release(self) -> None:
        """Take one step towards silence."""
        if self.active:
            self._planned = False
            self._publish(self.safe.blind)
            self._last_messages -= 1
            self.report(at_once=not self.active)

    def report(self, at_once: bool = False) -> None:
        now = time.monotonic()
        if self._guardian and (at_once or now - self._reported > _REPORT_SECONDS):
            state = {"safe": self.safe.blind.tolist(), "stamp": self._clock.stamp()}
            self._guardian.tell(state if self.active else None)
            self._reported = now

    def close(self) -> None:
        while self.active:
            self.release()

    def leave(self) -> None:
        # DDS drops what it has not delivered when the process ends.
        time.sleep(2 * _REPORT_SECONDS)
        if self._guardian:
            self._guardian.leave(needed=self.active)

    def _publish(self, inputs: Array) -> None:
        self.sent_at = self._clock.now()
        stamp = self._clock.stamp()
        inputs = inputs.copy()
        for sink in self._sinks:
            sink.round_off(inputs)
            sink.send(inputs, stamp)
        if not np.array_equal(inputs, self.sent.latest):
            self.sent.note(self.sent_at, inputs, _KEPT_STEPS * self._owner.model.dt)

    def _orders(self) -> dict[str, Any]:
        owner = self._owner
        return {
            "robot": self._robot.model_dump(mode="json", include={"inputs", "constants"}),
            "inputs": owner.model.input_names,
            "outlets": [sink.orders for sink in self._sinks],
            "namespace": owner.node.get_namespace(),
            "priority": owner.config.ros.priority,
            "silence": SILENCE_SECONDS,
        }
