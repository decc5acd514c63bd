"""Puts logs through the checks that a run's episodes go through."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.fitting.delay import LONGEST
from cbmpc_ros.fitting.estimate import FitProblem
from cbmpc_ros.fitting.recordings import Log
from cbmpc_ros.fitting.resample import remembered_inputs
from cbmpc_ros.fitting.steps import join
from cbmpc_ros.learning.checks.records import input_spikes
from cbmpc_ros.learning.checks.settings import settings_for
from cbmpc_ros.learning.estimator import Estimator, Learnt
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.regression import Transitions
from cbmpc_ros.logs.table import Concern, listing
from cbmpc_ros.model.arrays import Indices, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior

# A log is checked in stretches of about this many steps: short enough to place a change, and long
# enough that a filter's start in each costs little.
_STRETCH = 100
# As within an episode, a change in less than this share of the data may be a passing disturbance.
_LEAST_SHARE = 1 / 3
# Standard deviations by which a parameter must have moved to be named as part of that change.
_MOVED = 3.0
STUCK = "with a stuck sensor"
_REASONS = {
    "outliers": "around outliers",
    "input_outliers": "around outliers",
    "stuck": STUCK,
    "misfit": "of gross misfit",
}


def stretches(model: Model, log: Log) -> Iterator[tuple[Indices, Readings]]:
    """Yield the rows of each unbroken stretch, and its readings."""
    steps = log.steps
    rows = log.steps.rows
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
        for own in np.array_split(run, round(run.size / _STRETCH) or 1) if run.size else []:
            values = steps.states[own[0] : own[-1] + 2, : model.ny]
            start = log.channels is None and steps.numbers[own[0]] == 0
            parts = steps.numbers[own], values, steps.inputs[own], steps.rewards[own]
            yield own, Readings(*parts, start, signals=steps.signals[own[0] : own[-1] + 2])


@dataclass(frozen=True)
class Screened:
    """`data` lacks the faulty readings. `belief` is given where least squares would be wrong."""

    logs: list[Log]
    data: Transitions
    belief: Prior | None
    concerns: list[Concern]


class Screening:
    """Runs the checks of the data on logs.

    Attributes:
        approximate: The model is not expected to fit closely, so only its sensors are checked.
            That is assumed of a task with log rules and no measurements, as a vehicle's is.
    """

    def __init__(self, model: Model, before: Prior) -> None:
        self._model = model
        self.approximate = model.log_rules is not None and not model.sensors
        self._checks = settings_for(self.approximate)
        self._estimator = Estimator(model, before, Learning.model_validate({}), self._checks)

    def unwrapped(self, log: Log) -> Log:
        """Undo the jumps of angles, which would otherwise be dropped as glitches."""
        steps = log.steps
        size = self._model.ny
        parts = steps.numbers[:-1], steps.states[:, :size], steps.inputs[:-1], steps.rewards[:-1]
        whole = Readings(*parts, signals=steps.signals)
        states = np.hstack([self._estimator.unwrapped(whole).values, steps.states[:, size:]])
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

    def run(self, logs: Sequence[Log]) -> Screened:
        model = self._model
        estimator = self._estimator
        findings = self._estimator.findings
        parts: list[Transitions] = []
        counted = []
        stale = False
        # The belief before a change that came late in the data, and where that change began.
        earlier: tuple[Prior, str] | None = None
        total = sum(log.steps.rows.size for log in logs)
        left = total
        for log in logs:
            dropped = dict(log.steps.dropped)
            for rows, readings in stretches(model, log):
                before = findings.left_out.copy()
                start = log.steps.times[rows[0]]
                findings.period = f"the stretch from {start:.6g} s of {log.path.name}"
                late = (
                    parts
                    and not (earlier or self.approximate)
                    and left - rows.size < _LEAST_SHARE * total
                )
                believed = estimator.as_prior() if late else None
                learnt = self._checked(readings)
                kept = learnt.readings
                if believed and learnt.reopened and left - learnt.first_step < _LEAST_SHARE * total:
                    earlier = believed, findings.period
                left -= rows.size
                # Data that contradict the prior from the first step on are no change of the plant.
                if not parts and not learnt.first_step:
                    findings.withdraw("change")
                stale = stale or bool({"change", "drift"} & findings.by_kind.keys())
                if causes := findings.left_out - before:
                    blanked = np.isnan(kept.values[1:]) & ~np.isnan(readings.values[1:])
                    unpaid = np.isnan(kept.rewards) & ~np.isnan(readings.rewards)
                    unsent = np.isnan(kept.inputs) & ~np.isnan(readings.inputs)
                    count = np.hstack([blanked, unpaid, unsent]).any(axis=1).sum()
                    reason = _REASONS[causes.most_common(1)[0][0]]
                    dropped[reason] = dropped.get(reason, 0.0) + float(count * model.dt)
                states = np.hstack(
                    [kept.values, log.steps.states[rows[0] : rows[-1] + 2, model.ny :]]
                )
                if model.delay.length and not model.sensors:
                    states[:, model.ny :][np.isnan(model.delay.memory(kept.inputs))] = np.nan
                parts.append(kept.along(states))
            counted.append(replace(log, steps=replace(log.steps, dropped=dropped)))
        # A direct fit learns the noise, and finds the delay of logs that have clocks, by itself.
        known = set() if model.sensors else {"noise"}
        if not model.sensors and all(log.channels for log in logs):
            known.add("delay")
        concerns = [
            Concern(f.kind, f.text) for f in findings.by_kind.values() if f.kind not in known
        ]
        belief = estimator.as_prior() if stale or estimator.noise else None
        if belief and earlier:
            belief, concerns = self._covering(belief, *earlier, concerns)
        return Screened(counted, join(parts), belief, concerns)

    def _checked(self, readings: Readings) -> Learnt:
        if self.approximate:
            return Learnt(self._estimator.mended(readings))
        return self._estimator.learn(readings)

    def _covering(
        self, belief: Prior, earlier: Prior, period: str, concerns: list[Concern]
    ) -> tuple[Prior, list[Concern]]:
        """Widen the belief to hold the plant as it was before a late change too."""
        move = belief.mean - earlier.mean
        moved = np.abs(move) > _MOVED * np.hypot(belief.std, earlier.std)
        if not moved.any():
            return belief, concerns
        names = listing([self._model.parameter_names[index] for index in np.flatnonzero(moved)])
        message = (
            f"The plant has changed late in the logs: from {period} on, other values of {names} "
            "fit. That may be a passing disturbance, such as an open door, so the prior is centred "
            "on the last values and wide enough for the earlier ones. For a narrow prior, cut the "
            "logs down to the part that is like the runs to come."
        )
        covariance = (belief.covariance + sparse.diags(moved * move**2)).tocsr()
        others = [concern for concern in concerns if concern.kind != "change"]
        return replace(belief, covariance=covariance), [*others, Concern("change", message)]
