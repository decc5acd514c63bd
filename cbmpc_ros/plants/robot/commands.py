"""From a task's inputs to the messages of one command topic."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from cbmpc_ros.config.robot import Port, Robot
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.robot.fields import Field, interface


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Put a config key, and whatever says where it is, in front of an error."""
    try:
        yield
    except InputError as error:
        raise KeyedError(key, str(error)) from None


class KeyedError(InputError):
    """A mistake under a key of the `robot` section. Whoever knows the file adds its place."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(f"'robot.{key}': {reason}")
        self.key = "robot", *key.split(".")


def number_field(kind: Any, port: Port, lists: bool = False) -> Field:
    field = Field(kind, port.field, port.joint)
    if field.is_text:
        raise InputError(f"'{port.field}' is text. Choose a field that holds a number.")
    if field.is_list and not lists:
        raise InputError(f"'{port.field}' is a list. Give a `joint`, or an index: {port.field}.0.")
    return field


def fill(message: Any, values: Mapping[str, Any]) -> Any:
    """Set fields by their paths."""
    for path, value in values.items():
        field = Field(type(message), path)
        if field.is_angle:
            raise InputError(f"'{path}' can only be read. Give the quaternion's x, y, z and w.")
        field.write(message, value)
    return message


class CommandMessage:
    """`names` are the task's inputs in order. A header's stamp is filled in.

    `bounds` are tried at once, so that no input can fail later.
    """

    def __init__(
        self,
        robot: Robot,
        topic: str,
        kind: str,
        names: Sequence[str],
        bounds: Sequence[Sequence[float]] = (),
    ) -> None:
        ports = {name: port for name, port in robot.inputs.items() if port.topic == topic}
        with at_key(f"inputs.{next(iter(ports))}.type"):
            self.type = interface(kind)
        self._constants = robot.constants.get(topic, {})
        with at_key(f"constants.{topic}"):
            fill(self.type(), self._constants)
        self._fixed = [(Field(self.type, path), value) for path, value in self._constants.items()]
        self._fields = []
        for name, port in ports.items():
            with at_key(f"inputs.{name}.field"):
                field = number_field(self.type, port)
                if field.is_angle:
                    raise InputError("a quaternion's angle can only be read. Choose another field.")
                self._fields.append((field, names.index(name), port))
                for inputs in bounds:
                    self.build(inputs, 0.0)
        gaps: set[str] = set()
        for inputs in bounds:
            self.build(inputs, 0.0, gaps)
        if gaps:
            raise KeyedError(
                f"inputs.{name}.field",
                f"nothing is stated for '{min(gaps)}' on {topic}, and a 0 could move the robot. "
                "Tie an input to it, or give its value under 'robot.constants'.",
            )

    def round_off(self, inputs: Array) -> None:
        """Replace the inputs that go out as whole numbers by what the robot gets."""
        for field, index, port in self._fields:
            if field.is_whole:
                sent = field.read(self.build(inputs.tolist(), 0.0))
                inputs[index] = port.scale * float(sent) + port.offset

    def build(self, inputs: Sequence[float], seconds: float, gaps: set[str] | None = None) -> Any:
        message = self.type()
        for field, value in self._fixed:
            field.write(message, value, gaps)
        for field, index, port in self._fields:
            field.write(message, (float(inputs[index]) - port.offset) / port.scale, gaps)
        stamp = getattr(getattr(message, "header", None), "stamp", None)
        if stamp is not None and not any("header.stamp" in path for path in self._constants):
            stamp.sec, stamp.nanosec = divmod(round(seconds * 1e9), 10**9)
        return message
