"""A limit on a plan's last inputs, for errors that those inputs themselves would cause.

No margin can stand in for it, since a margin is the same whichever inputs the plan chooses. The
present input always stays free, for the feedback. The limit acts through the reserves.
"""

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.feedback import Feedback
from cbmpc_ros.mpc.margins.sensitivity import BIAS, standard_deviation

# The part of the largest margin that one input's error may take at a terminal set.
_LATE_SHARE = 0.25


class LateInputLimit:
    """Keeps large inputs away from the plan's end, if their errors would miss a terminal set.

    Args:
        model: The task's.
        max_margin: The largest tightening, as a part of a constraint's scale.
        quantile: The standard deviations that an error is allowed.

    Attributes:
        calm: The input that the limits are measured from: zero, or the nearest to it.
    """

    def __init__(self, model: Model, max_margin: float, quantile: float) -> None:
        self._model = model
        self._most = _LATE_SHARE * max_margin
        self._quantile = quantile
        self.calm = model.clip(np.zeros(model.nu))
        # By how many steps from the plan's end an input stands.
        self._limits: dict[int, Array] = {}

    def forget(self) -> None:
        """Drop the limits, which held for another belief."""
        self._limits = {}

    def narrow(self, inputs: Array, feedback: Feedback, normals: Array, causes: Array) -> None:
        """Limit each input whose error takes too much of a terminal set.

        Args:
            inputs: The plan's.
            feedback: That of the plan's steps.
            normals: ∇g of the terminal constraints whose margins are too wide.
            causes: What each input adds to Φₖ·(θ − θ̃), beyond a calm one.
        """
        count = len(inputs)
        for k in reversed(range(1, count)):
            moved = normals @ causes[k]
            size = (np.abs(moved[BIAS]) + self._quantile * standard_deviation(moved)).max()
            if size > self._most:
                self._limits[count - k] = np.abs(inputs[k] - self.calm) * self._most / size
            normals = normals @ feedback.loops[k]

    def reserves(self, reserves: Array) -> Array:
        """Return the reserves, with the limits in place of those at the plan's end."""
        if not self._limits:
            return reserves
        model = self._model
        room = np.array([self.calm - model.input_lower, model.input_upper - self.calm])
        reserves = reserves.copy()
        for back, limit in self._limits.items():
            if back < reserves.shape[1]:
                reserves[:, -back] = np.maximum(np.minimum(reserves[:, -back], room), room - limit)
        return reserves
