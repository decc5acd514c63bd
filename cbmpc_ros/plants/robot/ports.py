"""All that the supervisor asks of the outside. `nodes.wiring` answers with topics and services."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from cbmpc_ros.episodes.episode import Trace
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.listener import Listener


class FieldValue(NamedTuple):
    """What one message has for one entry of the `robot` section.

    Attributes:
        key: the entry, such as `states.heading` or `switch`.
        value: the field's number or, for a signal, list, before `scale` and `offset`.
        is_angle: whether it is a quaternion's angle, which wraps.
        absence: why the message has no such value, if it has none.
    """

    key: str
    value: Any = None
    is_angle: bool = False
    absence: str = ""


class ReadingPort(Protocol):
    """The topics that are read, as the config spells them. Their messages go to `receive`."""

    def connect(self, topic: str) -> str:
        """Subscribe if that is possible, and else say why not."""

    def name(self, topic: str) -> str:
        """Return the topic's full name."""

    def senders(self, topic: str) -> list[str]:
        """Return the nodes that published it at the last `connect`."""


class CommandPort(Protocol):
    """The topics that move the robot, and the guardian that takes them over."""

    def connect(self) -> str:
        """Say why the robot cannot be commanded, if it cannot."""

    def send(self, inputs: Array, stamp: float) -> Array:
        """Publish the inputs, and return them as the robot gets them, after any rounding."""

    def tell_guardian(self, state: dict[str, Any] | None) -> None:
        """Show a sign of life, with what a rescue needs, or None if none would be needed."""


class ResetReply(NamedTuple):
    success: bool
    reason: str = ""


class ResetPort(Protocol):
    """The service of `reset: service`."""

    @property
    def name(self) -> str:
        """The service's name, once it has been found."""

    def connect(self) -> str:
        """Find the service, or say that it is not there."""

    def call(self) -> None:
        """Send the request."""

    def reply(self) -> ResetReply | None:
        """Return the answer to the last call, if it has come."""


@dataclass(frozen=True)
class RobotPorts:
    """A robot, as its supervisor reaches it.

    Attributes:
        readings: its sensors, its signals, its proposals and its switch.
        commands: its inputs.
        reset: its reset service, which only `reset: service` uses.
        enable_service: the full name of the service that the operator calls to enable it.
        ready_service: that of the service which says that it is at the start.
    """

    readings: ReadingPort
    commands: CommandPort
    reset: ResetPort
    enable_service: str
    ready_service: str


class RobotListener(Listener, Protocol):
    """A listener that also keeps the episode's contexts, with the signals that are read."""

    timeline: Array

    @property
    def may_go_on(self) -> bool:
        """Whether another stretch is to follow, in a task without an end."""

    def go_on(self, trace: Trace) -> None:
        """Take a stretch that has ended. Steps count from 0 again."""

    def offer_signal(self, name: str, values: Array) -> str:
        """Take a signal's values from the next state on, or say what is wrong with them."""

    def fix_signals(self, step: int) -> None:
        """Bring `timeline` up to a step."""
