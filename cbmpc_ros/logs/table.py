"""What every reader gives: timed columns, and an account of the rest."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from cbmpc_ros.model.arrays import Array


@dataclass(frozen=True)
class Concern:
    """A reason to doubt the result. `kind` is for programs."""

    kind: str
    message: str


@dataclass
class LogAccount:
    """What became of a log's messages or rows, by topic, and what there is to say about them.

    Whatever was `read` and is not among `dropped`, by reason, was used.
    """

    path: Path
    read: Counter[str] = field(default_factory=Counter)
    dropped: dict[str, Counter[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    concerns: list[Concern] = field(default_factory=list)

    def drop(self, topic: str, reason: str, count: int = 1) -> None:
        if count:
            self.dropped.setdefault(topic, Counter())[reason] += int(count)

    def used(self, topic: str) -> int:
        return self.read[topic] - sum(self.dropped.get(topic, {}).values())

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, kind: str, text: str) -> None:
        if (concern := Concern(kind, f"{self.path}: {text}")) not in self.concerns:
            self.concerns.append(concern)


@dataclass(frozen=True)
class Table:
    """(seconds, values) by wanted name, and the names that there are.

    `units` are those that the log states, by wanted name. `padding` is the time put between the
    stretches of a clock that restarts.
    """

    columns: dict[str, tuple[Array, Array]]
    available: list[str]
    account: LogAccount
    units: dict[str, str] = field(default_factory=dict)
    padding: float = 0.0


def listing(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
