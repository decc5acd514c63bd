"""`cbmpc columns`."""

import shlex
from argparse import Namespace
from dataclasses import asdict
from typing import Any

from cbmpc_ros.cli.common import Result, progress
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.map_drafts import draft_map
from cbmpc_ros.logs.contents import Contents, contents_of
from cbmpc_ros.logs.table import listing
from cbmpc_ros.system import write_whole
from cbmpc_ros.tasks.log_rules import rules_for
from cbmpc_ros.tasks.registry import blame, fitted_as


def main(options: Namespace) -> Result:
    out = options.out
    if out and not options.task:
        raise InputError("--out writes a column map, which is for a task. Add `--task TASK`.")
    if out and (out.exists() or not out.parent.is_dir()):
        problem = "exists already" if out.exists() else "is in no folder that exists"
        raise InputError(f"--out is {out}, which {problem}. Name another file.")
    contents = contents_of(options.log, options.system)
    account = contents.account
    for line in (*account.notes, *(f"warning: {c.message}" for c in account.concerns)):
        progress(line)
    data: dict[str, Any] = {
        "log": str(options.log),
        "format": contents.kind.name.lower(),
        "columns": [asdict(entry) for entry in contents.entries],
        "notes": account.notes,
        "warnings": [asdict(concern) for concern in account.concerns],
    }
    if not options.task:
        return Result(data, _table(contents))
    model = load(fitted_as(options.task)).model
    with blame("The task's log rules"):
        rules = rules_for(model)
    data["map"] = draft_map(contents, rules, options.system)
    if not out:
        return Result(data, data["map"].rstrip())
    write_whole(out, data["map"].encode())
    use = shlex.join(["cbmpc", "fit", options.task, str(options.log), "--columns", str(out)])
    return Result(
        data | {"out": str(out)}, f"The map is in {out}. Check and finish it, then:\n  {use}"
    )


def _table(contents: Contents) -> str:
    rows = [("column", "samples", "unit")]
    rows += [(_shown(e.name), str(e.samples), _shown(e.unit)) for e in contents.entries]
    width = min(max(len(row[0]) for row in rows), 60)
    lines = [f"{contents.account.path} is {contents.kind.value}.", ""]
    lines += [f"{name:<{width}}  {count:>8}  {unit}".rstrip() for name, count, unit in rows]
    if contents.empty:
        lines += ["", f"With no number to read: {_shown(listing(contents.empty, 20))}."]
    return "\n".join([*lines, "", "`--task TASK` starts a column map from these."])


def _shown(text: str) -> str:
    """A log's names must not steer the terminal."""
    return text if text.isprintable() else repr(text)
