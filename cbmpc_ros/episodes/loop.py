"""A run in one process: the algorithm, with scoring, storing and resuming around it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from cbmpc_ros.episodes.algorithm import (
    Began,
    Belief,
    Ended,
    Event,
    Stepped,
    cautious_bayesian_mpc,
    without_end,
)
from cbmpc_ros.episodes.checkpoint import Checkpoint
from cbmpc_ros.episodes.episode import COMPLETE, DRY_RUN, Episode
from cbmpc_ros.episodes.learner import KnownTruth, Learner
from cbmpc_ros.episodes.plant import SimulatedPlant
from cbmpc_ros.episodes.setup import Setup, loaded
from cbmpc_ros.episodes.writer import RunWriter
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.mpc.controller import Controller


def run(setup: Setup) -> Iterator[Episode]:
    """Simulate a setup's episodes in this process, without ROS.

    Nothing happens until the result is iterated over.

    Args:
        setup: What `load` returns. The run is stored only if its config has `out`.

    Yields:
        Each new episode as it ends. A resumed run leaves out those that it had. A task without an
        end yields its stretches.

    Raises:
        InputError: The config needs the ROS graph, or `out` holds a run that it cannot go on with.
        CbmpcError: Too many episodes in a row were aborted, or the run cannot be written.
    """
    config = loaded(setup, "run").config
    if config.plant != "simulation" or config.realtime:
        raise InputError(
            "A robot, a vehicle and the real-time clock need the ROS graph. Drop `--no-ros`."
        )
    controller = Controller(setup.model, config)
    aborts = AbortCount(config.max_aborted_episodes)
    if not config.out:
        yield from map(aborts.watch, simulate(setup, controller))
        return
    with RunWriter(setup, Path(config.out)) as store:
        yield from map(aborts.watch, _simulate_stored(setup, controller, store))


def simulate(setup: Setup, controller: Controller) -> Iterator[Episode]:
    """Yield all of a setup's episodes, and store none."""
    for event in closed_loop(setup, controller, SimulatedPlant(setup), setup.config.episodes):
        if isinstance(event, Ended):
            yield scored(setup, event)


def closed_loop(
    setup: Setup,
    controller: Controller,
    plant: SimulatedPlant,
    count: int,
    learner: Callable[[Setup], Belief] = Learner,
) -> Iterator[Event]:
    """Yield what happens in a run's first episodes, with a controller that may have had others."""
    controller.hint = np.empty(0)
    if setup.model.endless:
        return without_end(setup, controller, plant, range(count), Checkpoint(setup.prior))
    belief = KnownTruth(plant) if setup.method.knows_truth else learner(setup)
    return cautious_bayesian_mpc(belief, controller, plant, range(count))


def _simulate_stored(setup: Setup, controller: Controller, store: RunWriter) -> Iterator[Episode]:
    """Yield the episodes that the store still lacks, and store each step as it happens."""
    store.keep_unfinished()
    store.new_attempt({})
    plant = SimulatedPlant(setup)
    for event in _resumed(setup, controller, plant, store):
        if isinstance(event, Began):
            first = plant.recorder.first
            store.begin(event.episode, event.sample, event.reading, plant.signals, first)
        elif isinstance(event, Stepped):
            store.add(event.episode, event.number, event.step, plant.signals)
        else:
            episode = scored(setup, event)
            store.finish(episode, controller.hint, event.checkpoint)
            yield episode


def _resumed(
    setup: Setup, controller: Controller, plant: SimulatedPlant, store: RunWriter
) -> Iterator[Event]:
    controller.hint = store.hint
    controller.exploring, controller.observer.frozen = store.mode
    if (notice := store.mode_notice()) and controller.log:
        controller.log(notice)
    episodes = range(store.count(), setup.config.episodes)
    if setup.model.endless:
        return without_end(setup, controller, plant, episodes, *store.resumption())
    belief: Belief = KnownTruth(plant) if setup.method.knows_truth else Learner(setup)
    for earlier in store.episodes():
        belief.learn(earlier.trace)
    return cautious_bayesian_mpc(belief, controller, plant, episodes)


def scored(setup: Setup, ended: Ended) -> Episode:
    """Return an episode that has ended, with its figures."""
    episode = setup.score(ended.episode, ended.trace, ended.sample)
    return replace(episode, bindings=ended.bindings)


class AbortCount:
    """Ends a run whose episodes keep being aborted, since more of them would not help."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._count = 0

    def watch(self, episode: Episode) -> Episode:
        """Count an episode, and hand it on unless it is one abort too many."""
        self._count = 0 if episode.trace.outcome in (COMPLETE, DRY_RUN) else self._count + 1
        if self._count >= self._most:
            raise CbmpcError(
                f"{self._count} episodes in a row were aborted, the last with the cause "
                f"'{episode.trace.outcome}'. Their data is kept. Mend the cause, then resume."
            )
        return episode
