"""`cbmpc fit`."""

import math
import shlex
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cbmpc_ros.cli.common import Result, overrides, progress
from cbmpc_ros.cli.ticker import Ticker
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.column_maps import read_map
from cbmpc_ros.fitting.fit import Fit, fit
from cbmpc_ros.fitting.own_runs import OtherTask
from cbmpc_ros.fitting.recordings import Log, read_logs
from cbmpc_ros.fitting.summary import describe, describe_log, in_words
from cbmpc_ros.learning.prior_file import is_prior_file, write_prior
from cbmpc_ros.system import new_results_folder, write_whole
from cbmpc_ros.tasks.log_rules import LogRules, rules_for
from cbmpc_ros.tasks.registry import blame, fitted_as


def main(options: Namespace) -> Result:
    _check(options)
    with Ticker("reading the logs") as ticker:
        return _fit(options, ticker)


def _fit(options: Namespace, ticker: Ticker) -> Result:
    task = fitted_as(options.task)
    try:
        setup, rules, logs, held_out = _read(task, options)
    except OtherTask:
        if task == options.task:
            raise
        # These are episodes of the very task that was named, if of any.
        task = options.task
        setup, rules, logs, held_out = _read(task, options)
    result = fit(
        rules,
        setup.prior,
        logs,
        held_out,
        options.delay,
        setup.config.learning.checks,
        ticker.doing,
    )
    for log in (*result.logs, *(validation.log for validation in result.validations)):
        progress(describe_log(log, setup.model.dt))

    out = options.out or new_results_folder("fits", setup.model.name) / "prior.json"
    data = describe(setup.model, result)
    _write(out, setup, result, data)
    settings = [part for assignment in options.set for part in ("--set", assignment)]
    use = shlex.join(["cbmpc", "run", task, *settings, "--prior-file", str(out)])
    data |= {"task": task, "out": str(out), "use": use, "plot": None}
    lines = [in_words(setup.model, data), ""]
    if result.validations:
        from cbmpc_ros.fitting.plot import draw

        data["plot"] = str(out.with_suffix(".validation.png"))
        write_whole(Path(data["plot"]), draw(result.validations))
        lines.append(f"The plot is in {data['plot']}.")
    for concern in result.concerns:
        progress(f"warning: {concern.message}")
    lines += [
        f"The prior is in {out}. It is for the config '{task}'. To start from it:",
        f"  {use}",
        "`cbmpc study` takes the same flag, and a config or a launch file takes `prior_file`.",
    ]
    if any(concern.kind != "undetermined" for concern in result.concerns):
        lines.append("Settle the warnings above before this prior controls anything real.")
    return Result(data, "\n".join(lines))


def _check(options: Namespace) -> None:
    if options.delay is not None and not math.isfinite(options.delay):
        raise InputError(f"--delay is {options.delay}. Give it in seconds.")
    out = options.out
    if (
        out
        and out.exists()
        and not (out.is_file() and (is_prior_file(out) or not out.stat().st_size))
    ):
        raise InputError(
            f"--out is {out}, which exists and is not a prior file. Name another file."
        )


def _read(task: str, options: Namespace) -> tuple[Setup, LogRules, list[Log], list[Log]]:
    setup = load(task, overrides(options))
    with blame("The task's log rules"):
        rules = rules_for(setup.model)
    columns = read_map(options.columns, rules) if options.columns else None
    logs = read_logs(options.logs, rules, columns)
    return setup, rules, logs, read_logs(list(dict.fromkeys(options.validate)), rules, columns)


def _write(out: Path, setup: Setup, result: Fit, data: dict[str, Any]) -> None:
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Name another file.") from None
    # A log may have hundreds of topics, and the prior's origin is told without them.
    logs = [{key: log[key] for key in log if key != "messages"} for log in data["logs"]]
    notes: dict[str, Any] = {"logs": logs, "delay_s": data["delay_s"]}
    notes |= {"settings": setup.settings, "warnings": list(map(asdict, result.concerns))}
    write_prior(out, setup.model, result.prior, notes)
