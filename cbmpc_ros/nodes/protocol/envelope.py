"""What all of the loop's messages share.

An `ament_python` package cannot define messages, so each is a Float64MultiArray. It starts with
(layout version, run, attempt, episode); an attempt is one try at one episode, and only ever grows.
In a task without an end, one attempt goes on through many stretches, each numbered as an episode.
What only some runs have is JSON in the label of the second dimension.
"""

import array
import json
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from std_msgs.msg import Float64MultiArray, MultiArrayDimension

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array, plain
from cbmpc_ros.model.model import Model
from cbmpc_ros.nodes.protocol.reader import ANY, Malformed, Reader

LAYOUT_VERSION = 1


class Tag(NamedTuple):
    run: int
    attempt: int
    episode: int

    def shares_attempt(self, other: "Tag | None") -> bool:
        return other is not None and self[:2] == other[:2]


M = TypeVar("M", bound="Message")


def given(**values: Any) -> dict[str, Any]:
    """Leave out what is false, zero or empty, so that most messages need no label."""
    return {key: value for key, value in values.items() if value}


@dataclass(frozen=True)
class Message:
    """The base of the loop's messages."""

    topic: ClassVar[str]
    tag: Tag

    def numbers(self) -> list[Array | list[float]]:
        return []

    def text(self) -> str:
        return ""

    def extras(self) -> dict[str, Any]:
        return {}

    @classmethod
    def read(cls: type[M], tag: Tag, reader: Reader, model: Model) -> M:
        return cls(tag)

    def encode(self) -> Float64MultiArray:
        message = Float64MultiArray()
        numbers = np.concatenate([(float(LAYOUT_VERSION), *self.tag), *self.numbers()])
        message.data = array.array("d", numbers.tobytes())
        if extras := self.extras():
            labels = self.text(), json.dumps(extras, default=plain)
            message.layout.dim = [MultiArrayDimension(label=label) for label in labels]
        elif text := self.text():
            message.layout.dim = [MultiArrayDimension(label=text)]
        return message

    @classmethod
    def decode(cls: type[M], message: Float64MultiArray, model: Model, lossy: bool = False) -> M:
        reader = Reader(message, lossy)
        version, *tag = reader.whole(ANY, ANY, ANY, ANY)
        if version != LAYOUT_VERSION:
            raise Malformed(f"its layout version is {version}, not {LAYOUT_VERSION}")
        try:
            decoded = cls.read(Tag(*tag), reader, model)
        except Malformed:
            raise
        except (ValueError, TypeError, LookupError, OverflowError, RecursionError, InputError):
            raise Malformed("its second label is not what its topic carries there") from None
        reader.end()
        return decoded
