"""A mechanism in RViz: its own model, where the plan takes it, and what it keeps out of."""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from scipy.spatial.transform import Rotation

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.model import Model
from cbmpc_ros.scene.scene import BLUE, GREY, LEGEND, RED, Colour, Moment, Scene, Shape
from cbmpc_ros.tasks.urdf.description import Pose, Visual

# With this colour, RViz leaves a mesh its own.
_AS_IN_THE_FILE = 0.0, 0.0, 0.0, 0.0
_GHOST = *LEGEND["plan"], 0.25


@dataclass
class Picture:
    """What there is to draw, as expressions in the root link's frame.

    Attributes:
        links: Each one's pose and picture.
        tool: The point whose path is drawn.
        reach: About how far the robot reaches, in metres.
        goal: Where the tool is to go, if that is known.
        balls: The centre and the radius of each that is kept out of.
    """

    links: list[tuple[Pose, list[Visual]]]
    tool: ca.SX
    reach: float
    goal: ca.SX | None = None
    balls: list[tuple[ca.SX, float]] = field(default_factory=list)


class MechanismScene(Scene):
    """Draws the robot where it is, and faintly where its plan ends."""

    def __init__(self, model: Model, picture: Picture) -> None:
        super().__init__(model)
        self._picture = picture
        self._width = picture.reach / 150
        self._visuals = [visual for _, visuals in picture.links for visual in visuals]
        poses = [
            pose.then(Pose(*map(ca.DM, visual.pose)))
            for pose, visuals in picture.links
            for visual in visuals
        ]
        # CasADi keeps a matrix by columns, and NumPy by rows.
        parts = [ca.veccat(rotation.T, position) for rotation, position in poses]
        self._moves = [depends(part, model.x) for part in parts]
        origins = [pose.position for pose, _ in picture.links]
        places = [centre for centre, _ in picture.balls]
        places += [] if picture.goal is None else [picture.goal]
        columns = (ca.densify(ca.vertcat(ca.SX(0, 1), *own)) for own in (parts, origins, places))
        self._poses = model.kernel(*columns)
        self._tool = model.kernel(ca.densify(picture.tool))
        reach = picture.reach
        self.camera = {"focus": (0, 0, reach / 4), "height": 1.6 * reach, "yaw": 0.6, "pitch": 0.4}
        self.legend = {name: LEGEND[name] for name in ("this episode", "plan", "earlier episodes")}
        self.legend |= {"goal": BLUE, "keep out": RED}

    def draw(self, moment: Moment) -> list[Shape]:
        state = moment.state
        if state is None:
            state = self.model.draw_start(np.random.default_rng(0))
        at = moment.timeline[min(moment.plan_step, len(moment.timeline) - 1)]
        shapes = self._robot("robot", at, state, moment.mean, None)
        if moment.plan is not None and np.isfinite(moment.plan[-1]).all():
            shapes += self._robot("planned robot", at, moment.plan[-1], moment.mean, _GHOST)
            shapes.append(self._path("plan", moment.plan))
        shapes.append(self._path("this episode", moment.states))
        shapes += [self._path("earlier episodes", own.states) for own in moment.earlier]
        places = self._poses(at, state, 0, moment.mean)[2].reshape(-1, 3)
        for centre, (_, radius) in zip(places, self._picture.balls, strict=False):
            shapes.append(Shape("keep out", "ball", 2 * radius, (*RED, 0.3), at=centre))
        if self._picture.goal is not None:
            shapes.append(Shape("goal", "ball", 5 * self._width, BLUE, at=places[-1]))
        return shapes

    def _robot(
        self, name: str, at: Array, state: Array, theta: Array, colour: Colour | None
    ) -> list[Shape]:
        parts, origins, _ = self._poses(at, state, 0, theta)
        if not self._visuals:
            points = origins.reshape(-1, 3)
            return [Shape(name, "ball", 6 * self._width, colour or GREY, points=points)]
        rotations, positions = np.hsplit(parts.reshape(-1, 12), [9])
        turns = Rotation.from_matrix(rotations.reshape(-1, 3, 3)).as_quat()
        return [
            Shape(
                name,
                visual.kind,
                visual.size.tolist(),
                colour or visual.colour or (_AS_IN_THE_FILE if visual.resource else GREY),
                at=position,
                orientation=turn,
                resource=visual.resource,
            )
            for visual, position, turn, moves in zip(
                self._visuals, positions, turns, self._moves, strict=True
            )
            # Two of one thing in one place would flicker.
            if moves or not colour
        ]

    def _path(self, name: str, states: Array) -> Shape:
        known = states[np.isfinite(states).all(axis=1)]
        (points,) = self._tool.batch(len(known), 0, known, 0, 0)
        return Shape(name, "path", self._width, LEGEND[name], points=points)
