"""The belief within an episode: the estimator's, with each step learnt as it happens.

It is the controller's own, and is dropped at the episode's end. The estimator then learns the same
steps with hindsight. The stream, the update and the checks are the same in both. A task without an
end has no time for hindsight, so there this belief is the one that is kept.

A step that surprises has the latest steps reviewed at once. Until they are old enough to be final,
each review may revise what the last one made of them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.belief import CheckedBelief
from cbmpc_ros.learning.blocks import Rows, centre_of
from cbmpc_ros.learning.checks.change import Change
from cbmpc_ros.learning.checks.diagnosis import Diagnosis
from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.no_effect import MOST_ALONE
from cbmpc_ros.learning.checks.review import Verdict, review
from cbmpc_ros.learning.explanation import Explanation
from cbmpc_ros.learning.gauss_newton import SETTLED
from cbmpc_ros.learning.odds import PROOF, WINDOW, halfway
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.sampling import SPREAD_COLUMNS
from cbmpc_ros.learning.stream import Innovations, Stream
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.outputs import STAGE_REWARD
from cbmpc_ros.native.twins import twin

# What the fading sum of the surprises keeps at each step.
_KEPT = 1 - 2 / WINDOW


class _Foreseen(NamedTuple):
    """A step's rows, and by output their errors at the mean and the variance that θ adds."""

    innovations: Innovations
    batches: list[Rows]
    errors: Array
    doubt: Array


class RunningBelief:
    """Call `take` with each reading. What is not needed at once is learnt when it is asked for.

    Args:
        belief: The estimator's, within a prior that is as wide as a change is expected to be.
        stream: The model's, about that prior.
        tell: Takes each verdict that proves a change, or that inputs have no effect.
        closed: Takes the account of each run of steps that becomes final, and the diagnosis then.

    Attributes:
        stream: The stream after the latest reading.
        revisions: How often a review has found more than a step to learn.
        deadline: A time of `time.perf_counter`, after which a review begins no further check.
        accepts_latest: Whether the parameters alone explain the latest reading.
        has_reopened: Whether the plant has changed, or may just have.
        has_departed: Whether there is anything that the episode's sample does not allow for.
    """

    def __init__(
        self,
        belief: CheckedBelief,
        stream: Stream,
        tell: Callable[[Verdict], object],
        closed: Callable[[Account, Diagnosis], object] = lambda account, diagnosis: None,
    ) -> None:
        self._belief = belief
        self._tell = tell
        self._closed = closed
        self._is_frozen = False
        self.stream = stream
        self.revisions = 0
        self.deadline = math.inf
        self.accepts_latest = False
        self.has_reopened = False
        self.has_departed = stream.explanation.load_rates is not None or stream.drifts
        self._has_changed = False
        # The belief and the stream after the steps that are final, and the steps since.
        self._final = belief.snapshot()
        self._final_stream = stream
        self._window: list[Readings] = []
        # The rows of the last step, if they are still to be learnt.
        self._unlearnt: list[Rows] | None = None
        self._mean: Array | None = None
        self._last: tuple[Stream, Readings, _Foreseen] | None = None
        # A fading sum of the surprises, and the size at which that or one of them is an alarm.
        self._recent = np.zeros(stream.regression.noise.size)
        self._limit = np.sqrt(halfway(self._recent.size))
        # A verdict is looked at again after 1, 2, 4, … steps, or at once if it was cut short.
        self._interval = math.inf
        self._waited = 0
        self._is_unfinished = False
        self._may_have_changed = False

    @property
    def posterior(self) -> Posterior:
        """The belief after all readings so far."""
        self.learn_latest()
        return self._belief.posterior

    def learn_latest(self) -> None:
        """Learn the latest step, if that is still to be done. It may find something."""
        if batches := self._unlearnt:
            self._unlearnt = None
            self._mean = None
            self._belief.update(batches)
            if len(self._window) >= 2 * WINDOW:
                self._review()

    @property
    def diagnosis(self) -> Diagnosis:
        return self._belief.diagnosis

    @property
    def mean(self) -> Array:
        posterior = self.posterior
        if self._mean is None:
            self._mean = posterior.mean
        return self._mean

    @property
    def spread(self) -> Array:
        """A square root of the covariance of the dynamics' parameters, as the guard takes it."""
        return self.posterior.directions(SPREAD_COLUMNS)

    def freeze(self, frozen: bool) -> None:
        """Stop or resume the learning and the checks. The state and any load are still followed."""
        if frozen != self._is_frozen:
            self.close()
            self._is_frozen = frozen

    @np.errstate(all="ignore")
    def close(self) -> None:
        """Make all steps so far final, as they stand."""
        posterior = self.posterior
        if self._window and not self._is_frozen and len(steps := Readings.joined(self._window)):
            judge = self._belief.judge(self.stream.explanation, hindsight=False)
            stream = self._final_stream.explained(self.stream.explanation)
            account = Account(judge, self._final.triangles, stream, steps, posterior.mean)
            self._closed(account, self.diagnosis)
        self._final = self._belief.snapshot()
        self._final_stream = self.stream
        self._window = []
        self._is_unfinished = False
        self._interval = math.inf

    @np.errstate(all="ignore")
    def take(self, readings: Readings) -> None:
        """Take one step, or a reading that no step leads to."""
        if not self.posterior.blocks:
            return
        if self._is_frozen:
            self._follow(len(self._window), [readings])
            return
        before = self.stream
        found, batches, errors, doubt = self._foreseen(before, readings)
        self.stream = found.following
        self._window.append(readings)
        self.accepts_latest = False
        if not len(readings):
            return
        level = self.diagnosis.statistics.level
        self._recent, surprise, widest = _surprise(errors, doubt, level, self._recent, _KEPT)
        # Nothing surprises a belief that is still wide, not even inputs that do nothing.
        is_wide = widest > PROOF and readings.inputs.shape[1] <= MOST_ALONE
        is_alarm = surprise > self._limit or is_wide
        self._waited += 1
        if is_alarm and self._belief.checks.judges:
            self._interval = 0.5
        if self._waited >= self._interval or self._is_unfinished:
            self._review()
            return
        self.accepts_latest = bool(
            np.isfinite(found.residuals[:, : readings.values.shape[1]]).all()
        )
        self._unlearnt = batches
        if (
            widest > 1
            and not before.regression.is_linear
            and self._is_bent(before, readings, batches)
        ):
            self._review()

    def take_final_reward(self, reward: float) -> None:
        """Take the terminal reward of the latest step, which has turned out to be the last."""
        if math.isfinite(reward) and self._window and len(last := self._window[-1]):
            rewards = np.array([[last.rewards[0, STAGE_REWARD], reward]])
            self.revise(1, [replace(last, rewards=rewards)])

    def catch_up(self) -> None:
        """Finish a review that the `deadline` has cut short."""
        if self._is_unfinished:
            self._review()

    def revise(self, count: int, steps: list[Readings]) -> None:
        """Put other steps in the place of the last `count`, and review them."""
        # A change may have made some of them final.
        first = len(self._window) - count
        if self._is_frozen:
            self._follow(max(first, 0), steps[max(-first, 0) :])
            return
        self._window[max(first, 0) :] = steps[max(-first, 0) :]
        self._interval = 0.5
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
        found = _step_alone(stream, step, self.mean)
        posterior = self.posterior
        if not len(step):
            return _Foreseen(found, [], np.empty(0), np.empty(0))
        batches = posterior.rows(found.residuals, found.features)
        foreseen = np.zeros((2, self._recent.size))
        for blocks, rows in zip(posterior.blocks, batches, strict=True):
            foreseen = blocks.foreseen(rows, foreseen)
        self._last = stream, step, _Foreseen(found, batches, foreseen[0], foreseen[1])
        return self._last[2]

    def _follow(self, first: int, steps: list[Readings]) -> None:
        """Put steps in the window from a place on, and learn nothing of them."""
        is_onward = first == len(self._window)
        self._window[first:] = steps
        stream = self.stream if is_onward else self._final_stream
        for step in steps if is_onward else self._window:
            stream = stream.advance(step, self.mean).following
        self.stream = stream
        self.accepts_latest = False
        if len(self._window) >= 2 * WINDOW:
            old = Readings.joined(self._window[:WINDOW])
            self._final_stream = self._final_stream.advance(old, self.mean).following
            del self._window[:WINDOW]

    def _is_bent(self, stream: Stream, readings: Readings, tangent: list[Rows]) -> bool:
        """Say whether the step has moved the mean to where its own tangent no longer holds."""
        posterior = self.posterior
        found = _step_alone(stream, readings, self.mean)
        exact = posterior.rows(found.residuals, found.features)
        parts = zip(map(centre_of, posterior.triangles), tangent, exact, strict=True)
        return any(np.abs(a.residuals(z) - b.residuals(z)).max() > 3 * SETTLED for z, a, b in parts)

    @np.errstate(all="ignore")
    def _review(self) -> None:
        """Judge the open steps anew, and learn them by the verdict."""
        self._unlearnt = None
        belief = self._belief
        before = belief.diagnosis
        was_open = self._may_have_changed
        readings = Readings.joined(self._window)
        # What may be a change is judged from the start each time, so that no load hides it.
        verdict = self._verdict(
            readings, (self._final_stream if was_open else self.stream).explanation
        )
        self._is_unfinished = verdict.account.judge.is_overdue
        change = verdict.change if belief.checks.explains else None
        is_proved = bool(change and change.is_proved and not self._is_unfinished)
        if is_proved or (verdict.no_effect and verdict.no_effect.is_fault):
            self._tell(verdict)
        if change and is_proved:
            readings = self._reopen(readings, change)
            verdict = self._verdict(readings, self._final_stream.explanation)
            change = None
        account = verdict.account
        learnt = verdict.no_effect.onset if verdict.no_effect else len(readings)
        diagnosis = self._final.diagnosis.after(account)
        is_plain = not (account.claimed or account.outliers.any() or verdict.no_effect)
        is_plain = is_plain and diagnosis.is_like(self._final.diagnosis)
        # The controller has already planned from any state that jumped.
        readings = replace(readings, breaks=account.readings.breaks)
        old = WINDOW if len(readings) >= 2 * WINDOW else 0
        if old:
            self._make_final(replace(account, readings=account.readings.between(0, old)), learnt)
            rest = account.readings.between(old)
            account = Account(
                account.judge, self._final.triangles, self._final_stream, rest, account.tangent
            )
        self._window = [readings.between(step, step + 1) for step in range(old, len(readings))]

        self._learn(account, diagnosis, learnt - old)
        self.stream = account.innovations.following
        self._may_have_changed = change is not None and not is_plain
        belief.report(change.plausible_moves if change and not is_plain else None)
        as_before = diagnosis.is_like(before)
        self.has_reopened = self._has_changed or self._may_have_changed
        self.has_departed |= self.has_reopened or not as_before
        believed = (account.valid & ~account.outliers)[-1, : readings.values.shape[1]]
        self.accepts_latest = as_before and bool(believed.all())
        self.revisions += is_proved or was_open or self._may_have_changed or not as_before
        self._recent = 0 * self._recent
        self._waited = 0
        self._interval = 1 if verdict.no_effect else math.inf if is_plain else 2 * self._interval

    def _verdict(self, readings: Readings, explanation: Explanation) -> Verdict:
        belief = self._belief
        belief.restore(self._final)
        stream = self._final_stream
        judge = belief.judge(stream.explanation, hindsight=False, deadline=self.deadline)
        return review(judge.account(belief.triangles(), stream.explained(explanation), readings))

    def _reopen(self, readings: Readings, change: Change) -> Readings:
        """Make the steps before a change final, widen the belief, and return the other steps."""
        belief = self._belief
        if onset := change.cuts[0]:
            earlier = self._verdict(readings.between(0, onset), self.stream.explanation)
            self._make_final(earlier.account, onset)
        belief.restore(self._final)
        self._final_stream = belief.reopen(self._final_stream, change.breadths)
        for blocks, breadths in zip(belief.posterior.blocks, change.breadths, strict=True):
            # A misfit takes the belief back to where this plant began.
            blocks.empty = np.where(breadths[:, None, None] > 0, blocks.triangle, blocks.empty)
            blocks.measurements = blocks.measurements * (breadths == 0)
        self._final = belief.snapshot()
        self._has_changed = True
        return readings.between(onset)

    def _make_final(self, account: Account, count: int) -> None:
        self._learn(account, self._final.diagnosis.after(account), count)
        self._final = self._belief.snapshot()
        self._final_stream = account.innovations.following
        self._closed(account, self._final.diagnosis)

    def _learn(self, account: Account, diagnosis: Diagnosis, count: int) -> None:
        """Learn an account's first steps, after those that are final."""
        self._belief.restore(self._final._replace(diagnosis=diagnosis))
        kept = np.arange(len(account.readings))[:, None] < count
        self._belief.update([rows.only(kept) for rows in account.kept_rows])
        self._mean = None


@twin("surprise")
def _surprise(
    errors: Array, doubt: Array, level: Array, recent: Array, kept: float
) -> tuple[Array, float, float]:
    """Return the fading sum with a step's surprises, the largest of either, and the most doubt."""
    surprises = errors / np.sqrt(level**2 + doubt)
    recent = kept * recent + np.sqrt(1 - kept**2) * surprises
    return recent, float(np.abs([surprises, recent]).max()), float(doubt.max())


def _step_alone(stream: Stream, step: Readings, theta: Array) -> Innovations:
    """Return a step's innovations with no allowance for drift, which the belief has followed."""
    found = stream.advance(step, theta)
    if found.allowance is None:
        return found
    variances = found.variances / found.allowance**2
    return Innovations(*found.for_learning(), variances, found.states, found.following)
