"""One recorded quantity on its own clock."""

from functools import cached_property

import numpy as np

from cbmpc_ros.model.arrays import Array, Indices

# Loggers write huge numbers for "no value", and one would swamp a running integral.
_LARGEST = 1e12


class Series:
    """Samples in time order, without the missing ones. Nothing is made up across a gap.

    Args:
        times: Each sample's time in seconds, shape (n,), in any order.
        values: Each sample's value, shape (n,). NaN and sizes from 1e12 up count as missing.
        patience: Seconds. A gap is a pause longer than this and than 1.8 usual intervals.

    Attributes:
        times: The seconds of the samples that were kept, rising.
        values: Their values.
    """

    def __init__(self, times: Array, values: Array, patience: float = 0.0) -> None:
        times = np.asarray(times, dtype=float)
        values = np.asarray(values, dtype=float)
        kept = np.isfinite(times) & (np.abs(values) < _LARGEST)
        if not kept.all():
            times = times[kept]
            values = values[kept]
        if (np.diff(times) <= 0).any():
            # Of two samples at one time, the later one stands.
            times, latest = np.unique(times[::-1], return_index=True)
            values = values[::-1][latest]
        self.times = times
        self.values = values
        self.patience = patience

    def __len__(self) -> int:
        return self.times.size

    @cached_property
    def interval(self) -> float:
        """The usual seconds between two samples: the median, or 0 if there are not two."""
        return float(np.median(np.diff(self.times))) if len(self) > 1 else 0.0

    @cached_property
    def gaps(self) -> Array:
        """The seconds of each pause that is a gap, and 0 for the others. Shape (samples − 1,)."""
        pauses = np.diff(self.times)
        return np.where(pauses > max(self.patience, 1.8 * self.interval), pauses, 0.0)

    def like(self, values: Array) -> "Series":
        """Return a series of other values at the same times.

        Args:
            values: One for each of `times`, in any unit. Missing ones are dropped.
        """
        return Series(self.times, values, self.patience)

    def between(self, start: float, end: float) -> "Series":
        """Return the part of the series within a span of time.

        Args:
            start: In seconds. A sample at this time is kept.
            end: In seconds. A sample at this time is not.
        """
        part = slice(*np.searchsorted(self.times, [start, end]))
        return Series(self.times[part], self.values[part], self.patience)

    def at(self, times: Array) -> Array:
        """Interpolate linearly.

        Args:
            times: An array of seconds on the series' clock.

        Returns:
            A value for each, which is NaN in a gap and beyond the ends.
        """
        if np.array_equal(times, self.times):
            return self.values
        if len(self) < 2:
            return np.full(times.shape, np.nan)
        left = self._left(times)
        near = np.minimum(np.abs(times - self.times[left]), np.abs(self.times[left + 1] - times))
        inside = (times >= self.times[0]) & (times <= self.times[-1]) & (self.gaps[left] == 0)
        known = inside | (near <= 0.01 * self.interval)
        return np.where(known, np.interp(times, self.times, self.values), np.nan)

    def latest(self, times: Array) -> Array:
        """Return the last value at or before each time, however old: for flags and counters.

        Args:
            times: An array of seconds on the series' clock.

        Returns:
            A value for each. Before the first sample it is that sample's, and with none it is NaN.
        """
        if not len(self):
            return np.full(times.shape, np.nan)
        return self.values[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]

    def mean(self, starts: Array, length: float, held: bool = True) -> Array:
        """Average over windows of time.

        Args:
            starts: An array of the seconds at which the windows begin.
            length: The seconds that each lasts.
            held: Whether a sample holds until the next, or else is joined to it by a line.

        Returns:
            A mean for each window, which is NaN if the window reaches into a gap or past an end.
        """
        if len(self) < 2:
            return np.full(starts.shape, np.nan)
        ends = starts + length
        slack = 0.01 * min(self.interval, length)
        pauses = np.diff(self.times)
        slopes = np.zeros(pauses.size) if held else np.diff(self.values) / pauses
        areas = (self.values[:-1] + slopes * pauses / 2) * (pauses - self.gaps)
        total = np.r_[0.0, np.cumsum(areas)]
        lost = np.r_[0.0, np.cumsum(self.gaps)]

        def integral(times: Array) -> Array:
            left = self._left(times)
            past = (times - self.times[left]) * (self.gaps[left] == 0)
            return total[left] + (self.values[left] + slopes[left] * past / 2) * past

        missed = np.interp(ends, self.times, lost) - np.interp(starts, self.times, lost)
        known = (starts >= self.times[0] - slack) & (ends <= self.times[-1] + slack)
        means = (integral(ends) - integral(starts)) / length
        return np.where(known & (missed <= slack), means, np.nan)

    def rate(self) -> "Series":
        """Return the change per second, by central differences. It has no sample beside a gap."""
        if len(self) < 3:
            return self.like(np.full(len(self), np.nan))
        beside_gap = np.r_[self.gaps, 0.0] + np.r_[0.0, self.gaps] > 0
        return self.like(np.where(beside_gap, np.nan, np.gradient(self.values, self.times)))

    def _left(self, times: Array) -> Indices:
        return np.clip(np.searchsorted(self.times, times, "right") - 1, 0, len(self) - 2)
