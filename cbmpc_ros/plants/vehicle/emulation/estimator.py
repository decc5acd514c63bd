"""An emulated autopilot's state estimator, with the ways in which the real ones go wrong."""

import math

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.emulation.airframe import Airframe, Reading

# Seconds from the loss of GPS to the report of no fix, and to an invalid estimate.
_FIX_LAG = 0.4
_DEAD_RECKONING = {"px4": 5.0, "arducopter": 7.3}
# The error of the acceleration that then goes uncorrected, in m/s².
_BIAS = np.array([0.06, -0.04, 0.0])
# PX4 aligns its heading, and counts a reset, on its first climb past this height.
_ALIGNING_HEIGHT = 1.5
_WANDER_SECONDS = 4.0
# The height's error follows the climb rate's, as far as the sensors let it: 1.8 to 2.8 s on PX4.
_CLOSING_SECONDS = 2.2
# How quickly the estimate follows a barometer, or a fix, that has gone wrong, as ArduCopter does.
_FOLLOWING_SECONDS = 4.0
# The spheres on which the two turn degrees into metres.
_RADII = {"px4": 6_371_000.0, "arducopter": 6_378_100.0}
# Where the autopilot's origin is, unless the config fixes the task to the Earth.
FIELD = 47.4, 8.5, 400.0


class EmulatedEstimator:
    """`origin` is where the airframe's zero lies in the reported frame.

    Changing it, with or without `resets`, is a reset. `wander` is the true standard deviation of a
    slow error in position and in velocity, and `accuracy` is what is reported of the two.

    `glitch` is the error of the GPS fix, east and north, and `barometer` that of the height. The
    estimate follows both. `heading` is its error in that (rad), and `rejected` names the sensors
    that it says it rejects. `booted` is when its clock began.
    """

    def __init__(self, kind: str, airframe: Airframe, origin: Array, datum: Array) -> None:
        self._kind = kind
        self._airframe = airframe
        self.origin = np.array(origin, dtype=float)
        self._field = datum
        # The airframe's zero and the reported frame's, from that place.
        self._zero = self.origin.copy()
        self._datum = np.zeros(3)
        self.glitch = np.zeros(2)
        self.barometer = self.heading = self.booted = 0.0
        self.rejected: set[str] = set()
        self._followed = np.zeros(3)
        self.gps = True
        self.resets = 0
        self.wander = (0.0, 0.0)
        self.accuracy = (0.01, 0.01)
        self._aided = self._time = 0.0
        self._aligned = kind != "px4" or airframe.state["x"][2] > _ALIGNING_HEIGHT
        self._errors = np.zeros((2, 3))
        self._rng = np.random.default_rng(0)

    @property
    def has_fix(self) -> bool:
        return self._time - self._aided < _FIX_LAG

    @property
    def valid(self) -> bool:
        return self._time - self._aided < _DEAD_RECKONING[self._kind]

    @property
    def datum(self) -> Array:
        """The latitude, longitude and altitude of the reported frame's origin."""
        return self._on_earth(self._datum)

    def fix(self) -> Array:
        """Return the same of where the receiver says that the vehicle is."""
        return self._on_earth(self._zero + self._airframe.state["x"] + np.append(self.glitch, 0.0))

    def move_origin(self, way: Array) -> None:
        self._datum = self._datum + way
        self.origin = self.origin - way
        self.resets += 1

    def _on_earth(self, way: Array) -> Array:
        east, north, up = way
        degree = math.radians(_RADII[self._kind])
        shrink = math.cos(math.radians(self._field[0]))
        return self._field + np.array([north / degree, east / degree / shrink, up])

    def read(self) -> Reading:
        reading = self._airframe.read()
        dt = reading.time - self._time
        self._time = reading.time
        self._aided = self._time if self.gps else self._aided
        if not self._aligned and reading.position[2] > _ALIGNING_HEIGHT:
            self._aligned = True
            self.resets = self.resets + 1
        kept = math.exp(-dt / _WANDER_SECONDS)
        kicks = math.sqrt(1 - kept**2) * self._rng.standard_normal((2, 3))
        height = self._errors[0, 2] * math.exp(-dt / _CLOSING_SECONDS) + dt * self._errors[1, 2]
        self._errors = kept * self._errors + np.array(self.wander)[:, None] * kicks
        self._errors[0, 2] = height
        # Dead reckoning drifts in a position and a velocity that agree with each other.
        unaided = self._time - self._aided
        position = reading.position + self.origin + self._errors[0] + _BIAS * unaided**2 / 2
        velocity = reading.velocity + self._errors[1] + _BIAS * unaided
        wrong = np.append(self.glitch, self.barometer)
        self._followed += (wrong - self._followed) * dt / _FOLLOWING_SECONDS
        angles = reading.angles + np.array([0.0, 0.0, self.heading])
        time = reading.time - self.booted
        return Reading(time, position + self._followed, velocity, angles, reading.rates)
