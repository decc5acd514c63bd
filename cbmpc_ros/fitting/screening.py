"""Puts logs through the checks that a run's episodes go through."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.fitting.delay import LONGEST
from cbmpc_ros.fitting.estimate import FitProblem
from cbmpc_ros.fitting.open_loop import best_ahead
from cbmpc_ros.fitting.record import LogRecord
from cbmpc_ros.fitting.recordings import Log
from cbmpc_ros.fitting.resample import remembered_inputs
from cbmpc_ros.learning.checks.records import input_spikes
from cbmpc_ros.learning.checks.review import review
from cbmpc_ros.learning.checks.sensor_noise import with_resolution
from cbmpc_ros.learning.checks.settings import CheckSettings
from cbmpc_ros.learning.checks.stuck import find_stuck, without_stuck
from cbmpc_ros.learning.checks.wraps import unwrapped
from cbmpc_ros.learning.estimator import Estimator, Learnt
from cbmpc_ros.learning.explanation import Explanation
from cbmpc_ros.learning.readings import Readings, runs_of
from cbmpc_ros.learning.regression import Transitions
from cbmpc_ros.logs.table import Concern, listing
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import STATES
from cbmpc_ros.model.prior import Prior

# Where only the sensors are checked, a log is taken so many steps at a time.
_STRETCH = 1000
STUCK = "with a stuck sensor"
_REASONS = {
    "outliers": "around outliers",
    "input_outliers": "around outliers",
    "stuck": STUCK,
    "misfit": "of gross misfit",
    "no_effect": "in which the commands had no effect",
}


@dataclass(frozen=True)
class Screened:
    """Logs after the checks.

    Attributes:
        logs: Each with the seconds that were left out of it.
        data: Their steps without the faulty readings.
        belief: The posterior, where least squares on those steps would be wrong.
        doubt: By output, the variance of the errors that do not average out.
        passing: The move of θ that the logs' last steps showed, too briefly to be learnt.
        had_no_effect: Whether steps were left out since their inputs did nothing.
        concerns: The warnings.
    """

    logs: list[Log]
    data: Transitions
    belief: Prior | None
    doubt: Array
    passing: Array
    had_no_effect: bool
    concerns: list[Concern]


class Screening:
    """Runs the checks of the data on logs."""

    def __init__(self, model: Model, before: Prior, checks: CheckSettings) -> None:
        self._model = model
        self._checks = checks
        self._estimator = Estimator(
            model, before, Learning.model_validate({}), checks, varies=False
        )

    def unwrapped(self, log: Log) -> Log:
        """Undo the jumps of angles, which would otherwise be dropped as glitches."""
        steps = log.steps
        size = self._model.ny
        parts = steps.numbers[:-1], steps.states[:, :size], steps.inputs[:-1], steps.rewards[:-1]
        whole = Readings(*parts, signals=steps.signals).unwrapped(self._model)
        estimator = self._estimator
        if self._checks.judges:
            whole = unwrapped(estimator.stream, whole, estimator.posterior.mean, estimator.findings)
        states = np.hstack([whole.values, steps.states[:, size:]])
        return replace(log, steps=replace(steps, states=states))

    def without_false_inputs(self, log: Log, trial: bool = False) -> Log:
        """Drop the steps with an input far beyond its bounds, if the plant did not answer it.

        A `trial` is for the search for a delay, which moves each input over the next steps too.
        """
        model = self._model
        steps = log.steps
        posterior = self._estimator.posterior
        gross = input_spikes(model, steps.inputs, self._checks.input_margin)[0]
        if not gross.any():
            return log
        # States may hold the inputs of earlier steps.
        held = max(model.delay.length, int(bool(remembered_inputs(model))))

        def reached(later: int) -> Mask:
            return np.convolve(gross.any(axis=1), np.ones(later + 1))[: len(gross)] > 0

        # With too little left to fit, the fault is the column's, and other checks name it.
        if np.count_nonzero(~reached(held + LONGEST)[steps.rows]) < steps.rows.size / 2:
            return log
        with np.errstate(all="ignore"):
            problem = FitProblem(posterior.regression, posterior.prior, steps.transitions())
            if not problem.refutes(model, reached(held)[steps.rows]):
                return log
        wrong = reached(held + LONGEST * trial)
        reason = _REASONS["input_outliers"]
        if not trial:
            self._estimator.findings.input_outliers(gross)
        seconds = steps.dropped.get(reason, 0.0) + float(wrong[steps.rows].sum() * model.dt)
        dropped = {**steps.dropped, reason: seconds}
        return replace(log, steps=replace(steps, linked=steps.linked & ~wrong, dropped=dropped))

    def delay_under_load(self, logs: Sequence[Log]) -> float | None:
        """Return the delay in seconds, if the logs' first steps bear a load and no other fault.

        Under feedback, least squares takes such a load for inputs that do nothing, at any delay.
        """
        model = self._model
        estimator = self._estimator
        if not (self._checks.explains and estimator.posterior.blocks):
            return None
        readings = LogRecord(model, logs, np.inf).whole.unwrapped(model)
        with np.errstate(all="ignore"):
            first = estimator.account(
                estimator.stream, readings.between(0, min(len(readings), _STRETCH))
            )
            account = review(first).account
        explanation = account.stream.explanation
        rates = explanation.load_rates
        # A load that moves faster than the noise may stand for a lag.
        if rates is None or rates.max() >= 1 or account.unexplained.any():
            return None
        return (model.delay.steps + explanation.delay) * model.dt

    def run(self, logs: Sequence[Log]) -> Screened:
        """Judge all the logs as one record, in the order given."""
        model = self._model
        estimator = self._estimator
        findings = estimator.findings
        # Least squares finds a rough model's noise and correlation by itself.
        learns = self._checks.explains or bool(model.sensors)
        record = LogRecord(model, logs, np.inf if learns else _STRETCH)
        findings.place = record.place
        if record.has_slow_state and not model.sensors:
            # Only a filter can learn from that.
            learns = True
            filtered = Explanation(resolution=np.zeros(model.ny))
            estimator.diagnosis = replace(estimator.diagnosis, explanation=filtered)
        if learns:
            learnt = estimator.learn(record.whole)
        else:
            learnt = Learnt(len(record.whole), list(map(self._without_stuck, record.parts)))
        kept = Readings.joined(learnt.kept or [record.whole])

        counted = []
        for log, count in zip(logs, record.lost(kept), strict=True):
            dropped = dict(log.steps.dropped)
            if count and findings.left_out:
                reason = _REASONS[findings.left_out.most_common(1)[0][0]]
                dropped[reason] = dropped.get(reason, 0.0) + count * model.dt
            counted.append(replace(log, steps=replace(log.steps, dropped=dropped)))
        posterior = estimator.posterior
        concerns = self._concerns(logs, learnt)
        passing = 0 * posterior.prior.mean
        if learnt.moves and learnt.passing is not None:
            passing = posterior.theta_at(learnt.moves, clipped=False) - posterior.prior.mean
            concerns = [concern for concern in concerns if concern.kind not in ("change", "misfit")]
            concerns.append(self._late_change(record.place(learnt.passing), passing))
        return Screened(
            logs=counted,
            data=record.transitions(kept),
            belief=self._belief(learnt),
            doubt=estimator.diagnosis.systematic * posterior.regression.noise**2,
            passing=passing,
            had_no_effect=findings.had_no_effect,
            concerns=concerns,
        )

    def _without_stuck(self, readings: Readings) -> Readings:
        estimator = self._estimator
        readings = estimator.mended(readings)
        if not (
            self._checks.judges
            and estimator.posterior.blocks
            and runs_of(readings.repeats(estimator.diagnosis.systematic.size), 2)
        ):
            return readings
        with np.errstate(all="ignore"):
            stuck = find_stuck(with_resolution(estimator.account(estimator.stream, readings)))
        estimator.findings.faults("stuck", stuck)
        return without_stuck(readings, stuck)

    def _belief(self, learnt: Learnt) -> Prior | None:
        estimator = self._estimator
        account = learnt.account
        if account is None:
            return estimator.posterior.as_prior() if self._model.sensors else None
        explanation = account.stream.explanation
        changed = learnt.last_change is not None
        if not (changed or account.stream.noise or explanation.load_rates is not None):
            return None
        belief = estimator.posterior.as_prior()
        if estimator.diagnosis.systematic.any() or estimator.diagnosis.statistics.correlated.any():
            with np.errstate(all="ignore"):
                mean = best_ahead(account, estimator.posterior.mean)
            belief = replace(belief, mean=mean).covering(mean - estimator.posterior.mean)
        if self._model.sensors:
            return belief
        noise = estimator.posterior.regression.noise * estimator.diagnosis.statistics.level
        if explanation.noise:
            noise[STATES] = np.where(noise[STATES] > 0, explanation.noise.process, 0.0)
        return replace(belief, noise=noise)

    def _concerns(self, logs: Sequence[Log], learnt: Learnt) -> list[Concern]:
        findings = self._estimator.findings
        # Data that contradict the prior from the first step on are no change of the plant.
        if learnt.last_change == 0:
            findings.withdraw("change")
        # A direct fit learns the noise, and finds the delay of logs that have clocks, by itself.
        known = set() if self._model.sensors else {"noise"}
        if not self._model.sensors and all(log.channels for log in logs):
            known.add("delay")
        return [Concern(f.kind, f.text) for f in findings.by_kind.values() if f.kind not in known]

    def _late_change(self, place: str, move: Array) -> Concern:
        std = self._estimator.posterior.prior.std
        sizes = np.abs(move) / np.where(std > 0, std, np.inf)
        moved = np.flatnonzero(sizes > sizes.max() / 2)
        message = (
            f"The plant has changed late in the logs: from about {place} on, other values of "
            f"{listing([self._model.parameter_names[index] for index in moved])} fit. That may be "
            "a passing disturbance, such as an open door, so the prior is centred on the earlier "
            "values and wide enough for the last ones. For a narrow prior, cut the logs down to "
            "the part that is like the runs to come."
        )
        return Concern("change", message)
