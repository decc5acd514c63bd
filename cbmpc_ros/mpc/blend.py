"""Leads from one choice of parameters to the next, so that the commands do not jump."""

from cbmpc_ros.learning.odds import WINDOW
from cbmpc_ros.model.arrays import Array


class Blend:
    """The gap closes evenly, within the steps that the checks keep open.

    Args:
        before: The parameters that were planned on last.
    """

    def __init__(self, before: Array) -> None:
        self._before = before
        # The first step after them, and how far they lay from that step's own.
        self._start: tuple[int, Array] | None = None

    def parameters(self, step: int, wanted: Array) -> Array:
        """Return those to plan a step on."""
        self._start = self._start or (step, self._before - wanted)
        first, gap = self._start
        return wanted + max(1 - (step - first + 1) / WINDOW, 0.0) * gap

    def is_over(self, step: int) -> bool:
        """Say whether the step before this one was already planned as wanted."""
        return self._start is not None and step >= self._start[0] + WINDOW
