"""Outliers as a filter meets them: one reading at a time, judged by its innovation."""

from collections import deque
from collections.abc import Iterable
from copy import copy
from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.checks.settings import PATIENCE, WILD
from cbmpc_ros.learning.checks.start import DisputedStart, start_filter
from cbmpc_ros.learning.kalman import KalmanFilter, Noise
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.regression import UNPADDED
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.model.arrays import Array, Mask

# The readings whose median error tells whether the noise is larger than stated.
_RECENT = 15


class GateDecision(NamedTuple):
    """What became of a reading, by entry.

    Attributes:
        wild: It was withheld from the filter.
        gave_in: It was wild too often in a row, and so was believed after all.
        false_start: The episode's first reading has turned out to be the wrong one.
    """

    wild: Mask
    gave_in: Mask
    false_start: Mask


class InnovationGate:
    """Withholds wild readings from a filter, until they have lasted too long to be a fault.

    Args:
        kalman: A filter that has had its first reading.
        disputed: What `take_first_reading` returned for it.
        recent: The surprises of earlier readings, which tell how noisy the sensors really are.

    Attributes:
        kalman: The filter. It is another one once a disputed start has been borne out.
        recent: The surprises of the latest readings.
    """

    def __init__(
        self, kalman: KalmanFilter, disputed: DisputedStart | None, recent: Iterable[Array] = ()
    ) -> None:
        self.kalman = kalman
        self.recent = deque(recent, maxlen=_RECENT)
        self._disputed = disputed
        self._streaks = np.zeros(kalman.space.model.ny)

    def fork(self) -> "InnovationGate":
        """Return a gate with its own filter. It shares `recent`, which is about the sensors."""
        other = copy(self)
        other.kalman = copy(self.kalman)
        return other

    def predict(self, applied: Array, context: Array) -> None:
        """Advance the filter by a step, and with it the one kept for a disputed reading."""
        if self._disputed:
            self._disputed.kalman.predict(applied, context)
        self.kalman.predict(applied, context)

    def correct(self, reading: Array, patience: int = PATIENCE) -> GateDecision:
        """Take a reading without its wild entries, of which `patience` in a row are withheld."""
        false_start = self._settle_start(reading)
        surprise = self.kalman.innovation(reading).surprise
        wild = surprise > WILD
        if wild.any() and len(self.recent) > PATIENCE:
            wild &= surprise > WILD * 1.4826 * np.median(self.recent, axis=0)
        self.recent.append(surprise)
        self._streaks = np.where(wild, self._streaks + 1, 0)
        gave_in = self._streaks > patience
        if gave_in.any():
            self.kalman.lose_track()
            wild[:] = False
            self._streaks[:] = 0
        self.kalman.correct(np.where(wild, np.nan, reading))
        return GateDecision(wild, gave_in, false_start)

    def _settle_start(self, reading: Array) -> Mask:
        """Return to the stated start if the second reading fits it, and mark the first's faults."""
        disputed = self._disputed
        self._disputed = None
        if disputed and (disputed.kalman.innovation(reading).surprise < WILD / 2).all():
            self.kalman = disputed.kalman
            return disputed.wild
        return np.zeros(reading.size, bool)


def wild_readings(
    space: StateSpace, posterior: Posterior, readings: Readings, noise: Noise
) -> Mask:
    """Mark the wild readings, a row for each, before they can pull the learning's filter off.

    θ is estimated along, from its prior, so that a changed plant does not look wild.
    """
    wild = np.zeros(readings.values.shape, bool)
    spread = _prior_spread(posterior)
    recent: Iterable[Array] = ()
    contexts = readings.contexts
    # The second sweep knows from its first step on how noisy the readings are.
    for _ in range(2):
        kalman = KalmanFilter(space, posterior.mean, noise, spread)
        gate = InnovationGate(kalman, start_filter(kalman, readings), recent)
        false_start = np.zeros(space.model.ny, bool)
        for step, applied in enumerate(readings.inputs, 1):
            gate.predict(applied, contexts[step])
            decision = gate.correct(readings.values[step])
            wild[step] = decision.wild
            wild[max(step - PATIENCE, 0) : step, decision.gave_in] = False
            false_start |= decision.false_start
        wild[0] = false_start
        recent = gate.recent
        if not wild.any():
            break
    return wild


def _prior_spread(posterior: Posterior) -> Array:
    """Return the columns, for the dynamics, of a root of the prior as changes have widened it."""
    size = posterior.prior.mean.size
    spread = np.zeros((size + 1, size + 1))
    for blocks in posterior.blocks:
        spread[blocks.pairs] = (blocks.root / blocks.empty[:, :1, :1]).ravel()
    used = posterior.regression.dynamic & (posterior.prior.std > 0)
    return spread[UNPADDED, UNPADDED][:, used]
