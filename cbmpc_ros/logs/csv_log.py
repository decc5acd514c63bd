"""CSV logs as people export them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from cbmpc_ros.config.text import encoding_of
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.logs.clocks import gap_between
from cbmpc_ros.logs.columns import ColumnMap
from cbmpc_ros.logs.csv_header import Header, cells_of, find_header, list_entry, plain
from cbmpc_ros.logs.csv_rows import ROWS, Pick, RowReader
from cbmpc_ros.logs.csv_times import DAY, compare_clocks, forwards, time_factor
from cbmpc_ros.logs.restarts import usual_interval
from cbmpc_ros.logs.table import LogAccount, Table, listing
from cbmpc_ros.logs.topics import count_repeats
from cbmpc_ros.logs.unpack import head_of, unpacked
from cbmpc_ros.model.arrays import Array

_HEADER_LINES = 200
_SOURCE = re.compile(
    r"(\w+_)?(id|sysid|name|instance|source|robot|vehicle|drone|agent|device|node)"
)


def read_csv(path: Path, maps: Sequence[ColumnMap], step: float = 0.0) -> tuple[Table, ColumnMap]:
    """Read a CSV file by the map that names the most of its columns."""
    account = LogAccount(path)
    wanted = [(*m.wanted, *m.file.time.column) for m in maps]
    with unpacked(path) as file, _opened(path, file, wanted) as (header, which, lines):
        columns = maps[which]
        picks = _pick(path, header, columns)
        reader = RowReader(header, list(picks.values()), account)
        first = list(islice(lines, _HEADER_LINES))
        spread: list[str] = []
        numbers = reader.numbers(_sampled(chain(first, lines), spread))
        if "time" not in columns.file.model_fields_set:
            compare_clocks(header, picks[""].position, spread, account)
        _look_for_sources(header, picks, first, account)
        if any(p.position == len(header.names) - 1 for p in picks.values()) and not _ends(file):
            account.note("the last line has no line end, so its last number may be cut off")
    if header.line and (skipped := header.skip - header.line - bool(header.unit_row)) > 0:
        account.note(f"passed over {skipped} lines without numbers below the header")
    timed = np.isfinite(numbers[:, 1])
    account.drop(ROWS, "without a time", (~timed).sum())
    numbers = numbers[timed]
    if len(numbers) < 2:
        raise InputError(f"{path} has no data below its header on line {header.line}.")
    if reader.of_day:
        account.note("the times have no dates, and are read as hours, minutes and seconds")
        numbers[1:, 1] += DAY * np.cumsum(np.diff(numbers[:, 1]) < -DAY / 2)
    if (np.diff(numbers[:, 1]) <= 0).all() and numbers[0, 1] > numbers[-1, 1]:
        numbers = numbers[::-1]
    seconds = numbers[:, 1] - numbers[0, 1]
    if not reader.dated:
        seconds *= time_factor(header, picks[""].position, columns.file.time, account)
    pause = gap_between(usual_interval(seconds), step, columns.file)
    times, padding = forwards(seconds, numbers[:, 0], pause, account)
    filled = np.isfinite(numbers[:, 2:]).any(axis=1)
    account.drop(ROWS, "with no number", (~filled).sum())
    count_repeats(ROWS, times[filled], numbers[filled, 2:], account)
    found = {name: (times, numbers[:, i + 1]) for i, name in enumerate(picks) if i}
    units = {name: header.unit(pick.position) for name, pick in picks.items() if name}
    return Table(found, header.names, account, units, padding), columns


def _sampled(lines: Iterator[str], kept: list[str]) -> Iterator[str]:
    """Pass the lines on, and keep a few hundred that are evenly apart."""
    every = 1
    for number, line in enumerate(lines):
        if not number % every:
            kept.append(line)
            if len(kept) > 2 * _HEADER_LINES:
                kept[:] = kept[::2]
                every = 2 * every
        yield line


def _look_for_sources(
    header: Header, picks: dict[str, Pick], lines: list[str], account: LogAccount
) -> None:
    """Warn of a table in which several systems take turns, as a column of their names shows."""
    used = {pick.position for pick in picks.values()}
    for index, name in enumerate(header.names):
        if index not in used and _SOURCE.fullmatch(plain(name)):
            cells = [
                row[index] for line in lines if len(row := cells_of(line, header.delimiter)) > index
            ]
            turns = sum(map(str.__ne__, cells, cells[1:]))
            if turns > 2 * len(set(cells)) and 4 * len(set(cells)) <= len(cells):
                account.warn(
                    "instances",
                    f"the rows take turns between {listing(sorted(set(cells)), 4)} in '{name}', "
                    "and are all read as one system's. Keep the rows of one.",
                )


def survey(path: Path) -> tuple[Header, list[str], int]:
    """Return a file's header, the cells of its first row, and how many rows it has."""
    with (
        unpacked(path) as file,
        _opened(path, file, [["timestamp", "time", "t"]]) as (header, _, lines),
    ):
        data = (line for line in lines if line.strip(f"{header.delimiter} \n") and line[0] != "#")
        first = list(islice(data, 1))
        return header, cells_of("".join(first), header.delimiter), len(first) + sum(1 for _ in data)


def read_cells(path: Path, names: list[str], account: LogAccount) -> Array:
    """Return the numbers in the named columns, which must be there."""
    with _opened(path, path, [names]) as (header, _, lines):
        picks = [Pick(header.find(name)[0]) for name in names]
        return RowReader(header, picks, account).numbers(lines)[:, 1:]


@contextmanager
def _opened(
    path: Path, file: Path, wanted: Sequence[Sequence[str]]
) -> Iterator[tuple[Header, int, Iterator[str]]]:
    # Text in a legacy code page only matters if it is in a wanted name, and that is then not found.
    with file.open(encoding=encoding_of(head_of(file)), errors="replace") as text:
        lines = (line.replace("\0", "") for line in _whole_lines(path, text))
        first = list(islice(lines, _HEADER_LINES))
        header, which = find_header(path, first, wanted)
        yield header, which, chain(first[header.skip :], lines)


def _whole_lines(path: Path, text: TextIO) -> Iterator[str]:
    try:
        yield from text
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None


def _ends(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 4))
        return file.read().rstrip(b"\0").endswith((b"\n", b"\r"))


def _pick(path: Path, header: Header, columns: ColumnMap) -> dict[str, Pick]:
    """Return each wanted column's position, the time's first and under the empty name."""
    place = f"{path}, line {header.line}"
    wanted = columns.wanted
    # A state that is called `T` is not the time `t`.
    taken = {i for name in wanted for i in header.find(name) if header.spells(i, name)}
    clocks = [
        name
        for name in columns.file.time.column
        if name in header.names or set(header.find(name)) - taken
    ]
    # Nor is a temperature `T` that the map leaves out, if another column is called `Time`.
    clocks.sort(key=lambda name: name == "t" and not header.spells(header.find(name)[0], name))
    if not header.line and not (clocks and all(name.isdecimal() for name in wanted)):
        raise InputError(
            f"{path} has no header line: line {header.skip + 1} is data already. Add one, or give "
            f"`--columns` a map of positions from 0 to {len(header.names) - 1}, the time's too, as "
            "in `time: 0`."
        )
    picks: dict[str, Pick] = {}
    for key, name in (*(("", name) for name in clocks[:1]), *((name, name) for name in wanted)):
        column, entry = (name, None) if header.find(name) else list_entry(name)
        found = header.find(column)
        own = [i for i in found if header.spells(i, column)]
        time = {picks[""].position} if "" in picks else set()
        found = own or [i for i in found if i not in taken | time]
        if len(found) > 1:
            raise InputError(f"{place}: {len(found)} columns are called '{name}'. Keep one.")
        if found:
            picks[key] = Pick(found[0], entry)
    if not picks.keys() - {""}:
        raise InputError(
            f"{path}: {header.describe()} has none of {listing(wanted)}. Its columns are "
            f"{listing([repr(name) for name in header.names], 20)}. Say which holds what in a "
            f"column map, and give that with `--columns`. `cbmpc columns` starts a map."
        )
    if "" not in picks:
        name = columns.file.time.column[0]
        raise InputError(
            f"{place}: there is no time column '{name}'. {nearest(name, header.names)} "
            "Name it under `time` in a column map, and give that with `--columns`."
        )
    return picks
