"""Lets a task or a model be sent to another process. Nothing is stored in this form."""

import io
import pickle
from typing import Any, TypeVar

import casadi as ca

from cbmpc_ros.model.calls import has_calls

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

        class Pickler(cloudpickle.Pickler):
            """Sets each expression aside, and leaves its index in its place."""

            def persistent_id(self, value: Any) -> int | None:
                if not isinstance(value, ca.SX):
                    return None
                expressions.append(value)
                return len(expressions) - 1

        content = io.BytesIO()
        Pickler(content).dump(vars(self))
        serialiser = ca.StringSerializer()
        serialiser.pack(expressions)
        return content.getvalue(), serialiser.encode()

    def __setstate__(self, state: tuple[bytes, str]) -> None:
        content, serialised = state
        expressions = ca.StringDeserializer(serialised).unpack()
        # A call that was read back has forgotten its results, and its derivative makes them twice.
        if any(map(has_calls, expressions)):
            expressions = ca.cse(expressions)

        class Unpickler(pickle.Unpickler):
            """Puts each expression back in the place of its index."""

            def persistent_load(self, index: int) -> ca.SX:
                return expressions[index]

        vars(self).update(Unpickler(io.BytesIO(content)).load())
