"""A log's columns as the task's states and inputs, still on their own clocks."""

from dataclasses import dataclass, replace
from difflib import get_close_matches

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.fitting.resample import (
    SLOW,
    TOO_SLOW,
    Grid,
    make_grid,
    remembered_inputs,
    resample,
    slow_readings,
)
from cbmpc_ros.fitting.steps import Steps
from cbmpc_ros.logs.columns import Column, ColumnMap
from cbmpc_ros.logs.streams import split_name
from cbmpc_ros.logs.table import Concern, LogAccount, Table, listing
from cbmpc_ros.logs.units import UNITS, known_unit
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.model import Model
from cbmpc_ros.tasks.log_rules import Converted, LogRules
from cbmpc_ros.tasks.registry import blame
from cbmpc_ros.tasks.series import Series

_MOST_STEPS = 20_000_000


@dataclass(frozen=True)
class Channels:
    """`raw` is by the map's names for the columns, and `sources` has the log's names for them."""

    rules: LogRules
    columns: ColumnMap
    raw: dict[str, Series]
    sources: dict[str, str]
    converted: Converted
    grid: Grid
    valid: list[Series]
    resets: list[Series]

    def steps(self, shift: float = 0.0) -> Steps:
        return resample(
            self.rules.model,
            self.converted,
            self.grid,
            held=self.columns.file.commands == "held",
            shift=shift,
            valid=self.valid,
            resets=self.resets,
        )


def channels_of(table: Table, columns: ColumnMap, rules: LogRules) -> Channels:
    """Convert a table. What there is to say about it goes into its account."""
    model = rules.model
    file = columns.file
    account = table.account
    raw, sources = _raw(table, columns, rules)
    with blame(f"{account.path}, read by {columns.name}"):
        converted = rules.checked(raw, columns.options)
    flags = [
        [series for n in names if n in table.columns and len(series := Series(*table.columns[n]))]
        for names in (file.valid, file.resets)
    ]
    account.notes[:] = [f"columns by {columns.name}", *account.notes, *converted.notes]
    for kind, text in converted.warnings.items():
        account.warn(kind, text)
    if absent := [f"'{n}'" for n in (*file.valid, *file.resets) if n not in table.columns]:
        account.note(f"it has no {listing(absent, 3)}")
    _check_signals(model, converted, account)
    grid = replace(_grid(rules, converted, account), padding=table.padding)
    _check_commands(rules, converted, grid, file.commands == "held", account)
    remembered = {model.state_names[i] for i in remembered_inputs(model)}
    names = [n for n in (*model.reading_names, *model.input_names) if n not in remembered]
    if lacking := [name for name in names if not len(converted.signals.get(name, ()))]:
        message = (
            f"{account.path} lacks {listing(lacking)}, so it teaches nothing about the states that "
            "depend on that. Their parameters keep their prior."
        )
        account.concerns.append(Concern("missing", message))
    return Channels(rules, columns, raw, sources, converted, grid, *flags)


def _check_signals(model: Model, log: Converted, account: LogAccount) -> None:
    """Refuse a log that lacks what the dynamics or the measurements vary with."""
    measured = ca.vertcat(model.dynamics, model.reading)
    if depends(measured, model.t):
        raise InputError(
            f"{account.path} has no step numbers, and the task's model uses `task.t`. Make that a "
            "signal and log it, or fit a run's folder."
        )
    for name, signal in model.signals.items():
        if not len(log.signals.get(name, ())) and depends(measured, signal.symbol):
            raise InputError(
                f"{account.path} lacks the signal '{name}', on which the task's model depends. "
                "Add a column of that name, or name one in a column map."
            )


def _raw(
    table: Table, columns: ColumnMap, rules: LogRules
) -> tuple[dict[str, Series], dict[str, str]]:
    path = table.account.path
    raw = {}
    sources = {}
    for signal, column in columns.file.columns.items():
        name, how = next((c for c in column.choices if c[0] in table.columns), (None, column))
        if name is not None:
            times, values = table.columns[name]
            factor = how.factor * _stated_factor(table, name, how, signal in rules.in_si)
            with np.errstate(over="ignore", invalid="ignore"):
                values = factor * _looked_up(values, how) + how.offset
            series = Series(times, values, columns.file.max_gap or rules.model.dt / 2)
            if len(series) > (1 if signal in rules.commands else 0):
                raw[signal] = series
                sources[signal] = name
                continue
        if column.optional:
            continue
        problem = f"{path}: the column '{name}', for {signal}, holds no numbers."
        if name is None:
            problem = (
                f"{path} has no column '{column.column[0]}', which the map '{columns.name}' "
                f"gives for {signal}. {_hint(column.column[0], table.available)} "
                "`cbmpc columns` lists the log's columns."
            )
            if "\ufffd" in "".join(table.available):
                problem += " Some names are not in UTF-8: save the file as UTF-8."
        if signal not in rules.commands:
            raise InputError(problem)
        table.account.concerns.append(Concern("missing", problem))
    return raw, sources


def _hint(name: str, available: list[str]) -> str:
    """Point to a like field of the same topic. That of another topic is another quantity."""
    if ":" not in name or not all(":" in own for own in available):
        return nearest(name, available)
    topic = split_name(name)[0]
    if fields := [own for own in available if split_name(own)[0] == topic]:
        return nearest(name, fields)
    topics = dict.fromkeys(split_name(own)[0] for own in available)
    alike = get_close_matches(topic, topics, 1, 0.8)
    return f"It has no topic {topic}" + "".join(f", but it has {own}" for own in alike) + "."


def _looked_up(values: Array, column: Column) -> Array:
    if column.lookup is None:
        return values
    result = np.full(values.size, np.nan)
    for code, value in column.lookup.items():
        result[values == code] = value
    return result


def _stated_factor(table: Table, name: str, column: Column, in_si: bool) -> float:
    """Apply the unit that the log states, if the map has none and the task's is known."""
    stated = table.units.get(name, "")
    account = table.account
    unit = known_unit(stated)
    if column.is_scaled:
        if unit and column.unit and not np.isclose(UNITS[unit], UNITS[column.unit]):
            account.warn(
                "units",
                f"the log gives '{name}' in {stated}, but the column map says {column.unit}, which "
                "is used. Check its `unit`.",
            )
    elif unit and UNITS[unit] != 1:
        if in_si:
            account.note(f"'{name}' is in {stated}, as the log says")
            return UNITS[unit]
        account.warn(
            "units",
            f"the log gives '{name}' in {stated}, and its numbers are taken as they stand, since a "
            f"task does not state its units. In a column map, add `unit: {unit}` to convert them "
            "to SI units, or `scale: 1` to keep them.",
        )
    elif not unit and stated.strip("-1"):
        account.note(f"'{name}' is in {stated}, and is taken as it stands")
    return 1.0


def _grid(rules: LogRules, log: Converted, account: LogAccount) -> Grid:
    dt = rules.model.dt
    path = account.path
    states = {n: s for n in rules.model.reading_names if len(s := log.signals.get(n, ())) > 1}
    if not states:
        raise InputError(
            f"{path} has none of the states {listing(rules.model.reading_names)}. "
            "Name their columns in a column map, and give it with `--columns`."
        )
    if sparse := slow_readings(rules.model, log):
        brisk = {n: s for n, s in states.items() if n not in sparse}
        inputs = {
            n: log.signals[n] for n in rules.model.input_names if len(log.signals.get(n, ())) > 1
        }
        states = brisk or {
            min(inputs, key=lambda n: inputs[n].interval): min(
                inputs.values(), key=lambda s: s.interval
            )
        }
    name = max(states, key=lambda name: log.signals[name].interval)
    clock = log.signals[name]
    pace = f"the samples of {name} are {clock.interval:.3g} s apart, for a step of {dt:g} s"
    if clock.interval > TOO_SLOW * dt or len(clock) * clock.interval > _MOST_STEPS * dt:
        raise InputError(
            f"{path}: {pace}. If the time is not in seconds, say so in a column map, as in "
            "`time: {column: t, unit: ms}`. Else log faster, or raise the task's `dt`."
        )
    if clock.interval > SLOW * dt:
        account.warn("slow", f"{pace}. Interpolation hides noise and fast motion. Log faster.")
    # The slowest state sets the grid, since it suffers most from interpolation.
    first = log.signals[next(iter(states))]
    return make_grid(clock if clock.interval > 1.2 * first.interval else first, dt)


def _check_commands(
    rules: LogRules, log: Converted, grid: Grid, held: bool, account: LogAccount
) -> None:
    dt = rules.model.dt
    for name in (name for name in rules.model.input_names if len(log.signals.get(name, ())) > 1):
        series = log.signals[name]
        if series.times[0] > grid.times[-1] or series.times[-1] < grid.times[0]:
            raise InputError(
                f"{account.path}: {name} runs from {series.times[0]:.10g} s to "
                f"{series.times[-1]:.10g} s, and the states from {grid.times[0]:.10g} s to "
                f"{grid.times[-1]:.10g} s. They are on different clocks, or were not recorded "
                "together. Map topics that share a clock."
            )
        if not held and series.interval > SLOW * dt:
            account.warn(
                "slow",
                f"the commands are sampled {series.interval:.2g} s apart, for a step of {dt:g} s, "
                "so what acted in between is a guess. Log them faster.",
            )
