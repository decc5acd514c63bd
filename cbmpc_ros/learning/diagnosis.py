"""Keeps the best explanation of why the residuals contradict the model, and reports it."""

from collections.abc import Callable

import numpy as np

from cbmpc_ros.learning import causes
from cbmpc_ros.learning.audit import Audit, Evidence
from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.checks.findings import Findings
from cbmpc_ros.learning.innovations import Noise
from cbmpc_ros.learning.kalman import StateSpace
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.residuals import ResidualStatistics
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import STATES

# The loudest outputs, whose residuals are searched for a dependence in each episode.
_MOST_SEARCHED = 8


class Diagnosis:
    """A cause shows only in some episodes, so once found it stands until the residuals fit again.

    `noise` is the filter's, as declared or as found, and None while readings are taken as states.
    """

    def __init__(self, model: Model, stated: Array, findings: Findings) -> None:
        """`stated` holds the noise levels of the states and the rewards."""
        self._model = model
        self._stated = stated
        self._findings = findings
        self.noise: Noise | None = (stated[STATES], model.sensors.noise) if model.sensors else None
        self.sensed = np.arange((model.ny if model.sensors else model.nx) + 2) < model.ny
        self._delay = 0.0
        self._difference: tuple[int, int] | None = None
        # By output, the reading or the input that its residuals are a function of.
        self._follows: dict[int, str] = {}

    @property
    def explained(self) -> Mask:
        """The outputs whose misfit has a named cause that the learning cannot make up for."""
        return self.sensed & bool(self._delay or self._difference)

    @property
    def delay(self) -> float:
        """The delay that was found. A differenced rate only looks like one."""
        return 0.0 if self._difference else self._delay

    def look_for_delay(
        self,
        audit: Audit,
        evidence: list[Evidence],
        suspects: list[Mask],
        rows_at: Callable[[float], list[Rows]],
    ) -> float:
        """Return the delay, beyond the stated one, that this episode shows."""
        odd = np.append(audit.statistics.odd, False)
        chosen = []
        for part, which in zip(evidence, suspects, strict=True):
            outputs = part.blocks.batch.outputs
            chosen.append((which | odd[outputs].any(axis=1)) & (outputs[:, 0] < self._model.ny))
        delay = causes.find_delay(rows_at, evidence, chosen, audit.thresholds(evidence).outlier)
        self._delay = delay or self._delay
        return delay

    def look_at_sensors(
        self, space: StateSpace, audit: Audit, readings: Readings, errors: Array, theta: Array
    ) -> None:
        """Judge the direct residuals, and set `noise` if they show noisy sensors."""
        model = self._model
        statistics = audit.statistics
        size = self._model.ny
        a = causes.slopes(space, readings.transitions(model), theta)
        stated = self._stated[:size]
        found = causes.find_difference(readings.values, errors, a.mean(0), statistics.odd[:size])
        self._difference = found or self._difference
        split = None
        if not self.explained.any():
            split = causes.split_noise(statistics, a, stated, bool(self.noise))
        if split is None:
            if self.noise:
                self._findings.withdraw("sensor_noise")
            self.noise = None
            return
        self._findings.sensor_noise(split.sensors)
        # A state stated to have no noise is no measurement, and just follows its reading.
        process = np.where(stated > 0, split.process, space.reach[:size])
        self.noise = np.pad(process, (0, model.nx - size)), split.sensors

    def misfit(self, audit: Audit, readings: Readings) -> Mask:
        """Return the outputs whose errors are systematic, and so do not average out."""
        statistics = audit.statistics
        model = self._model
        if not (statistics.odd & self.sensed).any():
            self._delay = 0.0
            self._difference = None
        searched = statistics.loud & ~self.explained & (self.noise is None)
        self._follows = {index: name for index, name in self._follows.items() if searched[index]}
        names = model.reading_names + model.input_names
        loudest = np.argsort(-statistics.variance * searched, kind="stable")[:_MOST_SEARCHED]
        for index in loudest[searched[loudest]].tolist():
            variables = np.hstack([readings.values[:-1], readings.inputs])[-len(audit.residuals) :]
            if (found := causes.find_dependence(audit.residuals[:, index], variables)) is not None:
                self._follows[index] = names[found]
        return statistics.persistent | (statistics.odd & self.explained) | self._dependent

    def report(self, statistics: ResidualStatistics, loud: Mask) -> None:
        """Name the cause, and describe what is left unexplained."""
        findings = self._findings
        explained = self.explained
        if self._difference:
            findings.withdraw("delay")
            findings.difference(*self._difference)
        elif self._delay:
            findings.delay(self._delay, self._model.delay.steps)
        # The error of a filtered state lasts, and so does what it does to a reward.
        wrong = statistics.correlated & (self.sensed | (self.noise is None))
        wrong = (wrong | self._dependent) & ~explained
        if self.noise and not self._model.sensors:
            # A filter whose noise is itself an estimate leaves errors that say nothing new.
            wrong = wrong & statistics.persistent & statistics.loud
            explained = self.sensed
        level = np.sqrt(statistics.variance)
        if wrong.any():
            worst = int(np.argmax(level * wrong))
            # Errors that last follow any state that moves slowly, whatever their cause.
            follows = "" if statistics.persistent[worst] else self._follows.get(worst, "")
            findings.misfit(wrong, level[worst], statistics.correlation[worst], follows)
        if (noisy := loud & ~explained & ~wrong).any():
            findings.noise(noisy, level[noisy].max())

    @property
    def _dependent(self) -> Mask:
        return np.isin(np.arange(self.sensed.size), list(self._follows))
