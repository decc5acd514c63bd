"""What a tail and a limit on an input's rate change about the inputs' reserves."""

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.feedback import Feedback

# A tail's limits hold at the ends of its steps only. If steps double, a cart that brakes may peak
# between t and 2·t, higher than both by (t/2)²/(3·t/2)² of its braking distance. So this part of
# the input makes up for it. It also keeps an unstable plant off its point of no return.
HELD_BACK = 1 / 9


def hold_back(feedback: Feedback, reserves: Array, input_margins: Array | None) -> None:
    """Widen a plan's reserves, to keep a part of each input's room out of its tail's reach.

    How far an unstable plant may go depends on the next few inputs, so there it is out of the reach
    of all but the present one.
    """
    if not (feedback.tail or np.count_nonzero(feedback.unstable)):
        return
    held = feedback.unstable.copy()
    held[0] = False
    held[feedback.fine :] = True
    where = held[:, None]
    np.maximum(reserves, HELD_BACK * feedback.authority[:, None], out=reserves, where=where)
    if input_margins is not None:
        np.maximum(input_margins, HELD_BACK * feedback.room, out=input_margins, where=where)


def within_rates(model: Model, feedback: Feedback, input_margins: Array) -> Array:
    """Return how far each input can get from a bound by each stage, if it begins there.

    Any wider reserve would keep the present input from that bound, and so from ever being used.
    """
    limits_change = feedback.limits[..., model.nx_task : model.nx].any(axis=-1, keepdims=True)
    slopes = np.abs(feedback.limits[..., model.nx :]) * limits_change
    left = np.maximum(feedback.room - input_margins, 0.0)[..., None]
    rates = np.divide(left, slopes, out=np.full(slopes.shape, np.inf), where=slopes > 0).min(axis=1)
    rates[0] = 0.0
    rates[feedback.fine + 1 :] *= np.array(feedback.tail[:-1])[:, None]
    return np.asarray(np.cumsum(rates, axis=0))
