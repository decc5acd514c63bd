"""Decoding a bag's messages, and finding their fields."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from cbmpc_ros.logs.bag_storage import Topic
from cbmpc_ros.logs.unpack import ZSTD

_SEPARATOR = "=" * 80 + "\n"
# Of a longer array, such as an image, only the first entry is listed. Any can be read.
_MOST_LISTED = 16


@functools.lru_cache(maxsize=256)
def decoder(topic: Topic) -> Callable[[bytes], Any] | str:
    """Return what turns a topic's bytes into a message, or else why nothing can.

    Each type is taken by itself, so one that cannot be parsed does not spoil the others.
    """
    from rosbags.typesys import Stores, get_typestore

    if topic.encoding not in ("cdr", "ros1"):
        return f"is encoded as '{topic.encoding}', and not as CDR. Record it with ROS 2's default"
    if topic.type.endswith("_Event") and "/msg/" not in topic.type:
        return "holds the calls of a service, which are not read. Map a topic of messages"
    kind = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", topic.type)
    store = None
    if topic.definition.strip():
        # The parsers raise errors of several kinds.
        with suppress(Exception):
            own = get_typestore(Stores.EMPTY)
            own.register(_types(topic.definition, kind))
            store = own
    store = store or _standard()
    if kind not in store.fielddefs:
        return (
            f"is of the type {kind}, of which the bag has no definition that can be read. Record "
            "with `--storage mcap`, and with the type's package sourced"
        )
    if topic.encoding == "ros1":
        return lambda raw: store.deserialize_ros1(raw, kind)
    return lambda raw: store.deserialize_cdr(_plain(raw), kind)


@functools.cache
def _standard() -> Any:
    """Humble's SQLite bags hold no definitions, and the standard messages have not changed."""
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS2_HUMBLE)


def _types(text: str, kind: str) -> dict[str, Any]:
    from rosbags.typesys import get_types_from_idl, get_types_from_msg

    if not re.search(r"^\s*module \w+\s*\{", text, re.MULTILINE):
        return dict(get_types_from_msg(text, kind))
    parts = (re.sub(r"\AIDL: .*\n", "", part) for part in text.split(_SEPARATOR) if part.strip())
    return {name: own for part in parts for name, own in get_types_from_idl(part).items()}


def _plain(raw: bytes) -> bytes:
    """Undo `--compression-mode message`. CDR itself begins with a zero."""
    if not raw.startswith(ZSTD):
        return raw
    import zstandard

    return zstandard.ZstdDecompressor().decompressobj().decompress(raw)


def stamp_of(message: Any) -> float:
    """Return the seconds in a message's header, or NaN if it has none."""
    message = _first_transform(message)
    own = getattr(message, "header", message)
    stamp: Any = getattr(own, "stamp", None) or getattr(own, "clock", None)
    return stamp.sec + stamp.nanosec / 1e9 if hasattr(stamp, "nanosec") else math.nan


def instance_of(message: Any) -> str | None:
    """Tell apart the senders that share a topic, as on /tf and /joint_states."""
    names = getattr(message, "name", None)
    if isinstance(names, list):
        return ",".join(map(str, names)) or None
    return getattr(_first_transform(message), "child_frame_id", None) or None


def _first_transform(message: Any) -> Any:
    transforms = getattr(message, "transforms", None)
    bare = isinstance(transforms, list) and transforms and not hasattr(message, "header")
    return transforms[0] if bare and transforms else message


def fields_of(value: Any, name: str = "") -> Iterator[str]:
    """Yield the names of the fields that hold numbers."""
    if is_dataclass(value):
        for own in (field.name for field in fields(value)):
            # Constants are in upper case.
            if not own.startswith("_") and not (own.isupper() and len(own) > 1):
                yield from fields_of(getattr(value, own), f"{name}.{own}".lstrip("."))
    elif isinstance(value, list | np.ndarray):
        for index, item in enumerate(value[: 1 if len(value) > _MOST_LISTED else None]):
            yield from fields_of(item, f"{name}[{index}]")
    elif not isinstance(value, str):
        yield name
