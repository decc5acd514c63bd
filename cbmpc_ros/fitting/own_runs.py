"""This package's own episodes, from a run's folder or from a bag of the loop's topics."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cbmpc_ros.episodes.episode import SCALARS, Trace
from cbmpc_ros.episodes.scoring import remembered_inputs
from cbmpc_ros.episodes.store import RunReader
from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.steps import Steps
from cbmpc_ros.logs.bag import UNDECODED, Bag
from cbmpc_ros.logs.topics import UNMAPPED
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import SIGNALS

# The layouts are those of nodes/protocol/messages.py, which needs ROS. A test with a live run
# keeps the two in step. Topics are listed from the least to the most complete account.
_LAYOUT_VERSION = 1
_TOPICS = ("cbmpc/observation", "cbmpc/record", "cbmpc/episode")


class OtherTask(InputError):
    """Episodes of a task with other states, inputs or step."""


def read_run(folder: Path, model: Model) -> Steps:
    with RunReader(folder) as run:
        names = run.names
        (dt,) = run.description["model"]["time step"]
        read = names.get("measurements", names["states"])
        # A task that has since stated its sensors or its delay picks its readings by name.
        same = (
            set(model.reading_names) <= set(read) if model.indirect else read == model.state_names
        )
        if not same or names["inputs"] != model.input_names or not np.isclose(dt, model.dt):
            raise OtherTask(
                f"{folder} is a run with other states, inputs or time step than '{model.name}'. "
                f"Fit it with its own config, {run.description['source']}."
            )
        if lacking := [name for name in model.signals if name not in names.get("signals", [])]:
            raise OtherTask(
                f"{folder} is a run without the signal '{lacking[0]}'. Fit it with its own config."
            )
        signals = [names["signals"].index(name) for name in model.signals]
        traces = [episode.trace for episode in run.episodes()]
        traces += [trace for _, trace in filter(None, [run.unfinished()])]
    # A fit is asked for by name, so it takes the steps that a frozen belief did not.
    traces = [replace(trace, frozen=()) for trace in traces]
    columns = [read.index(name) for name in model.reading_names]
    traces = [
        replace(
            t,
            measurements=t.readings().values[:, columns],
            signals=t.contexts()[:, SIGNALS][:, signals],
        )
        for t in traces
    ]
    return _as_steps(traces, model, folder)


def is_loop_topic(topic: str) -> bool:
    return topic.endswith(tuple(f"/{end}" for end in _TOPICS))


def read_loop(bag: Bag, path: Path, model: Model) -> Steps | None:
    """Take each episode once, from its last attempt, however often its messages were repeated.

    Return None for a bag without the loop's topics.
    """
    spaces: list[str] = []
    best: dict[tuple[float, float], tuple[tuple[float, int], dict[int, Array]]] = {}
    firsts: dict[tuple[float, float], int] = {}
    for topic, _, _, message in bag.messages(is_loop_topic):
        spaces = sorted({*spaces, topic.rpartition("cbmpc/")[0]})
        if len(spaces) > 1:
            raise InputError(
                f"{path} holds the loops of {' and '.join(spaces)}, which may be different "
                "systems. Keep one namespace's topics, with `ros2 bag convert`."
            )
        numbers = np.asarray(message.data, dtype=float)
        if numbers.size < 7 or numbers[0] != _LAYOUT_VERSION:
            raise InputError(f"{path}: {topic} has an unknown layout. Upgrade cbmpc_ros.")
        kind = _TOPICS.index(topic.removeprefix(spaces[0]))
        _, run, attempt, episode, count = numbers[:5]
        extras = _extras(message)
        if extras.get("follows"):
            # The last transition of the stretch before, which has it too.
            numbers = np.delete(numbers, np.s_[6 : 6 + SCALARS + model.nu])
        width = SCALARS + model.nu + model.nx
        sizes = 7 + model.nx + count * width + model.indirect * (count + 1) * model.ny
        sizes += (count + 1) * len(model.signals)
        if not kind:
            sizes = 6 + model.ny + (SCALARS + model.nu if count else 0) + len(model.signals)
            # The signals of later steps are only forecasts.
            numbers = numbers[:sizes] if model.signals else numbers
        if numbers.size != sizes or not 0 <= count <= 1e6:
            raise OtherTask(
                f"{path}: the messages on {topic} are of a task with other states or inputs than "
                f"'{model.name}'. Fit the bag with the config that was run."
            )
        key = (run, episode)
        rank = (attempt, kind)
        if key not in best or rank > best[key][0]:
            best[key] = rank, {}
            firsts[key] = int(extras.get("first", 0))
        if rank == best[key][0]:
            best[key][1][int(count)] = numbers[5:]
    if not any(map(is_loop_topic, bag.counts)):
        return None
    used: Counter[str] = Counter()
    for (_, kind), parts in best.values():
        used[spaces[0] + _TOPICS[kind]] += len(parts)
    for topic, count in sorted(bag.counts.items()):
        bag.account.read[topic] = count
        bag.account.drop(topic, UNDECODED, bag.undecoded[topic])
        reason = "that another message repeats or supersedes" if is_loop_topic(topic) else UNMAPPED
        bag.account.drop(topic, reason, count - used[topic] - bag.undecoded[topic])
    traces = [
        _whole(*next(iter(parts.items())), model) if kind else _observed(parts, model)
        for (_, kind), parts in best.values()
    ]
    traces = [replace(trace, first=firsts[key]) for key, trace in zip(best, traces, strict=True)]
    # A resumed run says its stored episodes again, under a new number.
    unique = {trace.readings().values.tobytes() + trace.inputs.tobytes(): trace for trace in traces}
    return _as_steps(unique.values(), model, path)


def _extras(message: Any) -> dict[str, float]:
    """Return the numbers in the label of a message's second dimension."""
    try:
        found = json.loads(message.layout.dim[1].label)
        return {key: int(found[key]) for key in ("first", "follows") if key in found}
    except (LookupError, ValueError, TypeError, OverflowError, RecursionError):
        return {}


def _whole(count: int, numbers: Array, model: Model) -> Trace:
    width = SCALARS + model.nu + model.nx
    ends = np.cumsum([model.nx, count * width, model.indirect * (count + 1) * model.ny])
    start, table, read, signals = np.split(numbers[2:], ends)
    values = read.reshape(-1, model.ny) if model.indirect else None
    trace = Trace(start, table.reshape(count, width), final_reward=numbers[0], measurements=values)
    return replace(trace, signals=signals.reshape(count + 1, len(model.signals)))


def _observed(parts: dict[int, Array], model: Model) -> Trace:
    """Return a trace whose states are the readings, since observations hold nothing else."""
    table = np.full((max(parts), SCALARS + model.nu + model.ny), np.nan)
    start = np.full(model.ny, np.nan)
    signals = np.full((len(table) + 1, len(model.signals)), np.nan)
    for step, numbers in parts.items():
        row = table[step - 1] if step else start
        row[:], signals[step] = np.split(numbers[1:], [row.size])
    return Trace(start, table, signals=signals)


def _as_steps(traces: Iterable[Trace], model: Model, source: Path) -> Steps:
    parts = []
    lost = 0
    for trace in (trace for trace in traces if len(trace.table)):
        data = trace.readings()
        states = data.values
        if not model.sensors:
            states = np.hstack([states, remembered_inputs(model, trace)])
        whole = np.isfinite(np.hstack([states[:-1], data.inputs, states[1:]])).all(axis=1)
        if model.sensors:
            # A filter goes on past a reading that is missing.
            whole = np.isfinite(data.inputs).all(axis=1)
        lost += int((~whole).sum())
        inputs, rewards = (
            np.pad(a, ((0, 1), (0, 0)), constant_values=np.nan) for a in (data.inputs, data.rewards)
        )
        numbers = trace.first + np.arange(len(inputs), dtype=float)
        parts.append(
            (
                numbers,
                states,
                inputs,
                rewards,
                trace.contexts()[:, SIGNALS],
                np.append(whole, False),
            )
        )
    if not parts:
        raise InputError(f"{source} holds no step of any episode. Record a longer run.")
    numbers, states, inputs, rewards, signals, linked = map(
        np.concatenate, zip(*parts, strict=True)
    )
    times = model.dt * np.arange(len(numbers), dtype=float)
    usable = np.ones(len(numbers), bool)
    dropped = {"of lost messages": lost * model.dt} if lost else {}
    return Steps(times, numbers, states, inputs, rewards, signals, linked, usable, dropped)
