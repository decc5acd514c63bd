"""Whom a supervisor reports to."""

from typing import Protocol

from cbmpc_ros.episodes.episode import Step, Trace
from cbmpc_ros.model.arrays import Array


class Listener(Protocol):
    """The loop's side, as in `nodes.protocol.plant_side`, and the operator's log."""

    def keep_clear(self, distances: Array) -> None:
        """Take how far off each state may be, in the state's unit."""

    def wait_at(self, state: Array) -> None:
        """Take the news that the plant is at the episode's start."""

    def observe(self, step: int, state: Array, last: Step | None, wants_command: bool) -> None:
        """Take a state and, after step 0, the transition that led to it."""

    def finish(self, trace: Trace) -> None:
        """Take the episode that has ended."""

    def warn(self, text: str) -> None:
        """Show the operator a warning."""
