"""A scene's shapes as markers, in the forms that RViz draws without complaint."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from builtin_interfaces.msg import Duration, Time
from geometry_msgs.msg import Point, Pose, Quaternion, Vector3
from numpy.typing import ArrayLike
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from cbmpc_ros.config.schema import TASK_FRAME
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import as_array
from cbmpc_ros.scene import font
from cbmpc_ros.scene.scene import Colour, Shape

# By a shape's kind: the marker's type without points and with them, and the fewest points.
_TYPES = {
    "lines": (Marker.LINE_LIST, Marker.LINE_LIST, 2),
    "path": (Marker.LINE_STRIP, Marker.LINE_STRIP, 2),
    "arrow": (Marker.ARROW, Marker.ARROW, 2),
    "ball": (Marker.SPHERE, Marker.SPHERE_LIST, 0),
    "box": (Marker.CUBE, Marker.CUBE_LIST, 0),
    "squares": (Marker.POINTS, Marker.POINTS, 1),
    "text": (Marker.TEXT_VIEW_FACING, Marker.TEXT_VIEW_FACING, 0),
    "cylinder": (Marker.CYLINDER, Marker.CYLINDER, 0),
    "mesh": (Marker.MESH_RESOURCE, Marker.MESH_RESOURCE, 0),
}
# What a single size means for x, y and z. An arrow has a shaft and a head's width and length.
# RViz draws a space half of x wide, and its default does not follow the text's height.
_PROPORTIONS = {
    "lines": (1, 0, 0),
    "path": (1, 0, 0),
    "arrow": (1, 3, 4),
    "squares": (1, 1, 0),
    "text": (2 * font.SPACE, 0, 1),
}


def vector(values: ArrayLike) -> Vector3:
    x, y, z = as_array(values, (3,), "A size or a velocity").tolist()
    return Vector3(x=x, y=y, z=z)


def pose(position: ArrayLike, orientation: ArrayLike) -> Pose:
    x, y, z = as_array(position, (3,), "A position").tolist()
    turn = dict(zip("xyzw", as_array(orientation, (4,), "An orientation").tolist(), strict=True))
    return Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(**turn))


class Canvas:
    """Makes each message the whole scene, so that a viewer may skip or miss any other.

    RViz removes a shape whose name has one of the `lifetimes`, unless it is sent again in time.
    """

    def __init__(self, frame: str = TASK_FRAME, lifetimes: Mapping[str, int] | None = None) -> None:
        self._frame = frame
        self._lifetimes = lifetimes or {}
        self._ever: set[tuple[str, int]] = set()
        # Messages are slow to build in Python, so the last frame's serve again where they can.
        self._last: dict[tuple[str, int], tuple[Shape, Marker]] = {}

    def frame(self, shapes: Sequence[Shape], stamp: Time) -> MarkerArray:
        counts: Counter[str] = Counter()
        shown = {}
        for shape in shapes:
            key = shape.name, counts[shape.name]
            counts[shape.name] += 1
            if marker := self._marker(shape, key):
                shown[key] = shape, marker
        # DELETEALL would have RViz build every object anew.
        gone = sorted(self._ever - shown.keys())
        markers = [marker for _, marker in shown.values()]
        markers += [Marker(ns=name, id=number, action=Marker.DELETE) for name, number in gone]
        self._ever = self._ever | shown.keys()
        self._last = shown
        header = Header(frame_id=self._frame, stamp=stamp)
        for marker in markers:
            marker.header = header
        return MarkerArray(markers=markers)

    def _marker(self, shape: Shape, key: tuple[str, int]) -> Marker | None:
        """Return None for a shape with too few points or letters to show."""
        before, old = self._last.get(key, (None, None))
        if before is shape:
            return old
        if shape.kind == "text" and not shape.text.strip():
            return None
        alone, listed, fewest = _TYPES[shape.kind]
        marker = Marker(ns=shape.name, id=key[1], type=alone, color=_colour(tuple(shape.colour)))
        if shape.points is not None:
            same = before and old and np.array_equal(_rows(before), _rows(shape))
            marker.type = listed
            marker.points = old.points if same and old else _points(shape)
        if len(marker.points) < max(fewest, shape.points is not None):
            return None
        if len(shape.colours) not in (0, len(marker.points)):
            raise InputError(f"The shape '{shape.name}' must have a colour for each point.")
        marker.colors = [_colour(tuple(colour)) for colour in shape.colours]
        marker.scale = vector(np.multiply(shape.size, _PROPORTIONS.get(shape.kind, 1)))
        marker.pose = pose(shape.at, shape.orientation)
        marker.text = font.in_ascii(shape.text)
        if shape.resource:
            marker.mesh_resource = shape.resource
            marker.mesh_use_embedded_materials = not any(shape.colour)
        if shape.name in self._lifetimes:
            marker.lifetime = Duration(sec=self._lifetimes[shape.name])
        return marker


def _rows(shape: Shape) -> np.ndarray:
    return np.asarray(shape.points, dtype=float)


def _points(shape: Shape) -> list[Point]:
    rows = _rows(shape)
    if not rows.size:
        return []
    rows = as_array(rows, (len(rows), 3), f"`points` of the shape '{shape.name}'")
    return [Point(x=x, y=y, z=z) for x, y, z in rows.tolist()]


def checked_colour(colour: Colour) -> Colour:
    parts = as_array(colour, np.shape(colour), "A colour")
    if parts.shape not in ((3,), (4,)):
        raise InputError(
            f"A colour is {colour}. Give red, green, blue and optionally opacity, from 0 to 1."
        )
    return tuple(parts.tolist())


@lru_cache(maxsize=1024)
def _colour(colour: Colour) -> ColorRGBA:
    red, green, blue, opacity = (*checked_colour(colour), 1.0)[:4]
    return ColorRGBA(r=red, g=green, b=blue, a=opacity)
