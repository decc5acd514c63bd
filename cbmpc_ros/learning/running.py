"""The belief within an episode: the estimator's, with each step learnt as it happens.

It is the controller's own, and is dropped at the episode's end. The estimator then learns the same
steps with hindsight. The stream, the update and the checks are the same in both. A task without an
end has no time for hindsight, so there this belief is the one that is kept.

A step that surprises has the latest steps reviewed at once. Until they are old enough to be final,
each review may revise what the last one made of them. In real time a review pauses at its deadline.
The steps that come meanwhile are followed, and are learnt once it has ended. Until then, the errors
that surprise count as noise.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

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
from cbmpc_ros.learning.pausable import Pausable, finish_before_a_fork
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.routine import LATER_PIECES, Confirmed, Routine, routine_review
from cbmpc_ros.learning.sampling import SPREAD_COLUMNS
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.learning.surprise import Foreseen, step_alone, surprise_of
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.outputs import STAGE_REWARD

# What the fading sum of the surprises keeps at each step.
_KEPT = 1 - 2 / WINDOW
# A review passes over its steps for their fit, for their account, and to look for lost inputs.
_FEWEST_PASSES = 3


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
        deadline: A time of `time.perf_counter`, at which a review pauses.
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
        # The routine review that is under way, and each step that has come since, with its rows.
        self._routine: Routine | None = None
        self._since: list[tuple[Readings, list[Rows]]] = []
        self._mean: Array | None = None
        self._last: tuple[Stream, Readings, Foreseen] | None = None
        # A fading sum of the surprises, and the size at which that or one of them is an alarm.
        self._recent = np.zeros(stream.regression.noise.size)
        self._limit = np.sqrt(halfway(self._recent.size))
        # A verdict is looked at again after 1, 2, 4, … steps.
        self._interval = math.inf
        self._waited = 0
        self._may_have_changed = False
        # The review that has paused, the belief that serves meanwhile, and the steps since.
        self._paused: Pausable | None = None
        self._meanwhile = self._final
        self._backlog: list[Readings] = []
        self._has_had_time = False
        # By state, the largest error that has surprised and waits for a review, if any has.
        self._unexplained: Array | None = None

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
            if self._routine or len(self._window) >= 2 * WINDOW - LATER_PIECES:
                self._go_on_with_routine(batches)

    @property
    def diagnosis(self) -> Diagnosis:
        return self._belief.diagnosis

    @property
    def excess_noise(self) -> Array | None:
        """That of the diagnosis, with any errors that a review has yet to explain."""
        found = self.diagnosis.excess_noise
        if self._unexplained is None:
            return found
        return self._unexplained if found is None else np.hypot(found, self._unexplained)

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
        self._finish_review()
        posterior = self.posterior
        if self._window and not self._is_frozen and len(steps := Readings.joined(self._window)):
            judge = self._belief.judge(self.stream.explanation, hindsight=False)
            stream = self._final_stream.explained(self.stream.explanation)
            account = Account(judge, self._final.triangles, stream, steps, posterior.mean)
            self._closed(account, self.diagnosis)
        self._final = self._belief.snapshot()
        self._final_stream = self.stream
        self._window = []
        self._routine = None
        self._interval = math.inf

    @np.errstate(all="ignore")
    def take(self, readings: Readings) -> None:
        """Take one step, or a reading that no step leads to."""
        self._take(readings, may_review=True)

    def _take(self, readings: Readings, may_review: bool) -> None:
        if not self.posterior.blocks:
            return
        if self._paused:
            before = self.stream
            self.stream = self._foreseen(before, readings).innovations.following
            self.accepts_latest = False
            self._backlog.append(readings)
            # It holds a command up only if it has had no time since the last one.
            if may_review and not self._has_had_time:
                self._go_on_with_review()
            self._has_had_time = False
            self._allow_for(before, readings)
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
            self._routine = None
            return
        level = self.diagnosis.statistics.level
        self._recent, surprise, widest = surprise_of(errors, doubt, level, self._recent, _KEPT)
        # Nothing surprises a belief that is still wide, not even inputs that do nothing.
        is_wide = widest > PROOF and readings.inputs.shape[1] <= MOST_ALONE
        is_alarm = surprise > self._limit or is_wide
        self._waited += 1
        if is_alarm and self._belief.checks.judges:
            self._interval = 0.5
        if self._waited >= self._interval:
            if may_review:
                self._review()
                self._allow_for(before, readings)
            return
        self.accepts_latest = math.isfinite(found.residuals[0, : readings.values.shape[1]].sum())
        self._unlearnt = batches
        if (
            widest > 1
            and may_review
            and not before.regression.is_linear
            and self._is_bent(before, readings, batches)
        ):
            self._review()

    def take_final_reward(self, reward: float) -> None:
        """Take the terminal reward of the latest step, which has turned out to be the last."""
        self._finish_review()
        if math.isfinite(reward) and self._window and len(last := self._window[-1]):
            rewards = np.array([[last.rewards[0, STAGE_REWARD], reward]])
            self.revise(1, [replace(last, rewards=rewards)])

    def catch_up(self) -> None:
        """Go on with a review that has paused, until it ends or the `deadline` comes."""
        self._go_on_with_review()
        self._has_had_time = True

    def abandon(self) -> None:
        """Drop any review that has paused, since this belief is no longer needed."""
        if self._paused:
            self._paused.abandon()
            self._paused = None

    def revise(self, count: int, steps: list[Readings]) -> None:
        """Put other steps in the place of the last `count`, and review them."""
        self._finish_review()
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

    def _foreseen(self, stream: Stream, step: Readings) -> Foreseen:
        if self._last and self._last[0] is stream and self._last[1] is step:
            return self._last[2]
        found = step_alone(stream, step, self.mean)
        posterior = self.posterior
        if not len(step):
            return Foreseen(found, [], np.empty(0), np.empty(0))
        batches = posterior.rows(found.residuals, found.features)
        foreseen = np.zeros((2, self._recent.size))
        for blocks, rows in zip(posterior.blocks, batches, strict=True):
            foreseen = blocks.foreseen(rows, foreseen)
        self._last = stream, step, Foreseen(found, batches, foreseen[0], foreseen[1])
        return self._last[2]

    def _allow_for(self, stream: Stream, step: Readings) -> None:
        """If a review has paused, take a step's surprising errors for noise."""
        model = stream.space.model
        if not (self._paused and len(step)) or model.sensors:
            return
        errors, deviations = self.innovation(stream, step)
        sizes = np.abs(errors)
        surprising = np.zeros(model.nx)
        surprising[: sizes.size] = np.where(sizes > self._limit * deviations, sizes, 0.0)
        known = 0.0 if self._unexplained is None else self._unexplained
        if (surprising > known).any():
            self._unexplained = np.maximum(known, surprising)
            self.has_departed = True
            self.revisions += 1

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
        found = step_alone(stream, readings, self.mean)
        exact = posterior.rows(found.residuals, found.features)
        parts = zip(map(centre_of, posterior.triangles), tangent, exact, strict=True)
        return any(np.abs(a.residuals(z) - b.residuals(z)).max() > 3 * SETTLED for z, a, b in parts)

    @np.errstate(all="ignore")
    def _go_on_with_routine(self, batches: list[Rows]) -> None:
        """Do the next piece of the routine review, given the rows of the latest step."""
        belief = self._belief
        if self._routine:
            self._since.append((self._window[-1], batches))
        elif (
            self._may_have_changed
            or self.deadline < math.inf
            or not belief.diagnosis.is_like(self._final.diagnosis)
        ):
            # A claim needs a whole review, and in real time that one keeps to its deadline.
            if len(self._window) >= 2 * WINDOW:
                self._review()
            return
        else:
            present = belief.snapshot()
            belief.restore(self._final)
            judge = belief.judge(self._final_stream.explanation, hindsight=False)
            stream = self._final_stream.explained(self.stream.explanation)
            steps = self._window.copy()
            self._routine = routine_review(
                judge, belief.triangles(), stream, steps, belief.diagnosis
            )
            self._since = []
            belief.restore(present)
        try:
            next(self._routine)
        except StopIteration as end:
            self._routine = None
            if end.value:
                self._take_confirmed(end.value)
            else:
                self._review(is_routine=True)

    def _take_confirmed(self, confirmed: Confirmed) -> None:
        """Make the oldest steps final, and learn the others again after them."""
        belief = self._belief
        readings = confirmed.account.readings
        self._make_final(confirmed.oldest, WINDOW, confirmed.final_diagnosis)
        belief.diagnosis = confirmed.diagnosis
        rest = [rows.after(WINDOW) for rows in confirmed.account.kept_rows]
        later = [batches for _, batches in self._since]
        belief.update([Rows.joined(parts) for parts in zip(rest, *later, strict=True)])
        belief.report(None)
        self._window = [readings.between(step, step + 1) for step in range(WINDOW, len(readings))]
        self._window += [step for step, _ in self._since]

    def _review(self, is_routine: bool = False) -> None:
        """Begin to judge the open steps anew. A routine review makes the oldest ones final."""
        self._unlearnt = None
        self._routine = None
        self._meanwhile = self._belief.snapshot()
        self._paused = Pausable(partial(self._judge, is_routine))
        if self.deadline < math.inf:
            finish_before_a_fork(self, RunningBelief._finish_review)
        self._has_had_time = False
        # One that cannot end in the time that is left would only hold the command up.
        least = _FEWEST_PASSES * self.stream.regression.seconds_a_pass
        if time.perf_counter() + least < self.deadline:
            self._go_on_with_review()

    def _go_on_with_review(self) -> None:
        paused = self._paused
        if paused is None:
            return
        self._paused = None
        self._mean = None
        try:
            paused.run(self.deadline)
        finally:
            if not paused.is_done:
                self._paused = paused
                self._belief.restore(self._meanwhile)
        if paused.is_done and self._backlog:
            self._take_backlog()
        if not self._paused and self._unexplained is not None:
            self._unexplained = None
            self.revisions += 1

    def _finish_review(self) -> None:
        deadline = self.deadline
        self.deadline = math.inf
        self.learn_latest()
        self._go_on_with_review()
        self.deadline = deadline

    @np.errstate(all="ignore")
    def _take_backlog(self) -> None:
        """Take the steps that came during a review, with one more review at most."""
        steps = self._backlog
        self._backlog = []
        for number, step in enumerate(steps, 1 - len(steps)):
            self._take(step, may_review=not number)
            # More open steps would make the next review longer still.
            if number == -WINDOW and not self._paused:
                self.close()

    @np.errstate(all="ignore")
    def _judge(self, is_routine: bool, pause: Callable[[], None]) -> None:
        """Review the open steps, and learn them by the verdict."""
        belief = self._belief
        before = belief.diagnosis
        was_open = self._may_have_changed
        readings = Readings.joined(self._window)
        # What may be a change is judged from the start each time, so that no load hides it.
        explanation = (self._final_stream if was_open else self.stream).explanation
        verdict = self._verdict(readings, explanation, pause)
        change = verdict.change if belief.checks.explains else None
        is_proved = bool(change and change.is_proved)
        if is_proved or (verdict.no_effect and verdict.no_effect.is_fault):
            self._tell(verdict)
        if change and is_proved:
            readings = self._reopen(readings, change, pause)
            verdict = self._verdict(readings, self._final_stream.explanation, pause)
            change = None
        account = verdict.account
        learnt = verdict.no_effect.onset if verdict.no_effect else len(readings)
        diagnosis = self._final.diagnosis.after(account)
        is_plain = not (account.claimed or account.outliers.any() or verdict.no_effect)
        is_plain = is_plain and diagnosis.is_like(self._final.diagnosis)
        # The controller has already planned from any state that jumped.
        readings = replace(readings, breaks=account.readings.breaks)
        is_full = len(readings) >= (WINDOW + 1 if is_routine else 2 * WINDOW)
        old = max(WINDOW, len(readings) - WINDOW) if is_full else 0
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

    def _verdict(
        self, readings: Readings, explanation: Explanation, pause: Callable[[], None]
    ) -> Verdict:
        belief = self._belief
        belief.restore(self._final)
        stream = self._final_stream
        judge = belief.judge(stream.explanation, hindsight=False, pause=pause)
        return review(judge.account(belief.triangles(), stream.explained(explanation), readings))

    def _reopen(self, readings: Readings, change: Change, pause: Callable[[], None]) -> Readings:
        """Make the steps before a change final, widen the belief, and return the other steps."""
        belief = self._belief
        if onset := change.cuts[0]:
            earlier = self._verdict(readings.between(0, onset), self.stream.explanation, pause)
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

    def _make_final(self, account: Account, count: int, diagnosis: Diagnosis | None = None) -> None:
        self._learn(account, diagnosis or self._final.diagnosis.after(account), count)
        self._final = self._belief.snapshot()
        self._final_stream = account.innovations.following
        self._closed(account, self._final.diagnosis)

    def _learn(self, account: Account, diagnosis: Diagnosis, count: int) -> None:
        """Learn an account's first steps, after those that are final."""
        kept = np.arange(len(account.readings))[:, None] < count
        # These come first, since a review may pause for them, and the belief is then put back.
        batches = [rows.only(kept) for rows in account.kept_rows]
        self._belief.restore(self._final._replace(diagnosis=diagnosis))
        self._belief.update(batches)
        self._mean = None
