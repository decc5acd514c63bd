"""Signals that arrive on topics. The plant alone reads them, so that all nodes agree."""

import math
from functools import partial
from typing import Any

import numpy as np
import std_msgs.msg
from rclpy.qos import QoSProfile

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.signals import by_entry, entries_of, with_signals
from cbmpc_ros.nodes.protocol.node import GraphNode

_NUMBERS = "Float32", "Float64", *(f"{u}Int{bits}" for u in ("", "U") for bits in (8, 16, 32, 64))
_TYPES = {
    f"std_msgs/msg/{name}": getattr(std_msgs.msg, name)
    for name in ("Bool", *_NUMBERS, *(f"{number}MultiArray" for number in _NUMBERS))
}


def as_laid_out(message: Any, numbers: Any) -> Array:
    """Return a message's numbers, in the shape that its layout gives them if it has one."""
    values = np.atleast_1d(np.array(numbers, dtype=float))
    sizes = [own.size for own in getattr(getattr(message, "layout", None), "dim", [])]
    return values.reshape(sizes) if sizes and math.prod(sizes) == values.size else values


class Feeds:
    """A message gives a signal's values from the next state on. Its last value is held."""

    def __init__(self, owner: GraphNode) -> None:
        self._owner = owner
        self._names = list(owner.model.signals)
        mapped = owner.config.robot.signals if owner.config.plant == "robot" else {}
        # A vector's entries come in one message, unless they were given topics of their own.
        topics = {name: signal.topic for name, signal in owner.model.signals.items()}
        self._topics: dict[str, str] = {}
        for entry, topic in topics.items():
            name = entry.partition("[")[0]
            is_whole = all(topics[own] == topic for own in entries_of(name, self._names))
            if topic and not {name, entry} & mapped.keys():
                self._topics[name if is_whole else entry] = owner.node.resolve_topic_name(topic)
        self._unheard = set(self._topics)
        self._subscribed: dict[str, set[tuple[Any, ...]]] = {name: set() for name in self._topics}
        self._new: dict[str, Array] = {}
        # By entry, from the last step that was fixed.
        self.values: dict[str, Array] = {}

    def connect(self) -> None:
        """Subscribe with each publisher's own type and QoS, so that none goes unheard."""
        owner = self._owner
        for name, topic in self._topics.items():
            for publisher in owner.node.get_publishers_info_by_topic(topic):
                kind = publisher.topic_type
                qos = publisher.qos_profile
                known = self._subscribed[name]
                if kind not in _TYPES or any(kind != other[0] for other in known):
                    self._warn(
                        f"{topic} carries {kind}. Publish '{name}' in one type, such as "
                        "std_msgs/Float64MultiArray."
                    )
                elif (key := (kind, qos.reliability, qos.durability)) not in known:
                    known.add(key)
                    profile = QoSProfile(depth=1, reliability=key[1], durability=key[2])
                    take = owner.guarded(partial(self._take, name))
                    owner.node.create_subscription(_TYPES[kind], topic, take, profile)

    def applied(self, timeline: Array, step: int, elapsed: int) -> Array:
        """Return the contexts with the news from a step on, `elapsed` steps after the last call."""
        self.values = {n: v[min(elapsed, v.size - 1) :] for n, v in self.values.items()} | self._new
        self._new = {}
        for name in self._unheard if elapsed else ():
            self._warn(f"Nothing has come on {self._topics[name]}, so '{name}' is as stated.")
        return self.known(timeline, step)

    def known(self, timeline: Array, step: int) -> Array:
        """Return the contexts with the values as they were last fixed, from a step on."""
        return with_signals(timeline, self._names, self.values, step) if self.values else timeline

    def offer(self, name: str, values: Array) -> str:
        """Take a message's numbers, or else say what is wrong with them."""
        if not (values.size and np.isfinite(values).all()):
            return "it is empty, NaN or infinite"
        entries = entries_of(name, self._names)
        try:
            split = by_entry(values.ravel() if entries == [name] else values, name, entries)
        except InputError:
            return (
                f"it has {' by '.join(map(str, values.shape))} numbers, which is not the shape of "
                f"'{name}'. Give its {len(entries)}, or a `layout` with the steps first"
            )
        self._new |= {entry: np.atleast_1d(own) for entry, own in split.items()}
        self._unheard.discard(name)
        return ""

    def _take(self, name: str, message: Any) -> None:
        if fault := self.offer(name, as_laid_out(message, message.data)):
            self._warn(f"Ignored a message on {self._topics[name]}: {fault}.")

    def _warn(self, text: str) -> None:
        self._owner.log.warning(text, throttle_duration_sec=10.0)
