"""Where the plant may have changed: from some step on, z is off by δ ~ N(0, breadth²·I).

The breadth is in the prior's standard deviations. A small one finds a shift that makes no outliers,
and a large one a plant that has left its prior. One fit gives the scores for every step and
breadth.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.blocks import are_few, transposed
from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.residuals import MEMORY
from cbmpc_ros.learning.odds import CLEAR, PROOF, halfway
from cbmpc_ros.learning.readings import runs_of
from cbmpc_ros.learning.trial_fit import orthonormal
from cbmpc_ros.model.arrays import Array, Mask

# Halfway between two of these, a change costs under 1 more for each direction than at its own.
_BREADTHS: Array = np.power(4.0, np.arange(-5.0, 5.0))
# The steps that a scan tries at once, before it looks closer.
_GRID = 8
# With less of V than this, a direction adds under a thousandth to the gain at any breadth.
_FADED = 1e-3 / _BREADTHS[-1] ** 2


class ShiftScore(NamedTuple):
    """By block, the slope u of the log likelihood in δ, and its covariance V if δ is 0.

    For a wide block they are in the orthonormal columns of a `basis`, outside which both are 0.
    """

    slope: Array
    covariance: Array
    basis: Array | None = None

    def plus(self, earlier: "ShiftScore", kept: float = MEMORY**2) -> "ShiftScore":
        """Add the scores of earlier episodes, which are independent if the plant is steady."""
        basis = None
        if self.basis is not None and earlier.basis is not None:
            both = np.concatenate([self.basis, earlier.basis], axis=2)
            basis = orthonormal(both) if are_few(both.shape[2], both.shape[1]) else None
        own = self._within(basis)
        other = earlier._within(basis)
        slope = own.slope + kept * other.slope
        return ShiftScore(slope, own.covariance + kept**2 * other.covariance, basis)._pruned()

    def only(self, kept: Mask) -> "ShiftScore":
        factor = kept[:, None, None]
        return ShiftScore(self.slope * factor, self.covariance * factor, self.basis)

    def _within(self, basis: Array | None) -> "ShiftScore":
        """Return the same scores in a basis that spans their own."""
        if self.basis is None:
            return self
        turn = self.basis if basis is None else transposed(basis) @ self.basis
        return ShiftScore(turn @ self.slope, turn @ self.covariance @ transposed(turn), basis)

    def _pruned(self) -> "ShiftScore":
        """Drop the directions whose evidence has faded, so that the basis stops growing."""
        if self.basis is None:
            return self
        values, axes = np.linalg.eigh(np.nan_to_num(self.covariance))
        count = max(int((values > _FADED).sum(axis=1).max()), 1)
        return self._within(self.basis @ axes[..., -count:])

    def gains(self, widest: float) -> tuple[Array, Array]:
        """Return the most that b²·uᵀ(I + b²V)⁻¹u − log|I + b²V| comes to, and that breadth b."""
        slope, covariance, _ = self
        ridge = np.eye(slope.shape[-2]) * (1 / widest**2 + 1e-12 * np.abs(covariance))
        # No breadth gains more than this, which spares most blocks the rest.
        worth = (slope * np.linalg.solve(covariance + ridge, slope)).sum(axis=(-2, -1)) > PROOF / 2
        gains = np.zeros((*worth.shape, _BREADTHS.size))
        if worth.any():
            values, axes = np.linalg.eigh(np.nan_to_num(covariance[worth]))
            spreads = 1 + np.maximum(values, 0.0)[..., None] * _BREADTHS**2
            squares = (transposed(axes) @ slope[worth]) ** 2 * _BREADTHS**2
            gains[worth] = (squares / spreads - np.log(spreads)).sum(axis=1) - breadth_price(
                _BREADTHS
            )
        gains = np.where(widest >= _BREADTHS, gains, 0.0)
        return gains.max(axis=-1), _BREADTHS[gains.argmax(axis=-1)]


def breadth_price(breadths: Array) -> Array:
    """Each factor of four beyond the prior is a further claim."""
    return np.asarray(CLEAR * np.log2(np.maximum(breadths, 1.0)) / 2)


def _narrowed(back: Array) -> tuple[Array, Array | None]:
    """Return it for the directions of δ that the fit has kept to, and those, if it has.

    The rows say nothing of the others, and a wide block would cost the cube of its size an onset.
    """
    if back.shape[1] == back.shape[2]:
        return back, None
    basis = orthonormal(transposed(np.nan_to_num(back)))
    return back @ basis, basis


class Scan:
    """The scores of an account's rows. Outliers count as if they stood at their limit."""

    def __init__(self, account: Account, earlier: list[ShiftScore] | None) -> None:
        self.account = account
        self._earlier = earlier
        self._widest = _BREADTHS[-1] if account.judge.settings.explains else 1.0
        self._parts = []
        self._bases: list[Array | None] = []
        for fit, floor in zip(account.fits, account.judge.floors, strict=True):
            scale = np.maximum(floor[:, None], np.abs(fit.solution.residuals) / account.limit)
            precision = 1 / scale**2
            alike = np.array_equal(precision * fit.trial.valid, fit.solution.precision)
            solution = fit.solution if alike else fit.trial.solve(np.nan_to_num(precision))
            roots = np.sqrt(solution.precision)[..., None]
            back, basis = _narrowed(solution.back())
            rows = np.concatenate([solution.spread, solution.residuals[..., None]], axis=3) * roots
            self._parts.append((rows, back))
            self._bases.append(basis)

    def scores(self, onsets: list[int], ramp: bool = False) -> list[ShiftScore]:
        """Return each batch's scores by onset. With `ramp`, δ grows evenly from step 0 instead."""
        found = []
        count = len(self.account.readings)
        for rows, back in self._parts:
            shape = len(rows), -1, rows.shape[-1]
            parts = [
                rows[:, first:last].reshape(shape) for first, last in pairwise([*onsets, count])
            ]
            weighted = (
                [(rows * np.linspace(0, 1, count)[:, None, None]).reshape(shape)] if ramp else parts
            )
            cross, squares = (
                np.cumsum(
                    [transposed(a) @ b for a, b in zip(weighted, own, strict=True)][::-1], axis=0
                )[::-1]
                for own in (parts, weighted)
            )
            # In these coordinates the fit's covariance is I, and it has taken up a part of δ.
            covariance = squares[..., :-1, :-1] - cross[..., :-1, :-1] @ transposed(
                cross[..., :-1, :-1]
            )
            found.append(
                ShiftScore(
                    transposed(back) @ cross[..., :-1, -1:], transposed(back) @ covariance @ back
                )
            )
        return found

    def with_earlier(self) -> list[ShiftScore]:
        """Return the scores for a change before the first step, with those of earlier episodes."""
        scores = self._from(0)
        if self._earlier is None:
            return scores
        return [own.plus(earlier) for own, earlier in zip(scores, self._earlier, strict=True)]

    def remembered(self, unproved: "Suspicion | None") -> list[ShiftScore]:
        """Return the evidence for the next episode to add to: all, or that for a likely change."""
        scores = self.with_earlier()
        if unproved is None:
            return scores
        parts = zip(scores, self._from(unproved.cuts[0]), unproved.breadths, strict=True)
        return [own.only(b > 0).plus(every.only(b == 0), 1.0) for every, own, b in parts]

    def _from(self, onset: int) -> list[ShiftScore]:
        """Return one onset's scores for δ itself, to which other episodes' can be added."""
        parts = zip(self.scores([onset]), self._bases, strict=True)
        return [ShiftScore(own.slope[0], own.covariance[0], basis) for own, basis in parts]

    def best(self) -> "Suspicion | None":
        """Return the likeliest change, if any comes halfway to a proof."""
        count = len(self.account.readings)
        starts = [
            run.start for _, run in runs_of(self.account.outliers.sum(axis=1, keepdims=True) > 0)
        ]
        first = 0
        last = count - 1
        while True:
            grid = np.linspace(first, last, _GRID).round().astype(int).tolist()
            onsets = sorted({*grid, *starts[:1], *starts[-1:]})
            options = self._suspicions(onsets)
            index = int(np.argmax([option.gain for option in options]))
            best = options[index]
            around = onsets[max(index - 1, 0)], onsets[min(index + 1, len(onsets) - 1)]
            if not best.gain or around[1] - around[0] <= 2 or around == (first, last):
                break
            first, last = around
            starts = [best.cuts[0]]
        if self._earlier:
            gains, breadths = zip(
                *(s.gains(self._widest) for s in self.with_earlier()), strict=True
            )
            alone = self._suspicions([0])[0].gains if any(map(np.any, gains)) else gains
            bonus = [np.maximum(both - own, 0.0) for both, own in zip(gains, alone, strict=True)]
            best = max(
                best, Suspicion([0], list(gains), list(breadths), bonus), key=lambda s: s.gain
            )
        if best.gain and self.account.judge.hindsight and count >= _GRID**2:
            gains, breadths = zip(
                *(s.gains(self._widest) for s in self.scores([0], ramp=True)), strict=True
            )
            cuts = np.linspace(0, count, _GRID, endpoint=False)[1:].astype(int).tolist()
            ramp = Suspicion(
                cuts, [own[0] for own in gains], [own[0] / len(cuts) for own in breadths]
            )
            best = max(best, ramp, key=lambda s: s.gain)
        return best if best.gain else None

    def _suspicions(self, onsets: list[int]) -> list["Suspicion"]:
        found = [score.gains(self._widest) for score in self.scores(onsets)]
        return [
            Suspicion([onset], [gains[i] for gains, _ in found], [widths[i] for _, widths in found])
            for i, onset in enumerate(onsets)
        ]


class Suspicion(NamedTuple):
    """Where a scan puts a change, or the steps of a drift. The lists are by batch and block."""

    cuts: list[int]
    gains: list[Array]
    breadths: list[Array]
    from_earlier: list[Array] | None = None

    @property
    def gain(self) -> float:
        limit = halfway(sum(map(len, self.gains)))
        return float(sum(np.maximum(gains - limit, 0.0).sum() for gains in self.gains))
