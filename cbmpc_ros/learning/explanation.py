"""What the data have shown of a plant, beyond the values of its model's parameters."""

from dataclasses import dataclass
from typing import NamedTuple

from cbmpc_ros.model.arrays import Array

# In steps. A plant with a longer delay cannot be controlled until that is stated.
LONGEST_DELAY = 4


class Noise(NamedTuple):
    """Standard deviations: of each state's noise a step, and of each sensor's."""

    process: Array
    sensors: Array


@dataclass(frozen=True, eq=False)
class Explanation:
    """How the readings are to be predicted. By default, exactly as the task states.

    Attributes:
        delay: The steps by which the inputs act later than stated.
        noise: That of a filter, where it is not the task's.
        resolution: The size of each sensor's counts, of shape (ny,), or 0 for a fine one.
        load_rates: For each of the task's states, the variance a step of a load's random walk, over
            that of the state's noise. A load is added to the state at each step. At 0 there is
            none.
        load: The size of those loads at the start, in the states' units.
        level: By output, how many times larger the innovations are than all this predicts.
    """

    delay: float = 0.0
    noise: Noise | None = None
    resolution: Array | None = None
    load_rates: Array | None = None
    load: Array | None = None
    level: Array | None = None


AS_STATED = Explanation()
