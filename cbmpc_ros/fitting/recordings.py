"""Any supported log, as the task's signals and steps."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.fitting import own_runs
from cbmpc_ros.fitting.column_maps import own_names, read_map
from cbmpc_ros.fitting.resample import Grid, make_grid, remembered_inputs, resample
from cbmpc_ros.fitting.steps import Steps
from cbmpc_ros.logs import bag, ulog
from cbmpc_ros.logs.columns import ColumnMap, Table
from cbmpc_ros.logs.csv_log import read_csv
from cbmpc_ros.logs.formats import Format, recognise
from cbmpc_ros.model.log_rules import Converted, LogRules
from cbmpc_ros.model.series import Series
from cbmpc_ros.tasks.registry import blame

LEAST_STEPS = 5
_MOST_STEPS = 20_000_000


@dataclass(frozen=True)
class Concern:
    """A reason to doubt the result. `kind` is for programs."""

    kind: str
    message: str


@dataclass(frozen=True)
class Signals:
    """A log that has clocks of its own. `raw` is by the map's signals, and `sources` name them."""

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


@dataclass(frozen=True)
class Log:
    """`signals` is None for this package's own episodes, which are at the task's step already."""

    path: Path
    steps: Steps
    signals: Signals | None = None
    notes: list[str] = field(default_factory=list)
    concerns: list[Concern] = field(default_factory=list)


def read_log(path: Path, rules: LogRules, columns: ColumnMap | None = None) -> Log:
    """Read a log by the map if that is for its kind of file, and else as is usual for the kind."""
    try:
        log = _read(path, rules, columns)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if log.steps.rows.size < LEAST_STEPS:
        dropped = "".join(f", {s:.1f} s are {why}" for why, s in log.steps.dropped.items())
        raise InputError(
            f"{path} has only {log.steps.rows.size} usable steps of {rules.model.dt:g} s{dropped}. "
            f"Give a longer log, or check the time's unit.{rules.advice_if_empty}"
            + "".join(f"\n  {note}" for note in log.notes)
        )
    return log


def _read(path: Path, rules: LogRules, columns: ColumnMap | None) -> Log:
    kind, place = recognise(path)
    by_topic = columns if columns and columns.has_topics else None
    if kind is Format.RUN:
        return Log(path, own_runs.read_run(place, rules.model))
    if kind is Format.BAG:
        with bag.open_bag(place) as reader:
            if not by_topic and own_runs.loop_topics(reader):
                return Log(path, own_runs.read_loop(reader, path, rules.model))
            if not by_topic:
                raise InputError(
                    f"{path} holds none of the loop's topics. Give `--columns` a map with "
                    f"TOPIC:FIELD columns. Its topics: {', '.join(sorted(reader.topics)[:20])}."
                )
            table = bag.read_topics(reader, by_topic)
        return _mapped(path, rules, table, by_topic)
    if kind is Format.ULOG:
        columns = by_topic or (read_map(rules.ulog_preset, rules) if rules.ulog_preset else None)
        if columns is None:
            raise InputError(f"{path} is a ULog. Give `--columns` a map with TOPIC:FIELD columns.")
        return _mapped(path, rules, ulog.read_ulog(path, columns), columns)
    if columns:
        return _mapped(path, rules, *read_csv(path, [columns]))
    presets = [read_map(name, rules) for name in rules.presets]
    maps = [own_names(rules), own_names(rules, by_step=True), *presets]
    return _mapped(path, rules, *read_csv(path, maps))


def _mapped(path: Path, rules: LogRules, table: Table, columns: ColumnMap) -> Log:
    model, file = rules.model, columns.file
    raw, sources, concerns = {}, {}, []
    for signal, column in file.columns.items():
        name = next((name for name in column.column if name in table.columns), None)
        if name is not None:
            times, values = table.columns[name]
            with np.errstate(over="ignore", invalid="ignore"):
                values = column.factor * values + column.offset
            series = Series(times, values, file.max_gap or model.dt / 2)
            if len(series) > (1 if signal in rules.commands else 0):
                raw[signal], sources[signal] = series, name
                continue
        if column.optional:
            continue
        problem = f"{path}: the column '{name}', for {signal}, holds no numbers."
        if name is None:
            problem = (
                f"{path} has no column '{column.column[0]}', which the map '{columns.name}' "
                f"gives for {signal}. {nearest(column.column[0], table.available)}"
            )
            if "\ufffd" in "".join(table.available):
                problem += " Some names are not in UTF-8: save the file as UTF-8."
        if signal not in rules.commands:
            raise InputError(problem)
        concerns.append(Concern("missing", problem))
    with blame(f"{path}, read by {columns.name}"):
        converted = rules.checked(raw, columns.options)

    flags = [
        [series for n in names if n in table.columns and len(series := Series(*table.columns[n]))]
        for names in (file.valid, file.resets)
    ]
    notes = [f"columns by {columns.name}", *table.notes, *converted.notes]
    notes += [f"it has no '{n}'" for n in (*file.valid, *file.resets) if n not in table.columns]
    grid = _grid(path, rules, converted, concerns)
    signals = Signals(rules, columns, raw, sources, converted, grid, *flags)
    remembered = {model.state_names[i] for i in remembered_inputs(model)}
    names = [n for n in (*model.reading_names, *model.input_names) if n not in remembered]
    if lacking := [name for name in names if not len(converted.signals.get(name, ()))]:
        concerns.append(
            Concern(
                "missing",
                f"{path} lacks {listing(lacking)}, so it teaches nothing about the states that "
                "depend on that. Their parameters keep their prior.",
            )
        )
    return Log(path, signals.steps(), signals, notes, concerns)


def _grid(path: Path, rules: LogRules, log: Converted, concerns: list[Concern]) -> Grid:
    dt = rules.model.dt
    states = {n: s for n in rules.model.reading_names if len(s := log.signals.get(n, ())) > 1}
    if not states:
        raise InputError(
            f"{path} has none of the states {listing(rules.model.reading_names)}. "
            "Name their columns in a column map, and give it with `--columns`."
        )
    name = max(states, key=lambda name: log.signals[name].interval)
    clock = log.signals[name]
    pace = f"{path}: the samples of {name} are {clock.interval:.3g} s apart, for a step of {dt:g} s"
    if clock.interval > 5 * dt or len(clock) * clock.interval > _MOST_STEPS * dt:
        raise InputError(
            f"{pace}. If the time is not in seconds, say so in a column map, as in "
            "`time: {column: t, unit: ms}`. Else log faster, or raise the task's `dt`."
        )
    if clock.interval > 1.5 * dt:
        concerns.append(
            Concern("slow", f"{pace}. Interpolation hides noise and fast motion. Log faster.")
        )
    # The slowest state sets the grid, since it suffers most from interpolation.
    first = log.signals[next(iter(states))]
    return make_grid(clock if clock.interval > 1.2 * first.interval else first, dt)


def listing(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
