"""The belief within an episode: the estimator's, with each step learnt as it happens.

It is the controller's own, and is dropped at the episode's end. The estimator then learns the same
steps with hindsight. The stream, the update and the checks are the same in both.

A step that surprises has the latest steps reviewed at once. Until they are old enough to be final,
each review may revise what the last one made of them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.blocks import REGRESSORS, TARGET, VECTOR, Rows, centre_of
from cbmpc_ros.learning.checks.change import Change, detached
from cbmpc_ros.learning.checks.diagnosis import Diagnosis
from cbmpc_ros.learning.checks.judge import Account, Judge
from cbmpc_ros.learning.checks.misfit import doubts
from cbmpc_ros.learning.checks.review import Verdict, review
from cbmpc_ros.learning.checks.settings import CheckSettings
from cbmpc_ros.learning.explanation import Explanation
from cbmpc_ros.learning.gauss_newton import SETTLED
from cbmpc_ros.learning.odds import PROOF
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.sampling import SPREAD_COLUMNS
from cbmpc_ros.learning.stream import Innovations, Stream
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.prior import Prior

# The steps that stay open to review are between this many and twice as many. So a shift of one
# standard deviation a step is proved within them.
WINDOW = round(PROOF)


class _Final(NamedTuple):
    """The belief, the stream and the diagnosis after the steps that are final."""

    triangles: list[Array]
    measurements: list[Array]
    stream: Stream
    diagnosis: Diagnosis


class _Foreseen(NamedTuple):
    """A step's rows, and by output their errors at the mean and the variance that θ adds to those."""

    innovations: Innovations
    batches: list[Rows]
    errors: Array
    doubt: Array


class RunningBelief:
    """Call `take` with each reading. What is not needed at once is learnt when it is asked for.

    Args:
        stream: The model's, about a prior that is as wide as a change of the plant is expected to be.
        prior: That prior, whose mean is the belief's.
        covariance: The belief's at the episode's start: sparse, or as the columns of a root.
        checks: Which checks run, and how strictly.
        excess_noise: As in that episode's `Sample`.
        tell: Takes the kind of each thing that a review finds, and the outputs or inputs behind it.

    Attributes:
        stream: The stream after the latest reading.
        diagnosis: What the steps so far say of the model.
        revisions: How often a review has changed more than one step's learning would have.
        deadline: A time of `time.perf_counter`, after which a review begins no further check.
        accepts_latest: Whether the parameters alone explain the latest reading.
    """

    def __init__(
        self,
        stream: Stream,
        prior: Prior,
        covariance: Array | sparse.csr_matrix,
        checks: CheckSettings,
        excess_noise: Array | None,
        tell: Callable[[str, Verdict], object],
    ) -> None:
        self._checks = checks
        self._tell = tell
        self._posterior = Posterior(
            stream.space.model, prior, Learning.model_validate({}), stream.regression
        )
        self._posterior.start_from(covariance)
        self.stream = stream
        self.diagnosis = Diagnosis.starting(
            stream.explanation, stream.regression.noise.size, excess_noise
        )
        self._final = self._as_final(stream, self.diagnosis)
        self.revisions = 0
        self.deadline = math.inf
        self._is_unfinished = False
        self._may_have_changed = False
        self._has_changed = False
        self._has_departed = False
        self.accepts_latest = False
        self._mean: Array | None = None
        # The steps that are open to review, and the rows of the last if they are still to be learnt.
        self._window: list[Readings] = []
        self._unlearnt: list[Rows] | None = None
        self._recent = np.zeros(stream.regression.noise.size)
        self._last: tuple[Stream, Readings, _Foreseen] | None = None
        self._limit = np.sqrt(PROOF / 2 + 2 * np.log(stream.regression.noise.size))
        # A verdict is looked at again after 1, 2, 4, … steps.
        self._patience = np.inf
        self._waited = 0

    @property
    def posterior(self) -> Posterior:
        """The belief after all readings so far."""
        if self._unlearnt is not None:
            with np.errstate(all="ignore"):
                self._learn(self._unlearnt)
        return self._posterior

    @property
    def mean(self) -> Array:
        posterior = self.posterior
        if self._mean is None:
            self._mean = posterior.mean
        return self._mean

    @property
    def has_reopened(self) -> bool:
        """Whether the plant has changed, or may just have."""
        return self._has_changed or self._may_have_changed

    @property
    def has_departed(self) -> bool:
        """Whether anything has been found that the episode's sample alone does not allow for."""
        return self._has_departed or self.stream.explanation.load_rates is not None

    @property
    def spread(self) -> Array:
        """A square root of the covariance of the dynamics' parameters, as the guard takes it."""
        return self.posterior.directions(SPREAD_COLUMNS)

    def load(self, theta: Array, spread: Array | None = None) -> tuple[Array, Array]:
        """Return the load on each of the task's states at θ, and how it moves along a spread."""
        return self.stream.load(theta, np.empty((theta.size, 0)) if spread is None else spread)

    @np.errstate(all="ignore")
    def take(self, readings: Readings) -> None:
        """Take one step, or a reading that no step leads to."""
        before = self.stream
        found, batches, errors, doubt = self._foreseen(before, readings)
        self.stream = found.following
        self._window.append(readings)
        self.accepts_latest = False
        if not errors.size:
            return
        errors = errors / np.sqrt(self.diagnosis.statistics.level**2 + doubt)
        # A fading sum with a variance of 1.
        kept = 1 - 2 / WINDOW
        self._recent = kept * self._recent + np.sqrt(1 - kept**2) * errors
        surprise = max(np.abs(errors).max(), np.abs(self._recent).max())
        self._waited += 1
        if surprise > self._limit and self._checks.judges:
            self._patience = 0.5
        if self._waited >= self._patience or self._is_unfinished:
            self._review()
            return
        self.accepts_latest = bool(
            np.isfinite(found.residuals[:, : readings.values.shape[1]]).all()
        )
        self._unlearnt = batches
        if (
            doubt.max() > 1
            and not before.regression.is_linear
            and self._is_bent(before, readings, batches)
        ):
            self._review()

    @np.errstate(all="ignore")
    def catch_up(self) -> None:
        """Finish a review that the `deadline` has cut short."""
        if self._is_unfinished:
            self._review()

    @np.errstate(all="ignore")
    def revise(self, count: int, steps: list[Readings]) -> None:
        """Put other steps in the place of the last `count`, and review them."""
        # A change may have made some of them final.
        first = len(self._window) - count
        self._window[max(first, 0) :] = steps[max(-first, 0) :]
        self._patience = 0.5
        self._review()

    @np.errstate(all="ignore")
    def innovation(self, stream: Stream, step: Readings) -> tuple[Array, Array]:
        """Return a step's readings less their predictions, and the standard deviations of that."""
        found, _, errors, doubt = self._foreseen(stream, step)
        size = step.values.shape[1]
        unit = (stream.regression.noise * np.sqrt(found.variances[0]))[:size]
        deviation = np.sqrt(self.diagnosis.statistics.level**2 + doubt)
        return errors[:size] * unit, deviation[:size] * unit

    def _foreseen(self, stream: Stream, step: Readings) -> _Foreseen:
        if self._last and self._last[0] is stream and self._last[1] is step:
            return self._last[2]
        found = stream.advance(step, self.mean)
        posterior = self._posterior
        if not (len(step) and posterior.blocks):
            return _Foreseen(found, [], np.empty(0), np.empty(0))
        batches = posterior.rows(found.residuals, found.features)
        errors = []
        doubts = []
        for blocks, rows in zip(posterior.blocks, batches, strict=True):
            whitened = rows.values[REGRESSORS] @ blocks.inverse[:, None]
            doubts.append(np.square(whitened).sum(axis=-1))
            errors.append(
                rows.values[TARGET] - (whitened @ blocks.triangle[VECTOR][:, None])[..., 0]
            )
        result = _Foreseen(
            found, batches, posterior.by_output(errors)[0], posterior.by_output(doubts)[0]
        )
        self._last = stream, step, result
        return result

    def _is_bent(self, stream: Stream, readings: Readings, tangent: list[Rows]) -> bool:
        """Say whether the step has moved the mean to where its own tangent no longer holds."""
        posterior = self.posterior
        found = stream.advance(readings, self.mean)
        parts = zip(
            posterior.triangles,
            tangent,
            posterior.rows(found.residuals, found.features),
            strict=True,
        )
        gaps = [a.residuals(centre_of(own)) - b.residuals(centre_of(own)) for own, a, b in parts]
        return any(np.abs(gap).max() > 3 * SETTLED for gap in gaps)

    def _learn(self, batches: list[Rows]) -> None:
        self._unlearnt = None
        self._update(batches)
        if len(self._window) >= 2 * WINDOW:
            self._review(finalise=WINDOW)

    def _update(self, batches: list[Rows]) -> None:
        posterior = self._posterior
        discounts = posterior.by_block(self.diagnosis.discount)
        for blocks, rows, discount in zip(posterior.blocks, batches, discounts, strict=True):
            if rows.valid.any():
                blocks.update(rows, np.maximum(discount, 1.0))
        self._mean = None

    def _review(self, finalise: int = 0) -> None:
        """Judge the open steps anew. The first `finalise` of them are then final."""
        self._unlearnt = None
        readings = Readings.joined(self._window)
        # What may be a change is judged from the start each time, so that no load hides it.
        explanation = (self._final if self._may_have_changed else self).stream.explanation
        verdict = review(self._account(readings, explanation))
        self._is_unfinished = verdict.account.judge.is_overdue
        change = verdict.change if self._checks.explains else None
        if change and change.is_proved and not self._is_unfinished:
            self._tell("change", verdict)
            readings = self._reopen(readings, change)
            verdict = review(self._account(readings, self._final.stream.explanation))
            change = None
            finalise = 0
        elif verdict.no_effect and verdict.no_effect.is_fault:
            self._tell("no_effect", verdict)
        account = verdict.account
        diagnosis = self._final.diagnosis.after(account)
        is_plain = not (account.claimed or account.outliers.any()) and _same(
            diagnosis, self._final.diagnosis
        )
        if finalise:
            self._make_final(replace(account, readings=account.readings.between(0, finalise)))
            readings = readings.between(finalise)
            final = self._final
            account = Account(
                account.judge,
                final.triangles,
                final.stream,
                account.readings.between(finalise),
                account.tangent,
            )
        if not change:
            # The controller has already planned from a state that jumped.
            readings = replace(readings, breaks=account.readings.breaks)
        self._window = [readings.between(step, step + 1) for step in range(len(readings))]
        self._adopt(account, diagnosis, None if is_plain else change)
        self.revisions += not finalise
        self._waited = 0
        self._patience = np.inf if is_plain else 2 * self._patience

    def _adopt(self, account: Account, diagnosis: Diagnosis, possible: Change | None) -> None:
        """Learn the open steps by an account, and be wide enough for a change that it leaves open."""
        posterior = self._posterior
        as_before = _same(diagnosis, self.diagnosis)
        self._restore()
        self.diagnosis = diagnosis
        self._update(account.kept_rows)
        self.stream = account.innovations.following
        moves = possible.moves if possible else [0 * blocks.shift for blocks in posterior.blocks]
        for blocks, doubt, move in zip(
            posterior.blocks, doubts(posterior, diagnosis.systematic), moves, strict=True
        ):
            blocks.report(doubt, move)
        self._recent = 0 * self._recent
        self._may_have_changed = possible is not None
        self._has_departed = self._has_departed or self.has_reopened or not as_before
        believed = (account.valid & ~account.outliers)[-1, : account.readings.values.shape[1]]
        self.accepts_latest = as_before and bool(believed.all())

    def _account(self, readings: Readings, explanation: Explanation) -> Account:
        final = self._final
        posterior = self._posterior
        level = final.diagnosis.level(self._checks)
        judge = Judge(
            posterior, self._checks, final.stream.explanation, level, False, self.deadline
        )
        self._restore()
        pairs = zip(posterior.blocks, doubts(posterior, final.diagnosis.systematic), strict=True)
        beliefs = [blocks.tempered(doubt) for blocks, doubt in pairs]
        return judge.account(beliefs, final.stream.explained(explanation), readings)

    def _reopen(self, readings: Readings, change: Change) -> Readings:
        """Make the steps before a change final, widen the belief, and return the other steps."""
        onset = change.cuts[0]
        if onset:
            self._make_final(
                review(self._account(readings.between(0, onset), self.stream.explanation)).account
            )
        self._restore()
        posterior = self._posterior
        stream = detached(posterior, self._final.stream, posterior.triangles, change.breadths)
        for blocks, breadths in zip(posterior.blocks, change.breadths, strict=True):
            blocks.reopen(breadths)
            # A misfit takes the belief back to where this plant began.
            blocks.empty = np.where(breadths[:, None, None] > 0, blocks.triangle, blocks.empty)
            blocks.measurements = blocks.measurements * (breadths == 0)
        self._final = self._as_final(stream, self._final.diagnosis)
        self._has_changed = True
        return readings.between(onset)

    def _make_final(self, account: Account) -> None:
        self._restore()
        self.diagnosis = self._final.diagnosis.after(account)
        self._update(account.kept_rows)
        self._final = self._as_final(account.innovations.following, self.diagnosis)

    def _as_final(self, stream: Stream, diagnosis: Diagnosis) -> _Final:
        posterior = self._posterior
        return _Final(
            posterior.triangles,
            [blocks.measurements for blocks in posterior.blocks],
            stream,
            diagnosis,
        )

    def _restore(self) -> None:
        final = self._final
        for blocks, *state in zip(
            self._posterior.blocks, final.triangles, final.measurements, strict=True
        ):
            blocks.restore(*state)
        self._mean = None


def _same(first: Diagnosis, second: Diagnosis) -> bool:
    """Say whether two diagnoses explain and weigh the readings alike."""
    a = first.explanation
    b = second.explanation
    loads = [0.0 if own.load_rates is None else own.load_rates for own in (a, b)]
    alike = a.delay == b.delay and a.noise is b.noise and np.array_equal(*loads)
    return alike and np.allclose(first.discount, second.discount, rtol=SETTLED)
