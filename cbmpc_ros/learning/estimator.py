"""Learns from episodes whose data may be faulty, and whose plant may differ from the model."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.absorber import Absorber
from cbmpc_ros.learning.angles import measured_wraps, wraps
from cbmpc_ros.learning.audit import Audit, Evidence
from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.causes import Misfit, delayed, find_false_record
from cbmpc_ros.learning.checks.findings import Findings
from cbmpc_ros.learning.checks.settings import EXACT_MODEL, CheckSettings
from cbmpc_ros.learning.diagnosis import Diagnosis
from cbmpc_ros.learning.innovations import Innovations, Noise
from cbmpc_ros.learning.kalman import StateSpace
from cbmpc_ros.learning.linearisation import Linearisation, Source
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings, input_spikes, sort_outliers, stuck
from cbmpc_ros.limits import FILTERED_STATES
from cbmpc_ros.model.arrays import Array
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


class Estimator:
    """The closed-form posterior, for as long as no check finds the data against the model.

    `rough` says that the model is known to fit only roughly, as on a real vehicle. Its correlated
    errors are then discounted without a word, and only gross faults and changes are reported.
    """

    def __init__(
        self, model: Model, prior: Prior, learning: Learning, checks: CheckSettings = EXACT_MODEL
    ) -> None:
        rough = checks.approximate
        self._model = model
        self._rough = rough
        self._learns_noise = learning.learn_noise
        self.posterior = Posterior(model, prior, learning)
        self.findings = Findings(self.posterior.regression.names, model.input_names, model.dt)
        self._stated = self.posterior.regression.noise
        self._direct, self._filtered = (Audit(self.posterior, rough) for _ in range(2))
        self._absorber = Absorber(self.posterior, rough)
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
        if self._rough or (level == 1).all():
            return None
        level = np.sqrt(level**2 - 1) * np.where(self._misfit[STATES], _SYSTEMATIC, 1.0)
        return stated * (level.max() if sensors else level)

    @property
    def delay(self) -> float:
        """The steps by which the inputs seem to act later than the task states."""
        return self._diagnosis.delay

    def learn(self, readings: Readings) -> Readings:
        """Fade what came before, and learn an episode. Return it with its faults blanked."""
        self.posterior.forget()
        if len(readings.inputs) and self.posterior.blocks:
            self._absorber.begin()
            self._length = len(readings.inputs)
            # A faulty reading may overflow anything that is computed from it.
            with np.errstate(all="ignore"):
                readings = self._learn(self.mended(readings))
            self._look_at_bounds()
        self.findings.episode += 1
        return readings

    def as_prior(self) -> Prior:
        """Return the belief, with the noise of the process as the residuals show it."""
        belief = self.posterior.as_prior()
        if self._model.sensors:
            return belief
        noise = self._stated * self._direct.statistics.level
        if self.noise:
            noise[STATES] = np.where(noise[STATES] > 0, self.noise[0], 0.0)
        return replace(belief, noise=noise)

    @property
    def first_step(self) -> int:
        """The step of the last episode from which a change was seen, or 0."""
        return self._absorber.first_step

    @property
    def reopened(self) -> bool:
        """Whether the last episode dropped earlier data, for a change or a drift."""
        return bool(self._absorber.changed.any())

    @cached_property
    def innovations(self) -> Innovations:
        return Innovations(StateSpace(self._model), self.posterior)

    def _learn(self, readings: Readings) -> Readings:
        audit = self._filtered if self._model.sensors else self._direct
        if self._linearisation:
            learnt = self._filtered if self.noise else self._direct
            self._linearisation.anticipate(self._source(learnt, readings), learnt.statistics.level)
        if audit.statistics.loud.any() and not (self._rough or self._learns_noise):
            self._absorber.discard(audit.recovered(self._weigh(audit, readings)))
        lasting: Array | None
        readings, evidence, lasting = self._review(audit, readings)
        if not self._model.sensors:
            if self.noise:
                self._review(self._filtered, readings)
                tail = readings.between(self._absorber.first_step)
                evidence = self._weigh(self._direct, tail)
                lasting = None
            self._direct.record(evidence, lasting)
            self._look_at_sensors(readings)
            if self.noise:
                tail = readings.between(self._absorber.first_step)
                evidence = self._weigh(self._filtered, tail)
                lasting = None
        if self.noise:
            self._filtered.record(evidence, lasting)
        audit = self._filtered if self.noise else self._direct
        self._conclude(audit, evidence, readings)
        if self._linearisation:
            tail = readings.between(len(readings.inputs) - evidence[0].rows.valid.shape[1])
            self._linearisation.hold(self._source(audit, tail))
        return readings

    def unwrapped(self, readings: Readings) -> Readings:
        """Make angles continuous: the declared ones, and any that jump by whole turns."""
        model = self._model
        size = self._model.ny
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
        size = self._model.ny
        wild = np.abs(readings.values) > _ABSURD
        readings = self.unwrapped(replace(readings, values=np.where(wild, np.nan, readings.values)))
        repeats = readings.repeats(self._stated.size) & (self._stated > 0)
        if (repeats[1:] & repeats[:-1]).any():
            level = (self._filtered if model.sensors else self._direct).statistics.level
            noise = np.where(self._stated > 0, self._stated * level, np.inf)
            frozen = stuck(repeats, self._errors(readings) / noise)
            self.findings.faults("stuck", frozen)
            readings = readings.without(frozen)
        readings = self._with_true_record(readings)
        if model.sensors and self.noise:
            wild |= self.innovations.spikes(readings, self.noise)
        self.findings.faults("outliers", np.pad(wild, ((0, 0), (0, self._stated.size - size))))
        return replace(readings, values=np.where(wild, np.nan, readings.values))

    def _with_true_record(self, given: Readings) -> Readings:
        """Blank the inputs that cannot have acted, and free a start that was not as stated."""
        if not self.posterior.blocks:
            return given
        readings = given.without_inputs(np.abs(given.inputs) > _ABSURD)
        gross, suspects = input_spikes(self._model, readings.inputs, self._rough)
        if gross.any():
            blanked = readings.without_inputs(gross)
            if self._misfit_of(blanked).beats(self._misfit_of(readings), gross.sum(), alone=False):
                readings = blanked
        # A rough model's errors would pass for either.
        if not self._rough and (self._looks_wrong(readings) if self._model.sensors else suspects):
            readings = find_false_record(self._model, readings, suspects, self._misfit_of)
        self.findings.input_outliers(np.isnan(readings.inputs) & np.isfinite(given.inputs))
        if readings.astray and readings.from_start:
            self.findings.start()
        return readings

    def _looks_wrong(self, readings: Readings) -> bool:
        """Say, from one pass of the filter, whether a closer look could find anything."""
        assert self.noise
        passed = self.innovations.evaluate(readings, self.noise, self.posterior.mean)
        return Misfit.of(self._filtered.weigh(self.posterior.rows(*passed)), 0).is_large

    def _misfit_of(self, readings: Readings) -> Misfit:
        if not (self._model.sensors and self.noise):
            return Misfit.of(self._weigh(self._direct, readings), 0)
        wild = self.innovations.spikes(readings, self.noise)
        sound = replace(readings, values=np.where(wild, np.nan, readings.values))
        return Misfit.of(self._weigh(self._filtered, sound), int(wild.sum()))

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
            first = self.first_step if len(readings.inputs) == self._length else 0
            return source(self._linearisation.estimate(source, level, first, audit is self._direct))
        if audit is self._filtered and self.noise:
            return self.innovations.rows(readings, self.noise, level)
        return source(self.posterior.prior.mean)

    def _source(self, audit: Audit, readings: Readings) -> Source:
        return partial(self._rows_at, readings, self.noise if audit is self._filtered else None)

    def _rows_at(self, readings: Readings, noise: Noise | None, theta: Array) -> list[Rows]:
        return self.posterior.rows(*self._regressed(readings, noise, theta))

    def _regressed(
        self, readings: Readings, noise: Noise | None, theta: Array
    ) -> tuple[Array, Array]:
        """Return residuals and features: of a filter with this noise, or else of the readings."""
        if noise:
            return self.innovations.evaluate(readings, noise, theta)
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
        if first_look and not self._rough:
            delay = self._diagnosis.look_for_delay(
                audit, evidence, suspects, lambda d: self._rows(audit, delayed(readings, model, d))
            )
        # What a delay explains is no outlier. It stays in, and widens the belief.
        judged = self._weigh(audit, delayed(readings, model, delay)) if delay else evidence
        verdicts = audit.verdicts(judged, suspects, new=first_look and rounds == _ROUNDS)
        if delay or (self.noise and audit is self._direct):
            # This fit of the dynamics is biased, and cannot tell whether they have changed.
            for part, verdict in zip(evidence, verdicts, strict=True):
                verdict.change[part.blocks.batch.outputs[:, 0] < model.ny] = -1
        reopened = self._absorber.reopen(verdicts)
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
            first = self.first_step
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
        odd = (self._direct.statistics.odd & diagnosis.sensed).any()
        if self._rough or not odd or self._model.nx > FILTERED_STATES:
            diagnosis.noise = None
            return
        errors = self._errors(readings)
        mean = self.posterior.mean
        diagnosis.look_at_sensors(self.innovations.space, self._direct, readings, errors, mean)
        if self.noise and not before:
            self._absorber.discard(diagnosis.sensed)

    def _conclude(self, audit: Audit, evidence: list[Evidence], readings: Readings) -> None:
        """Learn the rows as far as the residuals' statistics allow, and say what was seen."""
        statistics = audit.statistics
        absorber = self._absorber
        diagnosis = self._diagnosis
        misfit = self._misfit = diagnosis.misfit(audit, readings) & (not self._rough)
        # With `learn_noise`, the posterior widens for the residuals' size by itself.
        loud = statistics.loud & (not self._learns_noise)
        discount = np.where(loud, statistics.variance, 1.0) * statistics.redundancy
        absorber.absorb(evidence, discount, misfit)
        # The best fit of a wrong model moves with the path taken.
        if (changed := absorber.changed & ~misfit & ~diagnosis.explained).any():
            self.findings.change(changed, self.first_step, bool(absorber.drifting[changed].any()))
        if not self._rough:
            diagnosis.report(statistics, loud)
