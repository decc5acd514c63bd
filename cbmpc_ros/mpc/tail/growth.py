"""How fast a tail's steps may grow on a plant that stops more slowly than a cart does.

A limit holds at the ends of a step only. If a held input moves it like tʳ, a plant that brakes for
a time T peaks within a step h by r·(h/T)²/8 of its braking distance. The ninth of the input that is
held back makes up for 1/(9·(r − 1)) of that distance. So steps may double for a cart, where r is 2,
but not for one with a slow brake.
"""

import math

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.powers import Powers
from cbmpc_ros.mpc.margins.reserves import HELD_BACK
from cbmpc_ros.mpc.margins.sensitivity import Jacobian, Stages

# A delay or an unstable mode looks like any order, and shorter steps would not reach far enough.
_HIGHEST = 4.0


class StepGrowth:
    """Call `measure` once an episode, and then `longest` for each step of a tail.

    Args:
        model: The task's.
        slopes: The Jacobian of its dynamics by the state.
        reach: The most steps that a tail covers.
    """

    def __init__(self, model: Model, slopes: Jacobian, reach: int) -> None:
        self._slopes = slopes
        self._effects = Jacobian(model, model.dynamics, model.u)
        self._normals = Jacobian(model, model.g, model.x)
        # r between each power of two and the next, in steps.
        self._orders = np.full(min(model.steps, reach).bit_length(), 2.0)

    @np.errstate(all="ignore")
    def measure(self, probes: Stages, theta: Array) -> None:
        """Find the highest r of any input and constraint, on the tangents at these stages."""
        tangents = (part(probes, theta) for part in (self._slopes, self._effects, self._normals))
        self._orders[:] = 2.0
        for slope, effect, normals in zip(*tangents, strict=True):
            powers = Powers(slope)
            times = [2**doublings for doublings in range(len(self._orders) + 1)]
            responses = np.abs([normals @ powers(time).total @ effect for time in times])
            # A response that swings through zero would seem to grow without bound afterwards.
            peaks = np.maximum.accumulate(responses)
            found = np.fmax.reduce(np.log2(peaks[1:] / peaks[:-1]), axis=(1, 2))
            self._orders = np.fmin(np.fmax(self._orders, found), _HIGHEST)

    def longest(self, ahead: int) -> int:
        """Return the longest step that may begin so many steps after the present one."""
        order = self._orders[min(ahead.bit_length(), len(self._orders)) - 1]
        # h/T, where the peak is in the step's middle.
        ratio = math.sqrt(8 * HELD_BACK / (order * (order - 1)))
        return max(round(ahead * ratio / (1 - ratio / 2)), 1)
