"""The cooling grid's scene, seen from above. Any grid fills the same square."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.scene import font
from cbmpc_ros.scene.scene import AMBER, GREY, RED, WHITE, Colour, Moment, Scene, Shape
from cbmpc_ros.scene.sheet import FROM_ABOVE, Sheet
from cbmpc_ros.system import share_folder

_SIDE = 10.0
_SHADES = 64
# From cold to hot, with nothing that could be taken for the red of a unit over the limit.
STOPS = np.array([[0.2, 0.25, 0.65], [0.15, 0.5, 0.75], [0.4, 0.78, 0.7], [1.0, 0.97, 0.65]])
_TEXT = 0.34
_DARK = (0.05, 0.05, 0.1)
_KEY_X = _SIDE / 2 + 0.7


class ThermalScene(Scene):
    camera: Mapping[str, Any] = {"focus": (1.8, 0.15, 0.0), "height": 13.0, **FROM_ABOVE}
    legend: Mapping[str, Colour] = {"limit": WHITE, "tightened limit": AMBER, "unsafe": RED}

    def __init__(self, model: Model, size: int) -> None:
        super().__init__(model)
        self.layout = share_folder() / "config" / "thermal.rviz"
        self._sheet = Sheet(**self.camera)
        rows, columns = np.divmod(np.arange(size * size), size)
        self._limit = float(model.state_upper.min())
        self._most = float(model.input_upper.max())
        start = model.draw_start(np.random.default_rng(0)).min()
        self._span = max(2 * (self._limit - start), 0.1 * self._limit)
        pitch = self._pitch = _SIDE / size
        self._centres = np.column_stack(
            [(columns + 0.5) * pitch - _SIDE / 2, _SIDE / 2 - (rows + 0.5) * pitch, 0.0 * rows]
        )
        # Messages are slow to build in Python, so the units share a few colours.
        along = np.linspace(0, 1, _SHADES)
        stops = np.linspace(0, 1, len(STOPS))
        shades = np.column_stack([np.interp(along, stops, channel) for channel in STOPS.T])
        self._shades: list[Colour] = [*map(tuple, shades.tolist()), RED]
        self._key = self._draw_key()

    def draw(self, moment: Moment) -> list[Shape]:
        tightened = self._limit * (1 - moment.margins.max())
        y = self._height(tightened)
        temperatures = moment.state
        shapes = [
            self._grid(temperatures),
            *self._key,
            _tick("margin", y, 0.05, AMBER),
            # Kept clear of the limit's label.
            _label("margin", f"tightened {tightened:.4g} deg", min(y, 3.6), AMBER),
            self._sheet.caption(moment.caption),
        ]
        if temperatures is None:
            return shapes
        over = (temperatures > self._limit).sum()
        text = f"hottest unit: {temperatures.max():.1f} deg, units over the limit: {over}"
        if moment.input is not None:
            shapes.append(self._bars(moment.input))
            text += f", mean cooling: {moment.input.mean():.2f}"
        text += f"\nsquares: temperature; dark bars: cooling, from 0 to {self._most:g}"
        return [*shapes, self._sheet.text("figures", text, 0.3, 0.5, 0.28)]

    def _grid(self, temperatures: Array | None) -> Shape:
        colours = []
        if temperatures is not None:
            shades = np.rint(self._fraction(temperatures) * (_SHADES - 1)).astype(int)
            shades[temperatures > self._limit] = _SHADES
            colours = [self._shades[shade] for shade in shades.tolist()]
        # RViz would shade a list of boxes to half its brightness.
        size = 0.94 * self._pitch
        return Shape("temperature", "squares", size, GREY, points=self._centres, colours=colours)

    def _bars(self, effort: Array) -> Shape:
        heights = 0.8 * self._pitch * np.clip(effort / self._most, 0, 1)
        cooled = heights > 1e-3 * self._pitch
        ends = np.repeat(self._centres[cooled] + (0, -0.4 * self._pitch, 0.05), 2, axis=0)
        ends[1::2, 1] += heights[cooled]
        return Shape("cooling", "lines", 0.22 * self._pitch, _DARK, points=ends)

    def _fraction(self, temperature: Array | float) -> Array:
        return np.clip(1 - (self._limit - temperature) / self._span, 0, 1)

    def _height(self, temperature: float) -> float:
        """Return a temperature's place on the key, which leaves a unit above for the excess."""
        return float(self._fraction(temperature)) * (_SIDE - 1) - _SIDE / 2

    def _draw_key(self) -> list[Shape]:
        top = self._height(self._limit)
        places = [(_KEY_X, y, 0) for y in np.linspace(-_SIDE / 2, top, _SHADES)]
        return [
            Shape("key", "path", 0.5, points=places, colours=self._shades[:-1]),
            Shape("key", "box", (0.5, 1, 0.02), RED, at=(_KEY_X, top + 0.5, 0)),
            _label("key", f"{self._limit - self._span:.4g} deg or less", -4.85),
            _label("key", "over the limit", top + 0.7, RED),
            _tick("limit", top, 0.07, WHITE),
            _label("limit", f"limit {self._limit:g} deg", top),
        ]


def _tick(name: str, y: float, width: float, colour: Colour) -> Shape:
    ends = [(_KEY_X - 0.4, y, 0.05), (_KEY_X + 0.4, y, 0.05)]
    return Shape(name, "lines", width, colour, points=ends)


def _label(name: str, text: str, y: float, colour: Colour = WHITE) -> Shape:
    x = _KEY_X + 0.55 + _TEXT * font.width(text) / 2
    return Shape(name, "text", _TEXT, colour, at=(x, y, 0.05), text=text)
