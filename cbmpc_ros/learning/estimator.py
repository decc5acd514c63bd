"""Learns from episodes whose data may be faulty, and whose plant may differ from the model."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cbmpc_ros.learning import causes
from cbmpc_ros.learning.absorber import Absorber
from cbmpc_ros.learning.angles import wraps
from cbmpc_ros.learning.audit import Audit, Evidence
from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.findings import Findings
from cbmpc_ros.learning.innovations import Innovations, Noise
from cbmpc_ros.learning.kalman import StateSpace
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings, sort_outliers, stuck
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.config import Learning
from cbmpc_ros.model.limits import FILTERED_STATES
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior

# Loggers write such numbers for "no value", and their squares would swamp any fit.
_ABSURD = 1e15


class Estimator:
    """The closed-form posterior, for as long as no check finds the data against the model.

    `rough` says that the model is known to fit only roughly, as on a real vehicle. Its correlated
    errors are then discounted without a word, and only gross faults and changes are reported.
    """

    def __init__(self, model: Model, prior: Prior, learning: Learning, rough: bool = False) -> None:
        self._model, self._rough, self._learns_noise = model, rough, learning.learn_noise
        self.posterior = Posterior(model, prior, learning)
        self.findings = Findings(self.posterior.regression.names, model.dt)
        self._stated = self.posterior.regression.noise
        self._direct, self._filtered = (Audit(self.posterior, rough) for _ in range(2))
        self._absorber = Absorber(self.posterior, rough)
        # The filter's noise, as declared or as found. None while the readings are taken as states.
        self.noise: Noise | None = (prior.noise[:-2], model.sensors.noise) if model.sensors else None
        self._delay = 0.0
        self._difference: tuple[int, int] | None = None

    def learn(self, readings: Readings) -> Readings:
        """Fade what came before, and learn an episode. Return it with its faults blanked."""
        self.posterior.forget()
        if len(readings.inputs) and self.posterior.blocks:
            self._absorber.begin()
            # A faulty reading may overflow anything that is computed from it.
            with np.errstate(all="ignore"):
                readings = self._learn(self._mended(readings))
        self.findings.episode += 1
        return readings

    @cached_property
    def innovations(self) -> Innovations:
        return Innovations(StateSpace(self._model), self.posterior)

    def _learn(self, readings: Readings) -> Readings:
        if self._model.sensors:
            readings, evidence, lasting = self._review(self._filtered, readings)
        else:
            readings, evidence, lasting = self._review(self._direct, readings)
            if self.noise:
                # Only the filter can tell a change, since the direct fit is biased.
                self._review(self._filtered, readings)
                tail = readings.between(self._absorber.first_step)
                evidence, lasting = self._weigh(self._direct, tail), None
            self._direct.record(evidence, lasting)
            self._explain(readings)
            if self.noise:
                tail = readings.between(self._absorber.first_step)
                evidence, lasting = self._weigh(self._filtered, tail), None
        if self.noise:
            self._filtered.record(evidence, lasting)
        self._conclude(self._filtered if self.noise else self._direct, evidence)
        return readings

    def _mended(self, readings: Readings) -> Readings:
        """Undo wraps, and blank what is absurd or stuck, before any fit can bend towards it."""
        model, size = self._model, self._model.ny
        readings = readings.unwrapped(model)
        wild = np.abs(readings.values) > _ABSURD
        values = np.where(wild, np.nan, readings.values)
        if not model.sensors and (np.abs(np.diff(values, axis=0)) > np.pi).any():
            errors = self._errors(replace(readings, values=values))[:, :size]
            if (jumps := wraps(model, values, errors, self._stated[:size])).any():
                values[1:] -= np.cumsum(jumps, axis=0)
                self.findings.angle(jumps.any(axis=0))
        readings = replace(readings, values=values)
        repeats = readings.repeats(self._stated.size) & (self._stated > 0)
        if (repeats[1:] & repeats[:-1]).any():
            level = (self._filtered if model.sensors else self._direct).statistics.level
            frozen = stuck(repeats, self._errors(readings) / self._stated / level)
            self.findings.faults("stuck", frozen)
            readings = readings.without(frozen)
        if model.sensors and self.noise:
            wild |= self.innovations.spikes(readings, self.noise)
        self.findings.faults("outliers", np.pad(wild, ((0, 0), (0, self._stated.size - size))))
        return replace(readings, values=np.where(wild, np.nan, readings.values))

    def _errors(self, readings: Readings) -> Array:
        """Return the residuals at the posterior mean, by step and output."""
        regression, mean = self.posterior.regression, self.posterior.mean
        if self._model.sensors and self.noise:
            residuals, features = self.innovations.evaluate(readings, self.noise, mean)
        else:
            residuals, features = regression.evaluate(readings.transitions(self._model))
        moved = features * (mean - self.posterior.prior.mean)[regression.columns]
        np.subtract.at(residuals.T, regression.rows, moved.T)
        return residuals

    def _rows(self, audit: Audit, readings: Readings) -> list[Rows]:
        if audit is self._filtered and self.noise:
            return self.innovations.rows(readings, self.noise, audit.statistics.level)
        data = readings.transitions(self._model)
        return self.posterior.rows(*self.posterior.regression.evaluate(data))

    def _weigh(self, audit: Audit, readings: Readings) -> list[Evidence]:
        return audit.weigh(self._rows(audit, readings))

    def _review(self, audit: Audit, readings: Readings) -> tuple[Readings, list[Evidence], Array]:
        """Leave out the outliers, and reopen the blocks that have changed.

        Return what is left, and the lasting errors among the outliers, cut to the outliers' limit.
        """
        evidence = self._weigh(audit, readings)
        suspects, limit = audit.suspects(evidence), audit.thresholds(evidence).outlier
        own = (audit is self._filtered) == bool(self._model.sensors)
        judged = evidence
        if own and (delay := self._find_delay(audit, readings, evidence, suspects)):
            # What a delay explains is no outlier. It stays in, and widens the belief.
            self._delay = delay
            judged = self._weigh(audit, causes.delayed(readings, self._model, delay))
        verdicts = audit.verdicts(judged, suspects)
        if judged is not evidence or (self.noise and audit is self._direct):
            for verdict in verdicts:
                verdict.change[:] = -1
        reopened = self._absorber.reopen(verdicts)
        outliers = audit.by_output([verdict.outliers for verdict in verdicts]) > 0
        if not reopened and not (own and outliers.any()):
            return readings, evidence, np.zeros(outliers.shape)

        residuals = audit.by_output([verdict.residuals for verdict in verdicts])
        faults, lasting = sort_outliers(outliers & own, residuals, self._model.ny)
        self.findings.faults("outliers", faults)
        self.findings.faults("misfit", lasting)
        readings = readings.without(faults | lasting)
        errors = lasting * np.sign(residuals) * limit * audit.statistics.level
        if audit is self._filtered:
            first = self._absorber.first_step
            return readings, self._weigh(audit, readings.between(first)), errors[first:]
        numbers = np.arange(len(errors))[None, :, None]
        batches = zip(self._rows(audit, readings), verdicts, strict=True)
        kept = [rows.only(numbers >= verdict.change[:, None, None]) for rows, verdict in batches]
        return readings, audit.weigh(kept), errors

    def _find_delay(
        self, audit: Audit, readings: Readings, evidence: list[Evidence], suspects: list[Mask]
    ) -> float:
        if self._rough:
            return 0.0
        odd = np.append(audit.statistics.loud | audit.statistics.correlated, False)
        chosen = [
            (which | odd[part.blocks.batch.outputs].any(axis=1))
            & (part.blocks.batch.outputs[:, 0] < self._model.ny)
            for part, which in zip(evidence, suspects, strict=True)
        ]
        return causes.find_delay(
            lambda steps: self._rows(audit, causes.delayed(readings, self._model, steps)),
            evidence,
            chosen,
            audit.thresholds(evidence).outlier,
        )

    def _explain(self, readings: Readings) -> None:
        """Look for faults of the sensors in the direct residuals, and filter if they are noisy."""
        model, statistics, size = self._model, self._direct.statistics, self._model.ny
        before, self.noise = self.noise, None
        odd = (statistics.loud | statistics.correlated)[:size]
        if self._rough or not odd.any() or model.nx > FILTERED_STATES:
            self._difference = None
            return
        a = causes.slopes(self.innovations.space, readings.transitions(model), self.posterior.mean)
        errors = self._errors(readings)
        found = causes.find_difference(readings.values, errors, a.mean(axis=0), odd)
        self._difference = found or self._difference
        if self._difference:
            return
        stated = self._stated[:size]
        split = None if self._delay else causes.split_noise(statistics, a, stated, bool(before))
        if split is None:
            if before:
                self.findings.withdraw("sensor_noise")
            return
        self.findings.sensor_noise(split.sensors)
        # A state stated to have no noise is no measurement, and just follows its reading.
        process = np.where(stated > 0, split.process, self.innovations.space.reach[:size])
        self.noise = np.pad(process, (0, model.nx - size)), split.sensors
        if not before:
            self._absorber.discard(np.arange(self._stated.size) < size)

    def _conclude(self, audit: Audit, evidence: list[Evidence]) -> None:
        """Learn the rows as far as the residuals' statistics allow, and say what was seen."""
        statistics, findings, absorber = audit.statistics, self.findings, self._absorber
        sensed = np.arange(self._stated.size) < self._model.ny
        odd = (statistics.loud | statistics.correlated) & sensed
        if not odd.any():
            self._delay = 0.0
        explained = sensed & bool(self._delay or self._difference)
        misfit = statistics.persistent | (odd & explained)
        # With `learn_noise`, the posterior widens for the residuals' size by itself.
        loud = statistics.loud & (not self._learns_noise)
        absorber.absorb(evidence, np.where(loud, statistics.variance, 1) * statistics.redundancy, misfit)

        if (changed := absorber.changed & (self._rough | ~misfit)).any():
            findings.change(changed, absorber.first_step, bool((absorber.drifting & changed).any()))
        if self._rough:
            return
        # The error of a filtered state lasts, and so does what it does to a reward.
        wrong = statistics.correlated & ~explained & (sensed | (self.noise is None))
        level, rho = np.sqrt(statistics.variance), statistics.correlation
        if (noisy := loud & ~explained & ~wrong).any():
            findings.noise(noisy, level[noisy].max())
        if wrong.any():
            findings.misfit(wrong, level[wrong].max(), rho[wrong][np.abs(rho[wrong]).argmax()])
        if self._difference:
            findings.withdraw("delay")
            findings.difference(*self._difference)
        elif self._delay:
            findings.delay(self._delay, self._model.delay.steps)
