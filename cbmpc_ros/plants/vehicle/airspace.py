"""Where the vehicle may be: the box, the geofence round it, and the room that is left inside."""

import numpy as np

from cbmpc_ros.config.vehicle import Vehicle
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.constraints import FlightLimits
from cbmpc_ros.plants.vehicle.faults import Fault, place
from cbmpc_ros.plants.vehicle.link import Accuracy
from cbmpc_ros.plants.vehicle.prediction import Motion
from cbmpc_ros.plants.vehicle.route import Router
from cbmpc_ros.tasks.drone.hover import GRAVITY

# The share of each side of the box that the estimate's error must leave to fly in: to be taken, and
# to be flown on, so that an accuracy at the limit does not end the flight.
_ROOM_TO_BEGIN = 0.2
_ROOM_TO_GO_ON = 0.0
# How much worse the accuracy may get within an episode.
_GROWTH = 1.5
# How far the position controller strays from a straight line (m).
_FOLLOWING = 0.15
# Seconds until a new command bites: a tilt takes longer than a change of thrust.
_REACTION = np.array([0.2, 0.2, 0.1])


class Airspace:
    """`lower` and `upper` are the box. `round_trip` is the delay that the margins allow for.

    `braking` has the decelerations along x, y and z that the task's limits allow.
    """

    def __init__(
        self, config: Vehicle, lower: Array, upper: Array, constraints: FlightLimits
    ) -> None:
        self.config = config
        self.lower = lower
        self.upper = upper
        self.constraints = constraints
        self.braking = constraints.inputs[[1, 0, 2]] * (GRAVITY, GRAVITY, 1.0)
        self.round_trip = 0.0

    def clearance(self, accuracy: Accuracy) -> Array:
        """Return how far inside a limit the estimate must stay, for the truth to be inside."""
        # A push as strong as the brakes is unanswered for a round trip, and is stopped in as long.
        return self._for_estimate(accuracy) + self.braking * self.round_trip**2

    def berth(self, accuracy: Accuracy) -> Array:
        """Return the clearance between episodes, which has room for a plain controller's errors."""
        return np.minimum(self.clearance(accuracy) + _FOLLOWING, (self.upper - self.lower) / 2)

    def router(self, accuracy: Accuracy) -> Router:
        return Router(self.constraints, self.lower, self.upper, self.berth(accuracy))

    def _for_estimate(self, accuracy: Accuracy) -> Array:
        stds = np.array([accuracy.horizontal, accuracy.horizontal, accuracy.vertical])
        return self.config.accuracy_margin * stds

    def nearest_safe(self, position: Array, accuracy: Accuracy) -> Array:
        """Return the nearest place at which to hover."""
        inwards = self.clearance(accuracy) + self.config.start_tolerance * any(accuracy[:2])
        inwards = np.minimum(inwards, (self.upper - self.lower) / 2)
        return np.clip(position, self.lower + inwards, self.upper - inwards)

    def contains(self, position: Array, margin: float = 0.0) -> bool:
        return bool(((self.lower - margin <= position) & (position <= self.upper + margin)).all())

    def misplaced(self, position: Array) -> str:
        """Say why a flight cannot begin at a position, if it cannot."""
        if not self.contains(position):
            return f"the vehicle is at {place(position)}; fly it into the box"
        if broken := self.constraints.broken_at(position):
            return f"the vehicle is at {place(position)}, which breaks '{broken}'; fly it clear"
        return ""

    def too_small(self, accuracy: Accuracy, flying: bool) -> Fault | None:
        room = _ROOM_TO_GO_ON if flying else _ROOM_TO_BEGIN
        sizes = self.upper - self.lower
        needed = 2 * self._for_estimate(accuracy) / (1 - room)
        axis = int(np.argmax(needed / sizes))
        if needed[axis] <= sizes[axis]:
            return None if flying else self._too_late(accuracy)
        std = accuracy.vertical if axis == 2 else accuracy.horizontal
        return Fault(
            faults.ESTIMATE,
            f"the box is too small for an estimate that is good to {std:.2f} m in {'xyz'[axis]}: "
            f"that needs {needed[axis]:.1f} m, and it has {sizes[axis]:.1f} m; move "
            "`settings.box_lower` and `settings.box_upper` apart, or if that figure is wrong "
            "set `vehicle.accuracy`",
        )

    def _too_late(self, accuracy: Accuracy) -> Fault | None:
        if (2 * self.clearance(accuracy) < self.upper - self.lower).all():
            return None
        return Fault(
            faults.POOR,
            f"the link's round trip of {1e3 * self.round_trip:.0f} ms leaves no room in the box; "
            "use a faster link, or move `settings.box_lower` and `settings.box_upper` apart",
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

    def overrun(self, motion: Motion) -> Fault | None:
        """Find the last moment for a stop inside the geofence, within the task's limits."""
        velocity = motion.velocity
        end = motion.position + velocity * (_REACTION + np.abs(velocity) / (2 * self.braking))
        if self.contains(end, self.config.fence_margin):
            return None
        return Fault(
            faults.FENCE,
            f"the vehicle is at {place(motion.position)}, and would soon be too fast to stop "
            "inside the geofence",
        )
