"""Markers, in the forms that RViz draws without complaint."""

from collections.abc import Sequence

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Vector3
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from cbmpc_ros.episodes.episode import COMPLETE
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.nodes.interface import Phase
from cbmpc_ros.nodes.views.watch import Watch

# Not `map`: a task's origin is its own, and a vehicle's software may define that frame.
FRAME = "cbmpc_task"
Numbers = Sequence[float] | Array
WHITE, GREY = (1.0, 1.0, 1.0), (0.6, 0.6, 0.65)
AMBER, RED, BLUE = (1.0, 0.75, 0.1), (1.0, 0.25, 0.25), (0.3, 0.65, 1.0)


def points(rows: Sequence[Numbers] | Array) -> list[Point]:
    return [Point(x=x, y=y, z=z) for x, y, z in np.asarray(rows, dtype=float).tolist()]


def colour(rgb: Numbers, alpha: float = 1.0) -> ColorRGBA:
    return ColorRGBA(r=float(rgb[0]), g=float(rgb[1]), b=float(rgb[2]), a=float(alpha))


def vector(values: Numbers) -> Vector3:
    return Vector3(x=float(values[0]), y=float(values[1]), z=float(values[2]))


def shape(
    name: str,
    number: int,
    kind: int,
    scale: Numbers,
    tint: ColorRGBA,
    *,
    at: Numbers = (0, 0, 0),
    through: Sequence[Point] = (),
) -> Marker:
    marker = Marker(ns=name, id=number, type=kind, scale=vector(scale), color=tint)
    marker.pose.position, marker.points = points([at])[0], list(through)
    return marker


def lines(
    name: str, number: int, ends: Sequence[Numbers] | Array, width: float, tint: ColorRGBA
) -> Marker:
    """Join each two points."""
    return shape(name, number, Marker.LINE_LIST, (width, 0, 0), tint, through=points(ends))


def label(
    name: str, number: int, text: str, at: Numbers, height: float, rgb: Numbers = WHITE
) -> Marker:
    # RViz draws a space half of x wide, and its default does not follow the height.
    scale = 0.6 * height, 0, height
    marker = shape(name, number, Marker.TEXT_VIEW_FACING, scale, colour(rgb), at=at)
    # Its font has few other glyphs.
    marker.text = text.encode("ascii", "replace").decode()
    return marker


def caption(watch: Watch, at: Numbers, height: float) -> Marker:
    """Say where the run is, and how its last episode went."""
    config, directive, last = watch.setup.config, watch.directive, watch.ledger.last
    if directive is None:
        where = "waiting for the run"
    elif directive.phase is Phase.DONE:
        where = f"ended after {directive.tag.episode} episodes"
    else:
        tag = max(directive.tag, watch.tag or directive.tag)
        step = max(watch.states) if tag == watch.tag else 0
        waiting = not step and directive.phase is Phase.PREPARE
        doing = "at the start" if waiting else f"step {step}/{watch.setup.model.steps - 1}"
        where = f"episode {tag.episode + 1}/{config.episodes}, {doing}"
    text = f"{config.method}: {where}"
    if last:
        text += f"\nepisode {last.index + 1}: reward {last.reward:.2f}"
        text += ", UNSAFE" * last.unsafe + ", aborted" * (last.trace.outcome != COMPLETE)
    return label("caption", 0, text, at, height)


class Canvas:
    """Makes each message the whole scene, so that a viewer may skip or miss any other."""

    def __init__(self) -> None:
        self._ever: set[tuple[str, int]] = set()

    def frame(self, markers: list[Marker], stamp: Time) -> MarkerArray:
        shown = {(marker.ns, marker.id) for marker in markers}
        # DELETEALL would have RViz build every object anew.
        gone = [Marker(ns=ns, id=n, action=Marker.DELETE) for ns, n in sorted(self._ever - shown)]
        self._ever |= shown
        header = Header(frame_id=FRAME, stamp=stamp)
        for marker in markers + gone:
            marker.header = header
        return MarkerArray(markers=markers + gone)
