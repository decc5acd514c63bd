"""Where a CSV file's header is, and what it says."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from statistics import median_low
from typing import Any

from cbmpc_ros.errors import InputError
from cbmpc_ros.logs.units import known_unit, split_unit, unit_within

# Commas come late, since they may be decimal marks, and spaces last, since names have them.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_DATUM = re.compile(r"[-+−]?[.,]?\d[-+−\d.,:/' eETZW]*(UTC)?|(array)?[\[({].*\d.*|PT?\d.*")
# Loggers put up to this many lines between the names and the data: units, types, processing.
_SUBHEADINGS = 3
_LONGEST_UNIT = 8
_TYPE = re.compile(
    r"(?i)|u?(int|float|long)\d*(_t)?|double|single|bool(ean)?|str(ing)?|text|real|number"
)


@dataclass(frozen=True)
class Header:
    """Without one, `line` is 0 and the names are positions. The data follow `skip` lines."""

    line: int
    skip: int
    delimiter: str
    names: list[str]
    unit_row: Sequence[str] = ()

    def find(self, name: str) -> list[int]:
        """Return the columns of this name or, failing that, in another case or with a unit."""
        exact = [i for i, own in enumerate(self.names) if own == name]
        return exact or next(filter(None, (d.get(plain(name)) for d in self._by_name)), [])

    def spells(self, index: int, name: str) -> bool:
        """Say whether a column has this very name, its unit aside."""
        return name in (self.names[index], split_unit(self.names[index])[0])

    def unit(self, index: int) -> str:
        below = self.unit_row[index].strip("[]() ") if index < len(self.unit_row) else ""
        return below or split_unit(self.names[index])[1]

    def describe(self) -> str:
        return f"the header (line {self.line}, separated by {DELIMITERS[self.delimiter]})"

    @cached_property
    def _by_name(self) -> tuple[dict[str, list[int]], ...]:
        whole: dict[str, list[int]] = {}
        bare: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            whole.setdefault(plain(name), []).append(index)
            bare.setdefault(plain(split_unit(name)[0]), []).append(index)
        return whole, bare


def plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", _unescaped(name).strip("#% \t\ufeff")).casefold()


def split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def rejoined(cells: list[str], delimiter: str) -> list[str]:
    """Put together the lists that were written without quotes, and so fell apart."""
    whole: list[str] = []
    depth = 0
    for cell in cells:
        if depth > 0:
            whole[-1] += delimiter + cell
        else:
            whole.append(cell)
        depth = max(0, depth + sum(map(cell.count, "[({")) - sum(map(cell.count, "])}")))
    return cells if depth else whole


def find_header(
    path: Path, lines: list[str], wanted: Sequence[Iterable[str]]
) -> tuple[Header, int]:
    """Return the header that has the most of any one set of names, and which set that is.

    With fewer than two of them, which a title may have too, the shape of the lines decides.
    """
    if not "".join(lines).strip():
        raise InputError(f"{path} is empty. Check the path.")
    sets = [{plain(n) for name in own for n in (name, list_entry(name)[0])} for own in wanted]
    shaped = _by_shape(lines)

    def scored(header: Header) -> list[tuple[int, Header, int]]:
        present = {plain(own) for name in header.names for own in (name, split_unit(name)[0])}
        shared = [own & present for own in sets]
        # Numbers are positions, and any line of data may hold them.
        return [(len(s) * (not "".join(s).isdecimal()), header, i) for i, s in enumerate(shared)]

    candidates = []
    for number, line in enumerate(lines, start=1):
        for delimiter in (d for d in ",;\t| " if d in line):
            if delimiter != " " or not shaped or shaped.delimiter not in line.replace(" ", ""):
                names = _names(cells_of(line, delimiter), delimiter)
                candidates += scored(Header(number, number, delimiter, names))
    score, header, which = max(candidates, key=lambda c: c[0], default=(0, None, 0))
    if score < 2 and shaped:
        _, header, which = max(scored(shaped), key=lambda c: c[0], default=(0, shaped, 0))
    elif not score or header is None:
        raise InputError(
            f"{path}: no line is a header with rows of numbers below it. Check that this is a "
            "CSV file with a column for the time, or a ULog, DataFlash, telemetry log or bag."
        )
    return _with_units(header, lines), which


def list_entry(name: str) -> tuple[str, int | None]:
    """Split `p[2]` into the column and the entry of the list in its cells."""
    match = re.fullmatch(r"(.*\S)\s*\[(\d+)\]", name)
    return (match[1], int(match[2])) if match else (name, None)


def _unescaped(name: str) -> str:
    """An export puts an apostrophe before a name that a spreadsheet would run as a formula."""
    return re.sub(r"^'(?=\s*[=+@-])", "", name)


def cells_of(line: str, delimiter: str) -> list[str]:
    try:
        return rejoined([cell.strip() for cell in next(split([line], delimiter), [])], delimiter)
    except csv.Error:
        return []


def _names(cells: list[str], delimiter: str) -> list[str]:
    names: list[str] = []
    for cell in cells[delimiter == " " and cells[:1] in (["#"], ["%"]) :]:
        if delimiter == " " and names and cell.startswith(("(", "[")):
            names[-1] += f" {cell}"
        else:
            names.append(_unescaped(cell))
    return names


def _data_in(cells: list[str]) -> int:
    return sum(bool(_DATUM.fullmatch(cell)) for cell in cells)


def _is_units(cells: list[str]) -> bool:
    return bool(cells) and not _data_in(cells[:1]) and any(map(known_unit, cells))


def _by_shape(lines: list[str]) -> Header | None:
    """Find the delimiter under which the last lines hold data, and the names above the data."""
    tail = [line for line in lines if line.strip()][-9:]
    counts = {d: median_low([_data_in(cells_of(line, d)) for line in tail]) for d in DELIMITERS}
    delimiter = max(list(DELIMITERS)[:-1], key=lambda d: counts[d])
    delimiter = delimiter if counts[delimiter] > 1 else " "
    if counts[delimiter] < 2:
        return None
    rows = [cells_of(line, delimiter) for line in lines]
    first = next(i for i, row in enumerate(rows) if _data_in(row) > max(1, counts[delimiter] / 2))
    positions = [str(index) for index in range(len(rows[first]))]
    full = [i for i in range(first) if len(list(filter(None, rows[i]))) > len(positions) / 2]
    if not full and rows[first] == positions:
        # As pandas names the columns of a table that has no names.
        return Header(first + 1, first + 1, delimiter, positions)
    if not full:
        return Header(0, first, delimiter, positions)
    above_units = [i for i in full[-1 - _SUBHEADINGS :] if i + 1 < first and _is_units(rows[i + 1])]
    line = (above_units or full)[-1]
    return Header(line + 1, line + 1, delimiter, _names(rows[line], delimiter))


def _with_units(header: Header, lines: list[str]) -> Header:
    """Pass over the lines of words below the header, and keep the one that states units."""
    below = lines[header.skip : header.skip + _SUBHEADINGS] if header.line else []
    worded: list[list[str]] = []
    for line in below:
        cells = cells_of(line.lstrip("#% ") if line[:1] in "#%" else line, header.delimiter)
        if _data_in(cells) and not (_is_units(cells) and _data_in(cells) <= len(cells) / 2):
            break
        worded.append(cells)
    fitting = [
        [unit_within(cell) for cell in cells]
        for cells in worded
        if len(cells) > len(header.names) / 2
        and any(cells)
        and not all(map(_TYPE.fullmatch, cells))
    ]
    # Units that are not known here are still short, unlike descriptions.
    short = [cells for cells in fitting if all(len(cell) <= _LONGEST_UNIT for cell in cells)]
    above = cells_of(lines[header.line - 2], header.delimiter) if header.line > 1 else []
    rows = [*filter(_is_units, fitting), *short]
    rows += [above] if len(above) == len(header.names) and _is_units(above) else []
    return replace(header, skip=header.skip + len(worded), unit_row=rows[0] if rows else [])
