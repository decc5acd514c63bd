"""A sample's explanation, as a part of its message's label."""

from typing import Any

import numpy as np

from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.explanation import Explanation, Noise
from cbmpc_ros.model.arrays import as_array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARD_COUNT
from cbmpc_ros.nodes.protocol.reader import Malformed


def as_label(explanation: Explanation) -> dict[str, list[float]]:
    """Return the arrays that are set, by name. The delay has its own place in the label."""
    arrays = {
        name: value for name, value in vars(explanation).items() if isinstance(value, np.ndarray)
    }
    if explanation.noise:
        arrays |= explanation.noise._asdict()
    return {name: value.tolist() for name, value in arrays.items()}


def from_label(label: Any, delay: float, model: Model) -> Explanation:
    """Undo `as_label`."""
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
            name: as_array(label[name], (size,), name)
            for name, size in sizes.items()
            if name in label
        }
        noise = (
            Noise(arrays.pop("process"), arrays.pop("sensors"))
            if "process" in arrays or "sensors" in arrays
            else None
        )
    except (InputError, KeyError, TypeError):
        raise Malformed("its explanation does not fit the task") from None
    if any((value < 0).any() for name, value in arrays.items() if name != "load"):
        raise Malformed("its explanation has a negative size")
    return Explanation(delay, noise, **arrays)
