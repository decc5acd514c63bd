"""A supervisor's process that is held up: how it finds out, and how its guardian does."""

import math

GUARDIAN_STARTING = "the guardian process is starting"
# Well within the silence after which a guardian takes over.
HEARTBEAT_SECONDS = 0.05
# Pauses above the first are summed, and fade with the second.
_HITCH_SECONDS = 0.05
_LOSS_SECONDS = 2.0


class StallTimer:
    """Measures the pauses between a supervisor's ticks.

    Attributes:
        lost_time: the seconds for which this process has lately not been run.
    """

    def __init__(self) -> None:
        self._ticked: float | None = None
        self.lost_time = 0.0

    def pause(self, now: float) -> float:
        """Note a tick on the steady clock, and return the seconds since the last, or 0."""
        pause = 0.0 if self._ticked is None else now - self._ticked
        self._ticked = now
        fading = math.exp(-pause / _LOSS_SECONDS)
        self.lost_time = self.lost_time * fading + pause * (pause > _HITCH_SECONDS)
        return pause


class Heartbeat:
    """Paces the signs of life that keep a guardian from taking over."""

    def __init__(self) -> None:
        self._sent = -math.inf
        self._needed = False

    def beat(self, now: float, needed: bool) -> bool:
        """Say whether a sign of life is due, and if so count it as sent.

        Args:
            now: the steady clock, in seconds.
            needed: whether the plant would need a rescue. A change of that is due at once.
        """
        due = now - self._sent > HEARTBEAT_SECONDS or needed != self._needed
        if due:
            self._sent = now
            self._needed = needed
        return due
