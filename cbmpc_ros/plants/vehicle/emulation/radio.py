"""The emulated link, which may be late, lose messages, and drop out."""

import heapq
import itertools
import math
import random
from collections.abc import Callable

from cbmpc_ros.plants.vehicle.emulation.airframe import Airframe


class Radio:
    """`loss` is each way's, and nothing passes before `dead_until` on the airframe's clock.

    `round_trip` holds up every message, on top of the autopilot's own delay. Before `deaf_until`,
    only what goes up to the autopilot is lost.
    """

    def __init__(self, airframe: Airframe, loss: float) -> None:
        self._airframe = airframe
        self.loss = loss
        self.round_trip = 0.0
        self.dead_until = self.deaf_until = -math.inf
        self._random = random.Random(0)
        self._order = itertools.count()
        self._queue: list[tuple[float, int, Callable[[], object]]] = []

    def drop_out(self, seconds: float) -> None:
        self.dead_until = self._airframe.time + seconds

    def carry(self, deliver: Callable[[], object], delay: float = 0.0) -> None:
        """Take a message one way, with a further delay, and `deliver` it unless it is lost."""
        now = self._airframe.time
        if now >= self.dead_until and self._random.random() >= self.loss:
            due = now + self.round_trip / 2 + delay
            heapq.heappush(self._queue, (due, next(self._order), deliver))
        self.flush()

    def carry_up(self, deliver: Callable[[], object]) -> None:
        if self._airframe.time >= self.deaf_until:
            self.carry(deliver)

    def flush(self) -> None:
        # Times are sums of steps, and so are not exact.
        while self._queue and self._queue[0][0] <= self._airframe.time + 1e-6:
            heapq.heappop(self._queue)[2]()
