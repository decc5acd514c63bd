"""What the operator is told of a plant, on its status topic and in the log."""

from dataclasses import dataclass

from cbmpc_ros.model.arrays import Array

# The least time between two lines of the log, and between two that say the same.
_LOG_SECONDS = 1.0
_REMINDER_SECONDS = 10.0
_MOST_LISTED = 20


@dataclass(frozen=True)
class OperatorStatus:
    """A plant at one moment.

    Attributes:
        stage: the word for what its supervisor is doing.
        held_up: whether something keeps it from going on.
        facts: the status topic's keys and values.
        line: what the log should say, if anything.
    """

    stage: str
    held_up: bool
    facts: dict[str, str]
    line: str


class Reminder:
    """Paces a status's lines in the log.

    Args:
        now: the steady clock, in seconds.
        skips_brief: whether a line after a silence must first last for a second.
    """

    def __init__(self, now: float, skips_brief: bool = False) -> None:
        self._skips_brief = skips_brief
        self._said = ""
        self._said_at = now

    def say(self, line: str, now: float) -> bool:
        """Say whether a line is due, and if so count it as said. An empty one never is."""
        if not line:
            self._said = ""
            self._said_at = now if self._skips_brief else self._said_at
            return False
        due = now - self._said_at > (_REMINDER_SECONDS if line == self._said else _LOG_SECONDS)
        if due:
            self._said = line
            self._said_at = now
        return due


def sentence(text: str) -> str:
    """End a text with a full stop, unless it ends with a question or a command to copy."""
    return text if text.endswith((".", "?")) or "ros2 service call" in text else f"{text}."


def listed(names: list[str], values: Array) -> str:
    """Return the first few values with their names."""
    pairs = zip(names[:_MOST_LISTED], values, strict=False)
    return ", ".join(f"{name} {value:.4g}" for name, value in pairs)
