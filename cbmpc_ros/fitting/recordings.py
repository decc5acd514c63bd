"""Any supported log, as the task's steps."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting import own_runs
from cbmpc_ros.fitting.channels import Channels, channels_of
from cbmpc_ros.fitting.column_maps import csv_maps, topic_presets
from cbmpc_ros.fitting.steps import Steps
from cbmpc_ros.logs import ulog_csv
from cbmpc_ros.logs.bag import Bag
from cbmpc_ros.logs.bag_files import bag_files
from cbmpc_ros.logs.columns import ColumnMap
from cbmpc_ros.logs.csv_log import read_csv
from cbmpc_ros.logs.formats import Format, read_streams, recognise
from cbmpc_ros.logs.streams import wanted_by
from cbmpc_ros.logs.table import Concern, LogAccount, Table, listing
from cbmpc_ros.logs.topics import tabulate
from cbmpc_ros.tasks.log_rules import LogRules

LEAST_STEPS = 5
# A preferred preset stands unless a later one finds this many times as many steps.
_MUCH_MORE = 4
_GIVE_A_MAP = "Give `--columns` a map with TOPIC:FIELD columns; `cbmpc columns` starts one."


@dataclass(frozen=True)
class Log:
    """`channels` is None for this package's own episodes, which are at the task's step already.

    `files` are those that it was read from, and `account` says what became of its messages.
    """

    path: Path
    steps: Steps
    channels: Channels | None = None
    notes: list[str] = field(default_factory=list)
    concerns: list[Concern] = field(default_factory=list)
    account: LogAccount | None = None
    files: frozenset[Path] = frozenset()


def read_logs(paths: Sequence[Path], rules: LogRules, columns: ColumnMap | None) -> list[Log]:
    """Read each log once. All the files that ulog2csv made of one may be named, as by `*.csv`."""
    logs: list[Log] = []
    for path in paths:
        earlier = next((log for log in logs if path.resolve() in log.files), None)
        if earlier and path.suffix == ".csv" and path.resolve() != earlier.path.resolve():
            continue
        log = read_log(path, rules, columns)
        if earlier := next((other for other in logs if other.files & log.files), None):
            again = "" if earlier.path == path else f", as {earlier.path} too"
            raise InputError(f"{path} is given twice{again}, and would count twice. Give it once.")
        logs.append(log)
    return logs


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
            + "".join(f"\n  {note}" for note in (*log.notes, *(c.message for c in log.concerns)))
        )
    return log


def _read(path: Path, rules: LogRules, columns: ColumnMap | None) -> Log:
    kind, place = recognise(path)
    by_topic = columns if columns and columns.has_topics else None
    files = [place]
    exported = kind is Format.CSV and (by_topic or not columns) and ulog_csv.is_topic_file(path)
    maps = [by_topic] if by_topic and by_topic.name not in rules.presets else []
    if not maps and (exported or kind not in (Format.RUN, Format.CSV)):
        maps = topic_presets(rules)
    wanted = wanted_by(name for own in maps for name in own.wanted)
    if exported and ulog_csv.has_topics(path, wanted):
        kind = Format.ULOG_CSV
    if kind is Format.RUN:
        log = Log(path, own_runs.read_run(place, rules.model))
    elif kind is Format.CSV:
        log = _mapped(
            *read_csv(path, [columns] if columns else csv_maps(rules), rules.model.dt), rules
        )
    elif kind is Format.BAG and not by_topic:
        log = _loop(Bag(place), path, rules)
    else:
        log = _by_topics(kind, place, rules, by_topic, maps)
    if kind is Format.BAG:
        files = bag_files(place, LogAccount(place))
    elif kind is Format.ULOG_CSV:
        files = list(ulog_csv.files_of(place, wanted))
    return replace(log, path=path, files=frozenset(file.resolve() for file in files))


def _loop(bag: Bag, path: Path, rules: LogRules) -> Log:
    steps = own_runs.read_loop(bag, path, rules.model)
    if steps is None:
        raise InputError(
            f"{path} holds none of the loop's topics. {_GIVE_A_MAP} Its topics: "
            f"{listing(sorted(bag.counts), 20) or 'none'}."
        )
    return Log(path, steps, None, bag.account.notes, bag.account.concerns, bag.account)


def _by_topics(
    kind: Format, path: Path, rules: LogRules, given: ColumnMap | None, maps: list[ColumnMap]
) -> Log:
    """`maps` are all that may apply, since only the content tells which autopilot wrote a log."""
    wanted = wanted_by(name for own in maps for name in own.wanted)
    recording = read_streams(kind, path, wanted, given.file.system if given else None)
    usual = rules.presets_for(recording.source)
    others = {name for names in rules.usual_presets.values() for name in names} | {
        rules.ulog_preset
    }
    if given and (given.name not in others or given.name in usual or not usual):
        maps = [given]
    else:
        maps = [own for name in usual for own in maps if own.name == name]
    if not maps:
        raise InputError(f"{path} is {kind.value}. {_GIVE_A_MAP}")
    logs = []
    errors = []
    for own in maps:
        try:
            logs.append(_mapped(tabulate(recording, own, rules.model.dt), own, rules))
        except InputError as error:
            errors.append(error)
    if not logs:
        raise errors[0]
    logs = [log for log in logs if _is_commanded(log)] or logs[:1]
    sizes = [log.steps.rows.size for log in logs]
    chosen = next(log for log, n in zip(logs, sizes, strict=True) if _MUCH_MORE * n >= max(sizes))
    for log, size in zip(logs, sizes, strict=True):
        if log is not chosen and size and log.channels:
            chosen.notes.append(f"`--columns {log.channels.columns.name}` would give {size} steps")
    return chosen


def _is_commanded(log: Log) -> bool:
    channels = log.channels
    return bool(channels and channels.raw.keys() & set(channels.rules.commands))


def _mapped(table: Table, columns: ColumnMap, rules: LogRules) -> Log:
    account = table.account
    # What the reader found may be why a log is refused.
    causes = [*account.notes, *(concern.message for concern in account.concerns)]
    try:
        channels = channels_of(table, columns, rules)
    except InputError as error:
        raise InputError("\n  ".join([str(error), *causes])) from error
    return Log(account.path, channels.steps(), channels, account.notes, account.concerns, account)
