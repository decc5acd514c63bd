"""Readings that keep coming, and no longer follow the robot."""

import numpy as np

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.robot.channel import Channel

# Draws from the prior, all of which must expect the reading to move.
_DRAWS = 8
# A move counts from so many times the noise, and from so many of the sensor's own steps.
_NOISES = 5.0
_RESOLUTIONS = 2.0


class FrozenTopics:
    """A topic is frozen if none of its states has changed by a bit, though one must have.

    `groups` are the states' indices by topic. A task with measurements has no state to judge from.
    """

    def __init__(self, setup: Setup, channels: list[Channel], groups: list[list[int]]) -> None:
        self._model = setup.model
        self._channels = channels
        self._groups = [] if setup.model.sensors else groups
        prior = setup.prior
        rng = np.random.default_rng(0)
        self._noise = prior.noise[: len(channels)]
        draws = rng.normal(prior.mean, prior.std, (_DRAWS, prior.mean.size))
        self._thetas = [setup.model.ranges.towards(prior.mean, draw) for draw in draws]

    def find(self, seconds: float, context: Array, inputs: list[Array]) -> int | None:
        """Return a state that has stood for so long, and would move under each of the inputs."""
        model = self._model
        channels = self._channels
        still = [
            index
            for group in self._groups
            if all(channels[index].unchanged >= seconds for index in group)
            for index in group
        ]
        if not still:
            return None
        reading = np.array([channel.value for channel in channels])
        steps = seconds / model.dt
        changes = (
            steps
            * np.array(
                [
                    model.step(context, np.r_[reading, np.tile(u, model.delay.length)], u, theta)[0]
                    for u in inputs
                    for theta in self._thetas
                ]
            )[:, : reading.size]
            - steps * reading
        )
        least = np.maximum(changes.min(axis=0), -changes.max(axis=0))
        for index in still:
            noise = _NOISES * self._noise[index] * np.sqrt(steps)
            if least[index] > max(noise, _RESOLUTIONS * channels[index].resolution, 1e-9):
                return index
        return None
