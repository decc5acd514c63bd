"""What the data have shown of a plant, beyond the values of its model's parameters."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARD_COUNT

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


def as_plain(explanation: Explanation) -> dict[str, list[float]]:
    """Return the arrays that are set, by name. The delay is left to the caller."""
    arrays = {
        name: value for name, value in vars(explanation).items() if isinstance(value, np.ndarray)
    }
    if explanation.noise:
        arrays |= explanation.noise._asdict()
    return {name: value.tolist() for name, value in arrays.items()}


def from_plain(plain: Any, delay: float, model: Model) -> Explanation:
    """Undo `as_plain`, or raise `ValueError`."""
    sizes = {
        "process": model.nx,
        "sensors": model.ny,
        "resolution": model.ny,
        "load_rates": model.nx_task,
        "load": model.nx_task,
        "level": (model.ny if model.sensors else model.nx) + REWARD_COUNT,
    }
    try:
        arrays = {
            name: as_array(plain[name], (size,), name)
            for name, size in sizes.items()
            if name in plain
        }
        noise = (
            Noise(arrays.pop("process"), arrays.pop("sensors"))
            if "process" in arrays or "sensors" in arrays
            else None
        )
    except (InputError, KeyError, TypeError):
        raise ValueError("its explanation does not fit the task") from None
    if any((value < 0).any() for name, value in arrays.items() if name != "load"):
        raise ValueError("its explanation has a negative size")
    return Explanation(delay, noise, **arrays)
