"""Sends a robot its inputs, and keeps its guardian ready to do so if this process cannot."""

import math

import numpy as np

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.clock import PlantClock
from cbmpc_ros.plants.robot.episode import Sent
from cbmpc_ros.plants.robot.ports import CommandPort
from cbmpc_ros.plants.robot.safety import SafeInput
from cbmpc_ros.plants.stalls import Heartbeat

# How long this process may be silent before its guardian acts.
SILENCE_SECONDS = 0.5
# The last message is repeated, since a subscriber may take it with best effort.
_LAST_MESSAGES = 3
# The steps of which a stall may leave the inputs to be looked up.
_KEPT_STEPS = 100


class Drive:
    """It is `active` from a `send` until `release` has left the robot with its safe input.

    Attributes:
        safe: the safe input.
        sent: the inputs of the last steps.
        since: when it last became active, in seconds of the plant's clock.
        sent_at: when the last message went out, on that clock.
    """

    def __init__(self, setup: Setup, clock: PlantClock, port: CommandPort) -> None:
        self._dt = setup.model.dt
        self._robot = setup.config.robot
        self._clock = clock
        self._port = port
        self._heartbeat = Heartbeat()
        self.safe = SafeInput(setup.model, self._robot)
        self.sent = Sent(self.safe.blind)
        self.since = -math.inf
        self.sent_at = -math.inf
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
        return self._port.connect()

    def send(self, inputs: Array, planned: bool = False) -> None:
        """Send inputs, which are `planned` if they are the controller's and not the safe input."""
        self._planned = planned
        first = not self.active
        self._last_messages = _LAST_MESSAGES
        if first:
            self.since = self._clock.now()
            # The guardian must know before the robot moves.
            self.report()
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
            self.report()

    def close(self) -> None:
        """Leave the robot with its safe input, at once."""
        while self.active:
            self.release()

    def report(self) -> None:
        """Show the guardian a sign of life, if one is due."""
        if self._heartbeat.beat(self._clock.steady(), self.active):
            state = {"safe": self.safe.blind.tolist(), "stamp": self._clock.stamp()}
            self._port.tell_guardian(state if self.active else None)

    def _publish(self, inputs: Array) -> None:
        self.sent_at = self._clock.now()
        inputs = self._port.send(inputs, self._clock.stamp())
        if not np.array_equal(inputs, self.sent.latest):
            self.sent.note(self.sent_at, inputs, _KEPT_STEPS * self._dt)
