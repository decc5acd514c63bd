"""The acceleration nearest to a wanted one, after which the vehicle can still stop in time."""

from dataclasses import dataclass

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.constraints import FlightLimits, leaning
from cbmpc_ros.plants.vehicle.prediction import LEAN_SECONDS, Motion, as_inputs

# The wanted acceleration is tried for the first time, and each swerve for the second.
_WANTED_SECONDS = 0.1
_SWERVE_SECONDS = 0.5
# The shares of a swerve's time, and of the stop's way, at which the constraints are checked.
_HOLDING = np.linspace(0, 1, 5)[1:, None, None]
_STOPPING = np.linspace(0, 1, 11)[1:, None, None]
# A route keeps the whole clearance. This share of it is defended, so that the two do not fight.
_DEFENDED = 0.5
# Limits on speed and tilt have no clearance, so they are defended at this g.
_MOST_G = 0.9
# Differences of g below this are the estimate's noise, and not worth a swerve.
_TOLERANCE = 0.01
# In m/s². A wind that leaves less than this would make the stop's way endless.
_LEAST_BRAKING = 0.3
_RING = [(x, y) for x in (-1, -0.5, 0, 0.5, 1) for y in (-1, -0.5, 0, 0.5, 1)]
# As shares of the largest acceleration along each axis.
_SWERVES = np.array([(x, y, z) for x, y in _RING for z in (-1, 0, 1)])


@dataclass(frozen=True)
class Avoidance:
    """Tries each acceleration on a point mass: held for a moment, and then a straight stop.

    Accelerations are those that the thrust gives, east, north and up, so they include the `wind`.
    """

    constraints: FlightLimits
    motion: Motion
    wind: Array
    clearance: Array

    def choose(self, wanted: Array, gentle: Array, hard: Array, urgent: bool) -> Array:
        """Stay within `gentle`, unless it is `urgent`, or only `hard` keeps a limit on position."""
        most = hard if urgent else gentle
        wanted = np.clip(wanted, -most, most)
        if self._excess(wanted[None], _WANTED_SECONDS, most, _DEFENDED, urgent)[0] <= _TOLERANCE:
            return wanted
        if not urgent:
            choice = self._nearest(wanted, gentle, only_spatial=False)
            crossing = self._excess(choice[None], _SWERVE_SECONDS, gentle, 0.0, only_spatial=True)
            if crossing[0] <= _TOLERANCE:
                return choice
        return self._nearest(wanted, hard, only_spatial=True)

    def _nearest(self, wanted: Array, most: Array, only_spatial: bool) -> Array:
        # Each also with the wanted climb, and the wanted lean, where only the other must change.
        level = np.where([True, True, False], _SWERVES[1::3] * most, wanted)
        upright = np.where([False, False, True], _SWERVES[:3] * most, wanted)
        options = np.vstack([wanted, level, upright, _SWERVES * most])
        excess = self._excess(options, _SWERVE_SECONDS, most, _DEFENDED, only_spatial)
        distance = np.linalg.norm(options - wanted, axis=1)
        return np.array(
            options[np.where(excess <= excess.min() + _TOLERANCE, distance, np.inf).argmin()]
        )

    def _excess(
        self, options: Array, seconds: float, most: Array, share: float, only_spatial: bool
    ) -> Array:
        """Return by how much each option would take the constraints past their limits.

        One that is already past its limit need only get no worse.
        """
        constraints = self.constraints
        states = self._paths(options, seconds, most)
        present = self.motion.as_state()
        g, reach = constraints.values(np.vstack([present, *states]), share * self.clearance)
        g = g + reach
        limits = np.maximum(np.where(constraints.spatial, 1.0, _MOST_G), g[0])
        excess = np.maximum(g[1:].reshape(*states.shape[:2], -1) - limits, 0.0)
        return np.asarray(excess.max(axis=0) @ (constraints.spatial | (not only_spatial)))

    def _paths(self, options: Array, seconds: float, most: Array) -> Array:
        """Return the states, by their place along the way and by option."""
        position, velocity, lean = self.motion
        wind = np.append(self.wind, 0.0)
        # The present lean goes on for as long as the attitude lags.
        present = np.append(lean, 0.0) - wind
        position = position + LEAN_SECONDS * (velocity + LEAN_SECONDS / 2 * present)
        velocity = velocity + LEAN_SECONDS * present
        times = seconds * _HOLDING
        velocities = velocity + times * (options - wind)
        positions = position + times * (velocity + velocities) / 2
        last = velocities[-1]
        braking = np.maximum(most + np.sign(last) * wind, _LEAST_BRAKING)
        duration = (np.abs(last) / braking).max(axis=1, keepdims=True)
        positions = np.concatenate([positions, positions[-1] + _STOPPING * last * duration / 2])
        velocities = np.concatenate([velocities, np.sqrt(1 - _STOPPING) * last])
        inputs = np.broadcast_to(as_inputs(options), positions.shape)
        flat = (part.reshape(-1, 3) for part in (positions, velocities, inputs))
        return leaning(*flat).reshape(*positions.shape[:2], -1)
