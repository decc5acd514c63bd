"""What a task draws in RViz, as plain data that needs no ROS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from numpy.typing import ArrayLike

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model

Kind = Literal["lines", "path", "arrow", "ball", "box", "squares", "text"]
KINDS = ("lines", "path", "arrow", "ball", "box", "squares", "text")
Colour = tuple[float, ...]

WHITE = (1.0, 1.0, 1.0)
GREY = (0.68, 0.68, 0.72)
DIM = (0.36, 0.37, 0.42)
GREEN = (0.35, 0.9, 0.43)
BLUE = (0.3, 0.65, 1.0)
VIOLET = (0.8, 0.55, 1.0)
# Red is kept for a broken limit, and amber for caution.
AMBER = (1.0, 0.75, 0.1)
RED = (1.0, 0.25, 0.25)
LEGEND: dict[str, Colour] = {
    "this episode": GREEN,
    "plan": VIOLET,
    "earlier episodes": (0.55, 0.57, 0.63),
    "limit": WHITE,
    "tightened limit": (0.75, 0.58, 0.15),
    "unsafe": RED,
}


@dataclass(frozen=True, eq=False)
class Shape:
    """Something to draw, in metres. Shapes of one `name` can be switched off together.

    `points` are relative to `at`, and turned by `orientation` (x, y, z, w). `lines` joins each two
    of them, `path` all of them and `arrow` the first to the second, and `size` is then the width.
    A `ball` or a `box` stands at each point, or with no points at `at`; its `size` is one number or
    three. `squares` are flat and unshaded, and face the camera. `text` is `size` high. A colour is
    red, green, blue and optionally opacity, from 0 to 1, and `colours` gives one to each point.
    """

    name: str
    kind: Kind
    size: float | Sequence[float]
    colour: Colour = WHITE
    at: ArrayLike = (0.0, 0.0, 0.0)
    points: ArrayLike | None = None
    colours: Sequence[Colour] = ()
    text: str = ""
    orientation: ArrayLike = (0.0, 0.0, 0.0, 1.0)

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"No shape is called '{self.kind}'. {nearest(str(self.kind), KINDS)}")


class Trajectory(NamedTuple):
    """A finished episode. A step that was lost is NaN."""

    episode: int
    states: Array
    inputs: Array
    unsafe: bool


@dataclass(frozen=True)
class Moment:
    """What is known of a run just now. What has not been heard yet is None.

    `input` is the one last applied, and `plan` holds the planned states. `margins` has each
    constraint's largest tightening along the plan. `mean` and `std` are the posterior's, and
    `sample` is what the episode is planned with. `earlier` has the last episodes, newest first.

    `states` and `inputs` are this episode's so far, by step, with NaN where one was not heard.
    `plan` begins at `plan_step`, and `plan_margins` has the tightenings of each later step of it.
    `timeline` has the context of each of the episode's steps.
    """

    state: Array | None
    input: Array | None
    plan: Array | None
    margins: Array
    mean: Array
    std: Array
    sample: Array | None
    earlier: Sequence[Trajectory]
    caption: str
    states: Array
    inputs: Array
    plan_step: int
    plan_margins: Array
    timeline: Array


class Body(NamedTuple):
    """A rigid body's motion. `orientation` is (x, y, z, w), and the velocities are in its frame."""

    position: ArrayLike
    orientation: ArrayLike
    velocity: ArrayLike = (0.0, 0.0, 0.0)
    angular_velocity: ArrayLike = (0.0, 0.0, 0.0)


class Scene:
    """A task's picture in RViz. Subclass it, and give the class to `Task.set_scene`.

    `camera` holds the arguments of `Sheet`, and `legend` says what the colours mean. `layout` is an
    RViz config in place of the default one. A shape that is returned again, as the same object,
    costs nothing to draw.
    """

    camera: Mapping[str, Any] = {}
    legend: Mapping[str, Colour] = {}
    layout: str | Path | None = None

    def __init__(self, model: Model) -> None:
        self.model = model

    def draw(self, moment: Moment) -> Sequence[Shape]:
        """Return the whole scene."""
        return []

    def body(self, state: Array) -> Body | None:
        """Return the body that a state describes, if any, for odometry, paths and TF."""
        return None
