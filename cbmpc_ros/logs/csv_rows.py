"""The numbers in a CSV file's rows, read in one pass."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from cbmpc_ros.errors import InputError
from cbmpc_ros.logs.csv_header import Header, rejoined, split
from cbmpc_ros.logs.csv_numbers import decimal_mark, parse_entry
from cbmpc_ros.logs.csv_times import parse_time
from cbmpc_ros.logs.table import LogAccount
from cbmpc_ros.model.arrays import Array

ROWS = "rows"
_CHUNK = 2000
_SEMICOLONS = " With decimal commas, separate cells by semicolons."
Row = tuple[int, list[str]]


class Pick(NamedTuple):
    """A column's position, and which entry to take if its cells hold lists."""

    position: int
    entry: int | None = None


class RowReader:
    """The first pick is the time. `dated` and `of_day` say what kind of times it has."""

    def __init__(self, header: Header, picks: list[Pick], account: LogAccount) -> None:
        self._header = header
        self._picks = picks
        self._account = account
        self._names = [header.names[pick.position] for pick in picks]
        self.dated = self.of_day = False

    def numbers(self, lines: Iterator[str]) -> Array:
        """Return, for each row, its line and then its picked cells."""
        rows = self._rows(lines)
        positions = [pick.position for pick in self._picks]
        parts = [np.empty((0, 1 + len(positions)))]
        mark = ""
        while chunk := [(line, [row[i] for i in positions]) for line, row in islice(rows, _CHUNK)]:
            cells = [cell for _, row in chunk for cell in row]
            mark = mark or decimal_mark(cells)
            try:
                if mark == ",":
                    # Swapped, so that a stray point fails here and is looked at below.
                    cells = "\0".join(cells).translate({44: 46, 46: 44}).split("\0")
                if any(pick.entry for pick in self._picks):
                    raise ValueError
                values = np.array(list(map(float, cells))).reshape(len(chunk), -1)
            except ValueError:
                values = np.array([self._careful(row, mark) for row in chunk])
            parts.append(np.column_stack([[line for line, _ in chunk], values]))
        numbers = np.concatenate(parts)
        self._account.read[ROWS] += len(numbers)
        empty = ~np.isfinite(numbers[:, 1:])
        empty = empty & ~empty.all(axis=1, keepdims=True)
        if empty.any():
            row, column = np.argwhere(empty)[0]
            self._account.note(
                f"left out the cells that hold no number ({empty.sum()}), the first in "
                f"'{self._names[column]}' on line {numbers[row, 0]:.0f}"
            )
        return numbers

    def _rows(self, lines: Iterator[str]) -> Iterator[Row]:
        """Yield the rows of data with their lines. Only the last may be short."""
        header = self._header
        path = self._account.path
        reader = split(lines, header.delimiter)
        width = max(i for i, name in enumerate(header.names, start=1) if name)
        model = "the header" if header.line else f"line {header.skip + 1}"
        short: Row | None = None
        try:
            for row in reader:
                line = header.skip + reader.line_num
                if not row or (not row[0].strip() and not "".join(row).strip()):
                    continue
                if row[0].startswith("# ") or (row[0].startswith("#") and len(row) != width):
                    continue
                if len(row) > len(header.names):
                    row = rejoined(row, header.delimiter)
                if short or "".join(row[len(header.names) :]).strip():
                    line, row = short or (line, row)
                    commas = header.delimiter == "," and len(row) > width
                    raise InputError(
                        f"{path}, line {line}: there are {len(row)} cells, and {model} has "
                        f"{width}. Mend or remove the line.{_SEMICOLONS * commas}"
                    )
                if len(row) < width:
                    short = line, row
                else:
                    yield line, row
        except csv.Error as error:
            raise InputError(
                f"{path}, line {header.skip + reader.line_num}: not valid CSV ({error}). "
                "Look for an unclosed quote above."
            ) from None
        if short and any("\n" in cell.strip() for cell in short[1]):
            raise InputError(f"{path}: a quote is never closed, and takes in the lines after it.")
        if short:
            self._account.read[ROWS] += 1
            self._account.drop(ROWS, "cut off")
            self._account.note(f"left out line {short[0]}, the last, which is cut off")

    def _careful(self, row: Row, mark: str) -> list[float]:
        (line, cells) = row
        units = self._header.unit_row
        first = cells[0].strip().strip("\ufeff")
        own = [units[pick.position] if pick.position < len(units) else "" for pick in self._picks]
        again = first == self._names[0] and not first.isdecimal()
        if again or (any(own) and [cell.strip() for cell in cells] == own):
            # The header again, where files were joined.
            return [np.nan] * len(cells)
        values: list[float] = []
        for name, pick, cell in zip(self._names, self._picks, cells, strict=True):
            try:
                time = None if values or re.fullmatch(r"[-+]?[\d.,]*", first) else parse_time(first)
                if time:
                    self.dated = True
                    self.of_day = time[1]
                values.append(time[0] if time else parse_entry(cell, mark, pick.entry, name))
            except (ValueError, OverflowError) as error:
                times = (
                    "" if values else ". Times are numbers, or dates like 2025-01-31T12:00:00.25"
                )
                raise InputError(
                    f"{self._account.path}, line {line}: '{name}' is {cell!r:.40}: {error}{times}."
                ) from None
        return values
