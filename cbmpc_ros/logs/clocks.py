"""One time axis for topics that may be stamped by different clocks, or by none.

Stamps say when a value held, and are free of the link's jitter, so they come first. The recorder's
clock is the only one that all topics share, so it is what relates one stamp to another.
"""

import numpy as np
from scipy.ndimage import median_filter

from cbmpc_ros.logs.columns import MapFile
from cbmpc_ros.logs.restarts import StreamPart, stretches, usual_interval
from cbmpc_ros.logs.streams import LogStream
from cbmpc_ros.logs.table import LogAccount
from cbmpc_ros.model.arrays import Array

# Seconds: the jitter of a link, and a latency that is more likely the offset of another clock.
_JITTER = 0.02
_LONGEST_LATENCY = 1.0
# Seconds by which two topics' latencies may move apart over a log, as queues fill.
_DRIFT = 0.1
# A clock whose pace is further than this from the recorder's is a simulation's.
PACE = 0.02
# Beyond this pace the log was written in one go, and its recording times mean nothing.
_FASTEST = 20.0
# Messages over which the link's jitter is smoothed.
_SMOOTHING = 15
# The pieces of a log in which a step of a clock is looked for.
_PIECES = 40
_MEND = "If that is wrong, set `clock` to `stamps` or `recorded` in the column map."


def common_times(
    streams: list[LogStream],
    essential: list[str],
    simulated: list[LogStream],
    file: MapFile,
    step: float,
    account: LogAccount,
) -> tuple[dict[str, Array], float]:
    """Return the time of every message, NaN for those dropped, and the seconds between stretches.

    `essential` names the streams that a fit needs, a state's first. `simulated` is a bag's /clock.
    """
    times = {stream.label: np.full(stream.count, np.nan) for stream in streams}
    if not streams:
        return times, 0.0
    extra = [stream for stream in simulated if stream.label not in times]
    end = None
    padding = 0.0
    for parts in stretches([*streams, *extra], account):
        own = [part for part in parts if part.label in times]
        if not own:
            continue
        reference = _reference(parts, essential, [stream.label for stream in simulated])
        judge = _Judge(reference, file.clock == "stamps", step, account)
        found = [judge.times(part, part.label in essential) for part in own]
        first = min(map(np.min, found))
        last = max(map(np.max, found))
        # An autopilot's time since boot stays as its own tools show it.
        start = first if own[0].recorded is None else 0.0
        if end is not None:
            pause = gap_between(max(map(usual_interval, found)), step, file)
            start = end + pause
            padding = padding + pause
        for part, seconds in zip(own, found, strict=True):
            times[part.label][part.rows] = seconds - first + start
        end = start + last - first
    for stream in extra:
        account.dropped.get(stream.label, {}).clear()
        account.drop(stream.label, "that only tell the time", stream.count)
    return times, padding


def gap_between(interval: float, step: float, file: MapFile) -> float:
    """Return a pause that no interpolation bridges, and no delay reaches across."""
    return 10 * max(interval, step, file.max_gap or 0.0)


def _reference(
    parts: list[StreamPart], essential: list[str], simulated: list[str]
) -> StreamPart | None:
    """Choose the clock that the plant runs by: a simulation's if there is one, else the state's."""
    stamped = {p.label: p for p in parts if p.stamps is not None and p.rows.size > 1}
    paced = (stamped[n] for n in (*essential, *simulated) if n in stamped and _is_paced(stamped[n]))
    return next(paced, None) or next((stamped[n] for n in essential if n in stamped), None)


def _spans(part: StreamPart) -> tuple[float, float]:
    """Return the seconds that pass on each clock, without the ends, which may be stale messages."""
    if part.stamps is None or part.recorded is None:
        return 0.0, 0.0
    edge = part.rows.size // 20
    return part.stamps[-1 - edge] - part.stamps[edge], part.recorded[-1 - edge] - part.recorded[
        edge
    ]


def _is_paced(part: StreamPart) -> bool:
    stamped, recorded = _spans(part)
    return bool(abs(stamped - recorded) > max(PACE * recorded, _DRIFT))


class _Judge:
    """Puts the parts of one stretch on the clock of the reference."""

    def __init__(
        self, reference: StreamPart | None, trusting: bool, step: float, account: LogAccount
    ) -> None:
        self._reference = reference
        self._trusting = trusting
        self._step = step
        self._account = account
        self._knots = self._lags = np.zeros(1)
        self._pace = 1.0
        if reference and reference.recorded is not None and reference.stamps is not None:
            order = np.argsort(reference.recorded, kind="stable")
            lags = (reference.recorded - reference.stamps)[order]
            self._knots = reference.recorded[order]
            self._lags = median_filter(lags, _SMOOTHING, mode="nearest")
            if _is_paced(reference):
                stamped, recorded = _spans(reference)
                self._pace = float(stamped / max(recorded, 1e-9))
            speed = f", which run at {self._pace:.3g} of the recorder's clock" * (self._pace != 1)
            account.note(f"timed by the stamps of {reference.label}{speed}")

    def times(self, part: StreamPart, essential: bool) -> Array:
        if part.recorded is None:
            assert part.stamps is not None
            return part.stamps
        if self._reference is None:
            self._account.note("timed by when the messages were recorded")
            return part.recorded
        seconds, doubt = self._related(part, part.recorded, self._reference.label)
        if doubt and essential and not self._trusting:
            self._account.warn("clock", f"{doubt} {_MEND}")
        return seconds

    def _related(self, part: StreamPart, recorded: Array, reference: str) -> tuple[Array, str]:
        """Return a part's times on the reference's clock, and any doubt about them."""
        arrived = recorded - np.interp(recorded, self._knots, self._lags)
        by_arrival = f"{part.label} is timed by when it was recorded, on the clock of {reference}."
        if part.stamps is None:
            self._account.note(f"{part.label} has no stamps, and is timed by when it was recorded")
            pace = f"the stamps of {reference} run at {self._pace:.3g} of the recorder's clock, as "
            pace += f"in a simulation, and {part.label} has none. So {by_arrival}"
            return arrived, pace * (self._pace != 1)
        inside = (recorded >= self._knots[0]) & (recorded <= self._knots[-1])
        if self._trusting or self._pace > _FASTEST or part is self._reference:
            return part.stamps, ""
        leads = part.stamps - arrived
        if inside.sum() < 3:
            near = np.abs(leads).min() < _LONGEST_LATENCY + np.ptp(self._knots)
            return (part.stamps if near else arrived), ""
        early, _, late = map(np.median, np.array_split(leads[inside], 3))
        lead = float(np.median(leads[inside]))
        # The thirds lie two thirds of the log apart. A few messages' median is mostly jitter.
        if 1.5 * abs(late - early) > (_DRIFT if inside.sum() > _SMOOTHING else _LONGEST_LATENCY):
            return arrived, (
                f"the stamps of {part.label} and {reference} drift apart by about "
                f"{1.5 * abs(late - early):.3g} s, so they are of different clocks. {by_arrival}"
            )
        pieces = np.array_split(leads[inside], min(max(inside.sum() // _SMOOTHING, 1), _PIECES))
        if (jump := np.ptp([np.median(piece) for piece in pieces])) > 2 * _DRIFT:
            return arrived, (
                f"the stamps of {part.label} step by about {jump:.3g} s against those of "
                f"{reference} within the log. {by_arrival}"
            )
        apart = (
            f"the stamps of {part.label} are {abs(lead):.3g} s "
            f"{'ahead of' if lead > 0 else 'behind'} those of {reference} when they are recorded"
        )
        noticed = bool(abs(lead) > self._step / 2)
        # No message arrives before it is stamped. If just one topic does, its clock is another.
        lags = sorted([np.median(recorded - part.stamps), np.median(self._lags)])
        early_arrival = lags[0] < -_JITTER < lags[1] and abs(lead) > _JITTER and self._pace == 1
        if abs(lead) > _LONGEST_LATENCY or early_arrival:
            self._account.note(f"{apart}, and are moved by that")
            doubt = f"{apart}, so they are of different clocks, and are moved by that."
            return part.stamps - lead, doubt * noticed
        doubt = f"{apart}. That is taken for latency, and not for two clocks, so the stamps stand."
        return part.stamps, doubt * noticed
