"""What a task draws in RViz, as plain data that needs no ROS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from numpy.typing import ArrayLike

from cbmpc_ros.errors import InputError, nearest
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model

Kind = Literal["lines", "path", "arrow", "ball", "box", "squares", "text", "cylinder", "mesh"]
KINDS = ("lines", "path", "arrow", "ball", "box", "squares", "text", "cylinder", "mesh")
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
    """Something to draw, in metres in the task's frame. It must hold no NaN.

    Attributes:
        name: Its marker namespace. Shapes of one name can be switched off together.
        kind: `lines` joins each two points, `path` all of them, and `arrow` the first to the
            second. A `ball` or a `box` stands at each point, or with no points at `at`. `squares`
            are flat and unshaded, one at each point, and face the camera. `text` is centred on
            `at`. A `cylinder` stands at `at` along z, and so does a `mesh`.
        size: In metres: the width of lines, a path or an arrow, the side of a square, or the height
            of text. A ball, a box or a cylinder takes one number, or three for x, y and z. A mesh
            takes its scale in that form.
        colour: Red, green, blue and optionally opacity, each from 0 to 1.
        at: The shape's position, shape (3,).
        points: Positions relative to `at`, shape (n, 3).
        colours: A colour for each point, in place of `colour`.
        text: What a `text` says. RViz has only ASCII, so `°` becomes `deg` and accents are dropped.
        orientation: The quaternion (x, y, z, w) that turns the shape and its points about `at`.
        resource: A mesh's `file://` or `package://` address. With a colour of four zeros, it keeps
            its own colours.

    Raises:
        InputError: If `kind` is none of those.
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
    resource: str = ""

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"No shape is called '{self.kind}'. {nearest(str(self.kind), KINDS)}")


class Trajectory(NamedTuple):
    """A finished episode, in the task's units. A step that was lost is NaN.

    Attributes:
        episode: Its number, from 0.
        states: A row a step, shape (n + 1, nx).
        inputs: Those that were applied, shape (n, nu).
        unsafe: Whether it broke a state constraint.
    """

    episode: int
    states: Array
    inputs: Array
    unsafe: bool


@dataclass(frozen=True)
class Moment:
    """What is known of a run just now, in the task's units, as `Scene.draw` gets it.

    Attributes:
        state: The newest state that lacks no reading, shape (nx,). None until one is heard.
        input: The input last applied, shape (nu,). None until one is heard.
        plan: The planned states from `plan_step` on, shape (horizon + 1, nx). None until then.
        margins: Each state constraint's largest tightening along the plan, as a part of its scale,
            shape (ng,).
        mean: The posterior's mean, shape (parameters,). `model.unpack` splits it by name.
        std: The posterior's standard deviations, in the same shape.
        sample: The parameters that the episode is planned with, in that shape. None at first.
        earlier: The last ten episodes, newest first.
        caption: A text that says where the run is.
        states: This episode's so far, a row of nx a step, with NaN where one was not heard.
        inputs: The same for the inputs, in rows of nu.
        plan_step: The step within the episode at which `plan` begins.
        plan_margins: The tightenings at each later step of the plan, shape (horizon, ng).
        timeline: A row for each step of the episode, shape (steps, 2 + signals): the step's number,
            whether it is the last, and the signals in the order of their declaration.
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
    """A rigid body's pose and motion, as `Scene.body` returns it.

    Attributes:
        position: In metres in the task's frame, shape (3,).
        orientation: The quaternion (x, y, z, w) of the body in the task's frame.
        velocity: In m/s in the body's frame, shape (3,).
        angular_velocity: In rad/s in the body's frame, shape (3,).
    """

    position: ArrayLike
    orientation: ArrayLike
    velocity: ArrayLike = (0.0, 0.0, 0.0)
    angular_velocity: ArrayLike = (0.0, 0.0, 0.0)


class Scene:
    """A task's picture in RViz. Subclass it, and give the class to `Task.set_scene`.

    Args:
        model: The task's model, which is kept as `self.model`.

    Attributes:
        camera: Where RViz looks from when it opens, by any of four keys. `focus` is the point in
            the middle of the scene, and `height` that of the picture there, both in metres. `yaw`
            and `pitch` are in radians, as in RViz's orbit view.
        legend: Up to ten colours by their meaning, for the panel.
        layout: The absolute path of an RViz config, in place of the default one.
    """

    camera: Mapping[str, Any] = {}
    legend: Mapping[str, Colour] = {}
    layout: str | Path | None = None

    def __init__(self, model: Model) -> None:
        self.model = model

    def draw(self, moment: Moment) -> Sequence[Shape]:
        """Return the whole scene. This is called up to 20 times a second.

        Args:
            moment: What is known of the run just now.

        Returns:
            All the shapes. One that is returned again, as the same object, costs nothing to draw.
        """
        return []

    def body(self, state: Array) -> Body | None:
        """Return the rigid body that a state describes, for odometry, paths and TF.

        Args:
            state: In the task's units, shape (nx,).

        Returns:
            Its pose and motion, or None if the task has no body.
        """
        return None
