"""The drone search's scene, in metres."""

import itertools

import numpy as np
from visualization_msgs.msg import Marker

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.nodes.views.ledger import DRAWN
from cbmpc_ros.nodes.views.motion import Motion
from cbmpc_ros.nodes.views.shapes import (
    AMBER,
    BLUE,
    GREY,
    RED,
    WHITE,
    caption,
    colour,
    label,
    lines,
    points,
    shape,
)
from cbmpc_ros.nodes.views.watch import Watch

_CYAN = (0.3, 0.95, 0.9)
_WIND_LEVELS = 7
_METRES_PER_ACCELERATION = 0.5
_ROTORS = 0.16 * np.array([[1, 1, 0], [-1, -1, 0], [1, -1, 0], [-1, 1, 0]])


class DroneScene:
    def __init__(self, setup: Setup) -> None:
        model = setup.model
        self.motion = Motion(model)
        axes = self.motion.position
        self._lower, self._upper = model.state_lower[axes], model.state_upper[axes]
        rows = {name.rsplit(" ", 1)[0]: row for row, name in enumerate(model.constraint_names)}
        self._faces = [
            [rows[f"{name} {side}"] for name in ("px", "py", "pz")] for side in (">=", "<=")
        ]
        self._sites = np.array(model.view["sites"], dtype=float)
        self._information, self._wind = model.slices["information"], model.slices["wind"]
        gaps = ((self._sites[:, None] - self._sites) ** 2).sum(axis=2)
        self._overlap = np.exp(-gaps / (2 * model.view["site_width"] ** 2))
        self._levels = np.linspace(self._lower[2], self._upper[2], _WIND_LEVELS)
        gaps = (self._levels[:, None] - model.view["wind_heights"]) ** 2
        self._basis = np.exp(-gaps / (2 * model.view["wind_width"] ** 2))
        hoped = (np.abs(model.prior.mean) + 2 * model.prior.std)[self._information].max()
        self._metres_per_reward = 0.8 / (hoped or 1.0)
        self._box = lines("box", 0, _edges(self._lower, self._upper), 0.025, colour(RED, 0.9))
        # These change once an episode, not once a step.
        self._belief: tuple[Sample, list[Marker]] | None = None
        self._earlier: tuple[list[int | None], list[Marker]] = [], []

    def markers(self, watch: Watch) -> list[Marker]:
        belief, recent = watch.belief, watch.ledger.recent
        if self._belief is None or self._belief[0] is not belief:
            self._belief = belief, self._site_markers(belief) + self._wind_markers(belief)
        if self._earlier[0] != (key := [watch.run, *recent]):
            self._earlier = key, self._earlier_markers(watch)
        inwards = watch.margins[self._faces] * (self._upper - self._lower) / 2
        tightened = _edges(self._lower + inwards[0], self._upper - inwards[1])
        above = *(self._lower + self._upper)[:2] / 2, self._upper[2] + 2.4
        return [
            self._box,
            lines("margin", 0, tightened, 0.012, colour(AMBER, 0.7)),
            *self._belief[1],
            *self._earlier[1],
            *self._target(watch),
            *self._vehicle(watch.state),
            caption(watch, above, 0.28),
        ]

    def _site_markers(self, belief: Sample) -> list[Marker]:
        markers = []
        means, stds = belief.mean[self._information], belief.std[self._information]
        for number, (site, mean, std) in enumerate(zip(self._sites, means, stds, strict=True)):
            core, halo = np.clip(self._metres_per_reward * (mean + np.array([0, 2 * std])), 0.06, 2)
            above = site + np.array([0, 0, halo / 2 + 0.15])
            markers += [
                shape("belief", number, Marker.SPHERE, [core] * 3, colour(BLUE), at=site),
                shape("uncertainty", number, Marker.SPHERE, [halo] * 3, colour(BLUE, 0.2), at=site),
                label("site labels", number, f"{mean:.1f} +/- {std:.1f}", above, 0.16),
            ]
        return markers

    def _wind_markers(self, belief: Sample) -> list[Marker]:
        winds = self._basis @ belief.mean[self._wind].reshape(2, -1).T
        x, y = self._upper[0] + 1.2, self._upper[1] + 0.6
        top = self._levels[-1]
        strongest = np.linalg.norm(winds, axis=1).max()
        markers = [
            lines("wind", _WIND_LEVELS, [(x, y, 0), (x, y, top)], 0.012, colour(GREY)),
            label(
                "wind",
                _WIND_LEVELS + 1,
                f"learnt wind\nup to {strongest:.1f} m/s^2",
                (x, y, top + 0.5),
                0.18,
                _CYAN,
            ),
        ]
        for number, (z, wind) in enumerate(zip(self._levels, winds, strict=True)):
            dx, dy = _METRES_PER_ACCELERATION * wind
            # RViz cannot point an arrow of no length.
            if np.hypot(dx, dy) > 0.01:
                ends, size = points([(x, y, z), (x + dx, y + dy, z)]), (0.03, 0.09, 0.12)
                markers += [shape("wind", number, Marker.ARROW, size, colour(_CYAN), through=ends)]
        return markers

    def _earlier_markers(self, watch: Watch) -> list[Marker]:
        markers = []
        for age, index in enumerate(sorted(watch.ledger.recent, reverse=True)):
            episode = watch.ledger.recent[index]
            flown = episode.trace.states[:, self.motion.position]
            through = points(flown[np.isfinite(flown).all(axis=1)])
            tint = colour(RED if episode.unsafe else WHITE, 0.6 * (1 - age / DRAWN))
            if len(through) > 1:
                markers.append(
                    shape("earlier", age, Marker.LINE_STRIP, (0.015, 0, 0), tint, through=through)
                )
        return markers

    def _target(self, watch: Watch) -> list[Marker]:
        """Ring the site nearest to the plan's end, or before there is a plan the sample's best."""
        if watch.plan:
            end = watch.plan.states[-1, self.motion.position]
            site = np.linalg.norm(self._sites - end, axis=1).argmin()
        elif watch.sampled:
            site = (self._overlap @ watch.belief.parameters[self._information]).argmax()
        else:
            return []
        angles = np.linspace(0, 2 * np.pi, 25)
        ring = points(0.5 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))
        tint, at = colour(AMBER), self._sites[site]
        return [shape("target", 0, Marker.LINE_STRIP, (0.05, 0, 0), tint, at=at, through=ring)]

    def _vehicle(self, state: Array | None) -> list[Marker]:
        if state is None:
            return []
        arms = lines("vehicle", 0, _ROTORS, 0.03, colour(WHITE))
        rotors = shape(
            "vehicle", 1, Marker.SPHERE_LIST, [0.13] * 3, colour(WHITE), through=points(_ROTORS)
        )
        rotors.colors = [colour(RED if x > 0 else WHITE) for x in _ROTORS[:, 0]]
        arms.pose = rotors.pose = self.motion.pose(state)
        return [arms, rotors]


def _edges(lower: Array, upper: Array) -> Array:
    """Return the ends of a box's twelve edges."""
    corners = list(itertools.product((False, True), repeat=3))
    pairs = [p for p in itertools.combinations(corners, 2) if np.not_equal(*p).sum() == 1]
    return np.where(np.reshape(pairs, (-1, 3)), upper, lower)
