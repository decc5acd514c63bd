"""Copies of frozen dataclasses, of which each step makes a dozen."""

from typing import Any, TypeVar

Record = TypeVar("Record")


def changed(record: Record, **fields: Any) -> Record:
    """Do as `dataclasses.replace`, five times faster.

    It is for a class whose instances hold their fields alone: no `__post_init__`, and no cache.
    """
    other = object.__new__(type(record))
    values = other.__dict__
    values.update(record.__dict__)
    count = len(values)
    values.update(fields)
    if len(values) != count:
        raise TypeError(f"{type(record).__name__} lacks one of the fields {list(fields)}.")
    return other
