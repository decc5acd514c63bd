"""Readings that keep coming, and no longer follow the robot."""

import numpy as np

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.checks.stuck import must_have_moved
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.robot.channel import Channel


class FrozenTopics:
    """A topic is frozen if none of its states has changed by a bit, though one must have.

    `groups` are the states' indices by topic. A task with measurements has no state to judge from.
    """

    def __init__(self, setup: Setup, channels: list[Channel], groups: list[list[int]]) -> None:
        self._model = setup.model
        self._channels = channels
        self._groups = [] if setup.model.sensors else groups
        self._prior = setup.prior
        self._space = StateSpace(setup.model)
        self._space.build_derivatives()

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
        prior = self._prior
        theta = model.ranges.clip(prior.mean)
        resolution = np.array([channel.resolution for channel in channels])
        # Of a state without noise, rounding must not pass for a move.
        noise = np.maximum(prior.state_noise[: reading.size], 1e-9) * np.sqrt(steps)
        frozen = np.isin(np.arange(reading.size), still)
        signs = []
        for applied in inputs:
            state = np.r_[reading, np.tile(applied, model.delay.length)]
            move = steps * (model.step(context, state, applied, theta)[0] - state)[: reading.size]
            variance = self._space.parameter_variance(context, state, applied, theta, prior.std)
            # The parameters are off by the same all along, and seldom by two deviations.
            least = np.maximum(np.abs(move) - 2 * steps * np.sqrt(variance[: reading.size]), 0.0)
            frozen &= must_have_moved(least, noise, resolution)
            signs.append(np.sign(move))
        frozen &= np.ptp(signs, axis=0) == 0
        return int(frozen.argmax()) if frozen.any() else None
