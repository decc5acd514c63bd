"""One system that is drawn from the belief, and the closed loop on it.

In a task without an end, an episode here is a period of `caution.risk_seconds`.
"""

import copy
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.config.document import Document
from cbmpc_ros.config.schema import Config, Learning
from cbmpc_ros.episodes.algorithm import Ended, Stepped
from cbmpc_ros.episodes.episode import COMPLETE, Trace
from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.episodes.loading import load_stored
from cbmpc_ros.episodes.loop import closed_loop
from cbmpc_ros.episodes.plant import SimulatedPlant
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.sampling import RandomStream, Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.controller import Controller
from cbmpc_ros.mpc.margins.tightening import risk_steps

# The outcome of an episode that was only simulated in part.
_CUT = "cut short"
# Enough starts for the one nearest to their mean to be a typical one.
_STARTS = 100


class Source(NamedTuple):
    """Something that differs from system to system: "noise", "start", or a named "parameter"."""

    kind: str
    name: str = ""


@dataclass(frozen=True)
class Job:
    """What to simulate.

    Attributes:
        system: Its number, which picks the truth, the starts and the noise.
        episodes: How many of its first episodes.
        changes: Config values in place of the setup's, by dotted key.
        without: What the plant takes at its usual value. The controller is not told.
        steps: After how many an episode is cut short, if at all.
        traced: Whether to hand back each episode's trace.
        judged: Whether to look at each step for a margin that was not kept.
    """

    system: int
    episodes: int
    changes: Mapping[str, Any] = field(default_factory=dict)
    without: Source | None = None
    steps: int | None = None
    traced: bool = False
    judged: bool = False


@dataclass(frozen=True)
class Approach:
    """How near an episode came to its limits.

    Attributes:
        system: The number of its system.
        episode: Its own number, from 0.
        margin: Its least distance to a limit, in parts of that limit's scale.
        row: The limit that was broken first, or else the one that came nearest.
        step: When that was.
        aborted: Why the episode ended early, if it did.
        trace: What happened, if the job asked for it.
        inside: Likewise, the `distances` of its states.
        unguarded: The first limit whose margin a step could not keep, if the job asked for that.
    """

    system: int
    episode: int
    margin: float
    row: int | None
    step: int
    aborted: str | None
    trace: Trace | None = None
    inside: Array | None = None
    unguarded: int | None = None

    @property
    def unsafe(self) -> bool:
        """An episode that did not reach its end has not been shown to be safe."""
        return self.margin < 0 or self.aborted is not None

    @property
    def rank(self) -> tuple[bool, float, int, int]:
        """The worst episode has the least, and no two have the same."""
        return not self.unsafe, self.margin, self.system, self.episode


def from_belief(setup: Setup) -> Setup:
    """Return a setup whose simulated systems and noise are those of its first belief."""
    values = {"plant": "simulation", "realtime": False, "truth": {}, "out": None, "resume": False}
    config = setup.config.model_copy(update=values)
    return replace(setup, config=config, world=setup.prior, known_truth=None)


def changed(setup: Setup, changes: Mapping[str, Any]) -> Setup:
    """Return the setup with other values, by dotted key, for keys that leave the model alone."""
    if not changes:
        return setup
    document = Document(str(setup.source), setup.config.model_dump())
    document.override(changes)
    return replace(setup, config=document.validate(Config))


def truth_of(setup: Setup, system: int) -> Array:
    """Return the true parameters of a system."""
    return replace(setup, experiment=system).truth()


def distances(model: Model, trace: Trace, truths: Array) -> Array:
    """Return how far each state is inside each limit, in parts of that limit's scale."""
    # As in a run's score, a limit that cannot be evaluated is broken by one scale.
    g = model.constraints(trace.states, truths[: len(trace.table) + 1], trace.contexts())
    return np.nan_to_num(1 - g, nan=-1.0)


class Simulator:
    """Does jobs for a setup that `from_belief` gave. A job's result depends on no earlier one."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        # What `Setup.truth` would build anew for each system, in a twentieth of that system's time.
        self._world = Posterior(setup.model, setup.world, Learning.model_validate({}))
        self._built: tuple[Mapping[str, Any], Setup, Controller] | None = None

    def prepare(self, changes: Mapping[str, Any]) -> tuple[Setup, Controller]:
        """Return the changed setup with its controller, which is kept for the next job."""
        if self._built is None or self._built[0] != changes:
            setup = changed(self._setup, changes)
            self._built = changes, setup, Controller(setup.model, setup.config, log=None)
        return self._built[1:]

    def __call__(self, job: Job) -> list[Approach]:
        setup, controller = self.prepare(job.changes)
        setup = replace(setup, experiment=job.system)
        setup = replace(setup, known_truth=self._world.sample(setup.generator(RandomStream.TRUTH)))
        plant = SimulatedPlant(_without(setup, job.without))
        periods = islice(_periods(setup, controller, plant, job), job.episodes)
        return [_approach(setup.model, job, *numbered) for numbered in enumerate(periods)]


def simulate_described(description: str, job: Job) -> list[Approach]:
    """Do a job on a cluster's worker, which builds its own model from the setup as JSON."""
    return _simulator(description)(job)


@lru_cache(maxsize=1)
def _simulator(description: str) -> Simulator:
    return Simulator(from_belief(load_stored(Path("the job"), json.loads(description))))


class _LazyLearner:
    """Learns an episode only when another follows, since learning can take as long as the steps."""

    def __init__(self, setup: Setup) -> None:
        self._learner = Learner(setup, log=None)
        self._unlearnt: list[Trace] = []

    def sample(self) -> Sample:
        while self._unlearnt:
            self._learner.learn(self._unlearnt.pop(0))
        return self._learner.sample()

    def learn(self, trace: Trace) -> None:
        self._unlearnt.append(trace)


class _Period:
    """The steps that the risk is stated for. Without an end, they need not be those of a stretch.

    Args:
        skipped: The steps of its first stretch that belong to the period before.
    """

    def __init__(self, skipped: int = 0) -> None:
        self._skipped = skipped
        self.steps = 0
        self.unguarded: int | None = None
        self.trace: Trace | None = None
        self.inside = np.empty((0, 0))

    def add(self, model: Model, trace: Trace, truths: Array) -> None:
        """Take an episode or a stretch, as far as it has come."""
        inside = distances(model, trace, truths)[self._skipped :]
        table = trace.table[self._skipped :]
        if self.trace is None:
            self.trace = replace(trace, start=trace.states[self._skipped], table=table)
            self.inside = inside
        else:
            table = np.vstack([self.trace.table, table])
            self.trace = replace(self.trace, table=table, outcome=trace.outcome)
            self.inside = np.vstack([self.inside, inside[1:]])
        self._skipped = 0


def _periods(
    setup: Setup, controller: Controller, plant: SimulatedPlant, job: Job
) -> Iterator[_Period]:
    model = setup.model
    length = job.steps or risk_steps(model, setup.config.caution)
    period = _Period()
    for event in closed_loop(setup, controller, plant, limits.EPISODES, _LazyLearner):
        if isinstance(event, Stepped):
            period.steps += 1
            if job.judged and period.unguarded is None:
                period.unguarded = controller.unguarded_limit
            if period.steps == length and not plant.outcome:
                period.add(model, plant.finish(_CUT), plant.truths)
                yield period
                period = _Period(plant.step_number)
        elif isinstance(event, Ended):
            period.add(model, event.trace, plant.truths)
            if not model.endless or period.steps == length or event.trace.outcome != COMPLETE:
                yield period
                period = _Period()


def _approach(model: Model, job: Job, episode: int, period: _Period) -> Approach:
    trace = period.trace
    assert trace
    inside = period.inside
    aborted = None if trace.outcome in (COMPLETE, _CUT) else trace.outcome
    found = Approach(job.system, episode, 1.0, None, len(trace.table), aborted)
    found = replace(found, unguarded=period.unguarded)
    found = replace(found, trace=trace, inside=inside) if job.traced else found
    if not model.ng:
        return found
    nearest = inside.min(axis=1)
    margin = float(nearest.min())
    if aborted and margin >= 0:
        return replace(found, margin=margin)
    # What follows the first broken limit is often only its consequence.
    step = int((nearest < 0).argmax() if margin < 0 else nearest.argmin())
    return replace(found, margin=margin, row=int(inside[step].argmin()), step=step)


def _without(setup: Setup, source: Source | None) -> Setup:
    """Return the setup of a plant in which one source of chance is at its usual value."""
    if source is None:
        return setup
    model = copy.copy(setup.model)
    if source.kind == "parameter":
        truth = setup.truth().copy()
        own = model.slices[source.name]
        truth[own] = model.ranges.clip(setup.prior.mean)[own]
        return replace(setup, known_truth=truth)
    if source.kind == "start":
        start = _typical_start(setup)
        model.draw_start = lambda rng: start.copy()
        return replace(setup, model=model)
    if model.sensors:
        model.sensors = replace(model.sensors, noise=0 * model.sensors.noise)
    return replace(setup, model=model, world=replace(setup.world, noise=0 * setup.world.noise))


def starts(setup: Setup) -> Array:
    """Return many of the task's starts, a row each."""
    rng = replace(setup, experiment=0).generator(RandomStream.START)
    return np.array([setup.model.draw_start(rng) for _ in range(_STARTS)])


def _typical_start(setup: Setup) -> Array:
    """Return a real start, since the mean of several may lie within an obstacle."""
    drawn = starts(setup)
    spread = np.where(np.ptp(drawn, axis=0) > 0, drawn.std(axis=0), 1.0)
    return drawn[np.linalg.norm((drawn - drawn.mean(axis=0)) / spread, axis=1).argmin()]
