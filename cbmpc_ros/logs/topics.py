"""From a log's streams to the columns that a map names."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from cbmpc_ros.logs.clocks import common_times
from cbmpc_ros.logs.columns import ColumnMap
from cbmpc_ros.logs.streams import LogStream, Recording, column_names, split_name
from cbmpc_ros.logs.table import LogAccount, Table, listing
from cbmpc_ros.model.arrays import Array

UNMAPPED = "that the fit has no use for"
# Up to this share, samples at one time are a logger's stutter. Beyond it, the clock is at fault.
_MOST_CLASHES = 0.1


def tabulate(recording: Recording, columns: ColumnMap, step: float) -> Table:
    """Take the first of each signal's columns that the log has, and put them on one clock.

    `step` is the time between the samples of a fit, by which errors of a clock are judged.
    """
    account = deepcopy(recording.account)
    file = columns.file
    groups = [(column.names, not column.optional) for column in file.columns.values()]
    groups += [([name], False) for name in (*file.valid, *file.resets)]
    chosen: dict[str, LogStream] = {}
    essential: dict[str, None] = {}
    for names, needed in groups:
        for name in names:
            if stream := _stream_of(name, recording.streams, account):
                chosen[name] = stream
                essential |= {stream.label: None} if needed else {}
                break
    used = {stream.label: stream for stream in chosen.values()}
    for stream in recording.streams:
        account.read[stream.label] += stream.count
        account.drop(stream.label, UNMAPPED, stream.count * (stream.label not in used))
    simulated = [s for s in recording.streams if s.topic == "/clock" and s.stamps is not None]
    if file.clock == "recorded":
        used = {k: s if s.recorded is None else replace(s, stamps=None) for k, s in used.items()}
        simulated = []
    times, padding = common_times(
        list(used.values()), list(essential or used), simulated, file, step, account
    )
    found = {}
    units = {}
    for name, stream in chosen.items():
        field = split_name(name)[2]
        found[name] = times[stream.label], stream.values[field]
        units[name] = stream.fields.get(field, "")
    for label in used:
        own = np.column_stack([found[name][1] for name in chosen if chosen[name].label == label])
        known = np.isfinite(times[label])
        empty = known & ~np.isfinite(own).any(axis=1)
        account.drop(label, "with no number", empty.sum())
        count_repeats(label, times[label][known & ~empty], own[known & ~empty], account)
    return Table(found, column_names(recording.streams), account, units, padding)


def count_repeats(label: str, times: Array, values: Array, account: LogAccount) -> None:
    """LogAccount for the samples that a later one at the same time replaces."""
    order = np.argsort(times, kind="stable")
    again = np.flatnonzero(np.diff(times[order]) == 0)
    account.drop(label, "replaced by a later one at the same time", again.size)
    # A sample that only fills in the other's empty cells does not contradict it.
    clashes = (np.abs(values[order[again]] - values[order[again + 1]]) > 0).any(axis=1).sum()
    if clashes > _MOST_CLASHES * times.size:
        account.warn(
            "clock",
            f"{clashes} of {times.size} samples ({label}) have the time of another, but other "
            "values, and only the later one is used. The clock may be too coarse, or two sources "
            "or recordings may be mixed. Log finer times, and one source at a time.",
        )


def _stream_of(name: str, streams: list[LogStream], account: LogAccount) -> LogStream | None:
    topic, instance, field = split_name(name)
    kin = [s for s in streams if s.topic.lstrip("/") == topic and field in s.values and s.count]
    if instance is not None:
        # A topic without instances is its own first.
        return next((s for s in kin if (s.instance or "0") == instance), None)
    kin.sort(key=lambda s: int(s.instance or 0) if (s.instance or "").isdecimal() else -s.count)
    if len(kin) > 1:
        account.warn(
            "instances",
            f"{kin[0].topic} has {len(kin)} instances: {listing([s.label for s in kin])}. "
            f"{kin[0].label} is used. Name the right one in the column map, as in "
            f"`{kin[1].label}:FIELD`.",
        )
    return kin[0] if kin else None
