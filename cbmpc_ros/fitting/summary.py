"""A fit as plain data, and in words."""

import math
from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np

from cbmpc_ros.fitting.fit import Fit
from cbmpc_ros.fitting.recordings import Log
from cbmpc_ros.logs.csv_rows import ROWS
from cbmpc_ros.logs.table import LogAccount
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARDS

_MOST_LINES = 16


def describe_log(log: Log, dt: float) -> str:
    count = log.steps.rows.size
    dropped = ", ".join(f"{s:.1f} s {reason}" for reason, s in log.steps.dropped.items())
    first = f"{log.path}: {count} steps ({count * dt:.1f} s); dropped {dropped or 'nothing'}"
    return "\n  ".join([first, *log.notes, *_tally(log.account)])


def _tally(account: LogAccount | None) -> list[str]:
    """Say how many messages were used, and why the others were not."""
    if account is None:
        return []
    dropped = sum(account.dropped.values(), Counter[str]())
    total = sum(account.read.values())
    what = ROWS if ROWS in account.read else "messages"
    reasons = ", ".join(f"{count} {reason}" for reason, count in dropped.most_common())
    return [
        f"took {total - dropped.total()} of {total} {what}" + f"; left {reasons}" * bool(dropped)
    ]


def _messages(account: LogAccount | None) -> dict[str, Any]:
    return {
        topic: {
            "read": n,
            "used": account.used(topic),
            "dropped": dict(account.dropped.get(topic, {})),
        }
        for topic, n in (account.read.items() if account else ())
        if account and n
    }


def describe(model: Model, fit: Fit) -> dict[str, Any]:
    prior = fit.prior
    estimate = fit.estimate
    parameters = zip(
        model.parameter_names,
        model.ranges.clip(prior.mean).tolist(),
        prior.std.tolist(),
        strict=True,
    )
    names = model.output_names
    levels = prior.noise
    if model.sensors:
        names = model.sensors.names + names[REWARDS]
        levels = np.r_[model.sensors.noise, levels[REWARDS]]
    return {
        "validation": [validation.summary() for validation in fit.validations],
        "warnings": [asdict(concern) for concern in fit.concerns],
        "logs": [
            {
                "log": str(log.path),
                "steps": log.steps.rows.size,
                "dropped_s": {why: round(s, 6) for why, s in log.steps.dropped.items()},
                "notes": log.notes,
                "messages": _messages(log.account),
            }
            for log in fit.logs
        ],
        "delay_s": None if fit.delay is None else round(fit.delay, 9),
        "shift_s": fit.shift,
        "parameters": {name: {"mean": mean, "std": std} for name, mean, std in parameters},
        "undetermined": fit.undetermined,
        "noise": {
            names[i]: {
                "std": float(levels[i]),
                "redundancy": float(estimate.redundancy[i]),
            }
            for i in np.flatnonzero(estimate.counts)
        },
    }


def in_words(model: Model, data: dict[str, Any]) -> str:
    lines = [f"Fitted '{model.name}' to {sum(log['steps'] for log in data['logs'])} steps."]
    if data["delay_s"] is not None:
        how = f"the commands were moved by {data['shift_s']:g} s"
        if not data["shift_s"]:
            how = "the fitted model holds it" if data["delay_s"] else "none was found"
        lines.append(f"Command delay: {data['delay_s']:g} s ({how}).")
    noise = {
        name: [f"{n['std']:.3g}", f"{n['redundancy']:.1f}"] for name, n in data["noise"].items()
    }
    lines += ["", *_table(["noise a step", "steps worth one"], noise)]
    for log in data["validation"]:
        lines += ["", f"{log['log']}, open loop {log['horizon_s']:g} s ahead:"]
        rows = {
            name: [f"{s['rmse']:.3g}", f"{s['unfitted_rmse']:.3g}", f"{s['coverage_95']:.1%}"]
            for name, s in log["states"].items()
        }
        lines += _table(["RMS error", "unfitted", "in 95% interval"], rows)
        if math.isfinite(log["rmse_xy_m"]):
            lines.append(
                f"Horizontal error: {log['rmse_xy_m']:.4f} m, "
                f"unfitted {log['unfitted_rmse_xy_m']:.4f} m."
            )
        lines.append(f"The 95% one-step intervals cover {log['coverage_95']:.1%}.")
    if not data["validation"]:
        lines += ["", "Nothing was held out. `--validate LOG` tests the prior on another log."]
    return "\n".join(lines)


def _table(titles: list[str], rows: dict[str, list[str]]) -> list[str]:
    shown = [("", titles), *list(rows.items())[:_MOST_LINES]]
    width = max(len(name) for name, _ in shown)
    lines = [f"  {name:<{width}}" + "".join(f"{c:>17}" for c in cells) for name, cells in shown]
    if len(rows) > _MOST_LINES:
        lines.append(f"  and {len(rows) - _MOST_LINES} more, which `--json` lists")
    return lines
