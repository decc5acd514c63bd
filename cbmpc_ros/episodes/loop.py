"""The paper's algorithm in one process: sample, control, learn."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from cbmpc_ros.episodes.episode import COMPLETE, DRY_RUN, Episode, Step, score
from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.episodes.plant import SimulatedPlant
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.writer import RunWriter
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.controller import Controller


def run(setup: Setup) -> Iterator[Episode]:
    """Simulate without ROS, and yield each new episode. With `out`, the run is also stored."""
    config = setup.config
    if config.plant != "simulation" or config.realtime:
        raise InputError("A vehicle and the real-time clock need the ROS graph. Drop `--no-ros`.")
    controller = Controller(setup.model, config)
    aborts = AbortCount(config.max_aborted_episodes)
    if not config.out:
        yield from map(aborts.watch, simulate(setup, controller))
        return
    with RunWriter(setup, Path(config.out)) as store:
        yield from map(aborts.watch, simulate(setup, controller, store))


def simulate(
    setup: Setup, controller: Controller, store: RunWriter | None = None
) -> Iterator[Episode]:
    """Yield episodes until there are `config.episodes`, counting those in the store."""
    plant, learner = SimulatedPlant(setup), Learner(setup)
    oracle = Sample.certain(plant.truth) if setup.config.method == "oracle" else None
    if store:
        store.keep_unfinished()
        store.new_attempt({})
    hint, first = (store.hint, store.count()) if store else (np.empty(0), 0)
    if store and not oracle:
        for episode in store.episodes():
            learner.learn(episode.trace)
    for index in range(first, setup.config.episodes):
        sample = oracle or learner.sample()
        plant.reset(index)
        if store:
            store.begin(index, sample, plant.recorder.start)
        on_step = partial(store.add, index) if store else None
        episode = play(setup, controller, plant, index, sample, hint, on_step)
        hint = controller.hint
        if store:
            store.finish(episode, hint)
        if not oracle:
            learner.learn(episode.trace)
        yield episode


def play(
    setup: Setup,
    controller: Controller,
    plant: SimulatedPlant,
    index: int,
    sample: Sample,
    hint: Array | None = None,
    on_step: Callable[[int, Step], None] | None = None,
) -> Episode:
    """Run one episode on a plant that has been reset for it."""
    recorder = plant.recorder
    controller.begin(sample, recorder.state, index, hint=hint)
    while (outcome := plant.outcome) is None:
        number = len(recorder.steps)
        step = plant.apply(controller.command(number, recorder.state))
        if step and on_step:
            on_step(number, step)
    return score(setup.model, setup.config.caution, index, plant.finish(outcome), sample)


class AbortCount:
    """Ends a run whose episodes keep being aborted, since more of them would not help."""

    def __init__(self, most: int) -> None:
        self._most, self._count = most, 0

    def watch(self, episode: Episode) -> Episode:
        self._count = 0 if episode.trace.outcome in (COMPLETE, DRY_RUN) else self._count + 1
        if self._count >= self._most:
            raise CbmpcError(
                f"{self._count} episodes in a row were aborted, the last with the cause "
                f"'{episode.trace.outcome}'. Their data is kept. Mend the cause, then resume."
            )
        return episode
