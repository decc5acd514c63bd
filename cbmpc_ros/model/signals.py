"""Known values that vary in time, and the context in which a task's expressions are evaluated.

A context is a row (t, last, signals…). `last` is 1 at the end of a plan or an episode, and else 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array, Indices, as_array

LAST = 1
SIGNALS = slice(2, None)


@dataclass(frozen=True)
class Signal:
    """`values` are by step. Each episode begins `advance` of them further on, until they run out.

    Messages on a `topic` replace them as they arrive.
    """

    symbol: ca.SX
    values: Array | None
    advance: int = 0
    topic: str | None = None

    def of_episode(self, episode: int, steps: int) -> Array:
        assert self.values is not None
        windows = max(self.values.size - (steps - 1), 0) // self.advance + 1 if self.advance else 1
        return held(self.values[episode % windows * self.advance :], steps)


def series(value: Any, name: str, least: int = 1) -> Array:
    """Return a signal's values from a number, or from a list of at least so many."""
    what = f"The signal '{name}'"
    try:
        shape = (np.size(value),) if np.ndim(value) else ()
    except ValueError:
        shape = ()
    if shape and np.squeeze(value).ndim > 1:
        raise InputError(f"{what} has shape {np.shape(value)}. Declare a signal for each column.")
    values = np.atleast_1d(as_array(np.ravel(value) if shape else value, shape, what))
    if shape and values.size < least:
        raise InputError(
            f"{what} has {values.size} values. Give one number, or at least {least}, one a step."
        )
    return values


def held(values: Array, count: int) -> Array:
    """Return the first values, with the last one repeated if there are too few."""
    return values[np.minimum(np.arange(count), len(values) - 1)]


def contexts(steps: Array | Indices, signals: Array) -> Array:
    """Return a context for each step, none of which is the last."""
    return np.column_stack([steps, np.zeros(len(steps)), signals])


def ending(rows: Array) -> Array:
    """Return contexts of which the final one is the last."""
    rows = rows.copy()
    rows[-1, LAST] = 1.0
    return rows


def with_signals(timeline: Array, names: list[str], given: Mapping[str, Any], step: int) -> Array:
    """Return the contexts with some signals replaced from a step on, or themselves if alike."""
    if not isinstance(given, Mapping):
        raise InputError("Give the signals by name, such as {'price': [0.3, 0.4]}.")
    result = timeline.copy()
    for name, value in given.items():
        if name not in names:
            raise InputError(f"No signal is called '{name}'. {nearest(str(name), names)}")
        values = held(series(value, name), len(result) - step)
        result[step:, SIGNALS.start + names.index(name)] = values
    return timeline if np.array_equal(result, timeline) else result
