"""The belief of a task without an end, between a checkpoint and a running observer."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from cbmpc_ros.episodes.checkpoint import Checkpoint
from cbmpc_ros.episodes.episode import Trace
from cbmpc_ros.episodes.scoring import timeline_of
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.checks.settings import CHECKS
from cbmpc_ros.learning.methods import Method
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.learning.running_findings import RunningFindings
from cbmpc_ros.learning.sampling import Exploration, RandomStream, Sample, draw


class Sampler:
    """Turns checkpoints into samples, alike in every process."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._regression = Regression(setup.model, setup.prior)

    def posterior(self, checkpoint: Checkpoint) -> Posterior:
        """Return a checkpoint's belief."""
        setup = self._setup
        belief = checkpoint.belief
        return Posterior(setup.model, belief, setup.config.learning, self._regression.about(belief))

    def sample(self, checkpoint: Checkpoint, episode: int, first: int, method: Method) -> Sample:
        """Return the parameters of a stretch, given its number and that of its first step."""
        setup = self._setup
        if method.knows_truth:
            return Sample.certain(setup.truths(episode, first)[0].copy())
        belief = checkpoint.belief
        rng = setup.generator(RandomStream.SAMPLE, episode)
        sample = draw(self.posterior(checkpoint), method, rng, checkpoint.excess_noise)
        # Such a run is taken to go on for half as long as it has lasted, whatever is asked for.
        exploration = Exploration(belief, episode, 1 + episode / 2, int(rng.integers(2**53)))
        explanation = checkpoint.explanation
        return replace(
            sample,
            noise=belief.state_noise,
            exploration=exploration,
            delay=explanation.delay,
            explanation=explanation,
        )


class EndlessBelief:
    """Turns an observer back into a checkpoint.

    Args:
        setup: That of a task without an end.
        observer: The one that learns. From now on it reports its findings here.
        warn: Takes each new warning's text.

    Attributes:
        findings: What the checks have seen.
    """

    def __init__(self, setup: Setup, observer: Observer, warn: Callable[[str], object]) -> None:
        self._observer = observer
        self.findings = RunningFindings(setup.model, warn)
        observer.findings = self.findings

    def recall(self, checkpoint: Checkpoint, episode: int) -> None:
        """Go on from a checkpoint's findings, in the stretch with this number."""
        self.findings.recall(checkpoint.warnings, checkpoint.left_out)
        self.findings.episode = episode

    def checkpoint(self, last: Checkpoint, episode: int, first: int) -> Checkpoint:
        """Return what the `last` one has become, in the stretch that begins at the step `first`."""
        observer = self._observer
        running = observer.belief
        found = replace(last, memory={}, bindings=())
        if running and observer.sample.exploration:
            belief = replace(running.posterior.as_prior(), mean=running.mean)
            belief.covariance.eliminate_zeros()
            explanation = replace(
                running.stream.explanation, level=running.diagnosis.explanation.level
            )
            if explanation.load_rates is not None:
                explanation = replace(explanation, load=running.stream.load(running.mean)[0])
            found = Checkpoint(
                belief, excess_noise=running.diagnosis.excess_noise, explanation=explanation
            )
        return replace(
            found,
            episode=episode,
            step=observer.step - first,
            first=first,
            warnings=tuple(self.findings.by_kind.values()),
            left_out=dict(self.findings.left_out),
        )


def caught_up(
    setup: Setup, checkpoint: Checkpoint, traces: Iterable[tuple[int, Trace]]
) -> Checkpoint:
    """Return a checkpoint with the stored steps that came after it, as its controller had them.

    Args:
        setup: The run's.
        checkpoint: The last that was stored.
        traces: The stretch that it was taken in and any later ones, each with its number.
    """
    model = setup.model
    for index, trace in () if setup.method.knows_truth else traces:
        begin = checkpoint.step if index == checkpoint.episode else 0
        # A boundary's checkpoint is taken a step early, and that step is not worth a new filter.
        end = len(trace.table) - (trace.goes_on and index == checkpoint.episode)
        if not any(begin < min(end, last) for _, last in trace.learnt):
            continue
        observer = Observer(model, CHECKS[setup.config.checks])
        belief = EndlessBelief(setup, observer, lambda text: None)
        belief.recall(checkpoint, index)
        start = checkpoint if trace.first + begin else checkpoint.for_new_episode(model)
        sample = Sampler(setup).sample(start, index, trace.first, setup.method)
        _replay(setup, observer, sample, trace, begin)
        checkpoint = belief.checkpoint(start, index, trace.first)
        checkpoint = replace(checkpoint, step=len(trace.table))
    return checkpoint


def _replay(setup: Setup, observer: Observer, sample: Sample, trace: Trace, begin: int) -> None:
    model = setup.model
    readings = replace(trace, frozen=()).readings()
    observer.timeline = timeline_of(model, trace)
    whole = np.asarray(np.isfinite(readings.values).all(axis=1) | bool(model.sensors))
    known = np.zeros(len(whole), bool)
    linked = np.zeros(len(whole), bool)
    for first, last in trace.learnt:
        known[first : last + 1] = True
        linked[first:last] = np.isfinite(readings.inputs[first:last]).all(axis=1)
    whole = whole & known
    has_begun = False
    for step in (begin + np.flatnonzero(whole[begin:])).tolist():
        reading = readings.values[step]
        if has_begun and whole[step - 1] and linked[step - 1]:
            applied = readings.inputs[step - 1]
            observer.state(trace.first + step, reading, applied, *readings.rewards[step - 1])
        elif has_begun:
            observer.sent = None
            observer.state(trace.first + step, reading, None)
        else:
            observer.begin(sample, trace.first + step, reading)
            has_begun = True
    if observer.belief:
        observer.belief.close()
