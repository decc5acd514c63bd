"""A simulation's true parameters, where the task says that they vary."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.sampling import RandomStream
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model


class VaryingTruth:
    """An episode's values depend on its number alone, so that it can be redone.

    Args:
        model: The task's.
        first: The true parameters at the run's start.
        pinned: Marks those that the config gives, and which every episode therefore begins with.
        generator: Gives the random numbers of a purpose and an episode.
    """

    def __init__(
        self,
        model: Model,
        first: Array,
        pinned: Mask,
        generator: Callable[[RandomStream, int], np.random.Generator],
    ) -> None:
        self._model = model
        self._first = first
        self._pinned = pinned
        self._generator = generator
        # By the episode at which a drift set out: the latest that it has reached, and where.
        self._reached: dict[int, tuple[int, Array]] = {}

    def during(self, episode: int, began: int) -> Array:
        """Return θ at each state of an episode, or of a stretch of the one that `began` earlier."""
        model = self._model
        ranges = model.ranges
        theta = self._drifted(0, episode)
        if began and model.variation.redrawn.any():
            theta = np.where(model.variation.redrawn, self._drifted(began, episode), theta)
        # A drift turns back at a bound.
        theta = np.where(theta < ranges.lower, 2 * ranges.lower - theta, theta)
        return ranges.clip(np.where(theta > ranges.upper, 2 * ranges.upper - theta, theta))

    def _drifted(self, origin: int, episode: int) -> Array:
        """Return an episode's values, for a drift from the draw of the episode `origin`."""
        reached, theta = self._reached.get(origin, (episode + 1, self._first))
        if reached > episode:
            reached = origin
            theta = self._drawn(origin)
        for earlier in range(reached, episode if self._model.variation.drifts else 0):
            theta = self._path(earlier, theta)[-1]
        self._reached = {0: self._reached.get(0, (0, self._first)), origin: (episode, theta)}
        return self._path(episode, theta)

    def _drawn(self, episode: int) -> Array:
        if not episode:
            return self._first
        draw = self._usual.sample(self._generator(RandomStream.TRUTH, episode))
        return np.where(self._pinned, self._first, draw)

    def _path(self, episode: int, start: Array) -> Array:
        model = self._model
        variation = model.variation
        path = np.tile(start, (model.steps, 1))
        if not variation.drifts:
            return path
        # Imported here, since it takes a third of a second.
        from scipy.signal import lfilter

        own = np.flatnonzero(variation.rates)
        rng = self._generator(RandomStream.DRIFT, episode)
        pushes = rng.standard_normal((model.steps, own.size)) @ self._root
        pushes[0] = (start - variation.usual.mean)[own]
        for index, kept, column in zip(own, variation.kept(1)[own], pushes.T, strict=True):
            path[1:, index] = variation.usual.mean[index] + lfilter([1], [1, -kept], column)[1:]
        return path

    @cached_property
    def _usual(self) -> Posterior:
        return Posterior(self._model, self._model.prior, Learning.model_validate({}))

    @cached_property
    def _root(self) -> Array:
        """R, with RᵀR the covariance of a step's drift."""
        variation = self._model.variation
        own = np.flatnonzero(variation.rates)
        added = variation.added(variation.kept(1))[own][:, own].toarray()
        std = np.sqrt(np.diag(added))
        values, axes = np.linalg.eigh(added / np.outer(std, std))
        return np.asarray(axes * np.sqrt(np.maximum(values, 0.0)) @ axes.T * std)
