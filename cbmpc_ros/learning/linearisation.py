"""Laplace's approximation, for a model that is not linear in its parameters.

An episode's rows are linearised at the estimate that they lead to, found by Gauss-Newton steps.
As long as the model still curves within the belief, the episode is held, and is linearised again
whenever a later one moves the estimate.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning import truncation
from cbmpc_ros.learning.blocks import (
    MATRIX,
    REGRESSORS,
    TARGET_COLUMN,
    VECTOR,
    RevisableBlocks,
    Rows,
)
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.trial_fit import TrialFit, typical_size
from cbmpc_ros.model.arrays import Array

# Some data's rows, linearised at a θ.
RowsAt = Callable[[Array], list[Rows]]

_MOST_STEPS = 30
_MOST_HALVINGS = 6
# The steps have settled once one changes no fitted value by this many standard deviations.
_SETTLED = 0.1
# Residuals beyond this many deviations count for little, so that no outlier picks the estimate.
_CAUCHY = 5.0
# What a row costs that cannot be evaluated at a trial's θ: as much as a gross outlier.
_LOST = 10 * _CAUCHY**2
# An episode is held while its rows, two deviations out, differ from their tangent by this length.
_CURVED = 0.5
# This keeps an episode's cost from growing with the run.
_MOST_HELD = 8
# A fit whose residuals are this many times too large may be a local one, and others are tried.
_POOR = 2.0
_DRAWS = 32
_RESTARTS = 3


class _Point(NamedTuple):
    """z, the belief's triangles and the new rows there, and those rows' residuals."""

    centres: list[Array]
    triangles: list[Array]
    rows: list[Rows]
    residuals: list[Array]


class Linearisation:
    """`level` scales each output's noise throughout, and steps before `first` do not count."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._blocks = [b for b in posterior.blocks if isinstance(b, RevisableBlocks)]
        self._held: list[RowsAt] = []

    def estimate(
        self, source: RowsAt, level: Array, first: int = 0, thorough: bool = False
    ) -> Array:
        """Return the θ that these data and the belief lead to.

        A `thorough` search tries other starts even if the first one's fit is not poor.
        """
        return self._theta(self._best(source, level, first, thorough=thorough).centres)

    def anticipate(self, source: RowsAt, level: Array) -> None:
        """Linearise the held episodes where new data lead, so that those do not seem a change."""
        if self._held:
            self._revise(self._theta(self._best(source, level, 0, revise=True).centres))

    def hold(self, source: RowsAt) -> None:
        """Take the data that the posterior has just learnt, and let go of what is settled."""
        self._held.append(source)
        batches = self._revise(self._posterior.mean)
        for index in reversed(range(len(self._held))):
            weights = [blocks.weights[index] for blocks in self._blocks]
            crowded = index == 0 and len(self._held) > _MOST_HELD
            if crowded or not self._curves(self._held[index], batches[index], weights):
                del self._held[index]
                for blocks, rows in zip(self._blocks, batches[index], strict=True):
                    blocks.settle(index, rows)

    def _revise(self, theta: Array) -> list[list[Rows]]:
        batches = [source(theta) for source in self._held]
        for number, blocks in enumerate(self._blocks):
            blocks.revise([rows[number] for rows in batches])
        return batches

    def _curves(self, source: RowsAt, tangent: list[Rows], weights: list[Array]) -> bool:
        for centres in self._draws(2, 2.0):
            pairs = zip(source(self._theta(centres)), tangent, centres, weights, strict=True)
            gaps = [w * (a.residuals(z) - b.residuals(z)) * a.valid for a, b, z, w in pairs]
            if max(np.square(gap).sum(axis=(1, 2)).max() for gap in gaps) > _CURVED**2:
                return True
        return False

    def _draws(self, pairs: int, width: float) -> list[list[Array]]:
        """Return the same mirrored draws of z each time, so that a resumed run agrees."""
        rng = np.random.default_rng(0)
        found = []
        for _ in range(pairs):
            moves = [b.inverse @ rng.standard_normal((*b.shift.shape, 1)) for b in self._blocks]
            for sign in (width, -width):
                parts = zip(self._blocks, moves, strict=True)
                aims = [blocks.centre + sign * move[..., 0] for blocks, move in parts]
                found.append(self._short_of_bounds(self._origin(), aims))
        return found

    def _best(
        self, source: RowsAt, level: Array, first: int, revise: bool = False, thorough: bool = False
    ) -> _Point:
        padded = np.append(level, 1.0)

        def at(centres: list[Array]) -> _Point:
            theta = self._theta(centres)
            if revise:
                self._revise(theta)
            batches = [
                rows.only(np.arange(rows.valid.shape[1])[:, None] >= first).over(
                    padded[b.batch.outputs]
                )
                for b, rows in zip(self._blocks, source(theta), strict=True)
            ]
            residuals = [rows.residuals(z) for rows, z in zip(batches, centres, strict=True)]
            return _Point(centres, [b.triangle for b in self._blocks], batches, residuals)

        best = self._descend(at, at(self._origin()))
        unweighted = [np.ones(1)] * len(self._blocks)
        if (thorough or _is_poor(best)) and self._curves(
            source, source(self._theta(best.centres)), unweighted
        ):
            cost = partial(_cost, reference=best)
            starts = sorted(map(at, self._draws(_DRAWS // 2, 1.5)), key=cost)[:_RESTARTS]
            return min([best, *(self._descend(at, start) for start in starts)], key=cost)
        return best

    def _descend(self, at: Callable[[list[Array]], _Point], point: _Point) -> _Point:
        for _ in range(_MOST_STEPS):
            aims = self._short_of_bounds(point.centres, self._newton(point))
            pairs = zip(point.rows, aims, point.residuals, strict=True)
            if max(np.abs(rows.residuals(z) - now).max() for rows, z, now in pairs) < _SETTLED:
                break
            cost = _cost(point, point)
            for _ in range(_MOST_HALVINGS):
                if _cost(trial := at(aims), point) < cost:
                    break
                aims = [(z + aim) / 2 for z, aim in zip(point.centres, aims, strict=True)]
            else:
                break
            point = trial
        return point

    def _newton(self, point: _Point) -> list[Array]:
        """Return the best z of the tangent problem, within the parameters' bounds."""
        aims = []
        posterior = self._posterior
        parts = zip(self._blocks, point.triangles, point.rows, point.residuals, strict=True)
        for blocks, triangle, rows, residuals in parts:
            precision = 1 / (1 + (residuals / _CAUCHY) ** 2)
            solution = TrialFit(triangle, rows).solve(precision)
            inverse = np.linalg.inv(triangle[MATRIX])
            aim = (inverse @ (triangle[VECTOR] + solution.step[..., None]))[..., 0]
            shifts = (blocks.root @ aim[..., None])[..., 0]
            for block, *bounds in posterior.beyond_bounds(blocks, shifts):
                root = inverse[block] @ solution.root[block]
                aim[block] += root @ truncation.mode(
                    shifts[block], blocks.root[block] @ root, *bounds
                )
            aims.append(aim)
        return aims

    def _origin(self) -> list[Array]:
        """Return the z of the posterior's mean."""
        centres = []
        for blocks in self._blocks:
            centres.append(blocks.centre)
            for block, *bounds in self._posterior.beyond_bounds(blocks, blocks.shift):
                factor = blocks.root[block] @ blocks.inverse[block]
                centres[-1][block] += blocks.inverse[block] @ truncation.mode(
                    blocks.shift[block], factor, *bounds
                )
        return centres

    def _short_of_bounds(self, centres: list[Array], aims: list[Array]) -> list[Array]:
        """Cut each block's move short where it would come too near a bound."""
        ranges = self._posterior.ranges
        if not ranges.stated:
            return aims
        here = self._theta(centres)
        there = self._theta(aims, clipped=False)
        allowed = ranges.towards(here, there) - here
        wanted = there - here
        # A parameter that rests on its bound is moved past it by rounding alone.
        moving = np.abs(wanted - allowed) > 1e-6 * self._posterior.prior.std
        shares = np.append(np.divide(allowed, wanted, out=np.ones_like(here), where=moving), 1.0)
        return [
            z + shares[blocks.batch.parameters].min(axis=1, keepdims=True) * (aim - z)
            for blocks, z, aim in zip(self._blocks, centres, aims, strict=True)
        ]

    def _theta(self, centres: list[Array], clipped: bool = True) -> Array:
        posterior = self._posterior
        shifts = [
            (b.root @ z[..., None])[..., 0] for b, z in zip(self._blocks, centres, strict=True)
        ]
        theta = posterior.prior.mean + posterior.scatter(shifts)
        return posterior.ranges.clip(theta) if clipped else theta


def _is_poor(point: _Point) -> bool:
    pairs = zip(point.residuals, point.rows, strict=True)
    return any(typical_size(residuals, rows.valid).max() > _POOR for residuals, rows in pairs)


def _cost(point: _Point, reference: _Point) -> float:
    """Return −2·log of the posterior's density, up to a constant."""
    total = 0.0
    for z, triangle, rows, residuals, before in zip(*point, reference.rows, strict=True):
        total += np.square(triangle[REGRESSORS] @ z[..., None] - triangle[TARGET_COLUMN]).sum()
        total += _CAUCHY**2 * np.log1p((residuals / _CAUCHY) ** 2).sum()
        total += _LOST * (before.valid & ~rows.valid).sum()
    return float(total)
