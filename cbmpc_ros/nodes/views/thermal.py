"""The cooling grid's scene, seen from above. Any grid fills the same square."""

import numpy as np
from visualization_msgs.msg import Marker

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.nodes.views.shapes import (
    AMBER,
    GREY,
    WHITE,
    caption,
    colour,
    label,
    lines,
    points,
    shape,
)
from cbmpc_ros.nodes.views.watch import Watch

_SIDE = 10.0
_SHADES = 64
_STOPS = np.array([[0.15, 0.3, 0.75], [0.55, 0.75, 0.9], [0.98, 0.9, 0.6], [0.9, 0.35, 0.1]])
_OVER = (1.0, 0.0, 0.8)
_DARK = (0.05, 0.05, 0.1)
_KEY_X = _SIDE / 2 + 0.7


class ThermalScene:
    def __init__(self, setup: Setup) -> None:
        model, size = setup.model, setup.model.view["size"]
        rows, columns = np.divmod(np.arange(size * size), size)
        cells = [f"{row}_{column}" for row, column in zip(rows, columns, strict=True)]
        states = {name: index for index, name in enumerate(model.state_names)}
        inputs = {name: index for index, name in enumerate(model.input_names)}
        self._units = [states[f"temperature_{cell}"] for cell in cells]
        self._coolers = [inputs[f"cooling_{cell}"] for cell in cells]
        self._limit, self._most = float(model.state_upper.min()), float(model.input_upper.max())
        start = model.draw_start(np.random.default_rng(0)).min()
        self._span = max(2 * (self._limit - start), 0.1 * self._limit)
        pitch = self._pitch = _SIDE / size
        self._centres = np.column_stack(
            [(columns + 0.5) * pitch - _SIDE / 2, _SIDE / 2 - (rows + 0.5) * pitch, 0.0 * rows]
        )
        # Messages are slow to build in Python, so the units share their colours and places.
        along, stops = np.linspace(0, 1, _SHADES), np.linspace(0, 1, len(_STOPS))
        shades = np.column_stack([np.interp(along, stops, channel) for channel in _STOPS.T])
        self._shades = [colour(rgb) for rgb in (*shades, _OVER)]
        scale, through = (0.94 * pitch, 0.94 * pitch, 0.02), points(self._centres)
        self._grid = shape("temperature", 0, Marker.CUBE_LIST, scale, colour(GREY), through=through)
        self._key = self._draw_key()

    def markers(self, watch: Watch) -> list[Marker]:
        tightened = self._limit * (1 - watch.margins.max())
        y = self._height(tightened)
        markers = [
            self._grid,
            *self._key,
            lines("margin", 0, _tick(y), 0.05, colour(AMBER)),
            # Kept clear of the limit's label.
            label("margin", 1, f"tightened {tightened:.4g}", _beside(min(y, 3.6)), 0.3, AMBER),
            caption(watch, (0, _SIDE / 2 + 0.7, 0), 0.36),
        ]
        if watch.state is None:
            self._grid.colors = []
            return markers
        temperatures = watch.state[self._units]
        shades = np.rint(self._fraction(temperatures) * (_SHADES - 1)).astype(int)
        over = temperatures > self._limit
        self._grid.colors = [self._shades[n] for n in np.where(over, _SHADES, shades).tolist()]
        text = f"hottest {temperatures.max():.1f}, over the limit: {over.sum()}"
        if watch.steps:
            effort = watch.steps[max(watch.steps)].input[self._coolers]
            markers += self._bars(effort)
            text += f", mean cooling {effort.mean():.2f}"
        text += f"\nbars: cooling, from 0 to {self._most:g}"
        return [*markers, label("figures", 0, text, (0, -_SIDE / 2 - 0.6, 0), 0.3)]

    def _bars(self, effort: Array) -> list[Marker]:
        heights = 0.9 * self._pitch * np.clip(effort / self._most, 0, 1)
        cooled = heights > 1e-3 * self._pitch
        ends = np.repeat(self._centres[cooled] + (0, -0.45 * self._pitch, 0.05), 2, axis=0)
        ends[1::2, 1] += heights[cooled]
        return [lines("cooling", 0, ends, 0.25 * self._pitch, colour(_DARK))] if len(ends) else []

    def _fraction(self, temperature: Array | float) -> Array:
        return np.clip(1 - (self._limit - temperature) / self._span, 0, 1)

    def _height(self, temperature: float) -> float:
        """Return a temperature's place on the key, which leaves a unit above for the excess."""
        return float(self._fraction(temperature)) * (_SIDE - 1) - _SIDE / 2

    def _draw_key(self) -> list[Marker]:
        rise, top = (_SIDE - 1) / _SHADES, self._height(self._limit)
        places = points([(_KEY_X, (n + 0.5) * rise - _SIDE / 2, 0) for n in range(_SHADES)])
        bar = shape("key", 0, Marker.CUBE_LIST, (0.5, rise, 0.02), colour(WHITE), through=places)
        bar.colors = self._shades[:-1]
        return [
            bar,
            shape("key", 1, Marker.CUBE, (0.5, 1, 0.02), colour(_OVER), at=(_KEY_X, top + 0.5, 0)),
            label("key", 2, f"{self._limit - self._span:.4g} or less", _beside(-4.85), 0.3),
            label("key", 3, "over", _beside(top + 0.7), 0.3, _OVER),
            lines("limit", 0, _tick(top), 0.07, colour(WHITE)),
            label("limit", 1, f"limit {self._limit:g}", _beside(top), 0.3),
        ]


def _tick(y: float) -> list[tuple[float, float, float]]:
    return [(_KEY_X - 0.4, y, 0.05), (_KEY_X + 0.4, y, 0.05)]


def _beside(y: float) -> tuple[float, float, float]:
    return _KEY_X + 1.6, y, 0.05
