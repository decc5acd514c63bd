"""The robot of test/stored/v1-robot: a cart whose speed follows its throttle, by the wall clock."""

import math
import random
import time

from std_msgs.msg import Float64


class Cart:
    """It moves while its node spins. With `lost`, its sensor gives NaN."""

    def __init__(self, node):
        self.speed = 0.0
        self.throttle = 0.0
        self.lost = False
        self._moved = time.monotonic()
        self._noise = random.Random(0)
        self._speeds = node.create_publisher(Float64, "speed", 10)
        self._powers = node.create_publisher(Float64, "power", 10)
        node.create_subscription(Float64, "throttle", self._on_throttle, 10)
        node.create_timer(0.01, self._on_timer)

    def _on_throttle(self, message):
        self._move()
        self.throttle = message.data

    def _on_timer(self):
        self._move()
        reading = math.nan if self.lost else self._noise.gauss(self.speed, 0.002)
        self._speeds.publish(Float64(data=reading))
        self._powers.publish(Float64(data=self._noise.gauss(0.5 * self.speed, 0.01)))

    def _move(self):
        now = time.monotonic()
        kept = math.exp(-4 * (now - self._moved))
        self.speed = kept * self.speed + (1 - kept) * self.throttle
        self._moved = now
