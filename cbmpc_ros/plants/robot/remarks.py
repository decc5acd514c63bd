"""The log's warnings about a robot's episodes."""

import math
from collections.abc import Callable

import numpy as np

from cbmpc_ros.config.robot import Robot
from cbmpc_ros.episodes.episode import COMPLETE, Trace
from cbmpc_ros.plants.clock import PlantClock
from cbmpc_ros.plants.robot.lateness import Lateness
from cbmpc_ros.plants.status import sentence

# The least time between two warnings of a missed command.
_MISS_SECONDS = 1.0


class Remarks:
    """Says why an episode ended and what it lacked, and does not flood the log."""

    def __init__(
        self, robot: Robot, clock: PlantClock, lateness: Lateness, warn: Callable[[str], None]
    ) -> None:
        self._robot = robot
        self._clock = clock
        self._lateness = lateness
        self._warn = warn
        self._missed_at = -math.inf
        self._advised = False

    def on_miss(self) -> None:
        now = self._clock.steady()
        if now - self._missed_at >= _MISS_SECONDS:
            self._missed_at = now
            self._warn(
                "No command came in time, so the safe input was sent. On a busy computer, "
                "set `ros.priority`."
            )

    def on_end(self, trace: Trace, reason: str) -> None:
        if reason:
            self._warn(f"The episode ends: {sentence(reason)}")
        if advice := self._lateness.advice(trace.latencies, self._clock.tick):
            if not self._advised:
                self._advised = True
                self._warn(advice)
        elif burst := self._lateness.burst(trace.latencies):
            self._warn(burst)
        for port, values, was_due in (
            (self._robot.reward, trace.rewards, trace.outcome == COMPLETE),
            (self._robot.terminal_reward, trace.final_reward, trace.is_final),
        ):
            if port and was_due and np.isnan(values).all():
                self._warn(f"No reward came on {port.topic} when it was due, so none is learnt.")
