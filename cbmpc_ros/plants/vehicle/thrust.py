"""From a vertical acceleration to a thrust between 0 and 1, with the hover thrust estimated."""

import numpy as np

from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.guidance import MOST_DRAG
from cbmpc_ros.tasks.drone.hover import GRAVITY

_LEAST = 0.02
_MOST = 1.0
_GAIN_RANGE = GRAVITY / 0.9, GRAVITY / 0.05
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
# A surprise that is taken back within this time was of the timing as much as of the gain. Averages
# since the first, which fade in as long, are hardly changed by a delay. They stand in until there
# has been no surprise for a while.
_SWING_SECONDS = 1.5
_WARY_SECONDS = 4.0
# No delay that can be flown explains surprises that keep one sign for this long.
_LASTING_SECONDS = 0.6


class ThrustMap:
    """A Kalman filter on v̇z = gain·lift − g, where lift is the thrust's vertical part.

    The hover thrust is g / gain. Drag looks like a change of gain, so fast flight counts little.
    A sudden change, of the payload, a motor or the battery, reopens even a frozen estimate.

    So quick a filter swings ever wider if the thrust acts later than it is thought to.
    """

    def __init__(self, hover: float) -> None:
        self._estimate = np.array([0.0, GRAVITY / hover])
        self._covariance = np.diag([0.0, (_GUESS * self._estimate[1]) ** 2])
        self.lift = self._lagged = hover
        self._stamp: float | None = None
        self._age = self._climb = self._surprise = 0.0
        self._reopened = False
        # Of the lift, and of the acceleration that it has given.
        self._averages = np.zeros(2)
        # The last surprise, the seconds since it came, and those since their sign changed.
        self._latest = self._since = self._turned = 0.0
        self._is_swinging = False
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
        before = self._climb
        surprise = self._surprised(odometry, dt, noise)
        is_swinging = self._follow_slowly(climb - before, dt, surprise)
        if is_swinging:
            x[1] = np.clip(self._averages[1] / self._averages[0], *_GAIN_RANGE)
            # Or the filter would be as quick as before when it takes over again.
            p[1, 1] = min(p[1, 1], (_KNOWN * x[1]) ** 2)
        elif surprise:
            p[1, 1] = max(p[1, 1], (_CHANGE * x[1]) ** 2)
            self._reopened = True
        measurement = _CLIMB_NOISE**2 + noise**2
        may_learn = (learn or self._reopened) and not is_swinging
        if self._age < _LEAD_IN_SECONDS or not may_learn or dt > _SURPRISE_SECONDS:
            x[0] = climb
            self._covariance = np.diag([measurement, p[1, 1]])
            return
        step = np.array([[1.0, self._lagged * dt], [0.0, 1.0]])
        x = step @ x - (GRAVITY * dt, 0.0)
        p = step @ p @ step.T
        p[0, 0] += (_GUSTS**2 + _DRAG**2 * odometry.velocity @ odometry.velocity) * dt
        gain = p[0] / (p[0, 0] + measurement)
        x += gain * (climb - x[0])
        x[1] = np.clip(x[1], *_GAIN_RANGE)
        self._estimate = x
        self._covariance = p - np.outer(gain, p[0])
        self.was_known |= self.known

    def _follow_slowly(self, gained: float, dt: float, surprise: float) -> bool:
        """Take a change of the climb rate into the averages, and say whether they must stand in."""
        if self._age >= _LEAD_IN_SECONDS and dt <= _SURPRISE_SECONDS:
            impulses = np.array([self._lagged * dt, gained + GRAVITY * dt])
            self._averages += (impulses - self._averages * dt) / _SWING_SECONDS
        self._since += dt
        self._turned += dt
        if self._since > (_WARY_SECONDS if self._is_swinging else _SWING_SECONDS):
            self._latest = 0.0
            self._is_swinging = False
        if surprise:
            self._averages *= bool(self._latest)
            if surprise * self._latest < 0:
                self._is_swinging = True
                self._turned = 0.0
            elif self._turned > _LASTING_SECONDS:
                self._is_swinging = False
            self._latest = surprise
            self._since = 0.0
        return self._is_swinging

    def _surprised(self, odometry: Odometry, dt: float, noise: float) -> float:
        """Return the change of climb rate that is unexplained, once that is too much, or else 0."""
        before = self._climb
        self._climb = float(odometry.velocity[2])
        if self._age < _LEAD_IN_SECONDS or dt > _SURPRISE_SECONDS:
            return 0.0
        expected = (self._estimate[1] * self._lagged - GRAVITY) * dt
        self._surprise += self._climb - before - expected - self._surprise * dt / _SURPRISE_SECONDS
        by_speed = _SURPRISE_BY_SPEED * np.linalg.norm(odometry.velocity)
        # Drag is allowed for in full where it could be the cause: against the motion.
        against = (
            MOST_DRAG * _SURPRISE_SECONDS * abs(self._climb) * (self._surprise * self._climb < 0)
        )
        if abs(self._surprise) <= _SURPRISE + max(by_speed, against) + _SURPRISE_DEVIATIONS * noise:
            return 0.0
        surprise = self._surprise
        self._surprise = 0.0
        return surprise
