"""A small chart on the sheet: its scales, its labels and the lines of its curves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.scene.scene import DIM, GREY, Shape
from cbmpc_ros.scene.sheet import Sheet, outline

TICK = 0.22
# Room for the labels, left of a chart and below it.
GUTTER = 0.8
FOOTER = 0.3
# So that a curve at its limit does not lie on the frame.
_PADDING = 0.07
# About one point for two pixels. Each costs some 20 µs as a message.
_MOST_POINTS = 160


@dataclass(frozen=True)
class Chart:
    """`box` is left, bottom, right and top on the sheet. `xs` and `ys` are the ranges shown."""

    box: tuple[float, float, float, float]
    xs: tuple[float, float]
    ys: tuple[float, float]

    def points(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Return the places of values. Any beyond the range lie on the frame."""
        left, bottom, right, top = self.box
        across = (np.asarray(x, dtype=float) - self.xs[0]) / (self.xs[1] - self.xs[0])
        up = (np.asarray(y, dtype=float) - self.ys[0]) / (self.ys[1] - self.ys[0])
        up = np.clip(_PADDING + (1 - 2 * _PADDING) * up, 0, 1)
        return np.column_stack([left + across * (right - left), bottom + up * (top - bottom)])

    def curve(self, x: Array, y: Array) -> Array:
        """Return the ends of a curve's pieces, with a gap at each value that is not finite."""
        kept = _telling(y)
        points = self.points(x[kept], y[kept])
        known = np.isfinite(y[kept])
        starts = np.flatnonzero(known[:-1] & known[1:])
        return points[np.column_stack([starts, starts + 1]).ravel()]

    def frame(self, sheet: Sheet, name: str, ends: Sequence[str], marks: ArrayLike) -> list[Shape]:
        """Return the frame, the texts under its ends, and labels for `marks` and the range."""
        left, bottom, right, _ = self.box
        below = bottom - 0.6 * FOOTER
        shapes = [
            sheet.lines(name, outline(*self.box), 0.015, DIM),
            sheet.text(name, ends[0], left, below, TICK, GREY),
            sheet.text(name, ends[1], right, below, TICK, GREY, "right"),
        ]
        taken: list[float] = []
        for value in np.append(marks, self.ys).tolist():
            y = float(self.points([0], [value])[0, 1])
            if math.isfinite(value) and all(abs(y - other) > TICK for other in taken):
                taken.append(y)
                shapes.append(sheet.text(name, number(value), left - 0.08, y, TICK, GREY, "right"))
        return shapes


def span(values: ArrayLike, limits: ArrayLike = ()) -> tuple[float, float]:
    """Return a range that ends at the limits, or else at round numbers, which seldom change."""
    fixed = np.asarray(limits, dtype=float).ravel()
    every = np.append(values, fixed)
    every = every[np.isfinite(every)]
    low, high = (float(every.min()), float(every.max())) if every.size else (0.0, 1.0)
    if high - low <= 1e-9 * max(abs(low), abs(high), 1e-3):
        reach = max(1.0, 0.01 * abs(low))
        low = low - reach
        high = high + reach
    step = 10 ** math.floor(math.log10(high - low)) / 2
    return (
        low if low in fixed else math.floor(low / step) * step,
        high if high in fixed else math.ceil(high / step) * step,
    )


def number(value: float) -> str:
    """Write a value in about six characters."""
    if abs(value) < 1e-12:
        return "0"
    if 100 <= abs(value) < 1e6:
        return f"{value:.4g}" if abs(value) < 1000 else f"{value:.0f}"
    text = f"{value:.3g}" if 0.01 <= abs(value) < 100 else f"{value:.2g}"
    return text.replace("e+0", "e").replace("e-0", "e-")


def _telling(values: Array) -> np.ndarray:
    """Return the indices to draw. Each stretch keeps its extremes, so that no spike is lost."""
    count = len(values)
    if count <= _MOST_POINTS:
        return np.arange(count)
    length = math.ceil(2 * count / _MOST_POINTS)
    rows = np.pad(values, (0, -count % length), mode="edge").reshape(-1, length)
    firsts = length * np.arange(len(rows))
    extremes = np.r_[0, count - 1, firsts + rows.argmin(axis=1), firsts + rows.argmax(axis=1)]
    return np.unique(extremes)
