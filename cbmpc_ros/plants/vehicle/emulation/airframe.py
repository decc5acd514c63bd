"""A rotorpy quadrotor in wind, with a battery and noisy sensors."""

import math
from dataclasses import dataclass
from importlib import import_module

import numpy as np
from scipy.spatial.transform import Rotation

from cbmpc_ros.config.vehicle import Rotorpy
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array

try:
    from rotorpy.vehicles.multirotor import Multirotor
except ImportError as error:
    raise InputError(
        "`plant: rotorpy` needs rotorpy. Install it: pip install 'rotorpy>=3,<4'"
    ) from error

# rotorpy's attitude loop runs once a step, and is unstable at much longer ones.
STEP = 0.01
# One Dormand-Prince step a call, where the default tolerances take two or three.
_INTEGRATOR = {"method": "RK45", "first_step": STEP, "rtol": 0.1, "atol": 0.1}
# rotorpy's Hummingbird could lift ten times its weight, which no camera drone does.
_MOST_THRUST_TO_WEIGHT = 2.5
# The battery runs down to a floor, so that a run may be of any length, and the thrust sags.
_ENDURANCE_SECONDS = 600.0
_FLOOR = 0.4
_SAG = 0.15
# Position (m), velocity (m/s), angle (rad) and rate (rad/s).
_NOISE = np.repeat([0.003, 0.015, 0.003, 0.02], 3)


@dataclass(frozen=True)
class Reading:
    """East-north-up, with `angles` the roll, pitch and yaw of a forward-left-up body."""

    time: float
    position: Array
    velocity: Array
    angles: Array
    rates: Array


class Airframe:
    """`state` is rotorpy's, and the truth. The ground is at height 0.

    `wind` has rows of heights, and of speeds to the east and north. `strength` scales the thrust,
    and `volts` do not follow `battery`, as on a worn pack they need not.
    """

    def __init__(self, config: Rotorpy, position: Array, rng: np.random.Generator) -> None:
        parameters = import_module(f"rotorpy.vehicles.{config.airframe}_params").quad_params
        self.weight = parameters["mass"] * 9.81
        lift = parameters["num_rotors"] * parameters["k_eta"]
        self._strongest = min(
            lift * parameters["rotor_speed_max"] ** 2, _MOST_THRUST_TO_WEIGHT * self.weight
        )
        self.state = {
            "x": np.array(position, dtype=float),
            "v": np.zeros(3),
            "q": Rotation.from_euler("z", config.yaw_degrees, degrees=True).as_quat(),
            "w": np.zeros(3),
            "wind": np.zeros(3),
            "rotor_speeds": np.full(parameters["num_rotors"], math.sqrt(self.weight / lift)),
        }
        self._physics = Multirotor(
            parameters, self.state, "cmd_ctatt", enable_ground=True, integrator_kwargs=_INTEGRATOR
        )
        self.wind = np.array(sorted(config.wind)).T
        self._noise = config.noise
        self._rng = rng
        self.battery = 1.0
        self.volts = 12.2
        self.strength = 1.0
        self.steps = 0

    @property
    def time(self) -> float:
        return self.steps * STEP

    @property
    def full_thrust(self) -> float:
        """The newtons at a throttle of 1."""
        return self.strength * self._strongest * (1 - _SAG * (1 - self.battery))

    @property
    def upright(self) -> float:
        """The cosine of the tilt."""
        x, y = self.state["q"][:2]
        return float(1 - 2 * (x * x + y * y))

    def step(self, quaternion: Array, throttle: float) -> None:
        """Advance by STEP towards an attitude (x, y, z, w), at a throttle from 0 to 1."""
        heights, *speeds = self.wind
        height = self.state["x"][2]
        self.state["wind"] = np.array([*(np.interp(height, heights, s) for s in speeds), 0.0])
        newtons = min(max(throttle, 0.0), 1.0) * self.full_thrust
        control = {"cmd_q": quaternion, "cmd_thrust": newtons}
        self.state = self._physics.step(self.state, control, STEP)
        self.steps += 1
        if self.battery > _FLOOR:
            self.battery -= STEP / _ENDURANCE_SECONDS

    def read(self) -> Reading:
        state = self.state
        angles = Rotation.from_quat(state["q"]).as_euler("xyz")
        values = np.concatenate([state["x"], state["v"], angles, state["w"]])
        values += self._noise * _NOISE * self._rng.standard_normal(12)
        return Reading(self.time, *values.reshape(4, 3))
