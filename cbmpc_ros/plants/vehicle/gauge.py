"""How late a link is, and how much it loses, from pings that the autopilot sends back."""

import math
import statistics
from collections import deque

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.faults import Fault

PING_SECONDS = 0.05
# A cable's, with the autopilot's and this node's own polling. It stands in where nothing answers.
_USUAL_ROUND_TRIP = 0.04
# The round trip is the median of so many, and at least so many are sent before a flight.
_RECENT = 20
# The loss is counted over so many.
_REMEMBERED = 200
# A round trip may be longer by this than the gap that is ridden out: both are time flown unseen.
_BEYOND_TIMEOUT = 0.1
# Each way. At 50 Hz, chance alone would then make a gap of 0.3 s about once in ten hours.
_MOST_LOSS = 0.4
# A link passes when its loss is a standard error below that. It then fails only at so many above,
# or `Ready` would flicker.
_DEVIATIONS = 2.5
# A run of losses is put down to chance until it is this unlikely.
_UNLIKELY = 1e-5
# An answer may be late by so many of the usual pauses between two.
_JITTER = 2.5


class LinkGauge:
    """`source` names what answers, and is empty while nothing is known to.

    `stated` is a round trip that is taken as given, and `heard` the time of the last answer.
    """

    def __init__(self, config: Vehicle) -> None:
        self._config = config
        self.source = ""
        self.stated = config.round_trip
        self.heard = self._pinged = -math.inf
        self.loss = 0.0
        self._measured = math.nan
        self._count = 0
        self._is_lossy: bool | None = None
        self._open: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED)
        self._answered: deque[bool] = deque(maxlen=_REMEMBERED)
        self._trips: deque[float] = deque(maxlen=_RECENT)
        self._pauses: deque[float] = deque(maxlen=_RECENT)

    @property
    def is_known(self) -> bool:
        return self.stated is not None or len(self._answered) >= _RECENT

    @property
    def round_trip(self) -> float:
        """The seconds from a measurement until a command that answers it is at the autopilot."""
        if self.stated is not None:
            return self.stated
        return self._measured if self._trips else _USUAL_ROUND_TRIP

    @property
    def assumption(self) -> str:
        """Tell the operator of a guessed round trip."""
        if self.is_known:
            return ""
        return (
            f" Nothing answers pings, so the round trip is taken for {1e3 * self.round_trip:.0f} "
            "ms; `vehicle.round_trip` sets that."
        )

    def tries(self, ways: int = 1) -> int:
        """Return how many messages in a row chance will not all lose, on so many crossings."""
        lost = 1 - (1 - self.loss) ** ways
        return math.ceil(math.log(_UNLIKELY) / math.log(lost)) if lost else 1

    def ping(self, now: float) -> int | None:
        """Return the number of a ping to send, if one is due."""
        if now - self._pinged < PING_SECONDS - 1e-6:
            return None
        self._pinged = now
        self._count += 1
        self._open.append((self._count, now))
        return self._count

    def echo(self, number: int, now: float) -> None:
        """Take a ping's answer. Those before it that are still open have been lost."""
        pings = self._open
        if not pings or not pings[0][0] <= number <= pings[-1][0]:
            return
        lost = number - pings[0][0]
        for _ in range(lost):
            pings.popleft()
        self.note(now - pings.popleft()[1], lost, now)

    def note(self, round_trip: float, lost: int, now: float) -> None:
        """Take a round trip, which followed so many pings that got no answer."""
        # Before the first answer, and in a dropout of a link that has passed, it was only down.
        is_dropout = self._is_lossy is False and now - self.heard > self._patience
        if self._answered and not is_dropout:
            self._answered.extend([False] * min(lost, _REMEMBERED))
        self._answered.append(True)
        self._trips.append(round_trip)
        self._pauses.append(now - self.heard)
        self.heard = now
        self._measured = statistics.median(self._trips)
        count = len(self._answered)
        self.loss = 1 - math.sqrt(sum(self._answered) / count)
        # That of a binomial share, carried through the square root.
        error = math.sqrt((1 - (1 - self.loss) ** 2) / (4 * count))
        if count >= _RECENT:
            benefit = -_DEVIATIONS if self._is_lossy is False else 1.0
            self._is_lossy = self.loss + benefit * error > _MOST_LOSS

    def unanswered(self, now: float) -> tuple[float, float] | None:
        """Return the times between which what was sent may be lost, while the answers fail.

        Only this shows a gap on the way to the autopilot alone.
        """
        if len(self._pauses) < _RECENT:
            return None
        chance = (self.tries(2) + _JITTER) * statistics.median(self._pauses)
        if now - self.heard <= chance:
            return None
        return self.heard - self.round_trip, now - self.round_trip

    def verdict(self) -> Fault | None:
        """Say whether the link has been measured to be too poor."""
        longest = self._config.odometry_timeout + _BEYOND_TIMEOUT
        if self.round_trip > longest:
            return Fault(
                faults.POOR,
                f"the link's round trip takes {1e3 * self.round_trip:.0f} ms, and at most "
                f"{1e3 * longest:.0f} ms can be flown; use a faster link, or take other traffic "
                "off it",
            )
        if self._is_lossy:
            return Fault(
                faults.POOR,
                f"the link loses about {self.loss:.0%} of its messages each way, and must lose "
                f"clearly less than {_MOST_LOSS:.0%}; check its range and its baud rate",
            )
        return None

    def silence(self, now: float) -> Fault | None:
        """Say whether its answers have stopped, or have yet to come."""
        if self._answered and now - self.heard > self._patience:
            return Fault(faults.LINK, f"the link no longer answers on {self.source}")
        if self.source and not self.is_known:
            return Fault(
                faults.POOR,
                f"the link's round trip is still being measured on {self.source}; if that is "
                "never answered, set `vehicle.round_trip`",
            )
        return None

    @property
    def _patience(self) -> float:
        """The silence that is no longer chance, even if the pings come at half our rate."""
        return max(1.0, self._config.odometry_timeout) + 2 * PING_SECONDS * (self.tries(2) - 1)
