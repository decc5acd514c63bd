"""A filter's start: the task states it, and the first reading may say otherwise."""

from copy import copy
from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.checks.settings import WILD
from cbmpc_ros.learning.kalman import Innovation, KalmanFilter
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.model.arrays import Array, Mask


class DisputedStart(NamedTuple):
    """A filter that kept to the stated start, and the first reading's entries that were wild."""

    kalman: KalmanFilter
    wild: Mask


def take_first_reading(
    kalman: KalmanFilter, reading: Array, context: Array, at_start: bool
) -> DisputedStart | None:
    """Give a new filter its first reading, which overrules the stated start if it is wild.

    Args:
        kalman: The filter, which is changed.
        reading: The first reading, of shape (ny,).
        context: That of the reading.
        at_start: Whether the task's start holds here. Otherwise the state may be anywhere.

    Returns:
        If the start was overruled, what to return to should the second reading bear it out.
    """
    kalman.context = context
    error, deviation = kalman.innovation(reading)
    if not kalman.estimates_parameters:
        # A sensor whose calibration is still to be found says nothing against the start.
        _, _, by_theta = kalman.space.read(context, kalman.state, kalman.theta)
        unknown = by_theta * kalman.space.model.prior.std
        deviation = np.hypot(deviation, np.linalg.norm(unknown, axis=1))
    wild = Innovation(error, deviation).surprise > WILD
    disputed = DisputedStart(copy(kalman), wild) if at_start and wild.any() else None
    if not at_start or wild.any():
        kalman.lose_track()
    kalman.correct(reading)
    return disputed


def start_filter(kalman: KalmanFilter, readings: Readings) -> DisputedStart | None:
    """Start a new filter on recorded readings. The result is that of `take_first_reading`."""
    model = kalman.space.model
    first = readings.values[0]
    if not model.sensors:
        # The task never claimed that its start is exact enough to filter from.
        kalman.state = kalman.state.copy()
        kalman.state[: model.ny] = np.where(np.isfinite(first), first, kalman.state[: model.ny])
    if not readings.from_start:
        unknown = np.tile((model.input_upper - model.input_lower) / 2, model.delay.length)
        under_way = np.pad(unknown, (model.nx - unknown.size, 0))
        kalman.covariance = kalman.covariance + np.diag(under_way**2)
    if readings.start_breadth:
        kalman.lose_track(readings.start_breadth)
    at_start = bool(model.sensors) and readings.from_start
    return take_first_reading(kalman, first, readings.contexts[0], at_start)
