"""Where the vehicle may be: the box, the geofence round it, and the room that is left inside."""

from dataclasses import dataclass

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.faults import Fault, place
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.link import Accuracy

# The share of each side of the box that the estimate's error must leave to fly in: to be taken, and
# to be flown on, so that an accuracy at the limit does not end the flight.
_ROOM_TO_BEGIN = 0.2
_ROOM_TO_GO_ON = 0.0
# How much worse the accuracy may get within an episode.
_GROWTH = 1.5
# Seconds until a new command bites: a tilt takes longer than a change of thrust.
_REACTION = np.array([0.2, 0.2, 0.1])


@dataclass(frozen=True)
class Airspace:
    config: Vehicle
    lower: Array
    upper: Array

    def clearance(self, accuracy: Accuracy) -> Array:
        """Return how far inside the box the estimate must stay, for the truth to be inside."""
        stds = np.array([accuracy.horizontal, accuracy.horizontal, accuracy.vertical])
        return self.config.accuracy_margin * stds

    def nearest_safe(self, position: Array, accuracy: Accuracy) -> Array:
        """Return the nearest place at which to hover."""
        inwards = self.clearance(accuracy) + self.config.start_tolerance * any(accuracy[:2])
        inwards = np.minimum(inwards, (self.upper - self.lower) / 2)
        return np.clip(position, self.lower + inwards, self.upper - inwards)

    def contains(self, position: Array, margin: float = 0.0) -> bool:
        return bool(((self.lower - margin <= position) & (position <= self.upper + margin)).all())

    def too_small(self, accuracy: Accuracy, flying: bool) -> Fault | None:
        room = _ROOM_TO_GO_ON if flying else _ROOM_TO_BEGIN
        sizes = self.upper - self.lower
        needed = 2 * self.clearance(accuracy) / (1 - room)
        axis = int(np.argmax(needed / sizes))
        if needed[axis] <= sizes[axis]:
            return None
        std = accuracy.vertical if axis == 2 else accuracy.horizontal
        return Fault(
            faults.ESTIMATE,
            f"the box is too small for an estimate that is good to {std:.2f} m in {'xyz'[axis]}: "
            f"that needs {needed[axis]:.1f} m, and it has {sizes[axis]:.1f} m; move "
            "`settings.box_lower` and `settings.box_upper` apart, or if that figure is wrong "
            "set `vehicle.accuracy`",
        )

    def outgrown(self, allowed: Accuracy, accuracy: Accuracy) -> Fault | None:
        """Find an error that has grown past the margins that an episode began with."""
        now = np.array(accuracy[:2])
        then = np.array(allowed[:2])
        if (now <= _GROWTH * then + self.config.fence_margin / 2).all():
            return None
        detail = f"its accuracy fell from {then.max():.2f} m to {now.max():.2f} m"
        return Fault(faults.ESTIMATE, detail)

    def breached(self, position: Array) -> Fault | None:
        if self.contains(position, self.config.fence_margin):
            return None
        return Fault(faults.FENCE, f"the vehicle is at {place(position)}, outside the geofence")

    def overrun(self, odometry: Odometry, braking: Array) -> Fault | None:
        """Find the last moment for a stop inside the geofence, at these decelerations."""
        velocity = odometry.velocity
        end = odometry.position + velocity * (_REACTION + np.abs(velocity) / (2 * braking))
        if self.contains(end, self.config.fence_margin):
            return None
        return Fault(
            faults.FENCE,
            f"the vehicle is at {place(odometry.position)}, and would soon be too fast to stop "
            "inside the geofence",
        )
