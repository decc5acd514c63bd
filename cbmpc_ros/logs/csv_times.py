"""A CSV file's times: numbers, or ISO 8601."""

import re
from datetime import timedelta, timezone

import numpy as np
from dateutil.parser import isoparse

from cbmpc_ros.errors import InputError
from cbmpc_ros.logs.clocks import PACE
from cbmpc_ros.logs.columns import Column
from cbmpc_ros.logs.csv_header import Header, cells_of
from cbmpc_ros.logs.csv_numbers import decimal_mark, parse_number
from cbmpc_ros.logs.table import LogAccount
from cbmpc_ros.logs.units import TIME_UNITS, known_unit, split_unit
from cbmpc_ros.model.arrays import Array

DAY = 86400.0
_CLOCK_NAME = re.compile(
    r"t|(?i:(?=.*(sim|time|stamp|clock))"
    r"(sim(ulat(ed|ion|or))?|gazebo|gz|webots|isaac|mujoco|game|virtual|plant|model|elapsed"
    r"|wall|real|ros|sys(tem)?|header|field|msg|time|stamp|clock|sec(ond)?s?|[mun]?s|t|[\W_])+)"
)
_ZONE = r" ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?"
_CLOCK = r"(\d\d?)(?::?(\d\d))?(?::?(\d\d))?([.,]\d+)?"
# By month, by day of the year or by week. Digits alone are a number, unless a time follows.
_DAY = r"(\d{4}-(?:\d\d(?:-\d\d)?|\d{3})|\d{4}-?W\d\d(?:-?\d)?|\d{7,8}(?=T))"
_DATE = re.compile(rf"{_DAY}(?:[T ]{_CLOCK})?{_ZONE}")
# A spreadsheet shows 12:34.5 for minutes and seconds, where ISO 8601 means hours and minutes.
_TIME_OF_DAY = re.compile(rf"(?=T|\d+:\d\d:|\d\d:\d\d(?![.,]))T?{_CLOCK}{_ZONE}")
_AMOUNT = r"(?:([\d.]+){})?"
_DURATION = re.compile(
    "P(?=.*\\d){}{}(?:T{}{}{})?".format(*(_AMOUNT.format(letter) for letter in "WDHMS"))
)


def parse_time(cell: str) -> tuple[float, bool] | None:
    """Return the seconds of a date, a time or a duration, and whether it is a time of day.

    Return None if the cell is in none of ISO 8601's forms. A time without a zone is taken as UTC.
    """
    text = cell.strip().upper().replace("−", "-")
    if match := _DATE.fullmatch(text):
        day = isoparse(match[1]).replace(tzinfo=timezone.utc).timestamp()
        return day + _seconds(*match.groups()[1:], most=24), False
    if match := _TIME_OF_DAY.fullmatch(text):
        # A stopwatch counts hours beyond a day, but only where it shows the seconds too.
        return _seconds(*match.groups(), most=99 if match[3] else 24), True
    if match := _DURATION.fullmatch(text.replace(",", ".")):
        weeks, days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
        span = timedelta(weeks=weeks, days=days, hours=hours, minutes=minutes)
        return span.total_seconds() + seconds, False
    return None


def _seconds(*parts: str | None, most: int) -> float:
    """dateutil knows neither a fraction of an hour or a minute, nor a leap second."""
    *clock, fraction, zone = parts
    hours, minutes, seconds = (int(part or 0) for part in clock)
    if hours > most or minutes > 59 or seconds > 60:
        raise ValueError("there is no such time of day")
    last = 1 if clock[2] else 60 if clock[1] else 3600
    total = (
        3600 * hours + 60 * minutes + seconds + last * float((fraction or "0").replace(",", "."))
    )
    if zone and zone[0] in "+-":
        digits = zone[1:].replace(":", "")
        total -= int(f"{zone[0]}1") * (3600 * int(digits[:2]) + 60 * int(digits[2:] or 0))
    return total


def forwards(times: Array, lines: Array, pause: float, account: LogAccount) -> tuple[Array, float]:
    """Where the clock restarts, put what follows after a pause. Sorting would mix two recordings.

    Return the times, and the seconds that were put in.
    """
    path = account.path
    steps = np.diff(times)
    back = np.flatnonzero(steps < 0)
    repeated = np.flatnonzero(steps == 0)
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
        account.note(f"{repeated.size} rows repeat the time before them, and replace that row")
    if not back.size:
        return times, 0.0
    account.note(
        f"the time goes back on {back.size} lines, first on line {lines[back[0] + 1]:.0f}; "
        "each starts a new stretch"
    )
    jumps = np.zeros(times.size)
    jumps[back + 1] = pause - steps[back]
    return times + np.cumsum(jumps), pause * back.size


def time_factor(header: Header, position: int, time: Column, account: LogAccount) -> float:
    """Return the seconds in a unit of the time column: by the map if it says, else by the file."""
    name = header.names[position]
    stated = header.unit(position)
    factor = TIME_UNITS.get(known_unit(stated) or "")
    if time.is_scaled:
        if factor and time.unit and not np.isclose(factor, TIME_UNITS[time.unit]):
            account.warn(
                "units",
                f"the file gives '{name}' in {stated}, but the column map says {time.unit}, which "
                "is used. Check `time` in the map.",
            )
        return time.factor
    if factor is None and stated.strip("-"):
        account.warn(
            "units",
            f"the file gives '{name}' in '{stated}', which is no known unit of time, so it is "
            "taken as seconds. Give `time` a `unit` or a `scale` in a column map.",
        )
    elif factor not in (None, 1):
        account.note(f"'{name}' is in {stated}, as the file says")
    return time.factor * (factor or 1.0)


def compare_clocks(header: Header, position: int, lines: list[str], account: LogAccount) -> None:
    """Warn of another column of times that runs at another pace, as a simulation's does.

    `lines` are spread over the whole file.
    """
    names = [split_unit(name)[0] for name in header.names]
    others = [i for i, name in enumerate(names) if i != position and _CLOCK_NAME.fullmatch(name)]
    rows = [cells_of(line, header.delimiter) for line in lines] if others else []
    rows = [row for row in rows if len(row) >= len(names)]

    def steps(index: int) -> Array:
        cells = [row[index] for row in rows]
        mark = decimal_mark(cells)
        try:
            return np.diff([(parse_time(c) or (parse_number(c, mark),))[0] for c in cells])
        except (ValueError, OverflowError):
            return np.full(len(rows) - 1, np.nan)

    ratios = np.divide.outer(list(TIME_UNITS.values()), list(TIME_UNITS.values()))
    for other in others if len(rows) > 9 else []:
        both = np.array([steps(position), steps(other)])
        # A clock may restart now and then. What often goes back is no clock.
        rising = (both >= 0).all(axis=0)
        own, pace = both[:, rising].sum(axis=1)
        if rising.mean() < 0.9 or not (own and pace):
            continue
        # A coarse clock is off by up to its tick.
        ticks = sum(side[side > 0].min() / side[rising].sum() * (side == 0).any() for side in both)
        if not np.isclose(ratios, pace / own, rtol=PACE + ticks, atol=0).any():
            account.warn(
                "clock",
                f"it is timed by '{header.names[position]}', but '{header.names[other]}' runs "
                f"{pace / own:.3g} times as fast. Name the plant's own clock, in a simulation the "
                "simulated one, under `time` in a column map.",
            )
