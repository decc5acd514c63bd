"""How much of a real-time step is left, as the controller can tell from its observations."""

import math
from collections import deque
from statistics import median

from cbmpc_ros.config.schema import Config

# The rest of the time is for the iteration under way, and for the command's delivery.
_SHARE = 0.5


class Pace:
    """A robot or a vehicle counts its deadline from each observation. The simulated plant keeps a
    schedule, so there one that comes late has used up part of its step. Times are on one clock.
    """

    def __init__(self, config: Config, dt: float) -> None:
        self._config = config
        self._periods = deque([dt], maxlen=5)
        self._last: tuple[int, float, float] | None = None

    def begin(self) -> None:
        self._last = None

    def budget(self, step: int, now: float) -> float:
        """Return the seconds for the solve of a step whose observation has come `now`."""
        config = self._config
        due = now
        if config.lockstep:
            return math.inf
        if self._last and step > self._last[0]:
            before, came, was_due = self._last
            if config.ros.use_sim_time:
                self._periods.append((now - came) / (step - before))
            elif config.plant == "simulation":
                due = min(now, was_due + (step - before) * self._periods[0])
        self._last = step, now, due
        return _SHARE * max(due + config.ros.deadline * median(self._periods) - now, 0.0)
