"""The paper's Algorithm 1. It stores nothing, and only yields what happens."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

from cbmpc_ros.episodes.episode import Step, Trace
from cbmpc_ros.episodes.plant import SimulatedPlant
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.binding import Binding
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


Event = Began | Stepped | Ended


def cautious_bayesian_mpc(
    belief: Belief, controller: Controller, plant: SimulatedPlant, episodes: Iterable[int]
) -> Iterator[Event]:
    """In each episode: sample the posterior, control on that sample, and learn from the data."""
    for episode in episodes:
        sample = belief.sample()
        plant.reset(episode)
        yield Began(episode, sample, plant.reading)

        controller.begin(sample, plant.reading, episode, hint=controller.hint)
        while (outcome := plant.outcome) is None:
            number = plant.step_number
            command = controller.command(number, plant.reading, reward=plant.reward)
            if step := plant.apply(command):
                yield Stepped(episode, number, step)

        trace = plant.finish(outcome)
        belief.learn(trace)
        yield Ended(episode, sample, trace, controller.bindings)
