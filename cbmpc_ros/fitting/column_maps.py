"""A column map for a task: a preset, a file, or the signals' own names."""

from pathlib import Path
from typing import Any

from cbmpc_ros.config.document import read_document
from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.logs.columns import Column, ColumnMap, MapFile
from cbmpc_ros.logs.units import TIME_UNITS
from cbmpc_ros.tasks.log_rules import LogRules

REWARD = "reward"


def read_map(name: str, rules: LogRules) -> ColumnMap:
    """Read a preset by its name, or a YAML file."""
    path = Path(rules.presets.get(name, name)).expanduser()
    if not path.exists() and not path.suffix:
        hint = nearest(name, rules.presets) if rules.presets else "This task has no presets."
        raise InputError(f"No preset or file is called '{name}'. {hint}")
    document = read_document(path)
    file = document.validate(MapFile)
    known = [*rules.measured, *rules.commands, REWARD]
    for signal in file.columns:
        if signal not in known:
            raise InputError(
                f"{document.place(('columns', signal))}: the task '{rules.model.name}' has no "
                f"signal '{signal}'. {nearest(signal, known)}"
            )
    if (file.time.unit or "s") not in TIME_UNITS or file.time.factor <= 0:
        raise InputError(
            f"{document.place(('time',))}: time must run forwards, in one of the units "
            f"{', '.join(TIME_UNITS)}."
        )
    return ColumnMap(name, file, document.validate(rules.options, ("options",)))


def topic_presets(rules: LogRules) -> list[ColumnMap]:
    """Return the presets for logs that are made of topics."""
    names = dict.fromkeys([*rules.presets, *rules.presets_for("ulog")])
    return [own for own in (read_map(name, rules) for name in names) if own.has_topics]


def csv_maps(rules: LogRules) -> list[ColumnMap]:
    """Return the maps to try on a CSV file that is given none."""
    others = {name for names in rules.usual_presets.values() for name in names}
    presets = [read_map(name, rules) for name in rules.presets if name not in others]
    return [own_names(rules), own_names(rules, by_step=True), *presets]


def own_names(rules: LogRules, by_step: bool = False) -> ColumnMap:
    """Return the map of a log whose columns bear the signals' own names, in the model's units.

    `by_step` counts time in steps, as `cbmpc export` does.
    """
    names = [*rules.measured, *rules.commands, REWARD]
    keys: dict[str, Any] = {"columns": {n: Column(column=[n], optional=True) for n in names}}
    # An export holds a simulation's true states too, which no fit may see.
    for name in rules.model.reading_names if rules.model.sensors else []:
        keys["columns"][name] = Column(column=[f"measured_{name}", name], optional=True)
    if by_step:
        keys["time"] = Column(column=["step"], scale=rules.model.dt)
    return ColumnMap("the task's own names", MapFile.model_validate(keys), rules.options())
