"""The drone search's scene, in metres."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.scene.scene import (
    BLUE,
    DIM,
    GREEN,
    GREY,
    LEGEND,
    RED,
    VIOLET,
    WHITE,
    Body,
    Colour,
    Moment,
    Scene,
    Shape,
)
from cbmpc_ros.scene.sheet import Sheet, camera_for
from cbmpc_ros.system import share_folder
from cbmpc_ros.tasks.drone.bumps import Bumps
from cbmpc_ros.tasks.drone.labels import label_places

_CYAN = (0.3, 0.95, 0.9)
_WIND_LEVELS = 7
_METRES_PER_ACCELERATION = 0.5
_FADING_EPISODES = 10
# The width of the default flight box, for which the sizes below are given.
_USUAL_WIDTH = 6.4
_SITES = "sites: mean reward +/- standard deviation; the ring marks the target"
# From here none of the default sites hides another.
_YAW = 5.15
_PITCH = 0.7
_FLOOR = (0.22, 0.23, 0.27)
_ROTORS = 0.2 * np.array([[1, 1, 0], [-1, -1, 0], [1, -1, 0], [-1, 1, 0]])
_ANGLES = np.linspace(0, 2 * np.pi, 25)
_RING = 0.42 * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES])


class DroneScene(Scene):
    legend: Mapping[str, Colour] = {**LEGEND, "site's reward": BLUE, "learnt wind": _CYAN}

    def __init__(self, model: Model, sites: Bumps, wind: Bumps) -> None:
        super().__init__(model)
        self.layout = share_folder() / "config" / "drone.rviz"
        self._lower = model.state_lower[:3]
        self._upper = model.state_upper[:3]
        extent = self._upper - self._lower
        self._scale = float(max(*extent[:2], 2 * extent[2])) / _USUAL_WIDTH
        x, y = self._upper[:2] + self._scale * np.array([1.7, 0.0])
        self._mast = np.array([(x, y, self._lower[2]), (x, y, self._upper[2])])
        # Room for the arrows, and for their label.
        around = self._mast + self._scale * np.array([0.9, 0.0, 0.0])
        edges = np.vstack([_edges(self._lower, self._upper), self._mast])
        self.camera = camera_for(np.vstack([edges, around]), _YAW, _PITCH)
        self._sheet = Sheet(**self.camera)
        rows = {name.rsplit(" ", 1)[0]: row for row, name in enumerate(model.constraint_names)}
        self._faces = [
            [rows[f"{name} {side}"] for name in ("px", "py", "pz")] for side in (">=", "<=")
        ]
        self.sites = np.array(sites.centres, dtype=float)
        self._information = model.slices["information"]
        self._wind = model.slices["wind"]
        self._overlap = sites.at(self.sites)
        self._levels = np.linspace(self._lower[2], self._upper[2], _WIND_LEVELS)
        self._wind_basis = wind.at(self._levels)
        largest = (np.abs(model.prior.mean) + 2 * model.prior.std)[self._information].max()
        self._metres_per_reward = 0.8 * self._scale / (largest or 1.0)
        # The tightened box moves, but is usually about here.
        inner = _edges(self._lower + 0.04 * extent, self._upper - 0.04 * extent)
        tips = self._mast - (self._scale, 0, 0)
        self._places = label_places(self._sheet, self.sites, np.vstack([edges, inner, tips]))
        self._fixed = self._box_shapes()
        # These change once an episode, not once a step.
        self._belief: tuple[object, list[Shape]] = None, []
        self._earlier: tuple[object, list[Shape]] = None, []

    def draw(self, moment: Moment) -> list[Shape]:
        if self._belief[0] is not moment.std:
            self._belief = moment.std, self._site_shapes(moment) + self._wind_shapes(moment)
        if self._earlier[0] is not moment.earlier:
            self._earlier = moment.earlier, self._earlier_shapes(moment)
        inwards = moment.margins[np.array(self._faces)] * (self._upper - self._lower) / 2
        tightened = _edges(self._lower + inwards[0], self._upper - inwards[1])
        return [
            *self._fixed,
            self._lines("margin", 0.012, LEGEND["tightened limit"], tightened),
            *self._belief[1],
            *self._earlier[1],
            *self._target(moment),
            *self._vehicle(moment.state),
            self._sheet.caption(moment.caption),
        ]

    def body(self, state: Array) -> Body:
        """The task's frame is ENU at zero yaw, and the body's is x forward, y left and z up."""
        roll, pitch, roll_rate, pitch_rate = state[6:10].tolist()
        sr, cr, sp, cp = (f(angle / 2) for angle in (roll, pitch) for f in (math.sin, math.cos))
        orientation = sr * cp, cr * sp, -sr * sp, cr * cp
        sr, cr, sp, cp = (f(angle) for angle in (roll, pitch) for f in (math.sin, math.cos))
        to_body = np.array([[cp, 0, -sp], [sr * sp, cr, sr * cp], [cr * sp, -sr, cr * cp]])
        rates = roll_rate, cr * pitch_rate, -sr * pitch_rate
        return Body(state[:3], orientation, to_body @ state[3:6], rates)

    def _lines(self, name: str, width: float, colour: Colour, ends: ArrayLike) -> Shape:
        return Shape(name, "lines", width * self._scale, colour, points=ends)

    def _label(self, name: str, text: str, at: ArrayLike, colour: Colour = WHITE) -> Shape:
        """Return a text that is as easy to read at the back of the box as at its front."""
        return Shape(name, "text", self._sheet.size_at(at), colour, at=at, text=text)

    def _down(self, points: Array) -> Array:
        """Return the ends of a line from each point to the floor, which shows where it is."""
        ends = np.repeat(points, 2, axis=0)
        ends[1::2, 2] = self._lower[2]
        return ends

    def _box_shapes(self) -> list[Shape]:
        (west, south, floor) = self._lower
        (east, north, top) = self._upper
        mesh = 10.0 ** round(math.log10(self._scale))
        xs, ys = (
            mesh * np.arange(a // mesh + 1, b / mesh) for a, b in ((west, east), (south, north))
        )
        grid = [(x, y, floor) for x in xs for y in (south, north)]
        grid += [(x, y, floor) for y in ys for x in (west, east)]
        text = f"x {west:g} to {east:g} m, y {south:g} to {north:g} m, z {floor:g} to {top:g} m"
        return [
            self._lines("box", 0.018, (0.8, 0.8, 0.82), _edges(self._lower, self._upper)),
            self._lines("floor", 0.012, _FLOOR, grid),
            self._lines("floor", 0.012, DIM, self._down(self.sites)),
            self._sheet.text("notes", f"box: {text}; grid: {mesh:g} m", 0.3, 0.6, colour=GREY),
            self._sheet.text("notes", _SITES, 0.3, 0.3, colour=GREY),
        ]

    def _site_shapes(self, moment: Moment) -> list[Shape]:
        shapes = []
        means = moment.mean[self._information]
        stds = moment.std[self._information]
        for site, place, mean, std in zip(self.sites, self._places, means, stds, strict=True):
            sizes = self._metres_per_reward * (mean + np.array([0, 2 * std]))
            core, halo = np.clip(sizes, 0.06 * self._scale, 2 * self._scale)
            shapes += [
                Shape("belief", "ball", core, BLUE, at=site),
                Shape("uncertainty", "ball", halo, (*BLUE, 0.2), at=site),
                self._label("site labels", f"{mean:.1f} +/- {std:.1f}", place),
            ]
        return shapes

    def _wind_shapes(self, moment: Moment) -> list[Shape]:
        winds = self._wind_basis @ moment.mean[self._wind].reshape(2, -1).T
        scale = self._scale
        (x, y, top) = self._mast[1]
        text = f"wind, up to\n{np.linalg.norm(winds, axis=1).max():.1f} m/s^2"
        shapes = [
            self._lines("wind", 0.015, DIM, self._mast),
            self._label("wind", text, (x, y, top + 0.8 * scale), _CYAN),
        ]
        for z, (dx, dy) in zip(self._levels, scale * _METRES_PER_ACCELERATION * winds, strict=True):
            # A shorter arrow would be all head.
            if np.hypot(dx, dy) > 0.01 * scale:
                ends = [(x, y, z), (x + dx, y + dy, z)]
                shapes.append(Shape("wind", "arrow", 0.04 * scale, _CYAN, points=ends))
        return shapes

    def _target(self, moment: Moment) -> list[Shape]:
        """Ring the site nearest to the plan's end, or before there is a plan the sample's best."""
        if moment.plan is not None:
            site = np.linalg.norm(self.sites - moment.plan[-1, :3], axis=1).argmin()
        elif moment.sample is not None:
            site = (self._overlap @ moment.sample[self._information]).argmax()
        else:
            return []
        ring = self._scale * _RING
        return [Shape("target", "path", 0.04 * self._scale, VIOLET, self.sites[site], ring)]

    def _vehicle(self, state: Array | None) -> list[Shape]:
        if state is None:
            return []
        at, turn, *_ = self.body(state)
        outside = ((state[:3] < self._lower) | (state[:3] > self._upper)).any()
        colour = RED if outside else GREEN
        rotors = self._scale * _ROTORS
        scale = self._scale
        fronts = [colour if x > 0 else WHITE for x in _ROTORS[:, 0]]
        return [
            Shape("vehicle", "lines", 0.05 * scale, colour, at, rotors, orientation=turn),
            Shape("vehicle", "ball", 0.19 * scale, WHITE, at, rotors, fronts, orientation=turn),
            self._lines("altitude", 0.012, (*colour, 0.5), self._down(state[None, :3])),
        ]

    def _earlier_shapes(self, moment: Moment) -> list[Shape]:
        shapes = []
        for age, episode in enumerate(moment.earlier[:_FADING_EPISODES]):
            flown = episode.states[:, :3]
            opacity = 1 - 0.5 * age / _FADING_EPISODES
            colour = *LEGEND["unsafe" if episode.unsafe else "earlier episodes"], opacity
            points = flown[np.isfinite(flown).all(axis=1)]
            shapes.append(Shape("earlier", "path", 0.028 * self._scale, colour, points=points))
        return shapes


def _edges(lower: Array, upper: Array) -> Array:
    """Return the ends of a box's twelve edges."""
    corners = list(itertools.product((False, True), repeat=3))
    pairs = [p for p in itertools.combinations(corners, 2) if np.not_equal(*p).sum() == 1]
    return np.where(np.reshape(pairs, (-1, 3)), upper, lower)
