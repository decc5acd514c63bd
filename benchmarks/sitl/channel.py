"""One direction of a radio: it delays, drops and throttles datagrams."""

import math
import random
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

# A start bit, eight data bits and a stop bit.
_BITS_A_BYTE = 10
# What a SiK radio can queue before it drops data.
_BUFFER_BYTES = 2048


@dataclass
class Conditions:
    """What both directions share. `loss` is each way's, and nothing arrives before `dead_until`."""

    round_trip: float = 0.0
    loss: float = 0.0
    baud: float = math.inf
    dead_until: float = -math.inf


class Channel:
    def __init__(self, conditions: Conditions, seed: int) -> None:
        self._conditions = conditions
        self._random = random.Random(seed)
        self._queue: deque[tuple[float, bytes]] = deque()
        self._busy_until = -math.inf

    @property
    def next_due(self) -> float:
        return self._queue[0][0] if self._queue else math.inf

    def put(self, data: bytes, now: float) -> None:
        conditions = self._conditions
        byte_seconds = _BITS_A_BYTE / conditions.baud
        is_full = self._busy_until - now > _BUFFER_BYTES * byte_seconds
        if is_full or self._random.random() < conditions.loss:
            return
        self._busy_until = max(self._busy_until, now) + len(data) * byte_seconds
        self._queue.append((self._busy_until + conditions.round_trip / 2, data))

    def take(self, now: float) -> Iterator[bytes]:
        while self.next_due <= now:
            _, data = self._queue.popleft()
            # On arrival, or the commands that are under way would already begin the stop.
            if now >= self._conditions.dead_until:
                yield data
