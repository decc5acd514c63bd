"""A change of the plant: from some step on, z is off by δ ~ N(0, breadth²·I).

The breadth is in the prior's standard deviations. A small one finds a shift that makes no outliers,
and a large one a plant that has left its prior. A scan of the rows' scores says where and how large.
The readings are then fitted as two plants, and that must beat every account that needs no change.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.blocks import MATRIX, centre_of, transposed, widened
from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.load import with_loads
from cbmpc_ros.learning.checks.residuals import MEMORY
from cbmpc_ros.learning.odds import CLEAR, PROOF
from cbmpc_ros.learning.readings import runs_of
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.model.arrays import Array, Mask

# Halfway between two of these, a change costs under 1 more for each direction than at its own.
_BREADTHS = 4.0 ** np.arange(-5, 5)
# The steps that a scan tries at once, before it looks closer.
_GRID = 8


class Score(NamedTuple):
    """By block, the slope u of the log likelihood in δ, and its covariance V if δ is 0."""

    slope: Array
    covariance: Array

    def plus(self, earlier: "Score", kept: float = MEMORY**2) -> "Score":
        """Add the scores of earlier episodes, which are independent if the plant is steady."""
        return Score(
            self.slope + kept * earlier.slope, self.covariance + kept**2 * earlier.covariance
        )

    def only(self, kept: Mask) -> "Score":
        return Score(self.slope * kept[:, None, None], self.covariance * kept[:, None, None])

    def gains(self, widest: float) -> tuple[Array, Array]:
        """Return what the best breadth gains, b²·uᵀ(I + b²V)⁻¹u − log|I + b²V|, and that breadth."""
        slope, covariance = self
        ridge = np.eye(slope.shape[-2]) * (1 / widest**2 + 1e-12 * np.abs(covariance))
        # No breadth gains more than this, which spares most blocks the rest.
        worth = (slope * np.linalg.solve(covariance + ridge, slope)).sum(axis=(-2, -1)) > PROOF / 2
        gains = np.zeros((*worth.shape, _BREADTHS.size))
        if worth.any():
            values, axes = np.linalg.eigh(np.nan_to_num(covariance[worth]))
            spreads = 1 + np.maximum(values, 0.0)[..., None] * _BREADTHS**2
            squares = (transposed(axes) @ slope[worth]) ** 2 * _BREADTHS**2
            gains[worth] = (squares / spreads - np.log(spreads)).sum(axis=1) - _price(_BREADTHS)
        gains = np.where(widest >= _BREADTHS, gains, 0.0)
        return gains.max(axis=-1), _BREADTHS[gains.argmax(axis=-1)]


def _price(breadths: Array) -> Array:
    """Each factor of four beyond the prior is a further claim."""
    return np.asarray(CLEAR * np.log2(np.maximum(breadths, 1.0)) / 2)


class Scan:
    """The scores of an account's rows. Outliers count as if they stood at their limit."""

    def __init__(self, account: Account, earlier: list[Score] | None) -> None:
        self.account = account
        self._earlier = earlier
        self._widest = _BREADTHS[-1] if account.judge.settings.explains else 1.0
        self._parts = []
        for fit, floor in zip(account.fits, account.judge.floors, strict=True):
            scale = np.maximum(floor[:, None], np.abs(fit.solution.residuals) / account.limit)
            precision = 1 / scale**2
            alike = np.array_equal(precision * fit.trial.valid, fit.solution.precision)
            solution = fit.solution if alike else fit.trial.solve(np.nan_to_num(precision))
            roots = np.sqrt(solution.precision)[..., None]
            rows = np.concatenate([solution.spread, solution.residuals[..., None]], axis=3) * roots
            self._parts.append((rows, np.linalg.inv(solution.root)))

    def scores(self, onsets: list[int], ramp: bool = False) -> list[Score]:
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
                Score(transposed(back) @ cross[..., :-1, -1:], transposed(back) @ covariance @ back)
            )
        return found

    def with_earlier(self) -> list[Score]:
        """Return the scores for a change before the first step, with those of earlier episodes."""
        scores = self._from(0)
        if self._earlier is None:
            return scores
        return [own.plus(earlier) for own, earlier in zip(scores, self._earlier, strict=True)]

    def remembered(self, unproved: "Change | None") -> list[Score]:
        """Return the evidence for the next episode to add to: all, or that for a likely change."""
        scores = self.with_earlier()
        if unproved is None:
            return scores
        parts = zip(scores, self._from(unproved.cuts[0]), unproved.breadths, strict=True)
        return [
            own.only(breadths > 0).plus(all_.only(breadths == 0), 1.0)
            for all_, own, breadths in parts
        ]

    def _from(self, onset: int) -> list[Score]:
        return [Score(slope[0], covariance[0]) for slope, covariance in self.scores([onset])]

    def best(self) -> "Suspicion | None":
        """Return the likeliest change, if any comes halfway to a proof."""
        count = len(self.account.readings)
        starts = [run.start for _, run in runs_of(self.account.outliers.any(axis=1, keepdims=True))]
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
        return float(sum(np.maximum(gains - PROOF / 2, 0.0).sum() for gains in self.gains))


@dataclass(frozen=True)
class Change:
    """A change that the readings may show. The lists are by batch and block.

    Attributes:
        cuts: The first step after it, or several if the plant drifts.
        breadths: Its size at each of those, or 0 for a block that stayed as it was.
        moves: How far z has moved.
        outputs: Marks those of the blocks that changed.
        cost: That of the account with it, not counting the price of its proof.
        is_proved: Whether it beats the best account without it by clear odds, at its full price.
    """

    cuts: list[int]
    breadths: list[Array]
    moves: list[Array]
    outputs: Mask
    cost: float
    is_proved: bool


def try_change(
    account: Account, suspicion: Suspicion, humble: Account, thorough: bool = False
) -> Change | None:
    """Fit the readings as different plants, and compare that with the `humble` account of them all."""
    judge = account.judge
    posterior = judge.posterior
    onset = suspicion.cuts[0]
    breadths = [
        b * (g > PROOF / 2) for b, g in zip(suspicion.breadths, suspicion.gains, strict=True)
    ]
    start = replace(account, readings=account.readings.between(0, onset))
    if onset and judge.hindsight:
        start = start.refitted()
    ends = list(pairwise([*suspicion.cuts, len(account.readings)]))
    stay = [start]
    move = [start]
    for first, last in ends:
        stay.append(_following(stay[-1], account, first, last, [0 * own for own in breadths]))
        moved = _following(move[-1], account, first, last, breadths)
        move.append(moved.refitted(thorough) if judge.hindsight else moved)
    saved = sum(a.costs - b.costs for a, b in zip(stay[1:], move[1:], strict=True))
    prices = [
        len(ends) * _price(own) - bonus
        for own, bonus in zip(
            breadths, suspicion.from_earlier or [0.0] * len(breadths), strict=True
        )
    ]
    gains = [
        own.sum(axis=1) - price
        for own, price in zip(posterior.by_block(np.asarray(saved)), prices, strict=True)
    ]
    gains = [gain * (own > 0) for gain, own in zip(gains, breadths, strict=True)]
    proof = judge.change_price + 2 * np.log(sum(map(len, gains)))
    counts = [rows.valid[:, onset:].sum(axis=(1, 2)) for rows in account.rows]
    proved = [
        gain > proof + judge.settings.change_gain * count
        for gain, count in zip(gains, counts, strict=True)
    ]
    is_proved = (
        any(map(np.any, proved)) and len(account.readings) - onset >= judge.settings.change_steps
    )
    changed = proved if is_proved else [gain > 0 for gain in gains]
    if not any(map(np.any, changed)):
        return None
    before = start.cost if onset else account.claimed + judge.price(account.stream.explanation)
    unchanged = before + sum(part.costs.sum() for part in stay[1:])
    cost = unchanged - sum(gain[own].sum() for gain, own in zip(gains, changed, strict=True))
    rival = humble.cost
    if cost < rival and len(ends) == 1 and (onset or not judge.settings.explains):
        # A load may have begun there just as well.
        loaded = min(option.cost for option in with_loads(stay[1]))
        rival = min(rival, unchanged + loaded - stay[1].cost)
    # Against any other claim, such as an outlier, it must also be clear which of the two holds.
    lead = CLEAR * bool(rival < humble.cost or humble.claimed or humble.outliers.any())
    if not cost < rival:
        return None
    moves = [
        (fit.solution.centre - centre_of(belief)) * own[:, None]
        for fit, belief, own in zip(move[-1].fits, stay[1].beliefs, changed, strict=True)
    ]
    breadths = [own * which for own, which in zip(breadths, changed, strict=True)]
    return Change(
        suspicion.cuts,
        breadths,
        moves,
        posterior.of_blocks(changed) > 0,
        cost,
        is_proved and cost + judge.change_price + lead < rival,
    )


def _following(
    before: Account, whole: Account, first: int, last: int, breadths: list[Array]
) -> Account:
    """Return the account of some steps, after those of `before` and a change of these breadths."""
    beliefs = before.after if first else before.beliefs
    stream = before.innovations.following if first else before.stream
    if any(map(np.any, breadths)):
        stream = detached(before, stream, beliefs, breadths)
        beliefs = [widened(belief, own) for belief, own in zip(beliefs, breadths, strict=True)]
    return Account(
        whole.judge, beliefs, stream, whole.readings.between(first, last), before.tangent
    )


def detached(
    account: Account, stream: Stream, beliefs: list[Array], breadths: list[Array]
) -> Stream:
    """Return a stream whose state no longer depends on the parameters of the blocks that change."""
    posterior = account.judge.posterior
    factors = [
        b.root @ np.linalg.inv(belief[MATRIX])
        for b, belief in zip(posterior.blocks, beliefs, strict=True)
    ]
    std = posterior.scatter([np.linalg.norm(factor, axis=2) for factor in factors])
    changed = (
        posterior.scatter(
            [own[:, None] + 0 * f[..., 0] for own, f in zip(breadths, factors, strict=True)]
        )
        > 0
    )
    return stream.detached(changed, posterior.theta_at(list(map(centre_of, beliefs))), std)
