"""Learns from episodes whose data may be faulty, and whose plant may differ from the model."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.checks.audit import Audit
from cbmpc_ros.learning.checks.change import NO_CHANGE
from cbmpc_ros.learning.checks.delay import delayed
from cbmpc_ros.learning.checks.diagnosis import Diagnosis
from cbmpc_ros.learning.checks.evidence import Evidence
from cbmpc_ros.learning.checks.findings import Findings
from cbmpc_ros.learning.checks.gate import wild_readings
from cbmpc_ros.learning.checks.outliers import sort_outliers
from cbmpc_ros.learning.checks.records import ChiSquare, find_false_record, input_spikes
from cbmpc_ros.learning.checks.settings import EXACT_MODEL, CheckSettings
from cbmpc_ros.learning.checks.stuck import stuck_runs
from cbmpc_ros.learning.checks.wraps import measured_wraps, wraps
from cbmpc_ros.learning.innovations import Innovations
from cbmpc_ros.learning.kalman import Noise
from cbmpc_ros.learning.linearisation import Linearisation, RowsAt
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.learning.updater import Changes, Updater
from cbmpc_ros.limits import FILTERED_STATES
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import STATES
from cbmpc_ros.model.prior import Prior

# Loggers write such numbers for "no value", and their squares would swamp any fit.
_ABSURD = 1e15
# A faulty reading spoils its neighbours' rows too. What is left without it is looked at once more.
_ROUNDS = 2
# A wrong model errs most in the few steps of a manoeuvre, when it matters. With a quarter of the
# steps bearing the error, it is twice its RMS there.
_SYSTEMATIC = 2.0
# Standard deviations beyond a bound, which a truth right at it gives once in three million.
_BEYOND = 5.0


class Learnt(NamedTuple):
    """What an episode came to.

    Attributes:
        readings: The episode with its faults blanked.
        reopened: Whether earlier data were dropped, for a change or a drift.
        first_step: The step from which a change was seen, or 0.
    """

    readings: Readings
    reopened: bool = False
    first_step: int = 0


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
    """

    def __init__(
        self, model: Model, prior: Prior, learning: Learning, checks: CheckSettings = EXACT_MODEL
    ) -> None:
        self._model = model
        self._checks = checks
        self._learns_noise = learning.learn_noise
        self.posterior = Posterior(model, prior, learning)
        self.findings = Findings(self.posterior.regression.names, model.input_names, model.dt)
        self._stated = self.posterior.regression.noise
        self._direct = Audit(self.posterior, checks)
        self._filtered = Audit(self.posterior, checks)
        self._updater = Updater(self.posterior, checks)
        self._diagnosis = Diagnosis(model, prior.noise, self.findings)
        self._misfit = np.zeros(self._stated.size, bool)
        self._length = 0
        self._linearisation = None if model.is_linear else Linearisation(self.posterior)

    @property
    def noise(self) -> Noise | None:
        """That of the filter, or None while the readings are taken as states."""
        return self._diagnosis.noise

    @property
    def excess_noise(self) -> Array | None:
        """The standard deviation by which each state's steps are less certain than stated.

        Whatever its cause, the controller meets it as noise that δₖ was not chosen for.
        """
        sensors = self._model.sensors
        stated = self.posterior.prior.state_noise
        level = (self._filtered if sensors else self._direct).statistics.level[STATES]
        if not self._checks.widens_margins or (level == 1).all():
            return None
        level = np.sqrt(level**2 - 1) * np.where(self._misfit[STATES], _SYSTEMATIC, 1.0)
        return stated * (level.max() if sensors else level)

    @property
    def delay(self) -> float:
        """The steps by which the inputs seem to act later than the task states."""
        return self._diagnosis.delay

    def learn(self, readings: Readings) -> Learnt:
        """Fade what came before, and learn an episode."""
        self.posterior.forget()
        learnt = Learnt(readings)
        if len(readings.inputs) and self.posterior.blocks:
            self._updater.begin()
            self._length = len(readings.inputs)
            # A faulty reading may overflow anything that is computed from it.
            with np.errstate(all="ignore"):
                learnt = self._learn(self.mended(readings))
            self._look_at_bounds()
        self.findings.episode += 1
        return learnt

    def as_prior(self) -> Prior:
        """Return the belief, with the noise of the process as the residuals show it."""
        belief = self.posterior.as_prior()
        if self._model.sensors:
            return belief
        noise = self._stated * self._direct.statistics.level
        if self.noise:
            noise[STATES] = np.where(noise[STATES] > 0, self.noise.process, 0.0)
        return replace(belief, noise=noise)

    @cached_property
    def _innovations(self) -> Innovations:
        return Innovations(StateSpace(self._model), self.posterior)

    def _learn(self, readings: Readings) -> Learnt:
        audit = self._filtered if self._model.sensors else self._direct
        if self._linearisation:
            used = self._filtered if self.noise else self._direct
            self._linearisation.anticipate(self._source(used, readings), used.statistics.level)
        may_recover = self._checks.finds_misfit and not self._learns_noise
        if may_recover and audit.statistics.too_large.any():
            self._updater.discard(audit.recovered(self._weigh(audit, readings)))
        lasting: Array | None
        readings, evidence, lasting = self._review(audit, readings)
        if not self._model.sensors:
            if self.noise:
                self._review(self._filtered, readings)
                tail = readings.between(self._updater.first_step)
                evidence = self._weigh(self._direct, tail)
                lasting = None
            residuals = self._direct.record(evidence, lasting)
            self._look_at_sensors(readings)
            if self.noise:
                tail = readings.between(self._updater.first_step)
                evidence = self._weigh(self._filtered, tail)
                lasting = None
        if self.noise:
            residuals = self._filtered.record(evidence, lasting)
        audit = self._filtered if self.noise else self._direct
        changes = self._conclude(audit, evidence, residuals, readings)
        if self._linearisation:
            tail = readings.between(len(readings.inputs) - evidence[0].rows.valid.shape[1])
            self._linearisation.hold(self._source(audit, tail))
        return Learnt(readings, bool(changes.changed.any()), self._updater.first_step)

    def unwrapped(self, readings: Readings) -> Readings:
        """Make angles continuous: the declared ones, and any that jump by whole turns."""
        model = self._model
        size = model.ny
        readings = readings.unwrapped(model)
        values = readings.values.copy()
        if model.sensors:
            turns = measured_wraps(model, values, model.sensors.noise)
            if (wrapped := np.ptp(turns, axis=0) > 0).any():
                values -= turns
                self.findings.angle(wrapped)
        elif (np.abs(np.diff(values, axis=0)) > np.pi).any():
            errors = self._errors(replace(readings, values=values))[:, :size]
            if (jumps := wraps(model, values, errors, self._stated[:size])).any():
                values[1:] -= np.cumsum(jumps, axis=0)
                self.findings.angle(np.abs(jumps).sum(axis=0) > 0)
        return replace(readings, values=values)

    def mended(self, readings: Readings) -> Readings:
        """Undo wraps, and blank what is absurd or stuck, before any fit can bend towards it."""
        model = self._model
        size = model.ny
        wild = np.abs(readings.values) > _ABSURD
        readings = self.unwrapped(readings.without_values(wild))
        repeats = readings.repeats(self._stated.size) & (self._stated > 0)
        if (repeats[1:] & repeats[:-1]).any():
            level = (self._filtered if model.sensors else self._direct).statistics.level
            noise = np.where(self._stated > 0, self._stated * level, np.inf)
            frozen = stuck_runs(repeats, self._errors(readings) / noise)
            self.findings.faults("stuck", frozen)
            readings = readings.without(frozen)
        readings = self._with_true_record(readings)
        if model.sensors and self.noise:
            wild |= self._wild(readings, self.noise)
        self.findings.faults("outliers", np.pad(wild, ((0, 0), (0, self._stated.size - size))))
        return readings.without_values(wild)

    def _with_true_record(self, given: Readings) -> Readings:
        """Blank the inputs that cannot have acted, and free a start that was not as stated."""
        if not self.posterior.blocks:
            return given
        readings = given.without_inputs(np.abs(given.inputs) > _ABSURD)
        gross, suspects = input_spikes(self._model, readings.inputs, self._checks.input_margin)
        if gross.any():
            blanked = readings.without_inputs(gross)
            if self._chi_square(blanked).beats(
                self._chi_square(readings), gross.sum(), alone=False
            ):
                readings = blanked
        if self._checks.finds_false_records and (
            self._looks_wrong(readings) if self._model.sensors else suspects
        ):
            readings = find_false_record(self._model, readings, suspects, self._chi_square)
        self.findings.input_outliers(np.isnan(readings.inputs) & np.isfinite(given.inputs))
        if readings.start_breadth and readings.from_start:
            self.findings.start()
        return readings

    def _looks_wrong(self, readings: Readings) -> bool:
        """Say, from one pass of the filter, whether a closer look could find anything."""
        assert self.noise
        passed = self._innovations.evaluate(readings, self.noise, self.posterior.mean)
        return ChiSquare.of(self._filtered.weigh(self.posterior.rows(*passed)), 0).is_large

    def _chi_square(self, readings: Readings) -> ChiSquare:
        if not (self._model.sensors and self.noise):
            return ChiSquare.of(self._weigh(self._direct, readings), 0)
        wild = self._wild(readings, self.noise)
        sound = readings.without_values(wild)
        return ChiSquare.of(self._weigh(self._filtered, sound), int(wild.sum()))

    def _wild(self, readings: Readings, noise: Noise) -> Mask:
        return wild_readings(self._innovations.space, self.posterior, readings, noise)

    def _errors(self, readings: Readings) -> Array:
        """Return the residuals at the posterior mean, by step and output."""
        regression = self.posterior.regression
        mean = self.posterior.mean
        noise = self.noise if self._model.sensors else None
        residuals, features = self._regressed(readings, noise, mean)
        moved = features * (mean - self.posterior.prior.mean)[regression.columns]
        np.subtract.at(residuals.T, regression.rows, moved.T)
        return residuals

    def _rows(self, audit: Audit, readings: Readings) -> list[Rows]:
        source = self._source(audit, readings)
        level = audit.statistics.level
        if self._linearisation:
            # Steps from before a change must not pull the estimate back.
            first = self._updater.first_step if len(readings.inputs) == self._length else 0
            return source(self._linearisation.estimate(source, level, first, audit is self._direct))
        if audit is self._filtered and self.noise:
            return self._innovations.rows(readings, self.noise, level)
        return source(self.posterior.prior.mean)

    def _source(self, audit: Audit, readings: Readings) -> RowsAt:
        return partial(self._rows_at, readings, self.noise if audit is self._filtered else None)

    def _rows_at(self, readings: Readings, noise: Noise | None, theta: Array) -> list[Rows]:
        return self.posterior.rows(*self._regressed(readings, noise, theta))

    def _regressed(
        self, readings: Readings, noise: Noise | None, theta: Array
    ) -> tuple[Array, Array]:
        """Return residuals and features: of a filter with this noise, or else of the readings."""
        if noise:
            return self._innovations.evaluate(readings, noise, theta)
        return self.posterior.regression.evaluate(readings.transitions(self._model), theta)

    def _weigh(self, audit: Audit, readings: Readings) -> list[Evidence]:
        return audit.weigh(self._rows(audit, readings))

    def _review(
        self, audit: Audit, readings: Readings, rounds: int = _ROUNDS
    ) -> tuple[Readings, list[Evidence], Array]:
        """Leave out the outliers, and reopen the blocks that have changed.

        Return what is left, and the lasting errors among the outliers, cut to the outliers' limit.
        """
        model = self._model
        evidence = self._weigh(audit, readings)
        suspects = audit.suspects(evidence)
        delay = 0.0
        # A filter that the task did not ask for looks for changes, and leaves the rest as it is.
        first_look = (audit is self._filtered) == bool(model.sensors)
        if first_look and self._checks.finds_delay:
            delay = self._diagnosis.look_for_delay(
                audit, evidence, suspects, lambda d: self._rows(audit, delayed(readings, model, d))
            )
        # What a delay explains is no outlier. It stays in, and widens the belief.
        judged = self._weigh(audit, delayed(readings, model, delay)) if delay else evidence
        verdicts = audit.verdicts(judged, suspects, new=first_look and rounds == _ROUNDS)
        if delay or (self.noise and audit is self._direct):
            # This fit of the dynamics is biased, and cannot tell whether they have changed.
            for part, verdict in zip(evidence, verdicts, strict=True):
                verdict.change[part.blocks.batch.outputs[:, 0] < model.ny] = NO_CHANGE
        reopened = self._updater.reopen(verdicts)
        outliers = first_look & (audit.by_output([verdict.outliers for verdict in verdicts]) > 0)
        if not reopened and not outliers.any():
            return readings, evidence, np.zeros(outliers.shape)

        residuals = audit.by_output([verdict.residuals for verdict in verdicts])
        faults, lasting = sort_outliers(outliers, residuals, model.ny)
        self.findings.faults("outliers", faults)
        if faults.any() and not reopened and rounds > 1:
            return self._review(audit, readings.without(faults), rounds - 1)
        self.findings.faults("misfit", lasting)
        readings = readings.without(faults | lasting)
        limit = audit.thresholds(evidence).outlier * audit.statistics.level
        errors = lasting * np.sign(residuals) * limit
        if audit is self._filtered:
            first = self._updater.first_step
            return readings, self._weigh(audit, readings.between(first)), errors[first:]
        numbers = np.arange(len(errors))[None, :, None]
        batches = zip(self._rows(audit, readings), verdicts, strict=True)
        kept = [rows.only(numbers >= verdict.change[:, None, None]) for rows, verdict in batches]
        return readings, audit.weigh(kept), errors

    def _look_at_bounds(self) -> None:
        if self._model.ranges.stated:
            belief = self.posterior.as_prior()
            beyond = np.abs(belief.mean - self._model.ranges.clip(belief.mean))
            worst = int(np.argmax(beyond - _BEYOND * belief.std))
            if beyond[worst] > _BEYOND * belief.std[worst] > 0:
                self.findings.bound(self._model.parameter_names[worst], belief.mean[worst])

    def _look_at_sensors(self, readings: Readings) -> None:
        """Begin or end the filtering of readings that the task takes for exact."""
        diagnosis = self._diagnosis
        before = self.noise
        inconsistent = (self._direct.statistics.inconsistent & diagnosis.sensed).any()
        if (
            not self._checks.finds_sensor_noise
            or not inconsistent
            or self._model.nx > FILTERED_STATES
        ):
            diagnosis.trust_sensors()
            return
        errors = self._errors(readings)
        mean = self.posterior.mean
        diagnosis.look_at_sensors(self._innovations.space, self._direct, readings, errors, mean)
        if self.noise and not before:
            self._updater.discard(diagnosis.sensed)

    def _conclude(
        self, audit: Audit, evidence: list[Evidence], residuals: Array, readings: Readings
    ) -> Changes:
        """Learn the rows as far as the residuals' statistics allow, and say what was seen."""
        statistics = audit.statistics
        diagnosis = self._diagnosis
        self._misfit = diagnosis.misfit(statistics, residuals, readings) & self._checks.finds_misfit
        # With `learn_noise`, the posterior widens for the residuals' size by itself.
        too_large = statistics.too_large & (not self._learns_noise)
        discount = np.where(too_large, statistics.variance, 1.0) * statistics.redundancy
        changes = self._updater.update(evidence, discount, self._misfit)
        # The best fit of a wrong model moves with the path taken.
        changed = changes.changed & ~self._misfit & ~diagnosis.explained
        if changed.any():
            drifting = bool(changes.drifting[changed].any())
            self.findings.change(changed, self._updater.first_step, drifting)
        if self._checks.finds_misfit:
            diagnosis.report(statistics, too_large)
        return changes
