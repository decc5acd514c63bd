"""What the accounts so far say of the model: how much its data count, and why."""

from dataclasses import dataclass, field, replace

import numpy as np

from cbmpc_ros.learning.checks.findings import Findings
from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.load import CONSTANT
from cbmpc_ros.learning.checks.misfit import find_dependence, systematic
from cbmpc_ros.learning.checks.no_effect import is_pinned
from cbmpc_ros.learning.checks.outliers import LASTING, LEAST_FOR_SCALE, lasting
from cbmpc_ros.learning.checks.residuals import ResidualStatistics
from cbmpc_ros.learning.checks.sensor_noise import as_read, find_difference
from cbmpc_ros.learning.explanation import AS_STATED, Explanation
from cbmpc_ros.learning.gauss_newton import SETTLED
from cbmpc_ros.learning.loads import steady_variance
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.outputs import STATES


@dataclass(frozen=True)
class Diagnosis:
    """Arrays are by output, and in units of the stated noise.

    Attributes:
        statistics: Those of the innovations.
        systematic: The variance of their part that does not average out.
        explanation: The standing one, with the level of the innovations.
        excess_noise: By state, in its unit: how much less certain a step is than stated, as the
            controller meets it.
        against_model: By step and output, the last account's outliers that were no faults.
        was_wild: Marks the outputs with few rows whose last one was an outlier.
        follows: By output, the name of what its residuals are a function of, and the share of that.
        difference: A state, and another whose reading is the difference of its readings.
    """

    statistics: ResidualStatistics
    systematic: Array
    explanation: Explanation = AS_STATED
    excess_noise: Array | None = None
    against_model: Mask | bool = False
    was_wild: Mask | bool = False
    follows: dict[int, tuple[str, float]] = field(default_factory=dict)
    difference: tuple[int, int] | None = None

    @classmethod
    def starting(
        cls, explanation: Explanation, outputs: int, excess: Array | None = None
    ) -> "Diagnosis":
        """Return the diagnosis before any readings."""
        level = np.ones(outputs) if explanation.level is None else explanation.level
        return cls(ResidualStatistics.at(level), np.zeros(outputs), explanation, excess)

    @property
    def discount(self) -> Array:
        """How many rows count as one."""
        return self.statistics.level**2 * self.statistics.redundancy

    def is_like(self, other: "Diagnosis") -> bool:
        """Say whether another diagnosis explains and weighs the readings alike."""
        a = self.explanation
        b = other.explanation
        if _kind(a) != _kind(b) or a.delay != b.delay or a.noise is not b.noise:
            return False
        same_loads = bool(np.all(a.load_rates == b.load_rates))
        gaps = np.abs(self.discount - other.discount)
        return same_loads and bool((gaps <= SETTLED * other.discount).all())

    def after(self, account: Account) -> "Diagnosis":
        """Return the diagnosis with one more account."""
        judge = account.judge
        if not judge.settings.judges:
            return self
        explanation = account.stream.explanation
        # Where an episode has one row, such as a terminal reward, outliers last from one to the
        # next.
        few = account.valid.sum(axis=0) < LEAST_FOR_SCALE
        against_model = lasting(account.outliers, account.residuals) | (
            account.outliers & few & self.was_wild
        )
        if judge.hindsight and explanation.load_rates is not None:
            explanation = replace(explanation, load=_mean_load(account))
        statistics = self.statistics
        if _kind(explanation) != _kind(self.explanation):
            statistics = ResidualStatistics.at(np.ones(few.size))
        statistics = statistics.after(account, against_model)
        found = Diagnosis(
            statistics,
            np.zeros(few.size),
            replace(explanation, level=statistics.level if statistics.too_large.any() else None),
            against_model=against_model,
            was_wild=few
            & np.where(account.valid.any(axis=0), account.outliers.any(axis=0), self.was_wild)
            & judge.hindsight,
        )
        if not judge.settings.explains:
            return found
        if judge.hindsight and (
            statistics.too_large.any() or _kind(explanation) != _kind(AS_STATED)
        ):
            found = replace(
                found,
                follows=self._follows(account, statistics),
                difference=find_difference(account),
            )
        lasts = systematic(account, statistics)
        for output, (_, share) in found.follows.items():
            lasts[output] = max(lasts[output], share * statistics.variance[output])
        if found.difference:
            # No account has the lag of a difference, so any of the errors may be due to it.
            lasts[list(found.difference)] = statistics.level[list(found.difference)] ** 2
        return replace(found, systematic=lasts, excess_noise=_excess_noise(account, statistics))

    def report(self, account: Account, findings: Findings) -> None:
        """Name the causes, and describe what is left unexplained."""
        model = account.stream.space.model
        statistics = self.statistics
        explanation = self.explanation
        sensed = np.arange(self.systematic.size) < model.ny
        if self.difference:
            findings.withdraw("delay")
            findings.difference(*self.difference)
        elif explanation.delay:
            findings.delay(explanation.delay, model.delay.steps)
        if explanation.noise and not self.difference:
            findings.sensor_noise(explanation.noise.sensors)
        left = ~(sensed & bool(self.difference))
        level = np.sqrt(statistics.variance)
        # The error of a filtered state lasts, and so does what it does to a reward.
        wrong = (self.systematic > 0) & left & (sensed | (account.stream.noise is None))
        if (rates := explanation.load_rates) is not None and not self.difference:
            loaded = sensed if model.sensors else np.pad(rates > 0, (0, sensed.size - rates.size))
            assert explanation.load is not None
            findings.load(loaded, explanation.load, rates.max() > CONSTANT, is_pinned(account))
        elif wrong.any():
            worst = int(np.argmax(level * wrong))
            # Errors that last follow any state that moves slowly, whatever their cause.
            follows = "" if statistics.persistent[worst] else self.follows[worst][0]
            findings.misfit(wrong, level[worst], statistics.correlation[worst], follows)
        named = sensed & (_kind(explanation) != _kind(AS_STATED))
        if (
            not account.judge.posterior.learns_noise
            and (noisy := statistics.too_large & left & ~wrong & ~named).any()
        ):
            findings.noise(noisy, level[noisy].max())

    def _follows(
        self, account: Account, statistics: ResidualStatistics
    ) -> dict[int, tuple[str, float]]:
        """A dependence shows only in some episodes, so it stands until the residuals fit again."""
        model = account.stream.space.model
        searched = statistics.too_large & (account.stream.noise is None)
        found = {output: own for output, own in self.follows.items() if searched[output]}
        names = model.reading_names + model.input_names
        variables = np.hstack([account.readings.values[:-1], account.readings.inputs])
        residuals = np.where(account.valid & ~account.outliers, account.residuals, np.nan)
        # A term that the model lacks shows in the outputs with the largest residuals.
        largest = np.argsort(-statistics.variance * searched, kind="stable")[:LASTING]
        for output in largest[searched[largest]].tolist():
            if dependence := find_dependence(residuals[:, output], variables):
                found[output] = names[dependence[0]], dependence[1]
        return found


def _kind(explanation: Explanation) -> tuple[bool, ...]:
    return bool(explanation.delay), bool(explanation.noise), explanation.load_rates is not None


def _mean_load(account: Account) -> Array:
    """Return the load a step that an episode's states bore on average, by the task's state."""
    stream = account.stream
    rates = stream.explanation.load_rates
    assert rates is not None
    constant = account.explained(load_rates=CONSTANT * (rates > 0))
    following = constant.stream.advance(account.readings, account.theta).following
    return np.nan_to_num(following.load(account.theta)[0])


def _excess_noise(account: Account, statistics: ResidualStatistics) -> Array | None:
    stream = account.stream
    model = stream.space.model
    explanation = stream.explanation
    variance = statistics.level[STATES] ** 2
    if model.sensors:
        variance = np.full(model.nx, variance.max())
    elif stream.noise:
        # The controller takes the readings as they come.
        direct = as_read(account).explained(load_rates=None)
        squares = np.square(direct.residuals).sum(axis=0) / np.maximum(direct.valid.sum(axis=0), 1)
        variance = np.maximum(squares[STATES], 1.0)
    if (rates := explanation.load_rates) is not None:
        variance[: rates.size] *= 1 + steady_variance(rates) * (rates > CONSTANT)
    # The noise of the steps by which the controller looks ahead is met all at once.
    variance *= 1 + explanation.delay
    return stream.process * np.sqrt(variance - 1) if (variance > 1).any() else None
