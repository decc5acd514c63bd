"""This package's own episodes, from a run's folder or from a bag of the loop's topics."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from cbmpc_ros.episodes.episode import SCALARS, Trace
from cbmpc_ros.episodes.store import RunReader
from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.steps import Steps
from cbmpc_ros.logs.bag import UNDECODED, Bag
from cbmpc_ros.logs.topics import UNMAPPED
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model

# The layouts are those of nodes/protocol/messages.py, which needs ROS. A test with a live run
# keeps the two in step. Topics are listed from the least to the most complete account.
_LAYOUT_VERSION = 1
_TOPICS = ("cbmpc/observation", "cbmpc/record", "cbmpc/episode")


class OtherTask(InputError):
    """Episodes of a task with other states, inputs or step."""


def read_run(folder: Path, model: Model) -> Steps:
    with RunReader(folder) as run:
        names, (dt,) = run.names, run.description["model"]["time step"]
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
        traces = [episode.trace for episode in run.episodes()]
        traces += [trace for _, trace in filter(None, [run.unfinished()])]
    columns = [read.index(name) for name in model.reading_names]
    traces = [replace(t, measurements=t.readings().values[:, columns]) for t in traces]
    return _as_steps(traces, model, folder)


def is_loop_topic(topic: str) -> bool:
    return topic.endswith(tuple(f"/{end}" for end in _TOPICS))


def read_loop(bag: Bag, path: Path, model: Model) -> Steps | None:
    """Take each episode once, from its last attempt, however often its messages were repeated.

    Return None for a bag without the loop's topics.
    """
    spaces: list[str] = []
    best: dict[tuple[float, float], tuple[tuple[float, int], dict[int, Array]]] = {}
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
        (_, run, attempt, episode, count), width = numbers[:5], SCALARS + model.nu + model.nx
        sizes = 7 + model.nx + count * width + model.indirect * (count + 1) * model.ny
        if not kind:
            sizes = 6 + model.ny + (SCALARS + model.nu if count else 0)
        if numbers.size != sizes or not 0 <= count <= 1e6:
            raise OtherTask(
                f"{path}: the messages on {topic} are of a task with other states or inputs than "
                f"'{model.name}'. Fit the bag with the config that was run."
            )
        key, rank = (run, episode), (attempt, kind)
        if key not in best or rank > best[key][0]:
            best[key] = rank, {}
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
    # A resumed run says its stored episodes again, under a new number.
    unique = {trace.readings().values.tobytes() + trace.inputs.tobytes(): trace for trace in traces}
    return _as_steps(unique.values(), model, path)


def _whole(count: int, numbers: Array, model: Model) -> Trace:
    width = SCALARS + model.nu + model.nx
    start, table, read = np.split(numbers[2:], [model.nx, model.nx + count * width])
    values = read.reshape(-1, model.ny) if model.indirect else None
    return Trace(start, table.reshape(count, width), final_reward=numbers[0], measurements=values)


def _observed(parts: dict[int, Array], model: Model) -> Trace:
    """Return a trace whose states are the readings, since observations hold nothing else."""
    table = np.full((max(parts), SCALARS + model.nu + model.ny), np.nan)
    for step in parts.keys() - {0}:
        table[step - 1] = parts[step][1:]
    return Trace(parts[0][1:] if 0 in parts else np.full(model.ny, np.nan), table)


def _as_steps(traces: Iterable[Trace], model: Model, source: Path) -> Steps:
    parts, lost = [], 0
    for trace in (trace for trace in traces if len(trace.table)):
        data = trace.readings()
        states = data.values
        if not model.sensors:
            states = np.hstack([states, model.delay.memory(data.inputs)])
        whole = np.isfinite(np.hstack([states[:-1], data.inputs, states[1:]])).all(axis=1)
        lost += int((~whole).sum())
        inputs, rewards = (
            np.pad(a, ((0, 1), (0, 0)), constant_values=np.nan) for a in (data.inputs, data.rewards)
        )
        numbers = np.arange(len(inputs), dtype=float)
        parts.append((numbers, states, inputs, rewards, np.append(whole, False)))
    if not parts:
        raise InputError(f"{source} holds no step of any episode. Record a longer run.")
    numbers, states, inputs, rewards, linked = map(np.concatenate, zip(*parts, strict=True))
    times, usable = model.dt * np.arange(len(numbers), dtype=float), np.ones(len(numbers), bool)
    dropped = {"of lost messages": lost * model.dt} if lost else {}
    return Steps(times, numbers, states, inputs, rewards, linked, usable, dropped)
