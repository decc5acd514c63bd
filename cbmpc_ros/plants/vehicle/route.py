"""A way from one place to another that keeps the task's constraints."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.plants.vehicle.constraints import FlightLimits

# A search of so many takes about two periods of the setpoints.
_CELLS = 8000
# The search first stays this near its two ends (m), or as near as they are to each other.
_NEARBY = 3.0
# A metre within the clearance counts as so many outside it.
_DETOUR = 20.0
_LINE = np.linspace(0, 1, 64)[:, None]
_AROUND = np.array(list(product(np.linspace(-2, 2, 9), repeat=3)))
# One of each pair of opposite neighbours.
_NEIGHBOURS = [step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)]
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Router:
    """`lower` and `upper` are the box, and `clearance` what to keep from every constraint."""

    constraints: FlightLimits
    lower: Array
    upper: Array
    clearance: Array

    def nearest_clear(self, position: Array) -> Array:
        """Return the nearest place that has the clearance, or else the one that has most of it."""
        if self._depths(position[None], self.clearance).max() <= _ROUNDING:
            return position
        places = position + _AROUND * self.clearance
        depths = self._depths(places, self.clearance).max(axis=1)
        distances = np.linalg.norm(places - position, axis=1)
        return np.array(places[np.lexsort([distances, depths.round(3)])[0]])

    def in_sight(self, start: Array, end: Array) -> bool:
        """Say whether the straight line comes no nearer to any constraint than it may, or must."""
        # Between two points of the line, nothing is farther from one than half their distance.
        spacing = np.linalg.norm(end - start) / (len(_LINE) - 1)
        line = start + _LINE * (end - start)
        depths = self._depths(line, np.maximum(self.clearance, spacing / 2))
        return bool((depths <= np.maximum(depths[0], depths[-1]) + _ROUNDING).all())

    def search(self, start: Array, goal: Array) -> list[Array]:
        """Return the places to pass, with the goal last, or none if there is no way."""
        if self.constraints.broken_at(goal):
            return []
        if self.in_sight(start, goal):
            return [goal]
        reach = max(float(np.linalg.norm(goal - start)), _NEARBY)
        lower = np.maximum(np.minimum(start, goal) - reach, self.lower)
        upper = np.minimum(np.maximum(start, goal) + reach, self.upper)
        way = self._search_within(lower, upper, start, goal)
        if way or ((lower == self.lower) & (upper == self.upper)).all():
            return way
        return self._search_within(self.lower, self.upper, start, goal)

    def _depths(self, positions: Array, clearance: Array) -> Array:
        g, reach = self.constraints.at_rest(positions, clearance)
        return np.maximum(g + reach - 1, 0.0)

    def _search_within(self, lower: Array, upper: Array, start: Array, goal: Array) -> list[Array]:
        sizes = upper - lower
        counts = np.maximum(sizes / np.cbrt(sizes.prod() / _CELLS), 3).astype(int)
        cell = sizes / counts
        places = lower + cell * (np.indices(counts.tolist()).reshape(3, -1).T + 0.5)
        # A cell that a constraint cuts is closed, so that no thin wall slips between two.
        is_open = self._depths(places, cell / 2).max(axis=1) <= _ROUNDING
        if not is_open.any():
            return []
        costs = 1 + _DETOUR * (self._depths(places, self.clearance).max(axis=1) > 0)
        first, last = (self._entry(places, is_open, end) for end in (start, goal))
        if first is None or last is None:
            return []
        graph = _lattice(counts, cell, np.where(is_open, costs, np.inf))
        lengths, towards_goal = dijkstra(graph, False, last, return_predecessors=True)
        if np.isinf(lengths[first]):
            return []
        way = [first]
        while way[-1] != last:
            way.append(towards_goal[way[-1]])
        return [*places[way], goal]

    def _entry(self, places: Array, is_open: Array, end: Array) -> int | None:
        """Return the nearest open cell that is on this side of every wall."""
        distances = np.where(is_open, np.linalg.norm(places - end, axis=1), np.inf)
        nearest = np.argsort(distances)[: min(len(_NEIGHBOURS), int(is_open.sum()))]
        return next((int(index) for index in nearest if self.in_sight(end, places[index])), None)


def _lattice(counts: Indices, cell: Array, costs: Array) -> sparse.csr_matrix:
    """Return the graph that joins each open cell to its open neighbours."""
    numbers = np.arange(costs.size).reshape(counts)
    edges = []
    for step in _NEIGHBOURS:
        one, other = (
            numbers[
                tuple(slice(max(-s, 0), n - max(s, 0)) for s, n in zip(way, counts, strict=True))
            ]
            for way in (step, np.negative(step))
        )
        lengths = np.linalg.norm(cell * step) * (costs[one] + costs[other])
        joined = np.isfinite(lengths)
        edges.append((lengths[joined], one[joined], other[joined]))
    weights, rows, columns = map(np.concatenate, zip(*edges, strict=True))
    return sparse.csr_matrix((weights, (rows, columns)), shape=(costs.size, costs.size))
