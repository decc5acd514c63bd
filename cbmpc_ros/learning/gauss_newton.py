"""The θ that some data and a belief lead to, for rows that depend on where they are linearised."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cbmpc_ros.learning import truncation
from cbmpc_ros.learning.blocks import (
    MATRIX,
    REGRESSORS,
    TARGET_COLUMN,
    VECTOR,
    Rows,
    centre_of,
    inverse_of,
)
from cbmpc_ros.learning.odds import CLEAR, PROOF
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.trial_fit import TrialFit, typical_size
from cbmpc_ros.model.arrays import Array

# Some data's rows, linearised at a θ.
RowsAt = Callable[[Array], list[Rows]]

# What is left of a move or of a curvature below this many standard deviations does not matter.
SETTLED = 0.1
# Residuals beyond this many deviations count for little, so that no outlier picks the estimate.
_CAUCHY = 5.0
# These bound the work. The draws are the starts from which other optima are looked for.
_MOST_STEPS = 30
_MOST_HALVINGS = 6
_DRAWS = 32
_RESTARTS = 3


class _Point(NamedTuple):
    """z, the belief's triangles and the new rows there, and those rows' residuals."""

    centres: list[Array]
    triangles: list[Array]
    rows: list[Rows]
    residuals: list[Array]


class GaussNewton:
    """Damped steps within the parameters' bounds.

    Args:
        posterior: Gives the blocks' layout and the bounds. It is left as it is.
        beliefs: A triangle for each batch of blocks.
        source: The data.
        level: By output, how many times the stated noise the data have.
        beliefs_at: The triangles at a θ, if they hold data that are linearised there too.
    """

    def __init__(
        self,
        posterior: Posterior,
        beliefs: list[Array],
        source: RowsAt,
        level: Array,
        beliefs_at: Callable[[Array], list[Array]] | None = None,
    ) -> None:
        self._posterior = posterior
        self._beliefs = beliefs
        self._source = source
        self._level = np.append(level, 1.0)
        self._beliefs_at = beliefs_at

    def estimate(self, thorough: bool = False, near: list[Array] | None = None) -> Array:
        """Return the best θ.

        Args:
            thorough: Other starts are tried. Else they are only for a poor fit with no `near`.
            near: A z that may be a better start than the belief's mean.
        """
        best = self._at(self._origin())
        if near and all(np.isfinite(z).all() for z in near):
            other = self._at(self._short_of_bounds(best.centres, near))
            best = min(best, other, key=partial(_cost, reference=best))
        # From a start of its own, it only has to come near enough to be compared by clear odds.
        best = self._descend(best, enough=CLEAR * SETTLED if near else 0.0)
        pairs = zip(best.residuals, best.rows, strict=True)
        poor = any(typical_size(errors, rows.valid).max() > _CAUCHY / 2 for errors, rows in pairs)
        theta = self._posterior.theta_at(best.centres)
        if (thorough or (poor and not near)) and self.curves(self._source(theta)):
            cost = partial(_cost, reference=best)
            starts = sorted(map(self._at, self._draws(_DRAWS // 2, 1.5)), key=cost)
            # A fit that leaves twice the errors that it should is worth more of a search.
            rows = sum(own.valid.sum() for own in best.rows)
            starts = starts[: _RESTARTS * (3 if cost(best) > 2 * rows + PROOF else 1)]
            best = min([best, *map(self._descend, starts)], key=cost)
        return self._posterior.theta_at(best.centres)

    def curves(self, tangent: list[Rows], weights: list[Array] | None = None) -> bool:
        """Say whether the rows, two deviations out, differ from this tangent by half of one."""
        weights = weights or [np.ones(1)] * len(tangent)
        for centres in self._draws(2, 2.0):
            exact = self._source(self._posterior.theta_at(centres))
            parts = zip(exact, tangent, centres, weights, strict=True)
            gaps = [w * (a.residuals(z) - b.residuals(z)) * a.valid for a, b, z, w in parts]
            if max(np.square(gap).sum(axis=(1, 2)).max() for gap in gaps) > 0.5**2:
                return True
        return False

    def _draws(self, pairs: int, width: float) -> list[list[Array]]:
        """Return the same mirrored draws of z each time, so that a resumed run agrees."""
        rng = np.random.default_rng(0)
        origin = self._origin()
        # Each direction gets one draw from each of some equally likely slices, so none has a gap.
        slices = [
            rng.random((pairs, *belief[VECTOR].shape)).argsort(axis=0) for belief in self._beliefs
        ]
        signs = [rng.choice([-1, 1], own.shape) for own in slices]
        found = []
        for pair in range(pairs):
            moves = [
                np.linalg.solve(
                    belief[MATRIX], side[pair] * ndtri(0.5 + (own[pair] + 0.5) / pairs / 2)
                )[..., 0]
                for belief, own, side in zip(self._beliefs, slices, signs, strict=True)
            ]
            for sign in (width, -width):
                parts = zip(self._beliefs, moves, strict=True)
                aims = [centre_of(belief) + sign * move for belief, move in parts]
                found.append(self._short_of_bounds(origin, aims))
        return found

    def _at(self, centres: list[Array]) -> _Point:
        theta = self._posterior.theta_at(centres)
        triangles = self._beliefs_at(theta) if self._beliefs_at else self._beliefs
        pairs = zip(self._posterior.blocks, self._source(theta), strict=True)
        batches = [rows.over(self._level[blocks.batch.outputs]) for blocks, rows in pairs]
        residuals = [rows.residuals(z) for rows, z in zip(batches, centres, strict=True)]
        return _Point(centres, triangles, batches, residuals)

    def _descend(self, point: _Point, enough: float = 0.0) -> _Point:
        for _ in range(_MOST_STEPS):
            aims = self._short_of_bounds(point.centres, self._newton(point))
            pairs = zip(point.rows, aims, point.residuals, strict=True)
            if max(np.abs(rows.residuals(z) - now).max() for rows, z, now in pairs) < SETTLED:
                break
            cost = _cost(point, point)
            for _ in range(_MOST_HALVINGS):
                if _cost(trial := self._at(aims), point) < cost:
                    break
                aims = [(z + aim) / 2 for z, aim in zip(point.centres, aims, strict=True)]
            else:
                break
            gain = cost - _cost(trial, point)
            point = trial
            if gain < enough:
                break
        return point

    def _newton(self, point: _Point) -> list[Array]:
        """Return the best z of the tangent problem."""
        aims = []
        roots = []
        for triangle, rows, residuals in zip(*point[1:], strict=True):
            solution = TrialFit(triangle, rows).solve(1 / (1 + (residuals / _CAUCHY) ** 2))
            aims.append(solution.centre)
            roots.append(solution.root)
        return self._within_bounds(aims, roots)

    def _origin(self) -> list[Array]:
        """Return the z of the belief's mean."""
        roots = [partial(inverse_of, belief[MATRIX]) for belief in self._beliefs]
        return self._within_bounds(list(map(centre_of, self._beliefs)), roots)

    def _within_bounds(
        self, centres: list[Array], roots: Sequence[Callable[[], Array]]
    ) -> list[Array]:
        """Return the most likely z that keeps the bounds, given ways to its covariance's root."""
        for blocks, z, find_root in zip(self._posterior.blocks, centres, roots, strict=True):
            shifts = (blocks.root @ z[..., None])[..., 0]
            beyond = list(self._posterior.beyond_bounds(blocks, shifts))
            root = find_root() if beyond else z
            for block, *bounds in beyond:
                factor = blocks.root[block] @ root[block]
                z[block] += root[block] @ truncation.mode(shifts[block], factor, *bounds)
        return centres

    def _short_of_bounds(self, centres: list[Array], aims: list[Array]) -> list[Array]:
        """Cut each block's move short where it would come too near a bound."""
        posterior = self._posterior
        if not posterior.ranges.stated:
            return aims
        here = posterior.theta_at(centres)
        there = posterior.theta_at(aims, clipped=False)
        allowed = posterior.ranges.towards(here, there) - here
        wanted = there - here
        # A parameter that rests on its bound is moved past it by rounding alone.
        moving = np.abs(wanted - allowed) > 1e-6 * posterior.prior.std
        shares = np.append(np.divide(allowed, wanted, out=np.ones_like(here), where=moving), 1.0)
        return [
            z + shares[blocks.batch.parameters].min(axis=1, keepdims=True) * (aim - z)
            for blocks, z, aim in zip(posterior.blocks, centres, aims, strict=True)
        ]


def _cost(point: _Point, reference: _Point) -> float:
    """Return −2·log of the posterior's density, up to a constant."""
    total = 0.0
    for z, triangle, rows, residuals, before in zip(*point, reference.rows, strict=True):
        total += np.square(triangle[REGRESSORS] @ z[..., None] - triangle[TARGET_COLUMN]).sum()
        # A row that cannot be evaluated at this θ costs as much as a gross outlier.
        residuals = np.where(before.valid & ~rows.valid, _CAUCHY**4, residuals)
        total += _CAUCHY**2 * np.log1p((residuals / _CAUCHY) ** 2).sum()
    return float(total)
