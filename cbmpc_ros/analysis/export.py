"""A run or a study as CSV files."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cbmpc_ros.analysis.experiment import FIGURES
from cbmpc_ros.analysis.study import Study
from cbmpc_ros.episodes.episode import Episode, Step, Trace
from cbmpc_ros.episodes.store import RunReader
from cbmpc_ros.errors import InputError
from cbmpc_ros.system import write_whole

# The columns of steps.csv that every task has.
_PLACE = "episode", "step"
_REPORT = "measured_reward", "status", "solve_time", "planned_slack", "latency"


def export_run(folder: Path, out: Path) -> tuple[list[Path], list[int]]:
    """Write what can be read. Return the files, and the episodes that are damaged."""
    episodes: list[Episode] = []
    damaged: list[int] = []
    with RunReader(folder, salvage=True) as run:
        names = run.names
        try:
            count = run.count()
            unfinished = run.unfinished()
        except InputError:
            count = run.description["config"]["episodes"]
            if run.endless:
                count = run.get("checkpoint", {"value": {"episode": 0}})["value"]["episode"] + 1
            unfinished = None
        for index in range(run.dropped().episodes, count):
            try:
                episodes.append(run.episode(index))
            except InputError:
                # A run that goes on may just have dropped it.
                damaged += [index] * (index >= run.dropped().episodes)
    traces = [(episode.index, episode.trace) for episode in episodes]
    traces += [(count, unfinished[1])] if unfinished else []
    # Programs may read these columns by their place and number, so later figures stay out.
    summaries = [
        {key: value for key, value in episode.summary().items() if not key.startswith("binding_")}
        for episode in episodes
    ]
    beliefs = (
        [episode.index, *row]
        for episode in episodes
        for row in zip(
            names["parameters"],
            episode.sample.parameters,
            episode.sample.mean,
            episode.sample.std,
            strict=True,
        )
    )
    files = [
        _write(
            out / "episodes.csv",
            list(summaries[0]) if summaries else ["index"],
            (s.values() for s in summaries),
        ),
        _write(
            out / "steps.csv",
            _step_header(names),
            (row for pair in traces for row in _steps(*pair)),
        ),
        _write(out / "parameters.csv", ["episode", "parameter", "sample", "mean", "std"], beliefs),
    ]
    return files, damaged


def export_study(study: Study, out: Path) -> list[Path]:
    regrets = {method: study.regret(method) for method in study.figures}
    rows = (
        [
            experiment,
            method,
            episode,
            regrets[method][row, episode],
            *(figures[name][row, episode] for name in FIGURES),
        ]
        for row, experiment in enumerate(study.experiments)
        for method, figures in study.figures.items()
        for episode in range(study.manifest["episodes"])
    )
    return [
        _write(
            out / "experiments.csv", ["experiment", "method", "episode", "regret", *FIGURES], rows
        )
    ]


def _step_header(names: Mapping[str, list[str]]) -> list[str]:
    """A task's name that another column has is given its kind, as in `state_step`."""
    taken = {*_PLACE, *_REPORT}

    def distinct(kind: str, own: Iterable[str]) -> Iterator[str]:
        for name in own:
            while name in taken:
                name = f"{kind}_{name}"
            taken.add(name)
            yield name

    return [
        *_PLACE,
        *distinct("state", names["states"]),
        *distinct("input", names["inputs"]),
        *_REPORT,
        *distinct("sensor", (f"measured_{name}" for name in names.get("measurements", []))),
        *distinct("signal", names.get("signals", [])),
    ]


def _steps(index: int, trace: Trace) -> Iterator[list[Any]]:
    """A row a state, with the input that was applied at it. The last has the terminal reward."""
    states = trace.states
    inputs = trace.inputs.shape[1]
    more = [part for part in (trace.measurements, trace.signals) if part is not None]
    measured = np.hstack([states[:, :0], *more])
    for number, row in enumerate(trace.table):
        step = Step.from_row(row, inputs)
        report = step.status.name.lower(), step.solve_time, step.slack, step.latency
        yield [index, number, *states[number], *step.input, step.reward, *report, *measured[number]]
    end = *states[-1], *[""] * inputs, trace.final_reward, *[""] * 4, *measured[-1]
    yield [index, len(trace.table), *end]


def _write(path: Path, header: list[str], rows: Iterable[Iterable[Any]]) -> Path:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    write_whole(path, text.getvalue().encode())
    return path


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run this as a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    if isinstance(value, float):
        return "" if math.isnan(value) else float(value)
    return int(value)
