"""A first column map for a log, to be finished by hand."""

import json
import re
from typing import Any

import yaml

from cbmpc_ros.fitting.column_maps import read_map
from cbmpc_ros.logs.columns import MapFile
from cbmpc_ros.logs.contents import Contents, Entry
from cbmpc_ros.logs.csv_header import plain
from cbmpc_ros.logs.formats import Format
from cbmpc_ros.logs.units import TIME_UNITS, known_unit, split_unit
from cbmpc_ros.tasks.log_rules import LogRules

# Beyond this, a list in the map is of no help, and `cbmpc columns` with grep is.
_MOST_LISTED = 200


def draft_map(contents: Contents, rules: LogRules, system: int | None = None) -> str:
    """Return the preset that fits the log, or else a map that is filled in where names agree.

    Nothing is guessed from a likeness of names, since a wrong column would be fitted all the same.
    """
    text = _preset(contents, rules) or _by_names(contents, rules)
    return text + (f"system: {system}\n" if system else "")


def _preset(contents: Contents, rules: LogRules) -> str | None:
    # A preset names the first instance of a topic that, in this log, may have only one.
    names = {re.sub(r"\[0\]:", ":", entry.name) for entry in contents.entries}
    for name in (
        rules.presets if contents.kind is Format.CSV else rules.presets_for(contents.source)
    ):
        columns = read_map(name, rules).file.columns.values()
        needed = ({n.replace("[0]:", ":") for n in c.names} for c in columns if not c.optional)
        if name in rules.presets and all(own & names for own in needed):
            return rules.presets[name].read_text()
    return None


def _by_names(contents: Contents, rules: LogRules) -> str:
    lines = ["version: 1"]
    entries = contents.entries
    if contents.kind is Format.CSV:
        usual = MapFile.model_fields["time"].default.column
        signals = {*rules.measured, *rules.commands}
        clocks = [e for e in entries if plain(_bare(e)) in usual and _bare(e) not in signals]
        if clocks:
            lines.append(f"time: {_spelled(clocks[0], list(TIME_UNITS))}")
            entries = [entry for entry in entries if entry is not clocks[0]]
        else:
            lines.append("# time: {column: COLUMN, unit: s}")
    lines += ["# Name a column for each that the log has, and take away its #.", "columns:"]
    for signal in (*rules.measured, *rules.commands):
        alike = [entry for entry in entries if plain(_bare(entry)) == plain(signal)]
        alike = [entry for entry in alike if _bare(entry) == signal] or alike
        if len(alike) == 1:
            lines.append(f"  {_flow(signal)}: {_spelled(alike[0])}")
        else:
            lines.append(f"  # {_flow(signal)}: COLUMN")
    if options := rules.options.model_fields:
        lines += ["# options:", *(f"#   {k}: {_flow(own.default)}" for k, own in options.items())]
    lines += ["", "# The log's columns:"]
    lines += [f"#   {_spelled(entry)}" for entry in contents.entries[:_MOST_LISTED]]
    if len(contents.entries) > _MOST_LISTED:
        lines.append("#   and more, which `cbmpc columns` lists without `--task`")
    return "\n".join([*lines, ""])


def _bare(entry: Entry) -> str:
    return split_unit(entry.name)[0].rpartition(":")[2]


def _spelled(entry: Entry, units: list[str] | None = None) -> str:
    unit = known_unit(entry.unit)
    known = unit and (units is None or unit in units)
    return _flow({"column": entry.name, "unit": unit} if known else entry.name)


def _flow(value: Any) -> str:
    """Return a value as one line of YAML, whatever characters a log's names have."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if not isinstance(value, str):
        return json.dumps(value, default=lambda _: "VALUE")
    bare = re.fullmatch(r"[A-Za-z_][\w/^]*", value) and yaml.safe_load(value) == value
    return value if bare else json.dumps(value, ensure_ascii=not value.isprintable())
