"""Lets a task or a model be sent to another process. Nothing is stored in this form."""

import io
import pickle
from typing import Any, TypeVar

import casadi as ca

Self = TypeVar("Self", bound="Portable")


class Portable:
    """Expressions travel together, so that they still share symbols, and functions by value."""

    def __copy__(self: Self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> tuple[bytes, str]:
        import cloudpickle

        expressions: list[ca.SX] = []

        def set_aside(value: Any) -> int | None:
            if not isinstance(value, ca.SX):
                return None
            expressions.append(value)
            return len(expressions) - 1

        content = io.BytesIO()
        serialiser = ca.StringSerializer()
        kind = type("Pickler", (cloudpickle.Pickler,), {"persistent_id": staticmethod(set_aside)})
        kind(content).dump(vars(self))
        serialiser.pack(expressions)
        return content.getvalue(), serialiser.encode()

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        expressions = ca.StringDeserializer(state[1]).unpack()
        kind = type("Unpickler", (pickle.Unpickler,), {"persistent_load": expressions.__getitem__})
        vars(self).update(kind(io.BytesIO(state[0])).load())
