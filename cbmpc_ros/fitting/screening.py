"""Puts logs through the checks that a run's episodes go through."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cbmpc_ros.fitting.recordings import Concern, Log
from cbmpc_ros.fitting.steps import join
from cbmpc_ros.learning.estimator import Estimator
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.regression import Transitions
from cbmpc_ros.model.arrays import Indices
from cbmpc_ros.model.config import Learning
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior

# A log is checked in stretches of about this many steps: short enough to place a change, and long
# enough that a filter's start in each costs little.
_STRETCH = 100
_REASONS = {
    "outliers": "around outliers",
    "stuck": "with a stuck sensor",
    "misfit": "of gross misfit",
}


def stretches(model: Model, log: Log) -> Iterator[tuple[Indices, Readings]]:
    """Yield the rows of each unbroken stretch, and its readings."""
    steps, rows = log.steps, log.steps.rows
    for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
        for own in np.array_split(run, round(run.size / _STRETCH) or 1) if run.size else []:
            values = steps.states[own[0] : own[-1] + 2, : model.ny]
            start = log.signals is None and steps.numbers[own[0]] == 0
            yield (
                own,
                Readings(steps.numbers[own], values, steps.inputs[own], steps.rewards[own], start),
            )


@dataclass(frozen=True)
class Screened:
    """`data` lacks the faulty readings. `belief` is given where least squares would be wrong."""

    logs: list[Log]
    data: Transitions
    belief: Prior | None
    concerns: list[Concern]


class Screening:
    """A task with log rules of its own is a vehicle's, and only its sensors are checked here."""

    def __init__(self, model: Model, before: Prior) -> None:
        self._model, self.rough = model, model.log_rules is not None and not model.sensors
        self._estimator = Estimator(model, before, Learning.model_validate({}), self.rough)

    def unwrapped(self, log: Log) -> Log:
        """Undo the jumps of angles, which would otherwise be dropped as glitches."""
        steps, size = log.steps, self._model.ny
        whole = Readings(
            steps.numbers[:-1], steps.states[:, :size], steps.inputs[:-1], steps.rewards[:-1]
        )
        states = np.hstack([self._estimator.unwrapped(whole).values, steps.states[:, size:]])
        return replace(log, steps=replace(steps, states=states))

    def run(self, logs: Sequence[Log]) -> Screened:
        model, estimator, findings = self._model, self._estimator, self._estimator.findings
        parts: list[Transitions] = []
        counted, stale = [], False
        for log in logs:
            dropped = dict(log.steps.dropped)
            for rows, readings in stretches(model, log):
                before, start = findings.left_out.copy(), log.steps.times[rows[0]]
                findings.period = f"the stretch from {start:.6g} s of {log.path.name}"
                kept = estimator.mended(readings) if self.rough else estimator.learn(readings)
                # Data that contradict the prior from the first step on are no change of the plant.
                if not parts and not estimator.first_step:
                    findings.withdraw("change")
                stale = stale or bool({"change", "drift"} & findings.by_kind.keys())
                if causes := findings.left_out - before:
                    blanked = np.isnan(kept.values[1:]) & ~np.isnan(readings.values[1:])
                    unpaid = np.isnan(kept.rewards) & ~np.isnan(readings.rewards)
                    count = np.hstack([blanked, unpaid]).any(axis=1).sum()
                    reason = _REASONS[causes.most_common(1)[0][0]]
                    dropped[reason] = dropped.get(reason, 0.0) + float(count * model.dt)
                states = np.hstack(
                    [kept.values, log.steps.states[rows[0] : rows[-1] + 2, model.ny :]]
                )
                parts.append(
                    Transitions(kept.steps, states[:-1], kept.inputs, states[1:], kept.rewards)
                )
            counted.append(replace(log, steps=replace(log.steps, dropped=dropped)))
        # A direct fit learns the noise, and finds the delay of logs that have clocks, by itself.
        known = set() if model.sensors else {"noise"}
        if not model.sensors and all(log.signals for log in logs):
            known.add("delay")
        concerns = [
            Concern(f.kind, f.text) for f in findings.by_kind.values() if f.kind not in known
        ]
        belief = estimator.as_prior() if stale or estimator.noise else None
        return Screened(counted, join(parts), belief, concerns)
