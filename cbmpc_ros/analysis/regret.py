"""A study's statistics: means over experiments, with standard errors and paired differences."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from cbmpc_ros.analysis.study import Study
from cbmpc_ros.analysis.theory import PenaltyCheck
from cbmpc_ros.model.arrays import Array

_LAST = 10


def estimate(values: Array) -> tuple[Any, Any]:
    """Return the mean over experiments and its standard error, which one experiment lacks."""
    count = len(values)
    error = (
        values.std(axis=0, ddof=1) / math.sqrt(count)
        if count > 1
        else np.full(values.shape[1:], np.nan)
    )
    return values.mean(axis=0).tolist(), error.tolist()


def summarise(study: Study) -> dict[str, Any]:
    """Return the statistics as plain values. A key ending in `_se` is a standard error."""
    c_delta = study.manifest["setup"]["config"]["caution"]["c_delta"]
    methods = {}
    for method in study.methods:
        regret = study.regret(method)
        unsafe = study.unsafe(method)
        methods[method] = _estimates(
            cumulative_regret=regret.cumsum(axis=1),
            cumulative_reward_regret=study.regret(method, "reward").cumsum(axis=1),
            cumulative_penalty_regret=study.regret(method, "penalty").cumsum(axis=1),
            max_slack=study.figures[method]["max_slack"],
            unsafe_rate=unsafe,
            late_regret=regret[:, -_LAST:].mean(axis=1),
            unsafe_episodes=unsafe.sum(axis=1),
        )
        methods[method]["median_regret"] = float(np.median(regret.sum(axis=1)))
        methods[method]["unsafe_bound"] = max(0, math.ceil(regret.sum(axis=1).mean() / c_delta))
        for count in ("solver_failures", "aborted"):
            methods[method][count] = int(study.figures[method][count].sum())
    differences = {
        f"{a} - {b}": _estimates(
            cumulative_regret=(study.regret(a) - study.regret(b)).sum(axis=1),
            unsafe_episodes=(study.unsafe(a) - study.unsafe(b)).sum(axis=1),
        )
        for a, b in combinations(study.methods, 2)
    }
    check = study.manifest["penalty_check"]
    slack_rate = float((study.figures["oracle"]["max_slack"] > 0).mean())
    theory = {
        **check,
        "c_delta": c_delta,
        "oracle_slack_rate": slack_rate,
        "oracle_aborted": int(study.figures["oracle"]["aborted"].sum()),
        "oracle_unsafe_rate": float(study.unsafe("oracle").mean()),
        "premises_held": check["met"] and not check["open_states"] and slack_rate == 0,
    }
    return {
        "experiments": len(study.experiments),
        "episodes": study.manifest["episodes"],
        "methods": methods,
        "differences": differences,
        "theory": theory,
    }


def _estimates(**series: Array) -> dict[str, Any]:
    result = {}
    for name, values in series.items():
        result[name], result[f"{name}_se"] = estimate(values)
    return result


def table(summary: dict[str, Any]) -> list[list[str]]:
    """Return the main figures as rows of text, with a column for each method."""
    methods = summary["methods"]
    episodes = summary["episodes"]

    def row(label: str, key: str, at: int | None = None, percent: float = 0.0) -> list[str]:
        pairs = [
            (m[key], m[f"{key}_se"]) if at is None else (m[key][at], m[f"{key}_se"][at])
            for m in methods.values()
        ]
        if percent:
            return [label, *(f"{_plus_minus(percent * a, percent * b)} %" for a, b in pairs)]
        return [label, *(_plus_minus(*pair) for pair in pairs)]

    return [
        ["", *methods],
        row("Cumulative regret", "cumulative_regret", -1),
        row("… from reward", "cumulative_reward_regret", -1),
        row("… from penalty", "cumulative_penalty_regret", -1),
        ["Median cumulative regret", *(f"{m['median_regret']:,.1f}" for m in methods.values())],
        row(f"Regret an episode, last {min(_LAST, episodes)}", "late_regret"),
        row("Largest slack, first episode", "max_slack", 0),
        row("Unsafe first episodes", "unsafe_rate", 0, 100),
        row("Unsafe episodes", "unsafe_episodes", None, 100 / episodes),
        row("Unsafe episodes an experiment", "unsafe_episodes"),
        ["The theorem's ⌈CR(N)/c_δ⌉", *(str(m["unsafe_bound"]) for m in methods.values())],
        ["Aborted episodes", *(str(m["aborted"]) for m in methods.values())],
        ["Failed solves", *(str(m["solver_failures"]) for m in methods.values())],
    ]


def remarks(summary: dict[str, Any]) -> list[str]:
    """Return the paired differences, and the verdict on the theorem's premises."""
    lines = []
    for name, pair in summary["differences"].items():
        regret, unsafe = (
            _plus_minus(pair[key], pair[f"{key}_se"])
            for key in ("cumulative_regret", "unsafe_episodes")
        )
        lines.append(f"Paired, {name}: regret {regret}, unsafe episodes {unsafe}.")
    theory = summary["theory"]
    if aborted := theory["oracle_aborted"] + sum(m["aborted"] for m in summary["methods"].values()):
        lines.append(
            f"{aborted} episodes, the oracle's included, were aborted. They skip the rest of their "
            "reward and cost, so these regrets may mislead."
        )
    check = PenaltyCheck(**{key: theory[key] for key in PenaltyCheck.__annotations__})
    verdict = (
        "held, for `thompson`"
        if theory["premises_held"]
        else "did not hold, so it promises nothing here"
    )
    return [
        *lines,
        check.sentence(),
        f"It also needs an oracle without slack: the oracle had some in "
        f"{theory['oracle_slack_rate']:.1%} of episodes, "
        f"and was unsafe in {theory['oracle_unsafe_rate']:.1%}.",
        f"The theorem's premises {verdict}.",
    ]


def _plus_minus(mean: float, error: float) -> str:
    """Round to the second digit of the error."""
    if not error > 0:
        return f"{mean:.4g}"
    digits = min(6, max(0, 1 - math.floor(math.log10(error))))
    return f"{mean:,.{digits}f} ± {error:,.{digits}f}"
