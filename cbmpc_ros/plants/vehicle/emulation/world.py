"""The simulated world of a run: the vehicle, and the field that its sensor measures."""

import numpy as np

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.sampling import RandomStream
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.emulation.airframe import Airframe
from cbmpc_ros.plants.vehicle.emulation.autopilot import EmulatedAutopilot
from cbmpc_ros.plants.vehicle.emulation.estimator import FIELD

# Where the pilot has left the vehicle: this far from the start towards the box's upper corner.
_OFF_START = 0.15


class World:
    """The reward's parameters are the run's `truth`. The dynamics are rotorpy's alone."""

    def __init__(self, setup: Setup) -> None:
        self._model = setup.model
        vehicle = setup.config.vehicle
        self._truth = setup.truth()
        self._noise = setup.world.terminal_reward_noise
        self._rng = setup.generator(RandomStream.NOISE)
        start = self._model.draw_start(setup.generator(RandomStream.START))[:3]
        position = start + _OFF_START * (self._model.state_upper[:3] - start)
        self.airframe = Airframe(vehicle.rotorpy, position, self._rng)
        # Behind the `ros` link, thrust is along the body's axis, as it is for PX4.
        kind = vehicle.rotorpy.autopilot if vehicle.stack == "mavlink" else "px4"
        datum = np.array((*(vehicle.earth_origin or FIELD), FIELD[2])[:3])
        self.autopilot = EmulatedAutopilot(
            kind, vehicle.rotorpy, self.airframe, np.array(vehicle.origin), datum
        )

    def reward_at(self, position: Array) -> float:
        state = np.concatenate([position, np.zeros(self._model.nx - 3)])
        return self._model.final_reward(state, self._truth)

    def sense(self) -> float:
        """Return a noisy reading of the reward where the vehicle is."""
        return self.reward_at(self.airframe.state["x"]) + self._noise * self._rng.standard_normal()
