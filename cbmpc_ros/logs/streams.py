"""Logs that are made of topics, each with its own times. A column is `TOPIC[INSTANCE]:FIELD`."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbmpc_ros.logs.table import LogAccount
from cbmpc_ros.model.arrays import Array

_NAME = re.compile(r"(.*?)(?:\[([^\]]*)\])?:(.*)", re.DOTALL)
# The fields to read, by topic without a leading slash. None asks only what the log has.
Wanted = dict[str, list[str]] | None


@dataclass
class LogStream:
    """The messages of one instance of a topic, in the order in which they were written.

    `fields` has the unit, or "", of each field that there is, and `values` has the wanted ones.
    `stamps` are the sender's seconds and `recorded` the recorder's. `order` is each message's place
    in the whole log. A format may lack any of these three.
    """

    topic: str
    instance: str | None
    count: int
    fields: dict[str, str] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)
    stamps: Array | None = None
    recorded: Array | None = None
    order: Array | None = None
    # Whether it is its topic's only instance, so that it needs no more of a name.
    alone: bool = False

    @property
    def label(self) -> str:
        return (
            self.topic if self.alone or self.instance is None else f"{self.topic}[{self.instance}]"
        )


@dataclass(frozen=True)
class Recording:
    """`source` is the kind of log, by which a task chooses among its presets."""

    source: str
    streams: list[LogStream]
    account: LogAccount

    def __post_init__(self) -> None:
        instances = Counter(stream.topic for stream in self.streams)
        for stream in self.streams:
            stream.alone = instances[stream.topic] == 1


class Collector:
    """Gathers a stream message by message, at eight bytes a number."""

    def __init__(self, fields: dict[str, str], names: Sequence[str]) -> None:
        self.fields = fields
        self.names = names
        self._numbers = array("d")

    def add(self, order: int, recorded: float, stamp: float, values: Iterable[float]) -> None:
        self._numbers.extend((order, recorded, stamp, *values))

    def stream(self, topic: str, instance: str | None) -> LogStream:
        order, recorded, stamps, *columns = np.reshape(self._numbers, (-1, 3 + len(self.names))).T
        values = {
            name: column
            for name, column in zip(self.names, columns, strict=True)
            if name in self.fields or not np.isnan(column).all()
        }
        sent, arrived = (None if np.isnan(clock).all() else clock for clock in (stamps, recorded))
        return LogStream(topic, instance, order.size, self.fields, values, sent, arrived, order)


def split_name(name: str) -> tuple[str, str | None, str]:
    """Return a column's topic, its instance if it names one, and its field."""
    match = _NAME.fullmatch(name)
    topic, instance, field = match.groups() if match else (name, None, "")
    return topic.strip().lstrip("/"), instance, field.strip()


def wanted_by(names: Iterable[str]) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for topic, _, name in map(split_name, names):
        if name not in wanted.setdefault(topic, []):
            wanted[topic].append(name)
    return wanted


def column_names(streams: Iterable[LogStream]) -> list[str]:
    return [f"{stream.label}:{name}" for stream in streams for name in stream.fields or [""]]


def steps_to(field: str) -> list[str | int]:
    return [int(step) if step.isdecimal() else step for step in re.findall(r"[^.\[\]]+", field)]


def number_at(value: Any, steps: list[str | int]) -> float:
    try:
        for step in steps:
            value = value[step] if isinstance(step, int) else vars(value)[step]
        # An array is no number, however short, since which entry is meant must be said.
        return math.nan if isinstance(value, np.ndarray) else float(value)
    except (IndexError, KeyError, TypeError, ValueError):
        return math.nan
