"""What one run of one trial is given."""

from dataclasses import dataclass
from typing import Any


class SetupError(Exception):
    """Something that the user must mend before any trial can run."""


class UnmetError(Exception):
    """A trial cannot go on, because something that it waited for did not happen."""


@dataclass(frozen=True)
class Job:
    """`link` is a value of `vehicle.stack`. `overrides` are the user's, by dotted config key."""

    firmware: str
    name: str
    link: str
    repeat: int
    simulator: str
    folder: str
    domain: int
    episodes: int
    overrides: dict[str, Any]
    agent: str | None
    mavros: str | None
    ros2: str | None

    def __str__(self) -> str:
        return f"{self.firmware} {self.link} {self.name} #{self.repeat}"
