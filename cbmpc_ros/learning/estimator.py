"""Learns from episodes whose data may be faulty, and whose plant may differ from the model."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.belief import CheckedBelief
from cbmpc_ros.learning.blocks import MATRIX, REGRESSORS, Rows
from cbmpc_ros.learning.checks.change import Change
from cbmpc_ros.learning.checks.diagnosis import Diagnosis
from cbmpc_ros.learning.checks.drift import DriftWatch
from cbmpc_ros.learning.checks.findings import Findings
from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.mode import ModeSearch
from cbmpc_ros.learning.checks.review import Verdict, review
from cbmpc_ros.learning.checks.scan import Scan, ShiftScore
from cbmpc_ros.learning.checks.settings import FULL, CheckSettings
from cbmpc_ros.learning.checks.wraps import unwrapped
from cbmpc_ros.learning.explanation import AS_STATED, Explanation
from cbmpc_ros.learning.linearisation import Linearisation
from cbmpc_ros.learning.odds import PROOF, WINDOW, wild
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior

# Loggers write such numbers for "no value", and their squares would swamp any fit.
_ABSURD = 1e15
# A push at a record's end looks like a change. One in less than this share of it awaits the next.
_LEAST_SHARE = 1 / 3


@dataclass
class Learnt:
    """What became of an episode, or of some logs.

    Attributes:
        length: The number of its steps.
        kept: Its parts, with all that was left out of them blanked.
        account: The one by which its last part was learnt.
        last_change: The step of its last change, if it had one.
        passing: The step from which it may have been of another plant, if there is one.
        moves: By batch and block, the move of z that this would have been.
    """

    length: int
    kept: list[Readings] = field(default_factory=list)
    account: Account | None = None
    last_change: int | None = None
    passing: int | None = None
    moves: list[Array] | None = None


class Estimator(CheckedBelief):
    """The closed-form posterior, for as long as no check finds the data against the model.

    Args:
        model: The task's model.
        prior: The belief before any episode.
        learning: The config's section of that name.
        checks: Which checks run, and how strictly.
        varies: Whether the parameters vary as the task states. Otherwise they are taken as fixed.

    Attributes:
        findings: What the checks have seen so far.
        stream: The model's innovations, before any reading.
    """

    def __init__(
        self,
        model: Model,
        prior: Prior,
        learning: Learning,
        checks: CheckSettings = FULL,
        varies: bool = True,
    ) -> None:
        self._varies = varies and bool(model.variation.varying.any())
        drifts = varies and model.variation.drifts
        # Steps that are learnt again would have to drift again.
        posterior = Posterior(model, prior, learning, revisable=not drifts)
        regression = posterior.regression
        super().__init__(posterior, checks, Diagnosis.starting(AS_STATED, regression.noise.size))
        self._model = model
        self.findings = Findings(regression.names, model.input_names, model.dt)
        self.stream = Stream(StateSpace(model), regression, prior.state_noise, drifts=drifts)
        if drifts:
            self.follow_drift(model.variation)
        self._linearisation = Linearisation(posterior)
        self._drift = DriftWatch(posterior)
        self._modes = ModeSearch()
        self._scores: list[ShiftScore] | None = None
        # The steps of the longest record so far.
        self._longest = 0

    @property
    def explanation(self) -> Explanation:
        """What the controller is to allow for."""
        explanation = self.diagnosis.explanation
        if explanation.level is None:
            return explanation
        # Any noise levels that were learnt have seen the same residuals.
        learnt = np.maximum(self.posterior.of_blocks(self._units()), 1.0)
        return replace(explanation, level=np.maximum(explanation.level / learnt, 1.0))

    def learn(self, readings: Readings) -> Learnt:
        """Fade what came before, and learn an episode, or some logs."""
        self.posterior.forget()
        learnt = Learnt(len(readings))
        if len(readings) and self.posterior.blocks:
            self._longest = max(self._longest, len(readings))
            self._drift.begin()
            # A faulty reading may overflow anything that is computed from it.
            with np.errstate(all="ignore"):
                self._learn_record(self.mended(readings), learnt)
            self.report(learnt.moves, self._drift.doubts())
            self._look_at_bounds()
        if self._varies and self._model.variation.redrawn.any():
            self._linearisation.settle()
            self.redraw(self._model.variation)
        self.findings.episode += 1
        return learnt

    def mended(self, readings: Readings) -> Readings:
        """Blank what is absurd, and undo wraps, before any fit can bend towards them."""
        absurd = np.abs(readings.values) > _ABSURD
        inputs = np.abs(readings.inputs) > _ABSURD
        readings = readings.without_values(absurd).without_inputs(inputs).unwrapped(self._model)
        if not self.checks.judges:
            return readings
        self.findings.faults("outliers", self._by_output(absurd))
        self.findings.input_outliers(inputs)
        return unwrapped(self.stream, readings, self.posterior.mean, self.findings)

    def account(self, stream: Stream, readings: Readings) -> Account:
        """Return the account of some readings under the present belief and explanation."""
        standing = replace(self.diagnosis.explanation, load=None)
        is_borne_out = self._scores is not None and not self.diagnosis.systematic.any()
        judge = self.judge(
            standing, hindsight=True, drifts=self._drift.is_under_way, is_borne_out=is_borne_out
        )
        stream = stream.explained(standing)
        self._linearisation.anticipate(judge.source(stream, readings), judge.level)
        return judge.account(self.triangles(), stream, readings, thorough=not stream.noise)

    def _learn_record(self, readings: Readings, learnt: Learnt) -> None:
        """Learn it whole or, if the parameters drift, in pieces that the checks allow for."""
        count = len(readings)
        pieces = math.ceil(count / (2 * WINDOW)) if self.stream.drifts else 1
        if pieces == 1:
            self._learn(self._leave_wrong_mode(self.account(self.stream, readings)), learnt, 0)
            return
        stream = self.stream
        for first, last in pairwise(count * piece // pieces for piece in range(pieces + 1)):
            stream = self._learn(self.account(stream, readings.between(first, last)), learnt, first)

    def _learn(
        self, account: Account, learnt: Learnt, first: int, reopened: bool = False
    ) -> Stream:
        """Learn a record's steps from `first` on, and return the stream after them."""
        stream = account.stream
        readings = account.readings
        verdict = review(account, self._scores if self.checks.explains else None)
        if idle := verdict.no_effect:
            account = self.account(stream, idle.learnable(readings))
            stream = self._learn(account, learnt, first, reopened)
            count = (idle.end - idle.onset) * bool(idle.inputs.all())
            self.findings.no_effect(idle.inputs, first + idle.onset, count, idle.is_fault)
            return stream
        change = verdict.change
        if not (change and change.is_proved) or (reopened and change.cuts == [0]):
            return self._conclude(verdict, readings, learnt)

        onset = change.cuts[0]
        if onset:
            earlier = self.account(stream, readings.between(0, onset))
            stream = self._learn(earlier, learnt, first, reopened)
        is_last = first + len(readings) == learnt.length
        measured = np.flatnonzero(account.valid[:, change.outputs].sum(axis=1))
        share = (measured >= onset).sum() / max(measured.size, 1) * len(readings) / self._longest
        is_short = share < _LEAST_SHARE and not self._drift.is_under_way
        is_calm = self._is_calm(account, change)
        if is_last and (is_short or is_calm):
            self._set_aside(self.account(stream, readings.between(onset)), change, learnt, is_calm)
            return stream
        self._modes.forget()
        drifting = self._drift.note(change.moves, is_gradual=len(change.cuts) > 1)
        was_wrong = self.diagnosis.systematic[change.outputs].any()
        for begin, end in pairwise([*change.cuts, len(readings)]):
            self._linearisation.settle()
            stream = self.reopen(stream, change.breadths)
            if self._scores:
                pairs = zip(self._scores, change.breadths, strict=True)
                self._scores = [score.only(breadths == 0) for score, breadths in pairs]
            learnt.last_change = first + begin
            later = self.account(stream, readings.between(begin, end))
            stream = self._learn(later, learnt, first + begin, reopened=True)
        # Otherwise the new steps have shown a misfit, and that is the news.
        if was_wrong or not self.diagnosis.systematic[change.outputs].any():
            self.findings.change(change.outputs, first + onset, drifting)
        return stream

    def _is_calm(self, account: Account, change: Change) -> bool:
        """Say whether the steps after a change are too calm to drop all others for.

        A plant at rest says little of one that moves, and is where friction spoils most models.
        """
        onset = change.cuts[0]
        # What a row, of those since and of those before, says about the move.
        since = 0.0
        before = 0.0
        for blocks, rows, move in zip(
            self.posterior.blocks, account.rows, change.moves, strict=True
        ):
            effects = rows.values[:, onset:][REGRESSORS] @ move[:, None, :, None]
            counts = np.maximum(rows.valid[:, onset:].sum(axis=(1, 2)), 1)
            since += (np.square(effects).sum(axis=(1, 2, 3)) / counts).sum()
            known, prior = (
                np.square(own[MATRIX] @ move[..., None]).sum(axis=(1, 2))
                for own in (blocks.triangle, blocks.empty)
            )
            before += ((known - prior) / np.maximum(blocks.measurements, 1.0)).sum()
        return bool(since < before / PROOF)

    def _conclude(self, verdict: Verdict, given: Readings, learnt: Learnt) -> Stream:
        """Learn an account's rows as far as its residuals allow, and say what was seen."""
        account = verdict.account
        kept = account.readings
        self.diagnosis = self.diagnosis.after(account)
        # Evidence for a shift of what has varied since would be none against the belief.
        self._scores = None if self._varies else verdict.scores
        self._hold(account, account.kept_rows)
        learnt.account = account
        learnt.kept.append(kept.without(account.outliers))

        findings = self.findings
        lasting = account.outliers & self.diagnosis.against_model
        blanked = self._by_output(np.isnan(kept.values) & ~np.isnan(given.values))
        # A fault in the first step counts once, at whichever end it was.
        blanked[1] |= blanked[0]
        findings.faults("stuck", verdict.stuck)
        findings.faults("outliers", (blanked[1:] | account.outliers) & ~verdict.stuck & ~lasting)
        findings.faults("misfit", lasting)
        findings.input_outliers(np.isnan(kept.inputs) & ~np.isnan(given.inputs))
        if kept.breaks.get(0) != given.breaks.get(0) and kept.breaks[0].at_start:
            findings.start()
        if self.checks.explains:
            self.diagnosis.report(account, findings)
        if failure := account.numerical_failure():
            findings.numerics(*failure)
        return account.innovations.following

    def _hold(self, account: Account, batches: list[Rows]) -> None:
        self.update(batches)
        self._linearisation.hold(account.judge.source(account.stream, account.readings))

    def _set_aside(self, account: Account, change: Change, learnt: Learnt, is_calm: bool) -> None:
        """Learn nothing of the changed blocks from a record's last steps."""
        pairs = zip(account.kept_rows, change.breadths, strict=True)
        self._hold(account, [rows.only(own[:, None, None] == 0) for rows, own in pairs])
        left_out = account.valid & change.outputs
        learnt.moves = change.plausible_moves if is_calm else change.moves
        learnt.passing = learnt.length - len(account.readings)
        learnt.kept.append(account.readings.without(left_out))
        self.findings.faults("misfit", left_out)
        if self.checks.explains:
            self.findings.passing(change.outputs, learnt.passing)
            # If the next record goes on like these steps, they count towards its proof.
            self._scores = Scan(account, None).with_earlier()

    def _leave_wrong_mode(self, account: Account) -> Account:
        """Learn the last episodes anew if another optimum fits them, and then return this one."""
        is_possible = self.checks.explains and not (self._model.is_linear or self._varies)
        if not (better := is_possible and self._modes.better_than(account)):
            return account
        self.findings.other_mode(account.valid.sum(axis=0) > 0)
        self._linearisation.settle()
        for blocks in self.posterior.blocks:
            blocks.forget(0.0)
        self.diagnosis = Diagnosis.starting(AS_STATED, better.valid.shape[1])
        self._scores = None
        self._hold(better, better.kept_rows)
        return self.account(account.stream, account.readings)

    def _by_output(self, faults: Mask) -> Mask:
        return np.pad(faults, ((0, 0), (0, self.posterior.regression.noise.size - faults.shape[1])))

    def _look_at_bounds(self) -> None:
        if self._model.ranges.stated and self.checks.judges:
            belief = self.posterior.as_prior()
            beyond = np.abs(belief.mean - self._model.ranges.clip(belief.mean))
            limit = wild(beyond.size) * belief.std
            worst = int(np.argmax(beyond - limit))
            if beyond[worst] > limit[worst] > 0:
                self.findings.bound(self._model.parameter_names[worst], belief.mean[worst])
