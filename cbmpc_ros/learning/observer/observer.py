"""From readings to the state that a controller plans from."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.belief import CheckedBelief
from cbmpc_ros.learning.checks.diagnosis import Diagnosis
from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.review import Verdict
from cbmpc_ros.learning.checks.settings import FULL, CheckSettings
from cbmpc_ros.learning.explanation import LONGEST_DELAY
from cbmpc_ros.learning.observer.filtered import FilteredState
from cbmpc_ros.learning.observer.gated import GatedState
from cbmpc_ros.learning.observer.model_cache import ModelCache
from cbmpc_ros.learning.observer.repeats import Repeats
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import GAP, START, Readings
from cbmpc_ros.learning.running import RunningBelief
from cbmpc_ros.learning.running_findings import RunningFindings
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import STATES
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.model.signals import SIGNALS
from cbmpc_ros.model.timeline import Timeline


class Observer:
    """Keeps a state in step with readings that may be repeated or skipped.

    Call `begin` for each episode, and then `state` for each reading.

    Args:
        model: The task's model.
        checks: How far the model may stand in for a faulty reading.
        tell: Takes each verdict that proves a change, or that inputs have no effect.
        is_timely: Whether to build beforehand all that a faulty reading could ask for.

    Attributes:
        sent: The latest command, which is taken to have acted unless `state` is told otherwise.
        timeline: The episode's contexts. It may be replaced from the next reading's step on.
        step: That of the latest reading.
        sample: The episode's.
        belief: What it becomes within the episode, if the method or a filter needs that.
        findings: Takes what the checks see, if no estimator will see the same steps.
    """

    def __init__(
        self,
        model: Model,
        checks: CheckSettings = FULL,
        tell: Callable[[Verdict], object] = lambda verdict: None,
        is_timely: bool = False,
    ) -> None:
        self._model = model
        self._checks = checks
        self._tell = tell
        self._cache = ModelCache(model)
        self._is_timely = is_timely
        if is_timely:
            self._cache.space.build_derivatives()
        self._unread = np.full(model.ny, np.nan)
        self.sent: Array | None = None
        self.timeline: Timeline = model.planning_timeline()
        self.findings: RunningFindings | None = None
        self._is_frozen = False

        # Until an episode begins, nothing has been read and the belief is the task's.
        self.sample = Sample(model.prior.mean, model.prior.mean, model.prior.std)
        self.belief: RunningBelief | None = None
        self._gate: GatedState | None = None
        self._filtered: FilteredState | None = None
        self._repeats: Repeats | None = None
        self.step = 0
        self._reading = self._unread
        # The last reading as the belief got it.
        self._given = self._unread
        self._state = np.full(model.nx, np.nan)
        # The latest inputs, some of which have not acted yet if the data show a delay.
        self._inputs: deque[Array] = deque(maxlen=LONGEST_DELAY)

    @property
    def covariance(self) -> Array | None:
        """That of the state's error, or None if the state is read directly."""
        return self._filtered.covariance if self._filtered else None

    @property
    def frozen(self) -> bool:
        """Whether the belief stays as it is."""
        return self._is_frozen

    @frozen.setter
    def frozen(self, frozen: bool) -> None:
        self._is_frozen = frozen
        if self.belief:
            self.belief.freeze(frozen)

    def take(self, sample: Sample) -> None:
        """Take an episode's sample. The next reading is its first."""
        model = self._model
        self.sample = sample
        self._repeats = None
        self._filtered = None
        self._drop_belief()
        watches = sample.method.guards and (self._checks.explains or model.variation.drifts)
        if model.sensors or sample.exploration or watches:
            self.belief = self._running(sample)

    def memory(self) -> dict[str, Array]:
        """Return what it keeps of the readings, for a belief that starts from the present one."""
        kept = {
            "reading": self._reading,
            "given": self._given,
            "state": self._state,
            "inputs": np.array(self._inputs),
        }
        if self.sent is not None:
            kept["command"] = self.sent
        if self.belief:
            kept |= self.belief.stream.memory(self.belief.mean)
        return kept | (self._filtered.memory() if self._filtered else {})

    def go_on(self, sample: Sample, step: int, kept: Mapping[str, Array]) -> None:
        """Take a new sample after the reading of a step, with the `memory` of that time.

        What is suspected of a sensor stands, if this is the observer that had the readings.
        """
        is_own = self._repeats is not None and self.step == step
        if not (is_own and np.array_equal(self._reading, kept["reading"], equal_nan=True)):
            self._drop_belief()
            self.sample = sample
            self._restart(step, kept["reading"])
            if self._gate:
                self._gate.state = self._gate.raw = kept["state"]
        self.sample = sample
        self._given = kept["given"]
        self._state = kept["state"]
        self._inputs.extend(kept["inputs"])
        self.sent = kept.get("command")
        self._drop_belief()
        self.belief = self._running(sample, kept) if "repeats" in kept else None
        if self._gate:
            self._gate.take(sample)
        elif self.belief:
            self._filtered = FilteredState(self._cache, self._checks, self.belief)
            self._filtered.recall(kept)

    def begin(self, sample: Sample, step: int, reading: Array) -> Array:
        """Start an episode from a reading at a step, and return the state there."""
        self.take(sample)
        return self._restart(step, reading)

    def state(
        self,
        step: int,
        reading: Array,
        applied: Array | None,
        reward: float = np.nan,
        final_reward: float = np.nan,
    ) -> Array:
        """Return the state at a step. `applied` led to it; by default that is what was `sent`."""
        gap = step - self.step
        applied = self.sent if applied is None else applied
        if self._repeats and not gap and np.array_equal(reading, self._reading):
            return self._state
        if (
            not self._repeats
            or gap < 1
            or applied is None
            or (gap > 1 and not self._model.indirect)
        ):
            if self._model.sensors and not self.belief:
                self.take(self.sample)
            return self._restart(step, reading)
        applied = np.array(applied, dtype=float)
        while self.step < step - 1:
            self._advance(applied, self._unread, [np.nan, np.nan])
        self._advance(applied, reading, [reward if gap == 1 else np.nan, final_reward])
        return self._state

    def ahead(self) -> Array:
        """Return the state at which the next input will act, if the data show it to act late."""
        belief = self.belief
        delay = belief.stream.explanation.delay if belief else self.sample.delay
        state = self._state
        share = delay % 1 or 1.0
        context = self.timeline[self.step]
        for applied in list(self._inputs)[len(self._inputs) - math.ceil(delay) :]:
            theta = belief.mean if belief else self.sample.mean
            state = state + share * (self._model.step(context, state, applied, theta)[0] - state)
            share = 1.0
        return state

    def predicted(self, step: int, pending: Array, otherwise: Array) -> Array:
        """Return the state `ahead` at a later step than the last reading's, by the inputs up to it.

        If they do not reach back to that reading, or lead to no number, return `otherwise`.
        """
        count = step - self.step
        if not 0 <= count <= len(pending):
            return otherwise
        state = self.ahead()
        if count:
            theta = self.belief.mean if self.belief else self.sample.mean
            contexts = self.timeline[self.step : step]
            state = self._model.rollout(state, pending[-count:], theta, contexts)[-1]
        return state if np.isfinite(state).all() else otherwise

    def _running(self, sample: Sample, kept: Mapping[str, Array] | None = None) -> RunningBelief:
        """Return the sample's belief, within a prior that is as wide as the task's."""
        model = self._model
        noise = model.prior.noise.copy()
        covariance: Array | sparse.csr_matrix
        if sample.exploration:
            noise = sample.exploration.belief.noise
            covariance = sample.exploration.belief.covariance
            variances = covariance
        else:
            noise[STATES] = noise[STATES] if sample.noise is None else sample.noise
            # Only `adaptive` is told the rewards as they come.
            own = (
                sample.spread.any(axis=1)
                if sample.spread.size
                else self._cache.regression(model.prior).dynamic
            )
            variances = sparse.diags(own * sample.std**2, format="csr")
            covariance = sample.spread if sample.spread.size else variances
        uncertain = sparse.diags((variances.diagonal() > 0).astype(float))
        wide = (uncertain @ model.prior.covariance @ uncertain + variances).tocsr()
        wide.eliminate_zeros()
        prior = Prior(sample.mean, wide, noise)
        explanation = replace(sample.explanation, delay=sample.delay)
        regression = self._cache.regression(prior)
        drifts = model.variation.drifts
        stream = Stream(
            self._cache.space, regression, prior.state_noise, explanation, drifts=drifts
        )
        if self._is_timely and self._checks.explains:
            self._cache.space.build_filters(regression.learnt_dynamic)
        stream = stream.recalling(kept) if kept else stream
        posterior = Posterior(model, prior, Learning.model_validate({}), stream.regression)
        posterior.start_from(covariance)
        diagnosis = Diagnosis.starting(
            explanation, stream.regression.noise.size, sample.excess_noise
        )
        checked = CheckedBelief(posterior, self._checks, diagnosis)
        if drifts:
            checked.follow_drift(model.variation)
        belief = RunningBelief(checked, stream, self._found, self._closed)
        belief.freeze(self._is_frozen)
        return belief

    def _drop_belief(self) -> None:
        if self.belief:
            self.belief.abandon()
        self.belief = None

    def _found(self, verdict: Verdict) -> None:
        self._tell(verdict)
        if self.findings:
            self.findings.found(verdict)

    def _closed(self, account: Account, diagnosis: Diagnosis) -> None:
        if self.findings:
            self.findings.closed(account, diagnosis)

    def _restart(self, step: int, reading: Array) -> Array:
        """Take a reading that no known step has led to."""
        model = self._model
        self.step = step
        self._reading = reading
        self.sent = None
        self._inputs.extend([model.delay.initial] * LONGEST_DELAY)
        reach = np.full(model.ny, np.inf) if model.sensors else self._cache.space.reach[: model.ny]
        self._repeats = Repeats(reading, reach)
        if not model.sensors:
            self._gate = GatedState(
                self._cache, self._checks, self.sample, reading, self.timeline[step]
            )
            self._state = self._gate.state
            reading = self._state[: model.ny]
        if self.belief:
            self._given = self._sane(reading)
            signals = self.timeline[step : step + 1, SIGNALS]
            nothing = np.empty((0, model.nu)), np.empty((0, 2))
            first = {0: GAP if step else START}
            self.belief.take(
                Readings(np.array([step]), self._given[None], *nothing, signals, first)
            )
            if model.sensors:
                self._filtered = FilteredState(self._cache, self._checks, self.belief)
                self._state = self._filtered.state
        return self._state

    def _advance(self, applied: Array, reading: Array, earned: list[float]) -> None:
        model = self._model
        belief = self.belief
        gate = self._gate
        assert self._repeats
        step = self.step
        self.step += 1
        self._reading = reading
        self._inputs.append(applied)
        self._repeats.take(reading)
        if gate:
            if belief:
                gate.theta = belief.mean
                has_load = belief.stream.explanation.load_rates is not None
                gate.load = belief.stream.load(gate.theta)[0] if has_load else None
            gate.advance(applied, reading, self.timeline[step + 1], self._repeats)
            # The controller has its own answer to a state that is no number.
            self._state = gate.state if gate.was_number else gate.raw
            reading = np.where(gate.stuck, np.nan, gate.raw[: model.ny])
        if not belief:
            return
        given = self._sane(reading)
        if np.count_nonzero(self._repeats.repeated):
            noise = belief.stream.regression.noise[: model.ny] * self._checks.judges
            given[self._repeats.despite(noise)] = np.nan
        rewards = np.array([earned if self.sample.exploration else [np.nan, np.nan]])
        signals = self.timeline[step : step + 2, SIGNALS]
        values = np.array([self._given, given])
        readings = Readings(np.array([step]), values, applied[None], rewards, signals, {})
        self._given = given
        if (
            self.findings
            and (stuck := np.isnan(given) & np.isfinite(self._sane(self._reading))).any()
        ):
            self.findings.withheld("stuck", stuck)
        if self._filtered:
            self._filtered.advance(readings)
            if self.findings and self._filtered.withheld.any():
                self.findings.withheld("outliers", self._filtered.withheld)
            self._state = self._filtered.state
            return
        belief.take(readings)
        if gate and belief.accepts_latest and gate.state is not gate.raw:
            gate.believe()
            self._state = gate.state

    def _sane(self, reading: Array) -> Array:
        return np.where(np.abs(reading) < self._model.largest, reading, np.nan)
