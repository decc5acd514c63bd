"""Learns from episodes whose data may be faulty, and whose plant may differ from the model."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.checks.change import Change, detached
from cbmpc_ros.learning.checks.diagnosis import Diagnosis, mean_load
from cbmpc_ros.learning.checks.drift import DriftWatch
from cbmpc_ros.learning.checks.findings import Findings
from cbmpc_ros.learning.checks.judge import Account, Judge
from cbmpc_ros.learning.checks.misfit import doubts
from cbmpc_ros.learning.checks.mode import ModeSearch
from cbmpc_ros.learning.checks.review import Verdict, review
from cbmpc_ros.learning.checks.scan import ShiftScore
from cbmpc_ros.learning.checks.settings import FULL, CheckSettings
from cbmpc_ros.learning.checks.wraps import unwrapped
from cbmpc_ros.learning.explanation import AS_STATED, Explanation
from cbmpc_ros.learning.linearisation import Linearisation
from cbmpc_ros.learning.odds import wild
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.model.arrays import Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior

# Loggers write such numbers for "no value", and their squares would swamp any fit.
_ABSURD = 1e15
# A push at a record's end looks like a change. One in less than this share of it awaits the next.
_LEAST_SHARE = 1 / 3


class Estimator:
    """The closed-form posterior, for as long as no check finds the data against the model.

    Args:
        model: The task's model.
        prior: The belief before any episode.
        learning: The config's section of that name.
        checks: Which checks run, and how strictly.

    Attributes:
        posterior: The present belief.
        findings: What the checks have seen so far.
        diagnosis: What they make of the model.
        stream: The model's innovations, before any reading.
        learnt: The accounts that the last record was learnt by, since any change in it.
        kept: That record in parts, with all that was left out of it blanked.
        last_change: The step of its last change, if it had one.
        passing: The step from which it may have been of another plant, if there is one.
        moves: By batch and block, the move of z that this would have been.
    """

    def __init__(
        self, model: Model, prior: Prior, learning: Learning, checks: CheckSettings = FULL
    ) -> None:
        self._model = model
        self._checks = checks
        self._learns_noise = learning.learn_noise
        self.posterior = Posterior(model, prior, learning, revisable=True)
        regression = self.posterior.regression
        self.findings = Findings(regression.names, model.input_names, model.dt)
        self.diagnosis = Diagnosis.starting(AS_STATED, regression.noise.size)
        self.stream = Stream(StateSpace(model), regression, prior.state_noise)
        self.learnt: list[Account] = []
        self.kept: list[Readings] = []
        self.last_change: int | None = None
        self.passing: int | None = None
        self._linearisation = Linearisation(self.posterior)
        self._drift = DriftWatch(self.posterior)
        self._scores: list[ShiftScore] | None = None
        self.moves = [np.zeros(blocks.shift.shape) for blocks in self.posterior.blocks]
        self._modes = ModeSearch()
        self._length = 0

    @property
    def explanation(self) -> Explanation:
        """What the controller is to allow for."""
        explanation = self.diagnosis.explanation
        if explanation.level is None or not self._learns_noise:
            return explanation
        # The noise levels that it is told have seen the same residuals.
        stated = self.posterior.prior.noise
        learnt = np.divide(self.posterior.noise, stated, out=np.ones(stated.size), where=stated > 0)
        return replace(explanation, level=np.maximum(explanation.level / learnt, 1.0))

    def learn(self, readings: Readings) -> None:
        """Fade what came before, and learn an episode, or some logs."""
        posterior = self.posterior
        posterior.forget()
        self.learnt = []
        self.kept = [] if len(readings) and posterior.blocks else [readings]
        self.last_change = None
        self.passing = None
        if len(readings) and posterior.blocks:
            self._length = len(readings)
            self.moves = [0 * move for move in self.moves]
            self._drift.begin()
            # A faulty reading may overflow anything that is computed from it.
            with np.errstate(all="ignore"):
                self._learn(
                    self._leave_wrong_mode(self.account(self.stream, self.mended(readings))), 0
                )
            misfits = doubts(posterior, self.diagnosis.systematic)
            parts = zip(posterior.blocks, misfits, self._drift.doubts(), self.moves, strict=True)
            for blocks, misfit, drift, move in parts:
                blocks.report(misfit * drift, move)
            self._look_at_bounds()
        self.findings.episode += 1

    def mended(self, readings: Readings) -> Readings:
        """Blank what is absurd, and undo wraps, before any fit can bend towards them."""
        absurd = np.abs(readings.values) > _ABSURD
        inputs = np.abs(readings.inputs) > _ABSURD
        readings = readings.without_values(absurd).without_inputs(inputs).unwrapped(self._model)
        if not self._checks.judges:
            return readings
        self.findings.faults("outliers", self._by_output(absurd))
        self.findings.input_outliers(inputs)
        readings, wrapped = unwrapped(self.stream, readings, self.posterior.mean)
        if wrapped.any():
            self.findings.angle(wrapped)
        return readings

    def account(self, stream: Stream, readings: Readings) -> Account:
        """Return the account of some readings under the present belief and explanation."""
        posterior = self.posterior
        units = [np.maximum(posterior.noise_scale(blocks), 1.0) for blocks in posterior.blocks]
        level = np.maximum(self.diagnosis.level(self._checks), posterior.of_blocks(units))
        standing = replace(self.diagnosis.explanation, load=None)
        judge = Judge(
            posterior,
            self._checks,
            standing,
            level,
            hindsight=True,
            drifts=self._drift.is_under_way,
        )
        stream = stream.explained(standing)
        self._linearisation.anticipate(judge.source(stream, readings), level)
        parts = zip(
            posterior.blocks, doubts(posterior, self.diagnosis.systematic), units, strict=True
        )
        beliefs = [blocks.tempered(doubt) / unit[:, None, None] for blocks, doubt, unit in parts]
        return judge.account(beliefs, stream, readings, thorough=not stream.noise)

    def _learn(self, account: Account, first: int, reopened: bool = False) -> Stream:
        """Learn the steps from `first` on, and return the stream after them."""
        stream = account.stream
        readings = account.readings
        verdict = review(account, self._scores if self._checks.explains else None)
        change = verdict.change
        if idle := verdict.no_effect:
            count = len(readings) - idle.onset
            ignored = np.outer(np.arange(len(readings)) >= idle.onset, idle.inputs)
            stream = self._learn(
                self.account(stream, readings.without_inputs(ignored)), first, reopened
            )
            self.findings.no_effect(idle.inputs, first + idle.onset, count, idle.is_fault)
            return stream
        if not (change and change.is_proved) or (reopened and change.cuts == [0]):
            return self._conclude(verdict, readings)

        onset = change.cuts[0]
        if onset:
            stream = self._learn(self.account(stream, readings.between(0, onset)), first, reopened)
        changed = change.outputs
        rows = account.valid[:, changed].any(axis=1)
        share = rows[onset:].sum() / max(rows.sum(), 1) * len(readings) / self._length
        is_last = first + len(readings) == self._length
        if share < _LEAST_SHARE and is_last and not self._drift.is_under_way:
            self._set_aside(stream, readings.between(onset), change, first + onset)
            return stream
        self._modes.forget()
        drifting = self._drift.note(change.moves, is_gradual=len(change.cuts) > 1)
        for begin, end in pairwise([*change.cuts, len(readings)]):
            self._linearisation.settle()
            stream = detached(self.posterior, stream, self.posterior.triangles, change.breadths)
            for blocks, breadths in zip(self.posterior.blocks, change.breadths, strict=True):
                blocks.reopen(breadths)
            if self._scores:
                self._scores = [
                    s.only(own == 0) for s, own in zip(self._scores, change.breadths, strict=True)
                ]
            self.learnt = []
            self.last_change = first + begin
            self.findings.change(changed, first + onset, drifting)
            stream = self._learn(
                self.account(stream, readings.between(begin, end)), first + begin, reopened=True
            )
        return stream

    def _conclude(self, verdict: Verdict, given: Readings) -> Stream:
        """Learn an account's rows as far as its residuals allow, and say what was seen."""
        account = verdict.account
        diagnosis = self.diagnosis.after(account)
        if diagnosis.explanation.load_rates is not None:
            diagnosis = replace(
                diagnosis, explanation=replace(diagnosis.explanation, load=mean_load(account))
            )
        self.diagnosis = diagnosis
        self._scores = verdict.scores
        self._update(account, account.kept_rows)
        self.learnt.append(account)
        self.kept.append(account.readings.without(account.outliers))
        if not self._checks.judges:
            return account.innovations.following

        findings = self.findings
        kept = account.readings
        assert diagnosis.against_model is not None
        blanked = self._by_output(np.isnan(kept.values) & ~np.isnan(given.values))
        # A fault in the first step counts once, at whichever end it was.
        blanked[1] |= blanked[0]
        findings.faults("stuck", verdict.stuck)
        findings.faults(
            "outliers", (blanked[1:] | account.outliers) & ~verdict.stuck & ~diagnosis.against_model
        )
        findings.faults("misfit", diagnosis.against_model)
        findings.input_outliers(np.isnan(kept.inputs) & ~np.isnan(given.inputs))
        if kept.breaks.get(0) != given.breaks.get(0) and kept.breaks[0].at_start:
            findings.start()
        if self._checks.explains:
            diagnosis.report(account, findings, names_noise=not self._learns_noise)
        return account.innovations.following

    def _update(self, account: Account, batches: list) -> None:
        statistics = self.diagnosis.statistics
        # With `learn_noise`, the posterior widens for the residuals' size by itself.
        discount = statistics.redundancy if self._learns_noise else self.diagnosis.discount
        for blocks, rows, own in zip(
            self.posterior.blocks, batches, self.posterior.by_block(discount), strict=True
        ):
            blocks.update(rows, np.maximum(own, 1.0))
        self._linearisation.hold(account.judge.source(account.stream, account.readings))

    def _set_aside(self, stream: Stream, readings: Readings, change: Change, first: int) -> None:
        """Learn nothing of the changed blocks from a record's last steps, and allow for both plants."""
        account = self.account(stream, readings)
        pairs = zip(account.kept_rows, change.breadths, strict=True)
        self._update(account, [rows.only(own[:, None, None] == 0) for rows, own in pairs])
        changed = change.outputs
        self.moves = change.moves
        self.passing = first
        self.kept.append(readings.without(account.valid & changed))
        self.findings.faults("misfit", account.valid & changed)
        if self._checks.explains:
            self.findings.passing(changed, first)

    def _leave_wrong_mode(self, account: Account) -> Account:
        """Learn the last episodes anew if another optimum fits them, and return the account then."""
        better = (
            None
            if self._model.is_linear or not self._checks.explains
            else self._modes.better_than(account)
        )
        if better is None:
            return account
        self.findings.other_mode(account.valid.any(axis=0))
        self._linearisation.settle()
        for blocks in self.posterior.blocks:
            blocks.restore(blocks.empty, 0 * blocks.measurements)
            blocks.reopen(0 * blocks.measurements)
        self.diagnosis = Diagnosis.starting(AS_STATED, better.valid.shape[1])
        self._scores = None
        self._update(better, better.kept_rows)
        return self.account(account.stream, account.readings)

    def _by_output(self, faults: Mask) -> Mask:
        return np.pad(faults, ((0, 0), (0, self.posterior.regression.noise.size - faults.shape[1])))

    def _look_at_bounds(self) -> None:
        if self._model.ranges.stated and self._checks.judges:
            belief = self.posterior.as_prior()
            beyond = np.abs(belief.mean - self._model.ranges.clip(belief.mean))
            limit = wild(beyond.size) * belief.std
            worst = int(np.argmax(beyond - limit))
            if beyond[worst] > limit[worst] > 0:
                self.findings.bound(self._model.parameter_names[worst], belief.mean[worst])
