"""What the noise adds to the state's error at each step, and how much of that a feedback sees."""

from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.feedback import Feedback
from cbmpc_ros.mpc.margins.lqr import riccati
from cbmpc_ros.mpc.margins.propagation import spread
from cbmpc_ros.mpc.margins.sensitivity import Deviation, Jacobian, Stages

# How far ahead a filter's error is followed. One that is still growing by then grows slowly, and
# later plans have the time to answer it.
_FILTER_STEPS = 31


class Disturbance(NamedTuple):
    """Covariances of the state's error along a plan.

    Attributes:
        seen: What each stage's steps add to the part that the feedback acts on. One matrix may
            serve all stages.
        unseen: The part that takes none of the inputs' room, as a filter hides it, or 0.
        following: The whole error at the next state, which no feedback can change.
    """

    seen: Array
    unseen: Array | float
    following: Array


class NoiseModel:
    """Each step adds Q: the belief's process noise, with any excess that the data show.

    A filtered state is off by an error of covariance P. With P steady, each step brings
    A·P·Aᵀ + Q − P to light.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._stated = np.diag(model.prior.state_noise**2)
        self._sensors = Jacobian(model, model.reading, model.x) if model.sensors else None

    def along(
        self, stages: Stages, feedback: Feedback, deviation: Deviation, present: Array | None
    ) -> Disturbance:
        """Return the noise of a plan. `present` is P, if the state is filtered."""
        model = self._model
        sample = deviation.sample
        slopes = feedback.jacobians[..., : model.nx]
        added = self._stated if sample.noise is None else np.diag(sample.noise**2)
        excess = 0.0 if sample.excess_noise is None else np.diag(sample.excess_noise**2)
        late: Array | float = 0.0
        if sample.delay:
            # These residuals are the inputs' own effect, come late. The controller looks ahead for
            # that, and has no push to answer with the inputs' room.
            _, late = spread(feedback, 0 * slopes[..., :1], excess + 0 * slopes)
        following = added + excess
        if not sample.delay:
            added = following
        if present is None:
            return Disturbance(added, late, following)
        unseen = present
        if self._sensors and model.sensors:
            first = Stages(*(part[:1] for part in stages))
            (read,) = self._sensors(first, sample.parameters)
            read = read / model.sensors.noise[:, None]
            unseen = _covering(present, _settled(slopes[0], added, read.T @ read))
        seen = slopes @ unseen @ slopes.swapaxes(1, 2) + added - unseen
        return Disturbance(seen, unseen + late, slopes[0] @ present @ slopes[0].T + following)


def _settled(slope: Array, added: Array, information: Array) -> Array:
    """Return the P that a Kalman filter comes to. One that knows its start begins far below it."""
    predicted = riccati(slope.T, information, added, _FILTER_STEPS)
    return np.asarray(np.linalg.solve(np.eye(len(slope)) + predicted @ information, predicted))


def _covering(first: Array, second: Array) -> Array:
    """Return a covariance that is at least each of two, in every direction."""
    sizes = np.sqrt(np.abs(np.diag(first + second)))
    units = np.outer(sizes, sizes)
    gap = np.nan_to_num((second - first) / np.where(units > 0, units, np.inf))
    values, axes = np.linalg.eigh(gap)
    return np.asarray(first + units * ((axes * np.maximum(values, 0.0)) @ axes.T))
