"""Clocks that restart, and single times that cannot be right."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from cbmpc_ros.errors import InputError
from cbmpc_ros.logs.streams import LogStream
from cbmpc_ros.logs.table import LogAccount
from cbmpc_ros.model.arrays import Array, Indices, Mask

# A clock has restarted if this many times in a row lie before as many earlier ones. Fewer are
# messages that overtook each other, or a corrupt time.
_LASTING = 3
# Usual intervals by which a message may be out of order and still be believed.
_REACH = 10


@dataclass(frozen=True)
class StreamPart:
    """The rows of a stream that lie in one stretch, and their clocks."""

    label: str
    rows: Indices
    stamps: Array | None
    recorded: Array | None


def stretches(streams: list[LogStream], account: LogAccount) -> list[list[StreamPart]]:
    """Cut the streams where a clock restarts, since sorting would mix two recordings."""
    wholes = [_timed(stream, account) for stream in streams]
    cuts = [np.union1d(_restarts(part.stamps), _restarts(part.recorded)) for part in wholes]
    lead = max(range(len(streams)), key=lambda i: cuts[i].size)
    count = cuts[lead].size
    leader = streams[lead]
    if count:
        account.note(
            f"the clock of {leader.label} restarts {count} times, first at its message "
            f"{wholes[lead].rows[cuts[lead][0]] + 1}; each time starts a new stretch"
        )
    result: list[list[StreamPart]] = [[] for _ in range(count + 1)]
    for stream, whole, own in zip(streams, wholes, cuts, strict=True):
        if own.size != count:
            if stream.order is None or leader.order is None:
                account.drop(stream.label, "that no stretch can be found for", whole.rows.size)
                account.warn(
                    "clock",
                    f"the clock of {leader.label} restarts {count} times, and that of "
                    f"{stream.label} {own.size} times, so {stream.label} is left out. Give each "
                    "recording as a file of its own.",
                )
                continue
            own = np.searchsorted(
                stream.order[whole.rows], leader.order[wholes[lead].rows[cuts[lead]]]
            )
        for parts, rows in zip(result, np.split(np.arange(whole.rows.size), own), strict=True):
            stray = _strays(_some(whole, rows))
            account.drop(stream.label, "with a time far from their neighbours'", stray.sum())
            if not stray.all():
                parts.append(_some(whole, rows[~stray]))
    return [parts for parts in result if parts]


def usual_interval(times: Array) -> float:
    pauses = np.diff(times)
    return float(np.median(pauses[pauses > 0])) if (pauses > 0).any() else 0.0


def _timed(stream: LogStream, account: LogAccount) -> StreamPart:
    """Leave out the messages without a stamp or, if that is most of them, do without stamps."""
    stamps = stream.stamps
    rows = np.arange(stream.count)
    whole = StreamPart(stream.label, rows, stamps, stream.recorded)
    if stamps is None:
        return whole
    # Senders leave a stamp at 0, but a simulation also starts there.
    following = np.append(stamps[1:], 0.0)
    starts = (following > 0) & (following <= _REACH * usual_interval(stamps[stamps > 0]))
    stamped = np.isfinite(stamps) & ((stamps != 0) | starts)
    frozen = stamped.sum() > 1 and not np.ptp(stamps[stamped])
    if stream.recorded is not None and (frozen or stamped.mean() < 0.5):
        return StreamPart(stream.label, rows, None, stream.recorded)
    if frozen and stream.count > _REACH:
        raise InputError(
            f"{account.path}: all messages of {stream.label} have the same time. Map another topic."
        )
    account.drop(stream.label, "without a time", (~stamped).sum())
    return _some(whole, rows[stamped])


def _some(part: StreamPart, rows: Indices) -> StreamPart:
    clocks = (None if clock is None else clock[rows] for clock in (part.stamps, part.recorded))
    return StreamPart(part.label, part.rows[rows], *clocks)


def _restarts(times: Array | None) -> Indices:
    """Return the rows at which a clock starts anew."""
    if times is None or times.size < 2 * _LASTING:
        return np.empty(0, np.intp)
    windows = sliding_window_view(times, _LASTING)
    fallen = windows[_LASTING:].max(axis=1) < windows[:-_LASTING].min(axis=1)
    return np.flatnonzero(fallen) + _LASTING


def _strays(part: StreamPart) -> Mask:
    times = part.recorded if part.stamps is None else part.stamps
    assert times is not None
    back = np.diff(times) < 0
    if not back.any():
        return np.zeros(times.size, bool)
    near = np.convolve(np.r_[back, False], np.ones(2 * _LASTING))[_LASTING - 1 :][: times.size] > 0
    middle = median_filter(times, 2 * _LASTING - 1, mode="mirror")
    return near & (np.abs(times - middle) > _REACH * usual_interval(times))
