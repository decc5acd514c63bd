"""A signal's values as a config gives them: numbers, or a column of a CSV file."""

import csv
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.config.schema import SignalSource
from cbmpc_ros.config.text import read_text
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.signals import Signal, by_entry, series

# A year of minutes, in a file of some ten columns.
_MOST_BYTES = 50_000_000


def with_sources(
    name: str, signals: dict[str, Signal], source: SignalSource, dt: float, steps: int | None
) -> dict[str, Signal]:
    """Return a signal's entries, with what the source states in place of the task's own values."""
    if source.advance and steps is None:
        raise InputError("`advance` is for episodes. Without an end, use `repeat: true`.")
    if source.repeat and steps is not None:
        raise InputError("`repeat` is for a task without an end. For episodes, use `advance`.")
    entries = list(signals)
    given = {} if source.values is None else by_entry(source.values, name, entries)
    if source.file is not None:
        columns = [source.column] if isinstance(source.column, str) else source.column or entries
        if len(columns) != len(entries):
            raise InputError(
                f"`column` has {len(columns)} names. Give {len(entries)}, one for each entry."
            )
        pairs = zip(entries, columns, strict=True)
        given = {entry: read_column(Path(source.file), column) for entry, column in pairs}
    return {
        entry: _with_values(entry, signal, given.get(entry), source, dt, (steps or 2) - 1)
        for entry, signal in signals.items()
    }


def _with_values(
    name: str, signal: Signal, given: Any, source: SignalSource, dt: float, least: int
) -> Signal:
    values = signal.values if given is None else series(given, name)
    if values is None:
        raise InputError(
            f"The signal '{name}' needs `values` or a `file`, also before a topic's first message."
        )
    if values.size > 1 or isinstance(given, list | np.ndarray):
        if source.period:
            values = _resampled(values, source.period / dt, source.interpolate)
        values = series(values, name, least)
    return replace(
        signal, values=values, advance=source.advance, topic=source.topic, repeats=source.repeat
    )


def read_column(path: Path, column: str) -> Array:
    """Read a column by its name in the first row. Spreadsheets' dialects are understood."""
    lines = read_text(path, _MOST_BYTES).split("\n")
    numbered = [
        (number, line)
        for number, line in enumerate(lines, 1)
        # A spreadsheet's #N/A is no comment.
        if line.strip(",;\t ") and not re.match(r"\s*(#(?![A-Z/0]+[!?]|N/A)|sep=)", line)
    ]
    if len(numbered) < 2:
        raise InputError(f"{path} has no rows of values. Give a row of names, and then one a step.")
    bare = "".join(numbered[0][1].split('"')[::2])
    delimiter = max(";\t,", key=bare.count)
    rows = [
        next(csv.reader(io.StringIO(line), delimiter=delimiter, skipinitialspace=True))
        for _, line in numbered
    ]
    names = [cell.strip() for cell in rows[0]]
    if column not in names:
        names = [column if name.casefold() == column.casefold() else name for name in names]
    if names.count(column) != 1:
        mend = (
            "Keep one." if column in names else f"{nearest(column, names)} Name it with `column`."
        )
        raise InputError(
            f"{path} has {names.count(column) or 'no'} columns called '{column}'. {mend}"
        )
    if len(names) == 1:
        for gap in (n for n in range(numbered[1][0], numbered[-1][0]) if not lines[n].strip()):
            raise InputError(f"{path}, line {gap + 1} is empty. Give a number, or remove the line.")
    index = names.index(column)
    values = []
    for (number, _), row in zip(numbered[1:], rows[1:], strict=True):
        if any(cell.strip() for cell in row[len(names) :]):
            raise InputError(
                f"{path}, line {number}: there are more cells than names. Use a decimal point, "
                "or separate the cells with semicolons."
            )
        text = row[index].strip() if index < len(row) else ""
        values.append(_number(text if delimiter == "," else text.replace(",", ".")))
        if not np.isfinite(values[-1]):
            raise InputError(f"{path}, line {number}: '{column}' is '{text:.30}'. Give a number.")
    return np.array(values)


def _number(text: str) -> float:
    try:
        return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return np.nan


def _resampled(values: Array, steps_apart: float, interpolate: bool) -> Array:
    """Return a value for each step, from values that each hold for some steps."""
    if values.size * steps_apart > limits.SIGNAL_VALUES:
        raise InputError(
            f"With this `period` the signal lasts over {limits.SIGNAL_VALUES:,} steps. Give the "
            "time between two values, in the unit of dt."
        )
    places = np.arange(np.ceil(values.size * steps_apart - 1e-9)) / steps_apart
    if interpolate:
        return np.interp(places, np.arange(values.size), values)
    return values[np.floor(places + 1e-9).astype(int)]
