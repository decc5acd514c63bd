"""Whether the ground is carrying the vehicle, which no autopilot reports while it has thrust."""

from collections import deque
from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.prediction import Motion
from cbmpc_ros.tasks.drone.hover import GRAVITY

# A soft landing is noticed within this time.
NOTICE_SECONDS = 2.0
# The thrust falls by this share from one such time to the next. In the air that must change the
# velocity by twice a blow's worth or more: the share × g × the time / 2.
_UNANSWERED = 0.125
_ANSWER_SECONDS = 0.5
# The hover thrust's estimate collapses on the ground, so it is followed only this slowly.
_HOVER_SECONDS = 5.0
# A blow changes the velocity by so many m/s more in this time than in as long on either side.
_BLOW = 0.15
_BLOW_SECONDS = 0.1
# It must also stand out by so many times the usual change, which is averaged over this time.
_DEVIATIONS = 5.0
_USUAL_SECONDS = 2.0
# For white noise, a change's standard deviation over the median move from sample to sample.
_ROUGH_TO_CHANGE = 2.6
# How well it is known when a change of thrust or of lean begins to act.
_TIMING_SECONDS = 0.06


class _Moment(NamedTuple):
    """`pushed` is the thrust's acceleration, and `unexplained` the velocity less its part."""

    stamp: float
    velocity: Array
    unexplained: Array
    pushed: Array


class GroundContact:
    """Either a motion ends with a blow, or the thrust falls away and the vehicle does not answer.

    A blow comes from below, or from ahead, as when a low pass catches the ground. A gust or a
    dropped load pushes too, but goes on pushing, and moves the vehicle before the thrust follows.
    """

    def __init__(self) -> None:
        self._hover = 0.0
        self._recent: deque[_Moment] = deque()
        # Rows of the time, the lift and the velocity.
        self._answers: deque[list[float]] = deque()
        # Squared changes of the velocity, from ahead and from below, and their averages.
        self._changes: deque[Array] = deque()
        self._usual = np.zeros(2)
        self._watched = 0.0
        self.touches = False

    def pause(self) -> None:
        self._recent.clear()
        self._answers.clear()
        self.touches = False

    def see(self, odometry: Odometry, lift: float, hover: float, noise: float) -> None:
        """Take a sample, with the lift that acted, the hover thrust and the velocity's std."""
        # A blow is in the accelerometer, and what is added for the position's sake only blurs it.
        velocity = odometry.velocity - odometry.added_velocity
        first = _Moment(odometry.stamp, velocity, np.zeros(3), np.zeros(3))
        last = self._recent[-1] if self._recent else first
        dt = odometry.stamp - last.stamp
        self._hover += (hover - self._hover) * (dt / _HOVER_SECONDS if self._hover else 1.0)
        pushed = np.append(Motion.of(odometry).lean, GRAVITY * (lift / self._hover - 1))
        unexplained = last.unexplained + velocity - last.velocity - pushed * dt
        self._recent.append(_Moment(odometry.stamp, velocity, unexplained, pushed))
        self._answers.append([odometry.stamp, lift, *velocity])
        if dt:
            self.touches = self._was_struck(dt, noise) | self._is_carried()

    def _is_carried(self) -> bool:
        answers = self._answers
        now = answers[-1][0]
        began = now - 2 * _ANSWER_SECONDS
        while answers[1][0] <= began:
            answers.popleft()
        if answers[0][0] > began:
            return False
        stamps, *columns = np.array(answers).T
        lift, *velocity = (np.interp(np.linspace(began, now, 50), stamps, c) for c in columns)
        before, after = lift.reshape(2, -1).mean(axis=1)
        # In tenths of the time, which averages the noise out.
        moved = np.ptp(np.reshape(velocity, (3, 10, -1)).mean(axis=2), axis=1).max()
        return bool(before - after > _UNANSWERED * self._hover and moved < _BLOW)

    def _was_struck(self, dt: float, noise: float) -> bool:
        recent = self._recent
        now = recent[-1].stamp
        began = now - 3 * _BLOW_SECONDS
        while recent[1].stamp <= began:
            recent.popleft()
        if recent[0].stamp > began:
            return False
        stamps, velocities, unexplained, pushed = map(np.array, zip(*recent, strict=True))
        edges = np.linspace(began, now, 4)
        before, during, after = np.diff([np.interp(edges, stamps, v) for v in unexplained.T]).T
        change = during - before
        sideways = change * (1, 1, 0)
        directions = np.array([sideways / (np.linalg.norm(sideways) or 1.0), (0, 0, 1)])
        blows = directions @ change
        # Noise that has only just set in is in the latest samples, and not yet in the usual.
        moves = np.diff(unexplained[len(stamps) // 2 - 1 :] @ directions.T, axis=0)
        rough = np.median(np.abs(moves - np.median(moves, axis=0)), axis=0) * _ROUGH_TO_CHANGE
        least = np.maximum(_BLOW, _DEVIATIONS * np.maximum(np.sqrt(self._usual), rough))
        least += _TIMING_SECONDS * np.ptp(pushed, axis=0).max()
        # Samples that are stamped as they arrive make a steady acceleration look uneven.
        jitter = np.ptp(stamps - np.linspace(stamps[0], now, len(stamps)))
        least += 2 * jitter * np.linalg.norm(pushed, axis=1).max()
        # Counted late, or a blow would raise its own threshold as it comes into the window.
        self._changes.append(blows**2)
        if len(self._changes) > _BLOW_SECONDS / dt:
            self._watched = min(self._watched + dt, _USUAL_SECONDS)
            self._usual += (self._changes.popleft() - self._usual) * dt / self._watched
        may_have_neared = directions @ velocities[0] < 2 * noise
        # A spike of noise is taken back afterwards, and a push goes on.
        is_over = np.abs(directions @ (after - before)) < blows / 2
        is_blow = (blows > least) & may_have_neared & is_over
        return bool(is_blow.any() and self._watched > 3 * _BLOW_SECONDS)
