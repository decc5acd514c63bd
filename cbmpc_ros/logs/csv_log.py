"""CSV logs as people export them, read in one pass."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.logs.columns import ColumnMap, Table
from cbmpc_ros.logs.csv_numbers import decimal_mark, parse_date, parse_number
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.text import encoding_of

_HEADER_LINES = 200
_CHUNK = 2000
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    names: list[str]

    def find(self, name: str) -> list[int]:
        """Return the columns of this name or, failing that, of this name in another case."""
        exact = [i for i, own in enumerate(self.names) if own == name]
        return exact or [i for i, own in enumerate(self.names) if _plain(own) == _plain(name)]


def read_csv(path: Path, maps: Sequence[ColumnMap]) -> tuple[Table, ColumnMap]:
    """Read a CSV file by the map that names the most of its columns."""
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a spreadsheet or an archive. Save or unpack it as CSV.")
    # Text in a legacy code page only matters if it is in a wanted name, and that is then not found.
    with path.open(encoding=encoding_of(head), errors="replace") as text:
        lines = (line.replace("\0", "") for line in _whole_lines(text))
        first = list(islice(lines, _HEADER_LINES))
        header, columns = _find_header(path, first, maps)
        picked = _pick(path, header, columns)
        notes: list[str] = []
        rows = _rows(path, header, chain(first[header.line :], lines), notes)
        numbers = _numbers(path, header, list(picked.values()), rows, notes)
    if len(header.names) - 1 in picked.values() and not _ends_a_line(path):
        notes.append("the last line has no line end, so its last number may be cut off")
    numbers = numbers[np.isfinite(numbers[:, 1])]
    if len(numbers) < 2:
        raise InputError(f"{path} has no data below its header on line {header.line}.")
    if (np.diff(numbers[:, 1]) <= 0).all() and numbers[0, 1] > numbers[-1, 1]:
        numbers = numbers[::-1]
    seconds = (numbers[:, 1] - numbers[0, 1]) * columns.file.time.factor
    times = _forwards(path, seconds, numbers[:, 0], notes)
    found = {name: (times, numbers[:, i + 1]) for i, name in enumerate(picked) if i}
    return Table(found, header.names, notes), columns


def _whole_lines(text: TextIO) -> Iterator[str]:
    try:
        yield from text
    except UnicodeError:
        raise InputError(f"{text.name} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None


def _ends_a_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 4))
        return file.read().rstrip(b"\0").endswith((b"\n", b"\r"))


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip("#% \t\ufeff")).casefold()


def _split(lines: Iterator[str] | list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(
    path: Path, lines: list[str], maps: Sequence[ColumnMap]
) -> tuple[_Header, ColumnMap]:
    """Find the line, the delimiter and the map under which the most wanted names appear."""
    wanted = [{_plain(name) for name in (*m.wanted, *m.file.time.column)} for m in maps]
    best, most = None, 0
    for number, line in enumerate(lines, start=1):
        for delimiter in (d for d in ",;\t| " if d in line):
            try:
                names = [name.strip() for name in next(_split([line], delimiter), [])]
            except csv.Error:
                continue
            present = set(map(_plain, names))
            for columns, own in zip(maps, wanted, strict=True):
                if len(own & present) > most:
                    best, most = (_Header(number, delimiter, names), columns), len(own & present)
    if best is None:
        if not "".join(lines).strip():
            raise InputError(f"{path} is empty. Check the path.")
        raise InputError(
            f"{path}: no line is a header with columns such as {', '.join(maps[0].wanted[:4])}. "
            "Give a column map with `--columns`, or check that this is a CSV, ULog or bag file."
        )
    return best


def _pick(path: Path, header: _Header, columns: ColumnMap) -> dict[str, int]:
    """Return each wanted column's position, the time's first and under the empty name."""
    place = f"{path}, line {header.line}"
    # A state that is called `T` is not the time `t`.
    taken = {i for i, name in enumerate(header.names) if name in columns.wanted}
    clocks = [
        name
        for name in columns.file.time.column
        if name in header.names or set(header.find(name)) - taken
    ]
    if not clocks:
        name = columns.file.time.column[0]
        raise InputError(
            f"{place}: there is no time column '{name}'. {nearest(name, header.names)} "
            "Name it under `time` in a column map, and give that with `--columns`."
        )
    picked: dict[str, int] = {}
    for key, name in (("", clocks[0]), *((name, name) for name in columns.wanted)):
        found = header.find(name)
        if len(found) > 1:
            raise InputError(f"{place}: {len(found)} columns are called '{name}'. Keep one.")
        if found and (name in header.names or found[0] not in (*taken, picked.get(""))):
            picked[key] = found[0]
    return picked


def _rows(path: Path, header: _Header, lines: Iterator[str], notes: list[str]) -> Iterator[Row]:
    """Yield the rows of data with their lines. Only the last may be short."""
    reader = _split(lines, header.delimiter)
    width = max(i for i, name in enumerate(header.names, start=1) if name)
    short: Row | None = None
    try:
        for row in reader:
            line = header.line + reader.line_num
            if not row or (not row[0].strip() and not "".join(row).strip()):
                continue
            if row[0].startswith("# ") or (row[0].startswith("#") and len(row) != width):
                continue
            if short or "".join(row[len(header.names) :]).strip():
                line, row = short or (line, row)
                raise InputError(
                    f"{path}, line {line}: there are {len(row)} cells, and the header has {width}. "
                    "Mend or remove the line. With decimal commas, separate cells by semicolons."
                )
            if len(row) < width:
                short = line, row
            else:
                yield line, row
    except csv.Error as error:
        raise InputError(
            f"{path}, line {header.line + reader.line_num}: not valid CSV ({error}). "
            "Look for an unclosed quote above."
        ) from None
    if short and any("\n" in cell.strip() for cell in short[1]):
        raise InputError(f"{path}: a quote is never closed, and takes in the lines after it.")
    if short:
        notes.append(f"left out line {short[0]}, the last, which is cut off")


def _numbers(
    path: Path, header: _Header, picked: list[int], rows: Iterator[Row], notes: list[str]
) -> Array:
    """Return, for each row, its line and then its picked cells."""
    parts, mark = [np.empty((0, 1 + len(picked)))], ""
    while chunk := [(line, [row[i] for i in picked]) for line, row in islice(rows, _CHUNK)]:
        cells = [cell for _, row in chunk for cell in row]
        mark = mark or decimal_mark(cells)
        try:
            if mark == ",":
                # Swapped, so that a stray point fails here and is looked at below.
                cells = "\0".join(cells).translate({44: 46, 46: 44}).split("\0")
            values = np.array(list(map(float, cells))).reshape(len(chunk), -1)
        except ValueError:
            starts = chunk[0][0] if len(parts) == 1 else 0
            values = np.array([_careful(path, header, picked, row, mark, starts) for row in chunk])
        parts.append(np.column_stack([[line for line, _ in chunk], values]))
    numbers = np.concatenate(parts)
    empty = ~np.isfinite(numbers[:, 1:])
    empty = empty & ~empty.all(axis=1, keepdims=True)
    if empty.any():
        row, column = np.argwhere(empty)[0]
        notes.append(
            f"left out the cells that hold no number ({empty.sum()}), the first in "
            f"'{header.names[picked[column]]}' on line {numbers[row, 0]:.0f}"
        )
    return numbers


def _careful(
    path: Path, header: _Header, picked: list[int], row: Row, mark: str, first_line: int
) -> list[float]:
    line, cells = row
    names = [header.names[i] for i in picked]
    if cells[0].strip().strip("\ufeff") == names[0] or (
        line == first_line and not re.search(r"(?<![\^\w])\d", " ".join(cells))
    ):
        # The header again, where files were joined, or a row of units below it.
        return [np.nan] * len(cells)
    values: list[float] = []
    for name, cell in zip(names, cells, strict=True):
        try:
            date = None if values else parse_date(cell)
            values.append(parse_number(cell, mark) if date is None else date)
        except ValueError as error:
            times = "" if values else ". Times are numbers, or dates like 2025-01-31T12:00:00.25"
            raise InputError(
                f"{path}, line {line}: '{name}' is {cell!r:.40}: {error}{times}."
            ) from None
    return values


def _forwards(path: Path, times: Array, lines: Array, notes: list[str]) -> Array:
    """Where the clock restarts, put what follows after a gap. Sorting would mix two recordings."""
    pauses = np.diff(times)
    back, repeated = np.flatnonzero(pauses < 0), np.flatnonzero(pauses == 0)
    if back.size > max(1, times.size // 5):
        raise InputError(
            f"{path}, line {lines[back[0] + 1]:.0f}: the time goes back, as it does "
            f"{back.size} times. Sort the rows by time."
        )
    if repeated.size > 0.75 * times.size:
        raise InputError(
            f"{path}, line {lines[repeated[0] + 1]:.0f}: most rows repeat the time of the one "
            "before. A spreadsheet may have rounded it: export it with all its digits."
        )
    if repeated.size:
        notes.append(f"{repeated.size} rows repeat the time before them, and replace that row")
    if not back.size:
        return times
    notes.append(
        f"the time goes back on {back.size} lines, first on line {lines[back[0] + 1]:.0f}; "
        "each starts a new stretch"
    )
    jumps = np.zeros(times.size)
    jumps[back + 1] = np.ptp(times) - pauses[back]
    return times + np.cumsum(jumps)
