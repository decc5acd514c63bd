"""One number's recent samples, placed in time."""

import math
from collections import deque
from itertools import islice, pairwise
from statistics import median
from typing import NamedTuple

# Stamps may fall behind the node's clock by this part of the time: ten times a quartz's drift.
_CREEP = 1e-3
# Two clocks differ if the delay changes by this part of the time, and by this many seconds.
_DRIFT = 0.1
_LEAST_DRIFT = 0.15
# Readings that have slipped by this part of a step, or these seconds, are paired with wrong inputs.
_SLIP = 0.25
_LEAST_SLIP = 0.01
# Enough that a busy computer still has a prompt sample among them.
_RECENT_SECONDS = 1.0
_RECENT_SAMPLES = 3
_KEPT_SECONDS = 3.0
_KEPT_SAMPLES = 8
# A sample stands for an instant within this many steps: half a step, and jitter.
REACH = 0.6


class _Sample(NamedTuple):
    stamp: float
    value: float
    arrival: float


class Channel:
    """A sample's time is its stamp plus the least delay seen, on the node's clock.

    So jitter on the way is not learnt as dynamics, and the sender's clock may be set differently.
    An angle has a `turn`, and `wraps` if its sensor cannot count turns. `refusal` says why the last
    message was of no use.
    """

    def __init__(self, dt: float, timeout: float) -> None:
        self._dt = dt
        self.timeout = timeout
        self.turn = 0.0
        self.wraps = False
        self._samples: deque[_Sample] = deque()
        self._delay = math.nan
        self._slip = max(_SLIP * dt, _LEAST_SLIP)
        self.refusal = ""
        # The smallest change seen, or 0.
        self.resolution = self._changed = 0.0
        self._leapt = False

    def __len__(self) -> int:
        return len(self._samples)

    @property
    def time(self) -> float:
        """That of the newest sample."""
        return self._samples[-1].stamp + self._delay if self._samples else -math.inf

    @property
    def value(self) -> float:
        return self._samples[-1].value if self._samples else math.nan

    @property
    def period(self) -> float:
        """The usual time between samples, or 0 before the second."""
        recent = list(islice(reversed(self._samples), _KEPT_SAMPLES))
        return median([a.stamp - b.stamp for a, b in pairwise(recent)] or [0.0])

    @property
    def pace(self) -> float:
        """How fast the stamps run against the node's clock, or 1 if they keep up."""
        samples = list(self._samples)
        if len(samples) < 4:
            return 1.0
        # The promptest sample of each end, since the others were held up on the way.
        third = len(samples) // 3
        early, late = (
            min(part, key=lambda sample: sample.arrival - sample.stamp)
            for part in (samples[:third], samples[-third:])
        )
        passed = late.arrival - early.arrival
        stamped = late.stamp - early.stamp
        differ = abs(stamped - passed) > max(_DRIFT * passed, _LEAST_DRIFT)
        return stamped / passed if differ and passed > 0 else 1.0

    @property
    def unchanged(self) -> float:
        """For how long the samples have been equal to the bit."""
        return self._samples[-1].stamp - self._changed if self._samples else 0.0

    @property
    def lag(self) -> float:
        """How much later than usual even the promptest recent sample came, or 0 if by little."""
        least = math.inf
        for count, sample in enumerate(reversed(self._samples)):
            if (
                count >= _RECENT_SAMPLES
                and sample.stamp < self._samples[-1].stamp - _RECENT_SECONDS
            ):
                return least - self._delay if least - self._delay > self._slip else 0.0
            least = min(least, sample.arrival - sample.stamp)
        return 0.0

    def clear(self) -> None:
        self._samples.clear()

    def rebase(self) -> None:
        """Forget delays from before the kept samples, as after a sender's clock has stood still."""
        self._delay = min((s.arrival - s.stamp for s in self._samples), default=math.nan)

    def take(self, now: float, stamp: float | None, value: float) -> None:
        samples = self._samples
        if not math.isfinite(value):
            self.refusal = f"its value is {value}"
            return
        if stamp is None:
            # A simulated clock may not have ticked since the last message.
            stamp = now
            if samples and samples[-1].stamp == now:
                samples.pop()
        # One stamp from the future would make all later samples seem late.
        self._leapt = bool(samples) and not self._leapt and now - stamp < self._delay - self._slip
        if self._leapt:
            return
        if samples and stamp < samples[-1].stamp - self.timeout:
            samples.clear()
        if not samples:
            self._delay = now - stamp
        elif stamp <= samples[-1].stamp:
            self.refusal = "its stamps do not advance"
            return
        else:
            self._delay = min(now - stamp, self._delay + _CREEP * (stamp - samples[-1].stamp))
        if change := abs(value - self.value) if samples else math.inf:
            self._changed = stamp
            self.resolution = min(self.resolution or change, change) if samples else self.resolution
        self.refusal = ""
        samples.append(_Sample(stamp, value, now))
        kept = max(_KEPT_SECONDS, 2 * self._dt)
        while len(samples) > _KEPT_SAMPLES and samples[0].arrival < now - kept:
            samples.popleft()

    def covers(self, instant: float) -> bool:
        """Say whether no sample that is yet to come will be of more use for an instant."""
        following = self.time + self.period
        return (self.time + following) / 2 >= instant or following > instant + REACH * self._dt

    def at(self, instant: float) -> float:
        """Return the value at an instant, or NaN if no sample is near it."""
        stamp = instant - self._delay
        pair = list(islice(reversed(self._samples), 2))
        for older in islice(reversed(self._samples), 2, None):
            if pair[-1].stamp <= stamp:
                break
            pair = [pair[-1], older]
        nearest = min(pair, key=lambda sample: abs(sample.stamp - stamp), default=None)
        if nearest is None or abs(nearest.stamp - stamp) > REACH * self._dt:
            return math.nan
        new = pair[0]
        old = pair[-1]
        span = new.stamp - old.stamp
        # A line says little across more than a step, or further out than its own length.
        if not 0 < span <= 2 * REACH * self._dt or abs(nearest.stamp - stamp) > span:
            return nearest.value
        change = new.value - old.value
        change -= self.turn * round(change / self.turn) if self.turn else 0.0
        return nearest.value + change * (stamp - nearest.stamp) / span

    def first(self, since: float) -> float:
        """Return the first value that arrived from a time on, or NaN."""
        found = math.nan
        for sample in reversed(self._samples):
            if sample.arrival < since:
                break
            found = sample.value
        return found
