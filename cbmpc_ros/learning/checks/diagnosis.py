"""Keeps the best explanation of why the residuals contradict the model, and reports it."""

from collections.abc import Callable

import numpy as np

from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.checks.audit import Audit
from cbmpc_ros.learning.checks.delay import find_delay
from cbmpc_ros.learning.checks.evidence import Evidence
from cbmpc_ros.learning.checks.findings import Findings
from cbmpc_ros.learning.checks.misfit import find_dependence
from cbmpc_ros.learning.checks.residuals import ResidualStatistics
from cbmpc_ros.learning.checks.sensor_noise import find_difference, slopes, split_noise
from cbmpc_ros.learning.kalman import Noise
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARD_COUNT, STATES

# The outputs with the largest residuals, which are searched for a dependence in each episode.
_MOST_SEARCHED = 8


class Diagnosis:
    """A cause shows only in some episodes, so once found it stands until the residuals fit again.

    Args:
        model: The task's model.
        stated: The noise levels of the states and the rewards, by output.
        findings: Where the causes are reported.

    Attributes:
        noise: The filter's, as declared or as found, or None while readings are taken as states.
        sensed: Marks the outputs that sensors give, unlike rewards and remembered inputs.
    """

    def __init__(self, model: Model, stated: Array, findings: Findings) -> None:
        self._model = model
        self._stated = stated
        self._findings = findings
        self.noise = Noise(stated[STATES], model.sensors.noise) if model.sensors else None
        outputs = (model.ny if model.sensors else model.nx) + REWARD_COUNT
        self.sensed = np.arange(outputs) < model.ny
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
        inconsistent = np.append(audit.statistics.inconsistent, False)
        chosen = []
        for part, which in zip(evidence, suspects, strict=True):
            outputs = part.blocks.batch.outputs
            chosen.append(
                (which | inconsistent[outputs].any(axis=1)) & (outputs[:, 0] < self._model.ny)
            )
        delay = find_delay(rows_at, evidence, chosen, audit.thresholds(evidence).outlier)
        self._delay = delay or self._delay
        return delay

    def trust_sensors(self) -> None:
        """Take the readings for the states again."""
        self.noise = None

    def look_at_sensors(
        self, space: StateSpace, audit: Audit, readings: Readings, errors: Array, theta: Array
    ) -> None:
        """Judge the direct residuals, and have the readings filtered if they show noisy sensors."""
        model = self._model
        statistics = audit.statistics
        size = model.ny
        a = slopes(space, readings.transitions(model), theta)
        stated = self._stated[:size]
        found = find_difference(readings.values, errors, a.mean(0), statistics.inconsistent[:size])
        self._difference = found or self._difference
        split = None
        if not self.explained.any():
            split = split_noise(statistics, a, stated, bool(self.noise))
        if split is None:
            if self.noise:
                self._findings.withdraw("sensor_noise")
            self.noise = None
            return
        self._findings.sensor_noise(split.sensors)
        # A state stated to have no noise is no measurement, and just follows its reading.
        process = np.where(stated > 0, split.process, space.reach[:size])
        self.noise = Noise(np.pad(process, (0, model.nx - size)), split.sensors)

    def misfit(self, statistics: ResidualStatistics, residuals: Array, readings: Readings) -> Mask:
        """Return the outputs whose errors are systematic, and so do not average out.

        `residuals` are those of the readings' last steps, by step and output.
        """
        model = self._model
        if not (statistics.inconsistent & self.sensed).any():
            self._delay = 0.0
            self._difference = None
        searched = statistics.too_large & ~self.explained & (self.noise is None)
        self._follows = {index: name for index, name in self._follows.items() if searched[index]}
        names = model.reading_names + model.input_names
        largest = np.argsort(-statistics.variance * searched, kind="stable")[:_MOST_SEARCHED]
        for index in largest[searched[largest]].tolist():
            variables = np.hstack([readings.values[:-1], readings.inputs])[-len(residuals) :]
            if (found := find_dependence(residuals[:, index], variables)) is not None:
                self._follows[index] = names[found]
        return statistics.persistent | (statistics.inconsistent & self.explained) | self._dependent

    def report(self, statistics: ResidualStatistics, too_large: Mask) -> None:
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
            wrong = wrong & statistics.persistent & statistics.too_large
            explained = self.sensed
        level = np.sqrt(statistics.variance)
        if wrong.any():
            worst = int(np.argmax(level * wrong))
            # Errors that last follow any state that moves slowly, whatever their cause.
            follows = "" if statistics.persistent[worst] else self._follows.get(worst, "")
            findings.misfit(wrong, level[worst], statistics.correlation[worst], follows)
        if (noisy := too_large & ~explained & ~wrong).any():
            findings.noise(noisy, level[noisy].max())

    @property
    def _dependent(self) -> Mask:
        return np.isin(np.arange(self.sensed.size), list(self._follows))
