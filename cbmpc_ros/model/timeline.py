"""The timeline of a task without an end, whose contexts are worked out when they are asked for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.signals import SIGNALS, STEP, Signal, by_column, with_signals


class _News(NamedTuple):
    """Values that replace a signal's stated ones, from the step `first` on. The last is held."""

    first: int
    values: Array

    def at(self, steps: Indices) -> Array:
        return self.values[np.clip(steps - self.first, 0, self.values.size - 1)]


@dataclass(frozen=True, eq=False)
class EndlessTimeline:
    """It is indexed by step, like an episode's array of contexts, and is never changed.

    A signal that was replaced is remembered for one step back, which is all that learning needs.

    Attributes:
        signals: The task's, by name.
        news: What has replaced their stated values, by the column of a context.
    """

    signals: Mapping[str, Signal]
    news: Mapping[int, _News] = field(default_factory=dict)

    def __getitem__(self, key: Any) -> Array:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if isinstance(rows, slice):
            rows = np.arange(rows.start, rows.stop)
        steps = np.atleast_1d(rows)
        level_from, level = self._level
        contexts = np.repeat(level[None], steps.size, axis=0)
        contexts[:, STEP] = steps
        for column in np.flatnonzero(level_from > steps.min(initial=2**62)).tolist():
            contexts[:, column] = self._source(column).at(steps)
        return contexts[:, columns] if np.ndim(rows) else contexts[0, columns]

    def is_level(self, step: int) -> bool:
        """Say whether no signal changes after a step."""
        return bool(self._level[0].max() <= step)

    def with_signals(self, given: Mapping[str, Any], step: int) -> "EndlessTimeline":
        """Return the timeline with some signals replaced from a step on, or itself if alike."""
        level_from, level = self._level
        news = {
            column: values
            for column, values in by_column(list(self.signals), given).items()
            if level_from[column] > step or (values != level[column]).any()
        }
        if not news:
            return self
        before = self[max(step - 1, 0)]
        pairs = news.items()
        added = {column: _News(step - 1, np.r_[before[column], new]) for column, new in pairs}
        return replace(self, news={**self.news, **added})

    def _source(self, column: int) -> Signal | _News:
        return self.news.get(column) or self._stated[column - SIGNALS.start]

    @cached_property
    def _stated(self) -> list[Signal]:
        return list(self.signals.values())

    @cached_property
    def _level(self) -> tuple[Array, Array]:
        """By column, the step from which the value stays as it is, and that value."""
        steps = np.zeros(SIGNALS.start + len(self.signals))
        values = np.zeros(steps.size)
        for column in range(SIGNALS.start, steps.size):
            source = self._source(column)
            assert source.values is not None
            last = source.values.size - 1
            values[column] = source.values[last]
            if isinstance(source, _News):
                steps[column] = source.first + last
            else:
                steps[column] = math.inf if source.repeats and last else last
        return steps, values


# The contexts that a controller plans in.
Timeline: TypeAlias = Array | EndlessTimeline


def replaced_signals(
    timeline: Timeline, signals: Mapping[str, Signal], given: Mapping[str, Any], step: int
) -> Timeline:
    """Return either kind of timeline with some signals replaced from a step on."""
    if isinstance(timeline, EndlessTimeline):
        return timeline.with_signals(given, step)
    return with_signals(timeline, list(signals), given, step)
