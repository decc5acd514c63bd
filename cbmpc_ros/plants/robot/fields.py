"""Reading and writing a ROS message's fields by their paths."""

import math
import re
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from cbmpc_ros.errors import InputError, nearest

ANGLES = "roll", "pitch", "yaw"
_JOINT_LISTS = "name", "joint_names"
_LIST = re.compile(r"sequence<([^,>]+).*>|([^\[]+)\[(\d+)\]")
_INTEGER = re.compile(r"(u?)int(\d+)")
# Far more than a robot has joints, and few enough to allocate.
_LONGEST = 10_000


class Absent(Exception):
    """This message lacks the joint or the entry. Another on its topic may have it."""


def interface(name: str, kind: str = "msg") -> Any:
    """Import a type such as geometry_msgs/Twist."""
    package, *_, title = name.split("/")
    try:
        module = import_module(f"{package}.{kind}")
    except ImportError:
        raise InputError(
            f"the package {package} is not there. Check its name, or source its workspace."
        ) from None
    if not hasattr(module, title):
        known = [entry for entry in dir(module) if entry[0].isupper() and "_" not in entry]
        raise InputError(f"{package} has no type '{title}'. {nearest(title, known)}")
    return getattr(module, title)


def full_name(name: str) -> str:
    """Return a message type's name as the ROS graph has it."""
    package, *_, title = name.split("/")
    return f"{package}/msg/{title}"


class Field:
    """A path into a message type, which is checked against the type once.

    With a `joint`, the path's first list that has no index takes that joint's. `is_list` says that
    the path ends at a whole list, and `is_angle` at the roll, pitch or yaw of a quaternion.
    """

    def __init__(self, kind: Any, path: str, joint: str | None = None) -> None:
        self._joint = joint
        self._names = _joint_list(kind) if joint is not None else ""
        # A name, an index, or None for the joint's; and the type that this leads to.
        self._steps: list[tuple[str | int | None, str]] = []
        self._angle: int | None = None
        self._walk(kind, re.findall(r"\w+", path))
        self.is_list = bool(_LIST.fullmatch(self._leaf))
        self.is_angle = self._angle is not None
        self.is_text = "string" in self._leaf
        self.is_whole = not (self.is_angle or self._leaf in ("double", "float"))
        if joint is not None and all(step is not None for step, _ in self._steps):
            raise InputError(f"'{path}' is no list by joint. Remove `joint`, or the index.")

    def read(self, message: Any) -> Any:
        value = message
        for step, _ in self._steps:
            if isinstance(step, str):
                value = getattr(value, step)
                continue
            index = self._joint_index(message) if step is None else step
            if index >= len(value):
                raise Absent(f"its list has {len(value)} entries, which count from 0")
            value = value[index]
        if self._angle is not None:
            return _euler(value)[self._angle]
        return value[0] if isinstance(value, bytes) else value

    def write(self, message: Any, value: Any, gaps: set[str] | None = None) -> None:
        """Set the field. Lists grow as far as they must, and a joint is added to the names.

        `gaps` keeps the paths of the entries that were made up to reach a later one.
        """
        holder = message
        path = ""
        gaps = set() if gaps is None else gaps
        for depth, (step, kind) in enumerate(self._steps, 1):
            last = depth == len(self._steps)
            if isinstance(step, str):
                if last:
                    setattr(holder, step, _converted(value, kind))
                holder = getattr(holder, step)
                path = f"{path}{step}."
                continue
            if step is None and self._joint not in getattr(message, self._names):
                getattr(message, self._names).append(self._joint)
            index = self._joint_index(message) if step is None else step
            while len(holder) <= index:
                gaps.add(f"{path}{len(holder)}")
                holder.append(interface(kind)() if "/" in kind else _converted(_blank(kind), kind))
            if last:
                holder[index] = _converted(value, kind)
            gaps.discard(f"{path}{index}")
            holder = holder[index]
            path = f"{path}{index}."

    def _walk(self, kind: Any, parts: list[str]) -> None:
        self._leaf = ""
        owner = _title(kind)
        by_joint = self._joint is not None
        while True:
            listed = _LIST.fullmatch(self._leaf)
            if listed and parts and parts[0].isdigit():
                step: str | int | None = _index(parts.pop(0), listed[3])
                self._leaf = listed[1] or listed[2]
            elif listed and by_joint:
                step = None
                self._leaf = listed[1] or listed[2]
                by_joint = False
            elif not parts:
                break
            elif listed or (self._leaf and "/" not in self._leaf):
                mend = "Give an index, such as .0" if listed else "End the path there"
                raise InputError(f"'{owner}' is a {self._leaf}, and has no '{parts[0]}'. {mend}.")
            elif self._leaf.endswith("/Quaternion") and parts[0] in ANGLES and len(parts) == 1:
                self._angle = ANGLES.index(parts[0])
                return
            else:
                kind = interface(self._leaf) if self._leaf else kind
                fields = kind.get_fields_and_field_types()
                step = parts.pop(0)
                if step not in fields:
                    raise InputError(f"{_title(kind)} has no field '{step}'. {_advice(step, kind)}")
                self._leaf = fields[step]
                owner = step
            self._steps.append((step, self._leaf))
        if "/" in self._leaf:
            inner = interface(listed[1] or listed[2] if listed else self._leaf)
            below = ", ".join(f"{owner}{'.0' * bool(listed)}.{name}" for name in _paths(inner))
            raise InputError(f"'{owner}' is a {self._leaf}, not a number. Go on to: {below:.300}.")

    def _joint_index(self, message: Any) -> int:
        names = list(getattr(message, self._names))
        if self._joint not in names:
            raise Absent(f"it has no joint '{self._joint}'. {nearest(str(self._joint), names)}")
        return names.index(self._joint)


def _title(kind: Any) -> str:
    return f"{kind.__module__.partition('.')[0]}/{kind.__name__}"


def _joint_list(kind: Any) -> str:
    fields = kind.get_fields_and_field_types()
    for name in _JOINT_LISTS:
        if fields.get(name, "").startswith("sequence<string"):
            return name
    raise InputError(f"{_title(kind)} names no joints. Remove `joint`, and give an index.")


def _index(text: str, size: str | None) -> int:
    if len(text) > 9 or int(text) >= int(size or _LONGEST):
        raise InputError(f"the index {text} is too large. Give one below {size or _LONGEST}.")
    return int(text)


def _paths(kind: Any) -> list[str]:
    """List the paths that end below a message type."""
    found = list(ANGLES) if kind.__name__ == "Quaternion" else []
    for name, inner in kind.get_fields_and_field_types().items():
        if "/" not in inner or _LIST.fullmatch(inner):
            found.append(name)
        elif name != "header":
            found += [f"{name}.{below}" for below in _paths(interface(inner))]
    return found


def _advice(name: str, kind: Any) -> str:
    deeper = [path for path in _paths(kind) if name in path.split(".")[1:]]
    if deeper:
        return f"It has {', '.join(deeper[:6])}."
    return nearest(name, [*kind.get_fields_and_field_types(), *ANGLES * ("Quat" in kind.__name__)])


def _blank(kind: str) -> Any:
    return "" if "string" in kind else 0


def _converted(value: Any, kind: str) -> Any:
    """Return a value in the very type of its field, since the bindings abort on any other."""
    if listed := _LIST.fullmatch(kind):
        size = listed[3]
        if isinstance(value, str) or not isinstance(value, Sequence):
            raise InputError(f"the field is a {kind}. Give a list, or an index such as .0.")
        if size and len(value) != int(size):
            raise InputError(f"the field is a {kind}. Give {size} values.")
        return [_converted(entry, listed[1] or listed[2]) for entry in value]
    if "string" in kind:
        return str(value)
    if not isinstance(value, int | float):
        raise InputError(f"the field is a {kind}. Give a number, not {value!r:.30}.")
    if kind == "boolean":
        return value >= 0.5
    if whole := _INTEGER.fullmatch("uint8" if kind == "octet" else kind):
        span = 2 ** int(whole[2])
        lowest = 0 if whole[1] else -span // 2
        if not lowest <= round(value) < lowest + span:
            raise InputError(f"the field is a {kind}, which cannot hold {value:g}.")
        return bytes([round(value)]) if kind == "octet" else round(value)
    return float(value)


def _euler(q: Any) -> tuple[float, float, float]:
    """Return roll, pitch and yaw about the fixed axes, as REP 103 has them."""
    size = q.w * q.w + q.x * q.x + q.y * q.y + q.z * q.z
    if not size > 0:
        return math.nan, math.nan, math.nan
    return (
        math.atan2(2 * (q.w * q.x + q.y * q.z), size - 2 * (q.x * q.x + q.y * q.y)),
        math.asin(max(-1.0, min(1.0, 2 * (q.w * q.y - q.z * q.x) / size))),
        math.atan2(2 * (q.w * q.z + q.x * q.y), size - 2 * (q.y * q.y + q.z * q.z)),
    )
