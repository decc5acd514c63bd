"""From a vertical acceleration to a thrust between 0 and 1, with the hover thrust estimated."""

import numpy as np

from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.guidance import MOST_DRAG
from cbmpc_ros.tasks.drone.hover import GRAVITY

_LEAST = 0.02
_MOST = 1.0
_HOVER_RANGE = 0.05, 0.9
# The least cosine of the tilt that is made up for: 60 degrees.
_STEEPEST = 0.5
# Standard deviations: the first guess's and its drift in a second, as fractions of the gain; the
# measured climb rate's; and unmodelled acceleration's, at rest and for each m/s of speed.
_GUESS = 0.3
_DRIFT = 0.005
_CLIMB_NOISE = 0.05
_GUSTS = 0.15
_DRAG = 0.5
_KNOWN = 0.02
# At first the vehicle still moves under the pilot's thrust, which says nothing about ours.
_LEAD_IN_SECONDS = 0.09
# The autopilot's own delay and the motors' lag together, roughly, as one time constant.
_LAG_SECONDS = 0.03
# The change of climb rate that the thrust does not explain is summed over this time. It may reach
# so many m/s, a share of the speed for lift, and so many of the velocity's standard deviations.
_SURPRISE_SECONDS = 0.4
_SURPRISE = 0.1
_SURPRISE_BY_SPEED = 0.15
_SURPRISE_DEVIATIONS = 2.0
# How far off, as a fraction, the gain may then be.
_CHANGE = 0.2


class ThrustMap:
    """A Kalman filter on v̇z = gain·lift − g, where lift is the thrust's vertical part.

    The hover thrust is g / gain. Drag looks like a change of gain, so fast flight counts little.
    A sudden change, of the payload, a motor or the battery, reopens even a frozen estimate.
    """

    def __init__(self, hover: float) -> None:
        self._estimate = np.array([0.0, GRAVITY / hover])
        self._covariance = np.diag([0.0, (_GUESS * self._estimate[1]) ** 2])
        self.lift = self._lagged = hover
        self._stamp: float | None = None
        self._age = self._climb = self._surprise = 0.0
        self._reopened = False
        # Whether the first guess has given way to an estimate.
        self.was_known = False

    @property
    def hover(self) -> float:
        return GRAVITY / float(self._estimate[1])

    @property
    def known(self) -> bool:
        """Whether the estimate is good enough to be frozen for an episode."""
        return bool(self._covariance[1, 1] < (_KNOWN * self._estimate[1]) ** 2)

    def command(self, acceleration: float, upright: float, boosted: bool) -> tuple[float, float]:
        """Return the thrust to send, and the acceleration that is left after its limits.

        `upright` is the cosine of the tilt. A `boosted` autopilot divides by it itself.
        """
        upright = max(upright, _STEEPEST)
        wanted = self.hover * (1 + acceleration / GRAVITY)
        self.lift = min(max(wanted, _LEAST), _MOST * upright)
        if self.lift != wanted:
            acceleration = GRAVITY * (self.lift / self.hover - 1)
        return self.lift if boosted else self.lift / upright, acceleration

    def pause(self) -> None:
        """Learn nothing for a moment, since it is not known what thrust has acted."""
        self._age = self._surprise = 0.0
        self._stamp = None

    def update(
        self, odometry: Odometry, learn: bool, noise: float = 0.0, lift: float | None = None
    ) -> None:
        """Take a measurement. Without `learn`, only time passes.

        `noise` is the standard deviation of the velocity, if the estimator tells it. `lift` is what
        had reached the autopilot by then, if that is not the last command's.
        """
        climb = odometry.velocity[2]
        dt = 0.0 if self._stamp is None else odometry.stamp - self._stamp
        self._stamp = odometry.stamp
        self._age = self._age + dt
        lift = self.lift if lift is None else lift
        self._lagged += (lift - self._lagged) * min(dt / _LAG_SECONDS, 1.0)
        x = self._estimate
        p = self._covariance
        p[1, 1] += (_DRIFT * x[1]) ** 2 * dt
        self._reopened &= not learn
        if self._surprised(odometry, dt, noise):
            p[1, 1] = max(p[1, 1], (_CHANGE * x[1]) ** 2)
            self._reopened = True
        measurement = _CLIMB_NOISE**2 + noise**2
        if self._age < _LEAD_IN_SECONDS or not (learn or self._reopened) or dt > _SURPRISE_SECONDS:
            x[0] = climb
            self._covariance = np.diag([measurement, p[1, 1]])
            return
        step = np.array([[1.0, self._lagged * dt], [0.0, 1.0]])
        x = step @ x - (GRAVITY * dt, 0.0)
        p = step @ p @ step.T
        p[0, 0] += (_GUSTS**2 + _DRAG**2 * odometry.velocity @ odometry.velocity) * dt
        gain = p[0] / (p[0, 0] + measurement)
        x += gain * (climb - x[0])
        x[1] = min(max(x[1], GRAVITY / _HOVER_RANGE[1]), GRAVITY / _HOVER_RANGE[0])
        self._estimate = x
        self._covariance = p - np.outer(gain, p[0])
        self.was_known |= self.known

    def _surprised(self, odometry: Odometry, dt: float, noise: float) -> bool:
        before = self._climb
        self._climb = float(odometry.velocity[2])
        if self._age < _LEAD_IN_SECONDS or dt > _SURPRISE_SECONDS:
            return False
        expected = (self._estimate[1] * self._lagged - GRAVITY) * dt
        self._surprise += self._climb - before - expected - self._surprise * dt / _SURPRISE_SECONDS
        by_speed = _SURPRISE_BY_SPEED * np.linalg.norm(odometry.velocity)
        # Drag is allowed for in full where it could be the cause: against the motion.
        against = (
            MOST_DRAG * _SURPRISE_SECONDS * abs(self._climb) * (self._surprise * self._climb < 0)
        )
        if abs(self._surprise) <= _SURPRISE + max(by_speed, against) + _SURPRISE_DEVIATIONS * noise:
            return False
        self._surprise = 0.0
        return True
