"""How fast a tail's steps may grow on a plant that stops more slowly than a cart does.

A limit holds at the ends of a step only. If a held input moves it like tʳ, a plant that brakes for
a time T peaks within a step h by r·(h/T)²/8 of its braking distance. The ninth of the input that is
held back makes up for 1/(9·(r − 1)) of that distance. So steps may double for a cart, where r is 2,
but not for one with a slow brake.

That is for one peak. A plant that is braked as late as can be swings back r − 2 times before it
rests, each time for no longer than T. A safety filter's plans are of that kind, so there T is taken
as the time so far over r − 1.
"""

import math

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.powers import totals_of
from cbmpc_ros.mpc.margins.reserves import HELD_BACK
from cbmpc_ros.mpc.margins.sensitivity import Stages

# A delay or an unstable mode looks like any order, and shorter steps would not reach far enough.
_HIGHEST = 4.0


class StepGrowth:
    """Call `measure` once an episode, and then `longest` for each step of a tail.

    Args:
        model: The task's.
        reach: The most steps that a tail covers.

    Attributes:
        orders: r between each power of two and the next, in steps.
    """

    def __init__(self, model: Model, reach: int) -> None:
        self._tangents = model.tangents
        # These are followed in place of g, whose slope may be zero far from a curved limit.
        self._limited = np.unique(pattern(ca.jacobian(model.g, model.x))[1])
        # An input whose change is limited builds up like t itself.
        remembered = pattern(ca.jacobian(model.h, model.x))[1] - model.nx_task
        self._ramps = np.isin(np.arange(model.nu), remembered)
        self.orders = np.full(int(min(model.last_step + 1, reach)).bit_length(), 2.0)

    def forget(self) -> None:
        """Take the plant for a cart, until it is measured."""
        self.orders[:] = 2.0

    @np.errstate(all="ignore")
    def measure(self, probes: Stages, theta: Array) -> None:
        """Find the highest r of any input and limited state, on the tangents at these stages."""
        self.forget()
        count = 1 if self._tangents.constant else None
        jacobians = self._tangents.along(*probes, theta).jacobians[:count]
        times = [2**doublings for doublings in range(len(self.orders) + 1)]
        for jacobian in jacobians:
            slope, effect = np.hsplit(jacobian, [len(jacobian)])
            responses = np.abs(totals_of(slope[None], times)[:, self._limited] @ effect)
            # A response that swings through zero would seem to grow without bound afterwards.
            peaks = np.maximum.accumulate(responses)
            orders = np.log2(peaks[1:] / peaks[:-1]) + self._ramps
            found = np.fmax.reduce(orders, axis=(1, 2), initial=2.0)
            self.orders = np.fmin(np.fmax(self.orders, found), _HIGHEST)

    def longest(self, ahead: int, swings_back: bool = False) -> int:
        """Return the longest step that may begin so many steps after the present one."""
        order = self.orders[min(ahead.bit_length(), len(self.orders)) - 1]
        # h/T, where the peak is in the step's middle.
        ratio = math.sqrt(8 * HELD_BACK / (order * (order - 1)))
        if swings_back:
            ratio /= order - 1
        return max(round(ahead * ratio / (1 - ratio / 2)), 1)
