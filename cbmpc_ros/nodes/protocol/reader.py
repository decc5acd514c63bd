"""Checked reading of a message's numbers."""

import json
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from std_msgs.msg import Float64MultiArray

from cbmpc_ros.episodes.episode import SCALARS
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.sampling import Exploration
from cbmpc_ros.model.arrays import Array, as_array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARD_COUNT
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.mpc.binding import Binding
from cbmpc_ros.mpc.command import Status

# The largest whole number that a float holds exactly.
ANY = 2.0**53
_STATUSES = {float(status) for status in Status}


class Malformed(ValueError):
    """A message of the wrong size, or with a number that cannot be."""


class Reader:
    """Takes checked numbers off the front of a message. If `lossy`, a reading may be NaN."""

    def __init__(self, message: Float64MultiArray, lossy: bool = False) -> None:
        self.lossy = lossy
        self._rest = np.array(message.data, dtype=float)
        self._layout = message.layout

    @property
    def text(self) -> str:
        return self._layout.dim[0].label if self._layout.dim else ""

    @cached_property
    def extras(self) -> dict[str, Any]:
        """What the label of the second dimension holds."""
        dimensions = self._layout.dim
        return {**json.loads(dimensions[1].label)} if len(dimensions) > 1 else {}

    def count(self, key: str) -> int:
        """Return a whole number of the extras, which is 0 unless it is there."""
        value = self.extras.get(key, 0)
        if not (isinstance(value, int) and 0 <= value <= ANY):
            raise Malformed(f"its '{key}' is no count")
        return value

    def take(self, count: int | None = None, finite: bool = True) -> Array:
        count = self._rest.size if count is None else count
        if count > self._rest.size:
            raise Malformed("it is too short")
        taken = self._rest[:count]
        self._rest = self._rest[count:]
        if finite and not np.isfinite(taken).all():
            raise Malformed("it holds NaN or infinity")
        return taken

    def whole(self, *limits: float) -> list[int]:
        """Take whole numbers, each from 0 to its limit."""
        values = self.take(len(limits), finite=False).tolist()
        for value, limit in zip(values, limits, strict=True):
            if not (0 <= value <= limit and value.is_integer()):
                raise Malformed(f"it holds {value} where a whole number up to {limit:g} belongs")
        return [int(value) for value in values]

    def steps(self, model: Model, count: int, states: int, gaps: bool = False) -> Array:
        """Take the rows of some steps. With `gaps`, NaN may stand for a step that was lost."""
        width = SCALARS + model.nu + states
        table = self.take(count * width, finite=False).reshape(count, width)
        if np.isinf(table).any() or (
            not (gaps or self.lossy) and np.isnan(table[:, SCALARS:]).any()
        ):
            raise Malformed("it holds NaN or infinity")
        if not set(table[:, 1].tolist()) <= _STATUSES:
            raise Malformed("it holds an unknown status")
        return table

    def signals(self, model: Model) -> Array:
        """Take all that is left, as one or more rows of the task's signals."""
        if not model.signals:
            return np.empty((1, 0))
        values = self.take()
        if not values.size or values.size % len(model.signals):
            raise Malformed("it lacks the task's signals")
        return values.reshape(-1, len(model.signals))

    def exploration(self, label: object, mean: Array, model: Model) -> Exploration:
        """Take the noise levels, and then the covariance as rows, columns and values."""
        try:
            done, ahead, seed = scalars = as_array(label, (3,), "Its outlook")
        except InputError:
            raise Malformed("its outlook is not three numbers") from None
        noise = self.take(model.nx + REWARD_COUNT)
        entries = self.take()
        if entries.size % 3 or min(scalars.min(), noise.min()) < 0 or scalars.max() > ANY:
            raise Malformed("its outlook has a negative or vast number, or a broken covariance")
        places = entries.reshape(3, -1)[:2]
        values = entries.reshape(3, -1)[2]
        if (
            not np.isin(places, np.arange(mean.size)).all()
            or (values[places[0] == places[1]] < 0).any()
        ):
            raise Malformed("its covariance has an entry out of place, or a negative variance")
        covariance = sparse.csr_matrix(
            (values, tuple(places.astype(np.intp))), shape=(mean.size,) * 2
        )
        return Exploration(Prior(mean, covariance, noise), int(done), float(ahead), int(seed))

    def bindings(self) -> tuple[Binding, ...]:
        """Take the label, as a list of bindings."""
        try:
            return tuple(
                Binding(
                    str(own["limit"]), str(own["cause"]), float(own["margin"]), int(own["steps"])
                )
                for own in json.loads(self.text)
            )
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            raise Malformed("its label is no list of bindings") from None

    def end(self) -> None:
        if self._rest.size:
            raise Malformed("it is too long")
