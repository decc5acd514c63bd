"""Numeric arrays: their type, and their checked conversion from what users write."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbmpc_ros.errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def as_array(value: Any, shape: tuple[int, ...], what: str) -> Array:
    """Return finite numbers of the given shape. A single number fills the whole array."""
    if type(value).__name__ in ("SX", "MX"):
        raise InputError(f"{what} must be numbers, and is an expression.")
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise InputError(f"{what} must be numbers, in rows of equal length.") from None
    if array.shape not in ((), shape):
        wanted = f"shape {shape}, or a single number" if shape else "a single number"
        raise InputError(f"{what} has shape {array.shape}. Give {wanted}.")
    if not np.isfinite(array).all():
        raise InputError(f"{what} holds an empty, NaN or infinite value. Give finite numbers.")
    return np.broadcast_to(array, shape).copy()


def vector(value: Any, size: int, what: str) -> Array:
    """Return so many numbers, of which any may be NaN. A lone one need not be in a list."""
    try:
        array = np.atleast_1d(np.array(value, dtype=float))
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise InputError(f"{what} is {value!r:.40}. Give {size} numbers.") from None
    if array.shape != (size,):
        raise InputError(f"{what} has shape {array.shape}. Give {size} numbers.")
    return array


def plain(value: Any) -> Any:
    """Turn what JSON cannot hold into what it can: arrays into lists, and the rest into text."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return getattr(value, "__qualname__", None) or str(value)
