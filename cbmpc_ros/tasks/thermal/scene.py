"""The cooling grid's scene, seen from above. Any grid fills the same square."""

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scene import AMBER, GREY, WHITE, Colour, Moment, Scene, Shape
from cbmpc_ros.system import share_folder

_SIDE = 10.0
_SHADES = 64
_STOPS = np.array([[0.15, 0.3, 0.75], [0.55, 0.75, 0.9], [0.98, 0.9, 0.6], [0.9, 0.35, 0.1]])
_OVER = (1.0, 0.0, 0.8)
_DARK = (0.05, 0.05, 0.1)
_KEY_X = _SIDE / 2 + 0.7


class ThermalScene(Scene):
    def __init__(self, model: Model, size: int) -> None:
        super().__init__(model)
        self.layout = share_folder() / "config" / "thermal.rviz"
        rows, columns = np.divmod(np.arange(size * size), size)
        self._limit, self._most = float(model.state_upper.min()), float(model.input_upper.max())
        start = model.draw_start(np.random.default_rng(0)).min()
        self._span = max(2 * (self._limit - start), 0.1 * self._limit)
        pitch = self._pitch = _SIDE / size
        self._centres = np.column_stack(
            [(columns + 0.5) * pitch - _SIDE / 2, _SIDE / 2 - (rows + 0.5) * pitch, 0.0 * rows]
        )
        # Messages are slow to build in Python, so the units share a few colours.
        along, stops = np.linspace(0, 1, _SHADES), np.linspace(0, 1, len(_STOPS))
        shades = np.column_stack([np.interp(along, stops, channel) for channel in _STOPS.T])
        self._shades: list[Colour] = [*map(tuple, shades.tolist()), _OVER]
        self._key = self._draw_key()

    def draw(self, moment: Moment) -> list[Shape]:
        tightened = self._limit * (1 - moment.margins.max())
        y, temperatures = self._height(tightened), moment.state
        shapes = [
            self._grid(temperatures),
            *self._key,
            _tick("margin", y, 0.05, AMBER),
            # Kept clear of the limit's label.
            _label("margin", f"tightened {tightened:.4g}", min(y, 3.6), AMBER),
            Shape("caption", "text", 0.36, at=(0, _SIDE / 2 + 0.7, 0), text=moment.caption),
        ]
        if temperatures is None:
            return shapes
        over = (temperatures > self._limit).sum()
        text = f"hottest {temperatures.max():.1f}, over the limit: {over}"
        if moment.input is not None:
            shapes.append(self._bars(moment.input))
            text += f", mean cooling {moment.input.mean():.2f}"
        text += f"\nbars: cooling, from 0 to {self._most:g}"
        return [*shapes, Shape("figures", "text", 0.3, at=(0, -_SIDE / 2 - 0.6, 0), text=text)]

    def _grid(self, temperatures: Array | None) -> Shape:
        colours = []
        if temperatures is not None:
            shades = np.rint(self._fraction(temperatures) * (_SHADES - 1)).astype(int)
            shades[temperatures > self._limit] = _SHADES
            colours = [self._shades[shade] for shade in shades.tolist()]
        size = 0.94 * self._pitch, 0.94 * self._pitch, 0.02
        return Shape("temperature", "box", size, GREY, points=self._centres, colours=colours)

    def _bars(self, effort: Array) -> Shape:
        heights = 0.9 * self._pitch * np.clip(effort / self._most, 0, 1)
        cooled = heights > 1e-3 * self._pitch
        ends = np.repeat(self._centres[cooled] + (0, -0.45 * self._pitch, 0.05), 2, axis=0)
        ends[1::2, 1] += heights[cooled]
        return Shape("cooling", "lines", 0.25 * self._pitch, _DARK, points=ends)

    def _fraction(self, temperature: Array | float) -> Array:
        return np.clip(1 - (self._limit - temperature) / self._span, 0, 1)

    def _height(self, temperature: float) -> float:
        """Return a temperature's place on the key, which leaves a unit above for the excess."""
        return float(self._fraction(temperature)) * (_SIDE - 1) - _SIDE / 2

    def _draw_key(self) -> list[Shape]:
        rise, top = (_SIDE - 1) / _SHADES, self._height(self._limit)
        places = [(_KEY_X, (n + 0.5) * rise - _SIDE / 2, 0) for n in range(_SHADES)]
        return [
            Shape("key", "box", (0.5, rise, 0.02), points=places, colours=self._shades[:-1]),
            Shape("key", "box", (0.5, 1, 0.02), _OVER, at=(_KEY_X, top + 0.5, 0)),
            _label("key", f"{self._limit - self._span:.4g} or less", -4.85),
            _label("key", "over", top + 0.7, _OVER),
            _tick("limit", top, 0.07, WHITE),
            _label("limit", f"limit {self._limit:g}", top),
        ]


def _tick(name: str, y: float, width: float, colour: Colour) -> Shape:
    ends = [(_KEY_X - 0.4, y, 0.05), (_KEY_X + 0.4, y, 0.05)]
    return Shape(name, "lines", width, colour, points=ends)


def _label(name: str, text: str, y: float, colour: Colour = WHITE) -> Shape:
    return Shape(name, "text", 0.3, colour, at=(_KEY_X + 1.6, y, 0.05), text=text)
