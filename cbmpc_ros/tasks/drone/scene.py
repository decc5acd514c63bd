"""The drone search's scene, in metres."""

import itertools
import math

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scene import AMBER, BLUE, GREY, RED, WHITE, Body, Moment, Scene, Shape
from cbmpc_ros.system import share_folder
from cbmpc_ros.tasks.drone.bumps import Bumps

_CYAN = (0.3, 0.95, 0.9)
_WIND_LEVELS = 7
_METRES_PER_ACCELERATION = 0.5
_FADING_EPISODES = 10
_ROTORS = 0.16 * np.array([[1, 1, 0], [-1, -1, 0], [1, -1, 0], [-1, 1, 0]])
_ANGLES = np.linspace(0, 2 * np.pi, 25)
_RING = 0.5 * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES])


class DroneScene(Scene):
    def __init__(self, model: Model, sites: Bumps, wind: Bumps) -> None:
        super().__init__(model)
        self.layout = share_folder() / "config" / "drone.rviz"
        self._lower, self._upper = model.state_lower[:3], model.state_upper[:3]
        rows = {name.rsplit(" ", 1)[0]: row for row, name in enumerate(model.constraint_names)}
        self._faces = [
            [rows[f"{name} {side}"] for name in ("px", "py", "pz")] for side in (">=", "<=")
        ]
        self.sites = np.array(sites.centres, dtype=float)
        self._information, self._wind = model.slices["information"], model.slices["wind"]
        self._overlap = sites.at(self.sites)
        self._levels = np.linspace(self._lower[2], self._upper[2], _WIND_LEVELS)
        self._wind_basis = wind.at(self._levels)
        largest = (np.abs(model.prior.mean) + 2 * model.prior.std)[self._information].max()
        self._metres_per_reward = 0.8 / (largest or 1.0)
        self._box = Shape(
            "box", "lines", 0.025, (*RED, 0.9), points=_edges(self._lower, self._upper)
        )
        # These change once an episode, not once a step.
        self._belief: tuple[object, list[Shape]] = None, []
        self._earlier: tuple[object, list[Shape]] = None, []

    def draw(self, moment: Moment) -> list[Shape]:
        if self._belief[0] is not moment.std:
            self._belief = moment.std, self._site_shapes(moment) + self._wind_shapes(moment)
        if self._earlier[0] is not moment.earlier:
            self._earlier = moment.earlier, _earlier_shapes(moment)
        inwards = moment.margins[np.array(self._faces)] * (self._upper - self._lower) / 2
        tightened = _edges(self._lower + inwards[0], self._upper - inwards[1])
        above = *(self._lower + self._upper)[:2] / 2, self._upper[2] + 2.4
        return [
            self._box,
            Shape("margin", "lines", 0.012, (*AMBER, 0.7), points=tightened),
            *self._belief[1],
            *self._earlier[1],
            *self._target(moment),
            *self._vehicle(moment.state),
            Shape("caption", "text", 0.28, at=above, text=moment.caption),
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

    def _site_shapes(self, moment: Moment) -> list[Shape]:
        shapes = []
        means, stds = moment.mean[self._information], moment.std[self._information]
        for site, mean, std in zip(self.sites, means, stds, strict=True):
            core, halo = np.clip(self._metres_per_reward * (mean + np.array([0, 2 * std])), 0.06, 2)
            above = site + np.array([0, 0, halo / 2 + 0.15])
            shapes += [
                Shape("belief", "ball", core, BLUE, at=site),
                Shape("uncertainty", "ball", halo, (*BLUE, 0.2), at=site),
                Shape("site labels", "text", 0.16, at=above, text=f"{mean:.1f} +/- {std:.1f}"),
            ]
        return shapes

    def _wind_shapes(self, moment: Moment) -> list[Shape]:
        winds = self._wind_basis @ moment.mean[self._wind].reshape(2, -1).T
        x, y, top = self._upper[0] + 1.2, self._upper[1] + 0.6, self._levels[-1]
        text = f"learnt wind\nup to {np.linalg.norm(winds, axis=1).max():.1f} m/s^2"
        shapes = [
            Shape("wind", "lines", 0.012, GREY, points=[(x, y, 0), (x, y, top)]),
            Shape("wind", "text", 0.18, _CYAN, at=(x, y, top + 0.5), text=text),
        ]
        for z, (dx, dy) in zip(self._levels, _METRES_PER_ACCELERATION * winds, strict=True):
            # A shorter arrow would be all head.
            if np.hypot(dx, dy) > 0.01:
                ends = [(x, y, z), (x + dx, y + dy, z)]
                shapes.append(Shape("wind", "arrow", 0.03, _CYAN, points=ends))
        return shapes

    def _target(self, moment: Moment) -> list[Shape]:
        """Ring the site nearest to the plan's end, or before there is a plan the sample's best."""
        if moment.plan is not None:
            site = np.linalg.norm(self.sites - moment.plan[-1, :3], axis=1).argmin()
        elif moment.sample is not None:
            site = (self._overlap @ moment.sample[self._information]).argmax()
        else:
            return []
        return [Shape("target", "path", 0.05, AMBER, at=self.sites[site], points=_RING)]

    def _vehicle(self, state: Array | None) -> list[Shape]:
        if state is None:
            return []
        at, turn, *_ = self.body(state)
        fronts = [RED if x > 0 else WHITE for x in _ROTORS[:, 0]]
        return [
            Shape("vehicle", "lines", 0.03, at=at, points=_ROTORS, orientation=turn),
            Shape("vehicle", "ball", 0.13, at=at, points=_ROTORS, colours=fronts, orientation=turn),
        ]


def _earlier_shapes(moment: Moment) -> list[Shape]:
    shapes = []
    for age, episode in enumerate(moment.earlier[:_FADING_EPISODES]):
        flown = episode.states[:, :3]
        colour = *(RED if episode.unsafe else WHITE), 0.6 * (1 - age / _FADING_EPISODES)
        points = flown[np.isfinite(flown).all(axis=1)]
        shapes.append(Shape("earlier", "path", 0.015, colour, points=points))
    return shapes


def _edges(lower: Array, upper: Array) -> Array:
    """Return the ends of a box's twelve edges."""
    corners = list(itertools.product((False, True), repeat=3))
    pairs = [p for p in itertools.combinations(corners, 2) if np.not_equal(*p).sum() == 1]
    return np.where(np.reshape(pairs, (-1, 3)), upper, lower)
