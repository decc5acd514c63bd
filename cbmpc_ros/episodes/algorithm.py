"""The paper's Algorithm 1. It stores nothing, and only yields what happens.

A task without an end has a loop of its own, in which the plant never waits for the learning.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

from cbmpc_ros.episodes.checkpoint import Checkpoint
from cbmpc_ros.episodes.endless import EndlessController
from cbmpc_ros.episodes.endless_belief import caught_up
from cbmpc_ros.episodes.episode import Step, Trace
from cbmpc_ros.episodes.plant import Boundary, SimulatedPlant
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.binding import Binding
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.mpc.controller import Controller


class Belief(Protocol):
    """What the algorithm needs of a `Learner`."""

    def sample(self) -> Sample:
        """Return the parameters to plan the next episode with."""

    def learn(self, trace: Trace) -> None:
        """Update the belief with what happened in an episode."""


class Began(NamedTuple):
    """An episode has its sample, and the plant is at its start."""

    episode: int
    sample: Sample
    reading: Array


class Stepped(NamedTuple):
    """The plant has taken the step with this number."""

    episode: int
    number: int
    step: Step


class Ended(NamedTuple):
    """An episode is over, and has been learnt."""

    episode: int
    sample: Sample
    trace: Trace
    bindings: tuple[Binding, ...]
    checkpoint: Checkpoint | None = None


Event = Began | Stepped | Ended


def cautious_bayesian_mpc(
    belief: Belief, controller: Controller, plant: SimulatedPlant, episodes: Iterable[int]
) -> Iterator[Event]:
    """In each episode: sample the posterior, control on that sample, and learn from the data."""
    for episode in episodes:
        plant.reset(episode)
        sample = belief.sample()
        yield Began(episode, sample, plant.reading)

        controller.begin(
            sample, plant.reading, episode, hint=controller.hint, proposal=plant.proposal
        )
        yield from _steps(episode, controller.command, plant)

        trace = _finished(plant, controller)
        belief.learn(trace)
        yield Ended(episode, sample, trace, controller.bindings)


def without_end(
    setup: Setup,
    controller: Controller,
    plant: SimulatedPlant,
    episodes: Iterable[int],
    checkpoint: Checkpoint,
    boundary: Boundary | None = None,
) -> Iterator[Event]:
    """In each stretch: sample the belief, and learn while controlling. The plant goes on."""
    crossed: list[Checkpoint] = []
    endless = EndlessController(setup, controller, crossed.append)
    if boundary:
        endless.go_on(checkpoint)
    for episode in episodes:
        plant.reset(episode, boundary=boundary)
        if not boundary:
            endless.begin(checkpoint, episode, plant.reading, proposal=plant.proposal)
        sample = endless.sample
        yield Began(episode, sample, plant.reading)

        yield from _steps(episode, endless.command, plant)

        trace = _finished(plant, controller)
        bindings = controller.bindings
        if boundary := Boundary.after(trace):
            endless.cross(boundary.step)
            checkpoint = crossed.pop()
        else:
            # As in the graph, where the controller is not told of an episode's last state.
            checkpoint = caught_up(setup, checkpoint, [(episode, trace)])
        yield Ended(episode, sample, trace, bindings, checkpoint)


def _finished(plant: SimulatedPlant, controller: Controller) -> Trace:
    trace = plant.finish(plant.outcome or "")
    return replace(trace, frozen=(0,)) if controller.observer.frozen else trace


def _steps(
    episode: int, command: Callable[..., Command], plant: SimulatedPlant
) -> Iterator[Stepped]:
    while plant.outcome is None:
        number = plant.step_number
        answer = command(
            plant.recorder.first + number,
            plant.reading,
            reward=plant.reward,
            proposal=plant.proposal,
        )
        if step := plant.apply(answer):
            yield Stepped(episode, number, step)
