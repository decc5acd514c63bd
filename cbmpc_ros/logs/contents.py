"""What columns a log has."""

from dataclasses import dataclass
from pathlib import Path

from cbmpc_ros.errors import InputError
from cbmpc_ros.logs.csv_log import survey
from cbmpc_ros.logs.csv_numbers import entries_of
from cbmpc_ros.logs.formats import Format, read_streams, recognise
from cbmpc_ros.logs.table import LogAccount


@dataclass(frozen=True)
class Entry:
    """`name` is as a column map gives it. `unit` is "" unless the log states one."""

    name: str
    unit: str
    samples: int


@dataclass(frozen=True)
class Contents:
    """`source` is as in `Recording`. `empty` names the topics without a number to read."""

    kind: Format
    source: str
    entries: list[Entry]
    empty: list[str]
    account: LogAccount


def contents_of(path: Path, system: int | None = None) -> Contents:
    try:
        kind, place = recognise(path)
        if kind is Format.RUN:
            raise InputError(f"{path} is a run, which `cbmpc fit` reads without a column map.")
        if kind is Format.CSV:
            return _of_csv(path)
        recording = read_streams(kind, place, None, system)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    entries = [
        Entry(f"{stream.label}:{name}", unit, stream.count)
        for stream in recording.streams
        for name, unit in stream.fields.items()
    ]
    empty = [stream.label for stream in recording.streams if not stream.fields]
    return Contents(kind, recording.source, entries, empty, recording.account)


def _of_csv(path: Path) -> Contents:
    (header, first, count) = survey(path)
    account = LogAccount(path)
    entries = []
    for index, name in enumerate(header.names):
        length = len(entries_of(first[index]) or ()) if index < len(first) else 0
        names = [f"{name}[{i}]" for i in range(length)] if length > 1 else [name]
        entries += [Entry(own, header.unit(index), count) for own in names if name]
    account.note(
        f"the names are from {header.describe()}"
        if header.line
        else "it has no header line, so its columns go by their positions"
    )
    return Contents(Format.CSV, "csv", entries, [], account)
