"""ROS bags. A column is `topic:field`, such as `/odom:pose.pose.position.x`."""

import re
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.logs.columns import ColumnMap, Table
from cbmpc_ros.model.arrays import Array


def is_bag(path: Path) -> bool:
    return (path / "metadata.yaml").is_file() or path.suffix in (".mcap", ".db3", ".bag")


@contextmanager
def open_bag(path: Path) -> Iterator[Any]:
    from rosbags.highlevel import AnyReader
    from rosbags.typesys import Stores, get_typestore

    try:
        # Humble's SQLite bags hold no definitions, and the standard messages have not changed.
        with AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
            yield reader
    except CbmpcError:
        raise
    except Exception as error:
        # Each storage format, and each kind of damage, has an exception of its own.
        raise InputError(
            f"Cannot read the bag {path}: {error or type(error).__name__}. If its recording was "
            "cut short, mend it with `ros2 bag reindex` or `mcap recover`."
        ) from error


def messages(reader: Any, topics: set[str]) -> Iterator[tuple[str, int, Any]]:
    """Yield the topic, the nanoseconds at which it was recorded, and each message."""
    chosen = [connection for connection in reader.connections if connection.topic in topics]
    for connection in chosen:
        if connection.msgtype not in reader.typestore.fielddefs:
            raise InputError(
                f"{reader.paths[0]} does not define {connection.msgtype}, the type of "
                f"{connection.topic}. Record with `--storage mcap`, which does."
            )
    # To rosbags, no connections means all of them.
    for connection, recorded, raw in reader.messages(chosen) if chosen else ():
        yield connection.topic, recorded, reader.deserialize(raw, connection.msgtype)


def read_topics(reader: Any, columns: ColumnMap) -> Table:
    """Read the mapped fields. Header stamps are the clock only if every topic has good ones."""
    wanted: dict[str, dict[str, list[str]]] = {}
    for name in columns.wanted:
        topic, _, field = name.partition(":")
        wanted.setdefault("/" + topic.lstrip("/"), {})[name] = re.findall(r"[^.\[\]]+", field)
    values = {name: array("d") for name in columns.wanted}
    clocks = {topic: array("q") for topic in wanted}
    available = sorted({f"{connection.topic}:" for connection in reader.connections})
    for topic, recorded, message in messages(reader, set(wanted)):
        if not clocks[topic]:
            available += [f"{topic}:{field}" for field in _fields(message)]
        stamp = getattr(getattr(message, "header", None), "stamp", None)
        clocks[topic].extend((recorded, stamp.sec * 10**9 + stamp.nanosec if stamp else 0))
        for name, steps in wanted[topic].items():
            values[name].append(_number(message, steps))

    times = {topic: np.reshape(clock, (-1, 2)) for topic, clock in clocks.items() if clock}
    if not times:
        return Table({}, available)
    lags = [np.median(both[:, 0] - both[:, 1]) for both in times.values()]
    stamped = np.ptp(lags) < 1e9 and all(
        both[0, 1] < both[-1, 1] and (np.diff(both[:, 1]) >= 0).all() for both in times.values()
    )
    origin = min(both[0, int(stamped)] for both in times.values())
    found: dict[str, tuple[Array, Array]] = {}
    for topic, both in times.items():
        seconds = (both[:, int(stamped)] - origin) / 1e9
        read = {name: np.array(values[name]) for name in wanted[topic]}
        found |= {name: (seconds, v) for name, v in read.items() if not np.isnan(v).all()}
    note = "timed by " + ("the headers' stamps" if stamped else "when the messages were recorded")
    return Table(found, available, [note])


def _number(value: Any, steps: list[str]) -> float:
    try:
        for step in steps:
            value = value[int(step)] if step.isdigit() else vars(value)[step]
        return float(value)
    except (IndexError, KeyError, TypeError, ValueError):
        return np.nan


def _fields(message: Any, prefix: str = "") -> Iterator[str]:
    for name in (field.name for field in fields(message) if not field.name.startswith("_")):
        value = getattr(message, name)
        if is_dataclass(value):
            yield from _fields(value, f"{prefix}{name}.")
        else:
            yield prefix + name + ("[0]" if isinstance(value, list | np.ndarray) else "")
