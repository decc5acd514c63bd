"""A differential drive with a speed loop on each wheel. It knows nothing of cbmpc_ros."""

import numpy as np

ROOM = np.array([3.0, 2.0])
RADIUS = 0.2
# A row for each: its centre, and its radius.
OBSTACLES = np.array([[1.6, 0.3, 0.4], [-1.5, 1.0, 0.3], [-0.8, -1.3, 0.15]])
TRACK = 0.35
# The seconds in which the base's mass and its inertia let it follow, and the part that it reaches.
LAGS = np.array([0.7, 0.28])
REACH = 0.9
TICK = 0.005
ODOMETRY_NOISE = np.array([0.0005, 0.0005, 0.001, 0.002, 0.003])


class Wheels:
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.pose = np.zeros(3)
        # The left and the right wheel's speeds over the ground.
        self.speeds = np.zeros(2)

    @property
    def twist(self) -> np.ndarray:
        left, right = self.speeds
        return np.array([(left + right) / 2, (right - left) / TRACK])

    def drive(self, speed: float, turn: float, seconds: float) -> None:
        for _ in range(round(seconds / TICK)):
            forward, spin = self.twist
            along, around = (REACH * np.array([speed, turn]) - self.twist) / LAGS
            self.speeds += TICK * (along + np.array([-1, 1]) * around * TRACK / 2)
            heading = self.pose[2]
            self.pose += TICK * np.array(
                [forward * np.cos(heading), forward * np.sin(heading), spin]
            )

    def odometry(self) -> np.ndarray:
        """Return x, y, the heading within ±π, the speed and the rate of turn, with noise."""
        state = self.rng.normal(np.r_[self.pose, self.twist], ODOMETRY_NOISE)
        state[2] = np.angle(np.exp(1j * state[2]))
        return state

    def clearance(self) -> float:
        """Return the distance from the base's rim to the nearest wall or obstacle."""
        place = self.pose[:2]
        gaps = np.linalg.norm(OBSTACLES[:, :2] - place, axis=1) - OBSTACLES[:, 2]
        return float(min(gaps.min(), (ROOM - np.abs(place)).min()) - RADIUS)
