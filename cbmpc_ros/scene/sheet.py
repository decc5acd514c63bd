"""The flat sheet that fills RViz's picture when a layout opens, for captions and charts."""

import math
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.scene import font
from cbmpc_ros.scene.scene import WHITE, Colour, Shape

# In the sheet's own units, from its lower left corner. The scene lies left of PANEL.
WIDTH = 16.0
HEIGHT = 10.0
PANEL = 11.2
# 20 pixels in the layouts' window. RViz's font blurs below about 16.
TEXT = 0.25
FROM_ABOVE = {"yaw": 1.5 * math.pi, "pitch": 0.5 * math.pi}
_FIELD_OF_VIEW = math.radians(45)
# Between layers: enough for the depth buffer, and too little to see.
_LIFT = 0.004
_SHIFTS = {"left": 0.5, "centre": 0.0, "right": -0.5}
Align = Literal["left", "centre", "right"]


class Sheet:
    """The plane through `focus` that faces the camera. Its arguments are a scene's `camera`.

    Points on it are in its own units, of which the picture is `WIDTH` by `HEIGHT`.

    Args:
        focus: The point in the middle of the scene's part of the picture, in metres, shape (3,).
        height: The metres from the picture's bottom to its top, at the focus.
        yaw: Where the camera stands around the focus, in radians, as in RViz's orbit view.
        pitch: How far above the focus it stands, in radians from -π/2 to π/2.
    """

    def __init__(
        self,
        focus: ArrayLike = (0.0, 0.0, 1.0),
        height: float = 8.0,
        yaw: float = 5.1,
        pitch: float = 0.45,
    ) -> None:
        numbers = as_array([height, yaw, pitch], (3,), "The camera's height, yaw and pitch")
        height, yaw, self.pitch = numbers.tolist()
        if height <= 0 or abs(pitch) > math.pi / 2:
            raise InputError(
                f"The camera has the height {height:g} and the pitch {pitch:g}. Give a height "
                "above 0, and a pitch in radians, from -pi/2 to pi/2."
            )
        self.yaw = yaw % math.tau
        self.unit = height / HEIGHT
        right = np.array([-math.sin(yaw), math.cos(yaw), 0.0])
        level = math.cos(pitch)
        back = np.array([math.cos(yaw) * level, math.sin(yaw) * level, math.sin(pitch)])
        # Rows: right, up, and towards the camera.
        self.axes = np.array([right, np.cross(back, right), back])
        middle = self.unit * np.array([PANEL / 2, HEIGHT / 2, 0.0]) @ self.axes
        self.corner = as_array(focus, (3,), "The camera's focus") - middle
        self.centre = self.place((WIDTH / 2, HEIGHT / 2))
        self.distance = height / 2 / math.tan(_FIELD_OF_VIEW / 2)
        # A label that is the same object as in the last frame costs nothing to draw.
        self.text = lru_cache(maxsize=1024)(self._text)

    def place(self, points: ArrayLike, layer: int = 0) -> Array:
        """Return the metres of points on the sheet. A higher layer covers a lower one."""
        offsets = np.asarray(points, dtype=float) @ self.axes[:2] + layer * _LIFT * self.axes[2]
        return self.corner + self.unit * offsets

    def project(self, positions: Array) -> Array:
        """Return where on the sheet the camera sees each position."""
        across = (positions - self.centre) @ self.axes[:2].T
        return across / self._metres_a_unit(positions)[:, None] + (WIDTH / 2, HEIGHT / 2)

    def size_at(self, position: ArrayLike, size: float = TEXT) -> float:
        """Return the metres that look as large at a position as `size` does on the sheet."""
        return size * float(self._metres_a_unit(np.asarray(position, dtype=float)))

    def lines(
        self, name: str, ends: ArrayLike, width: float, colour: Colour, layer: int = 0
    ) -> Shape:
        """Join each two of the points."""
        points = self.place(np.reshape(ends, (-1, 2)), layer)
        return Shape(name, "lines", width * self.unit, colour, points=points)

    def dots(self, name: str, at: ArrayLike, size: float, colour: Colour, layer: int = 9) -> Shape:
        """Put a ball at each of the points."""
        points = self.place(np.reshape(at, (-1, 2)), layer)
        return Shape(name, "ball", size * self.unit, colour, points=points)

    def caption(self, text: str) -> Shape:
        """Return the scene's title, in its top left corner."""
        size = 0.34
        y = HEIGHT - 0.2 - size * (text.count("\n") + 1) / 2
        return self.text("caption", text, 0.3, y, size)

    def _metres_a_unit(self, positions: Array) -> Array:
        depths = 1 - (positions - self.centre) @ self.axes[2] / self.distance
        return self.unit * np.maximum(depths, 0.1)

    def _text(
        self,
        name: str,
        text: str,
        x: float,
        y: float,
        size: float = TEXT,
        colour: Colour = WHITE,
        align: Align = "left",
    ) -> Shape:
        at = self.place((x + _SHIFTS[align] * size * font.width(text), y), layer=10)
        return Shape(name, "text", size * self.unit, colour, at=at, text=text)


def camera_for(positions: Array, yaw: float, pitch: float) -> dict[str, Any]:
    """Return a camera that shows all positions between the caption and two lines of notes."""
    lower = np.array([0.3, 1.0])
    upper = np.array([PANEL - 0.2, HEIGHT - 1.1])
    focus = positions.mean(axis=0)
    height = 2 * float(np.ptp(positions, axis=0).max())
    # In perspective each correction changes the picture, but less every time.
    for _ in range(20):
        sheet = Sheet(focus, height, yaw, pitch)
        seen = sheet.project(positions)
        off = (seen.min(axis=0) + seen.max(axis=0) - lower - upper) / 2
        focus = focus + 0.5 * sheet.unit * off @ sheet.axes[:2]
        height *= math.sqrt((np.ptp(seen, axis=0) / (upper - lower)).max())
    return {"focus": focus, "height": height, "yaw": yaw, "pitch": pitch}


def outline(left: float, bottom: float, right: float, top: float) -> Array:
    """Return the ends of a rectangle's sides."""
    corners = np.array([(left, bottom), (right, bottom), (right, top), (left, top)])
    return corners[[0, 1, 1, 2, 2, 3, 3, 0]]
