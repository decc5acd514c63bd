"""Known values that vary in time, and the context in which a task's expressions are evaluated.

A *context* is all that an expression may depend on besides the states, the inputs and the
parameters: what is known in advance about one step, and which no plan can change. It is a row of

    t        the number of the step within its episode
    last     1 at the end of a plan or an episode, where terminal constraints hold, and else 0
    signals  the value of each of the task's signals at that step, in the order of declaration

A *timeline* has a context for each state of an episode, a row each. A signal that is a vector or a
matrix is one scalar signal for each entry, named like `obstacle[0]`.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array, Indices, as_array

# The columns of a context.
STEP = 0
LAST = 1
SIGNALS = slice(2, None)


@dataclass(frozen=True)
class Signal:
    """A known value that varies in time.

    Attributes:
        symbol: What stands for it in the task's expressions.
        values: One for each step, of which the last is held. None if a config has yet to give them.
        advance: The steps by which each episode begins further on. When the values run out, they
            begin again.
        topic: A ROS topic whose messages replace the values as they arrive.
        repeats: Whether the values begin again after their last, in a task without an end.
    """

    symbol: ca.SX
    values: Array | None
    advance: int = 0
    topic: str | None = None
    repeats: bool = False

    def at(self, steps: Indices) -> Array:
        """Return its value at these steps of a task without an end."""
        assert self.values is not None
        count = self.values.size
        return self.values[steps % count if self.repeats else np.minimum(steps, count - 1)]

    def of_episode(self, episode: int, steps: int) -> Array:
        """Return its value at each of an episode's `steps` states."""
        assert self.values is not None
        first = 0
        if self.advance:
            spare = max(self.values.size - (steps - 1), 0)
            windows = spare // self.advance + 1
            first = (episode % windows) * self.advance
        return held(self.values[first:], steps)


def series(value: Any, name: str, least: int = 1) -> Array:
    """Return a signal's values from a number, or from a list of at least so many."""
    what = f"The signal '{name}'"
    try:
        shape = (np.size(value),) if np.ndim(value) else ()
    except ValueError:
        # Rows of unequal length, which `as_array` explains.
        shape = ()
    if shape and np.squeeze(value).ndim > 1:
        raise InputError(
            f"{what} has shape {np.shape(value)}. Declare a signal for each column, or give it a "
            "`shape`."
        )
    flat = np.ravel(value) if shape else value
    values = np.atleast_1d(as_array(flat, shape, what))
    if shape and values.size < least:
        raise InputError(
            f"{what} has {values.size} values. Give one number, or at least {least}, one a step."
        )
    return values


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return a name for each entry of an array, row by row, such as `wind[0,2]`."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def entries_of(name: str, names: Collection[str]) -> list[str]:
    """Return the scalar signals that a name stands for: itself, or the entries of a vector."""
    if name in names:
        return [name]
    if entries := [own for own in names if own.startswith(f"{name}[")]:
        return entries
    known = dict.fromkeys(own.partition("[")[0] for own in names)
    raise InputError(f"No signal is called '{name}'. {nearest(str(name), known)}")


def by_entry(value: Any, name: str, entries: list[str]) -> dict[str, Any]:
    """Split an array's values: one number for all, one array, or an array for each step.

    An array may be flat. A longer list is no forecast: it may as well be too many obstacles.
    """
    if entries == [name]:
        return {name: value}
    size = len(entries)
    own = tuple(int(last) + 1 for last in entries[-1][len(name) + 1 : -1].split(","))
    try:
        shape = np.shape(value)
    except ValueError:
        shape = ()
    array = as_array(value, shape, f"The signal '{name}'")
    if not shape:
        return dict.fromkeys(entries, float(array))
    if not array.size or not {shape, shape[1:]} & {own, (size,), (*own, 1)}:
        raise InputError(
            f"The signal '{name}' has {size} entries, in the shape {own}, and was given the shape "
            f"{shape}. Give one such array, or one for each step."
        )
    rows = array.reshape(-1, size)
    return dict(zip(entries, rows.T if len(rows) > 1 else rows[0], strict=True))


def by_column(names: list[str], given: Mapping[str, Any], least: int = 1) -> dict[int, Array]:
    """Check signals' values by name, and return them by their column of a context."""
    if not isinstance(given, Mapping):
        raise InputError("Give the signals by name, such as {'price': [0.3, 0.4]}.")
    return {
        SIGNALS.start + names.index(entry): series(values, entry, least)
        for name, value in given.items()
        for entry, values in by_entry(value, name, entries_of(name, names)).items()
    }


def held(values: Array, count: int) -> Array:
    """Return the first values, with the last one repeated if there are too few."""
    return values[np.minimum(np.arange(count), len(values) - 1)]


def contexts(steps: Array | Indices, signals: Array) -> Array:
    """Return a context for each step, none of which is the last."""
    rows = np.zeros((len(steps), SIGNALS.start + signals.shape[1]))
    rows[:, STEP] = steps
    rows[:, SIGNALS] = signals
    return rows


def ending(rows: Array) -> Array:
    """Return contexts of which the final one is the last."""
    rows = rows.copy()
    rows[-1, LAST] = 1.0
    return rows


def with_signals(timeline: Array, names: list[str], given: Mapping[str, Any], step: int) -> Array:
    """Return the contexts with some signals replaced from a step on, or themselves if alike."""
    result = timeline.copy()
    for column, values in by_column(names, given).items():
        result[step:, column] = held(values, len(result) - step)
    return timeline if np.array_equal(result, timeline) else result
