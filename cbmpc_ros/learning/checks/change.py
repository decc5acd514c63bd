"""Tells outliers from a lasting change, in the blocks whose rows contradict the belief."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from cbmpc_ros.learning.blocks import REGRESSORS, Blocks, Rows
from cbmpc_ros.learning.checks.outliers import RobustFit, robust_fit
from cbmpc_ros.learning.checks.settings import LEAST_FOR_SCALE
from cbmpc_ros.learning.trial_fit import TrialFit
from cbmpc_ros.model.arrays import Array, Indices, Mask

# How much wider than stated the prior is tried, since a plant may change to outside it. Each is
# near enough to the next that one of them suits any change.
_BREADTHS = (1.0, 5.0, 30.0, 200.0)
# What a wider prior has to gain in −2·log likelihood: odds of about 150 to 1.
_WIDER = 10.0
# With fewer rows than this, a wide prior would fit any fault, and never be narrowed again.
_ROWS_A_PARAMETER = 4
# The places within an episode at which a change is tried, besides the first outlier.
_SPLITS = 6
# A change explains what follows it: at most this share of that may still be outliers.
_MOST_OUTLIERS = 0.25
# A push at an episode's end looks like a change. One in less than this share awaits the next.
_LEAST_SHARE = 1 / 3
# The mean square of thirty residuals of the expected size stays below this 98 times in 100.
SMALL_RESIDUALS = 1.6
# In the place of a change's first step.
NO_CHANGE = -1


@dataclass(frozen=True)
class Thresholds:
    """`outlier` is in standard deviations. A change must gain `change`, and `per_row` for each.

    `chance` is the level of the χ² test that also finds a shift too small for that. A change must
    last for `steps`, and may lead outside the prior only if `wider`.
    """

    outlier: float
    change: float
    per_row: float
    chance: float
    steps: int
    wider: bool


@dataclass
class Verdict:
    """By block: the first step after a change, and the breadth of the prior to go on with.

    `outliers` and `residuals` are by block, step and output.
    """

    outliers: Mask
    residuals: Array
    change: Indices
    breadth: Array

    @classmethod
    def clear(cls, rows: Rows) -> "Verdict":
        """Return the verdict that finds no outlier and no change in `rows`."""
        shape = rows.valid.shape
        return cls(
            np.zeros(shape, bool), np.zeros(shape), np.full(shape[0], NO_CHANGE), np.ones(shape[0])
        )

    @property
    def changed(self) -> Mask:
        """The blocks in which a change was found."""
        return self.change != NO_CHANGE

    def put(self, which: Mask, part: "Verdict") -> None:
        """Take over `part`, a verdict on the blocks marked in `which`."""
        self.outliers[which] = part.outliers
        self.residuals[which] = part.residuals
        self.change[which] = part.change
        self.breadth[which] = part.breadth


def screen(belief: Array, prior: Array, rows: Rows, floor: Array, limits: Thresholds) -> Verdict:
    """Compare "the same plant, with outliers" with "a new draw from the prior, from step c on".

    Both are scored by their marginal likelihood at one noise scale, so that larger noise is not
    taken for a change. `belief` and `prior` are triangles.
    """
    count, steps, _ = rows.valid.shape
    same = robust_fit(belief, rows, floor, limits.outlier)
    verdict = Verdict(same.outliers, same.residuals, np.full(count, NO_CHANGE), np.ones(count))
    if steps < limits.steps:
        return verdict
    anew = [robust_fit(prior / breadth, rows, floor, limits.outlier) for breadth in _BREADTHS]
    chosen = np.argmin([fit.cost + _WIDER * rank for rank, fit in enumerate(anew)], axis=0)
    parameters = rows.flat[REGRESSORS].any(axis=1).sum(axis=1)
    chosen *= limits.wider & (rows.valid.sum(axis=(1, 2)) >= _ROWS_A_PARAMETER * parameters)
    breadth = np.take(_BREADTHS, chosen)
    prior = prior / breadth[:, None, None]
    scale = np.minimum(same.scale, np.array([fit.scale for fit in anew])[chosen, np.arange(count)])

    def scored(triangle: Array, kept: Mask) -> RobustFit:
        return robust_fit(triangle, rows.only(kept), scale, limits.outlier, rescale=False)

    numbers = np.arange(steps)[None, :, None]
    steady = scored(belief, numbers >= 0)
    shifted = scored(prior, numbers >= 0)
    # Few rows and many parameters fit at any scale, so mere noise has to be beaten too.
    best = np.minimum(steady.cost, same.cost) - limits.change
    evenly = np.unique(np.linspace(0, steps - LEAST_FOR_SCALE, _SPLITS).astype(int))
    for first in (*np.tile(evenly[:, None], count), same.outliers.any(axis=2).argmax(axis=1)):
        after = numbers >= first[:, None, None]
        tail = scored(prior, after)
        measured = (rows.valid & after).sum(axis=(1, 2))
        cost = tail.cost + limits.per_row * measured
        if first.any():
            # A step picked from many must gain that much more.
            cost += scored(belief, ~after).cost + 2 * np.log(steps) * (first > 0)
        explains = tail.outliers.sum(axis=(1, 2)) <= _MOST_OUTLIERS * measured
        lasts = (rows.valid & after).any(axis=2).sum(axis=1) >= LEAST_FOR_SCALE
        better = (cost < best) & explains & lasts
        best = np.where(better, cost, best)
        verdict.change[better] = first[better]
    # Chow's test. It needs a known scale, and must not be won by trading outliers.
    gain = (steady.cost - steady.volume) - (shifted.cost - shifted.volume)
    small = (chdtrc(prior.shape[1] - 1, np.maximum(gain, 0)) < limits.chance) & ~verdict.changed
    traded = (shifted.outliers != steady.outliers).any(axis=(1, 2))
    kept = rows.valid & ~shifted.outliers
    squares = (kept * (shifted.residuals / floor[:, None, :]) ** 2).sum(axis=(1, 2))
    fitting = squares <= SMALL_RESIDUALS * kept.sum(axis=(1, 2))
    verdict.change[small & fitting & ~traded & (breadth == 1)] = 0
    if (changed := verdict.changed).any():
        after = numbers >= verdict.change[:, None, None]
        tail = robust_fit(prior, rows.only(after), floor, limits.outlier)
        # An outlier that the old belief predicts well came before the change.
        errors = TrialFit(belief, rows).solve(np.zeros(1)).left_out(floor[:, None, :])
        old = (tail.outliers & (np.abs(errors) < limits.outlier))[:, : steps - LEAST_FOR_SCALE]
        later = np.max(old * (numbers[:, : old.shape[1]] + 1), axis=(1, 2), initial=0)
        verdict.change[changed] = np.maximum(verdict.change, later)[changed]
        changed &= steps - verdict.change >= max(limits.steps, _LEAST_SHARE * steps)
        verdict.change[~changed] = NO_CHANGE
        after = numbers >= verdict.change[:, None, None]
        verdict.outliers[changed] = (tail.outliers & after)[changed]
        verdict.residuals[changed] = tail.residuals[changed]
        verdict.breadth = breadth
    return verdict


class _HeldOutlier(NamedTuple):
    """A row's regressors and residual, and how many times it has come."""

    regressors: Array
    residual: float
    times: int


class Repeats:
    """Judges blocks with too few rows in an episode to tell by, such as a terminal reward's.

    Their outlier is remembered until a like measurement agrees with the belief. If it comes again
    first, the plant has changed; to outside the prior, only if it comes a third time. Frequent
    outliers that differ from each other are noise.
    """

    # Regressors at an angle of under 25° measure the same thing.
    _ALIKE = 0.9
    # With this fading, the count passes the limit at the third outlier in a row.
    _FADING = 0.8
    _FREQUENT = 2.4

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self._held: dict[int, _HeldOutlier] = {}
        self._counts = np.zeros(len(blocks.triangle))

    def amend(self, rows: Rows, verdict: Verdict, new: bool) -> None:
        """Correct `verdict` in place. `new` is false if these rows were judged before."""
        self._counts *= self._FADING if new else 1.0
        if not self._held and not verdict.outliers.any():
            return
        few = rows.valid.any(axis=2).sum(axis=1) < LEAST_FOR_SCALE
        for block in np.flatnonzero(few).tolist():
            outliers = verdict.outliers[block]
            regressors = rows.values[block][REGRESSORS]
            if not new:
                # What the first look let in stays in.
                outliers[:] = False
                continue
            held = self._held.get(block)
            alike = np.zeros_like(outliers)
            if held:
                lengths = np.linalg.norm(regressors, axis=-1) * np.linalg.norm(held.regressors)
                alike = regressors @ held.regressors > self._ALIKE * lengths
            if not outliers.any():
                if alike.any():
                    del self._held[block]
                continue
            residuals = verdict.residuals[block]
            self._counts[block] += 1
            times = 1
            breadth = self._breadth(rows, block)
            if held and (alike & outliers & (np.abs(residuals / held.residual - 1) < 1 / 3)).any():
                times = held.times + 1
            self._held[block] = _HeldOutlier(
                regressors[outliers][0], float(residuals[outliers][0]), times
            )
            if times >= (2 if breadth == 1 else 3):
                verdict.change[block] = 0
                verdict.breadth[block] = breadth
            elif self._counts[block] <= self._FREQUENT:
                continue
            verdict.outliers[block] = False
            del self._held[block]

    def _breadth(self, rows: Rows, block: int) -> float:
        """Return the breadth at which the prior predicts the rows within three deviations."""
        which = np.arange(len(rows.valid)) == block
        unfitted = TrialFit(self._blocks.unit[which], rows.of(which)).solve(np.zeros(1))
        return max(1.0, float(np.abs(unfitted.left_out(np.ones(1))).max()) / 3)
