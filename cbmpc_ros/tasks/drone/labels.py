"""Where the sites' labels go, so that from the opening camera nothing runs through them."""

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.scene import font
from cbmpc_ros.scene.sheet import PANEL, TEXT, Sheet

# Half a usual label's width and height, with some air, and a site's radius, all on the sheet.
_HALF = np.array([font.width("10.0 +/- 3.0"), 1.3]) * TEXT / 2
_RADIUS = 0.28
# From a site to its label, the best first.
_WAYS = np.array(
    [(0, 1), (0, -1), (1, 0), (-1, 0), (0.8, 0.8), (-0.8, 0.8), (0.8, -0.8), (-0.8, -0.8)]
)
_OFFSETS = np.vstack([_WAYS * (_HALF + _RADIUS * reach) for reach in (1, 1.8)])


def label_places(sheet: Sheet, sites: Array, edges: Array) -> Array:
    """Return a point for each site's label. `edges` holds the ends of the lines to avoid."""
    lines = sheet.project(np.linspace(edges[::2], edges[1::2], 100).reshape(-1, 3))
    seen = sheet.project(sites)
    taken = np.empty((0, 2))
    places = []
    for index, site in enumerate(sites):
        options = seen[index] + _OFFSETS
        # A line through a label is better than a label on another, or off the scene.
        crowding = (
            _within(options, lines, _HALF)
            + 100 * _within(options, np.delete(seen, index, axis=0), _HALF + _RADIUS)
            + 100 * _within(options, taken, 2 * _HALF)
            + 100 * (np.abs(options[:, 0] - PANEL / 2) > PANEL / 2 - _HALF[0])
        )
        best = int(crowding.argmin())
        taken = np.vstack([taken, options[best]])
        places.append(site + sheet.size_at(site, 1.0) * _OFFSETS[best] @ sheet.axes[:2])
    return np.array(places)


def _within(centres: Array, points: Array, reach: Array) -> Array:
    """Count the points in a rectangle round each centre."""
    return (np.abs(centres[:, None] - points) < reach).all(axis=2).sum(axis=1)
