"""Places on the Earth, and the metres between those that are near each other."""

import math
from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array


class Geodetic(NamedTuple):
    """In degrees and metres."""

    latitude: float
    longitude: float
    altitude: float

    @property
    def is_valid(self) -> bool:
        return abs(self.latitude) < 90 and abs(self.longitude) <= 180 and abs(self.altitude) < 1e5

    def to(self, other: "Geodetic", radius: float) -> Array:
        """Return the way to another, as east, north and up.

        The autopilots take the Earth for a sphere, so a true ellipsoid would not give their metres.
        """
        turn = (other.longitude - self.longitude + 180) % 360 - 180
        middle = math.radians(self.latitude + other.latitude) / 2
        east = radius * math.radians(turn) * math.cos(middle)
        north = radius * math.radians(other.latitude - self.latitude)
        return np.array([east, north, other.altitude - self.altitude])

    def __str__(self) -> str:
        return f"[{self.latitude:.7f}, {self.longitude:.7f}]"


class Fix(NamedTuple):
    """A GPS receiver's own word, with its standard deviations (m), which are 0 if unknown."""

    place: Geodetic
    horizontal: float
    vertical: float
