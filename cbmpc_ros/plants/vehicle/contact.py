"""Whether the ground is carrying the vehicle, which no autopilot reports while it has thrust."""

from collections import deque
from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.prediction import Motion
from cbmpc_ros.tasks.drone.hover import GRAVITY

# A soft landing is noticed within this time.
NOTICE_SECONDS = 2.5
# The thrust's push changes by so many m/s² from one such time to the next. In the air that changes
# the velocity by half their product or more, and under half of that is no answer.
_UNANSWERED = 1.25
_ANSWER_SECONDS = 0.5, 1.0
# In standard deviations of the velocity. On the ground, PX4's is off by up to seven.
_WORST_BIAS = 8.0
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
    """Either a motion ends with a blow, or the vehicle does not answer its thrust and its lean.

    A blow comes from below, or from ahead, as when a low pass catches the ground. A gust or a
    dropped load pushes too, but goes on pushing, and moves the vehicle before the thrust follows.
    """

    def __init__(self) -> None:
        self._hover = 0.0
        self._recent: deque[_Moment] = deque()
        # Squared changes of the velocity, from ahead and from below, and their averages.
        self._changes: deque[Array] = deque()
        self._usual = np.zeros(2)
        self._watched = 0.0
        self.touches = False

    def pause(self) -> None:
        self._recent.clear()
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
        while self._recent[0].stamp < odometry.stamp - 2 * max(_ANSWER_SECONDS) - _BLOW_SECONDS:
            self._recent.popleft()
        if dt:
            is_held = any(self._is_held(seconds, noise) for seconds in _ANSWER_SECONDS)
            self.touches = self._was_struck(dt, noise) or is_held

    def _last(self, seconds: float) -> list[Array]:
        """Return the fields of the moments that span so long, or nothing if there are too few."""
        began = self._recent[-1].stamp - seconds
        first = sum(moment.stamp <= began for moment in self._recent) - 1
        moments = list(self._recent)[first:] if first >= 0 else []
        return list(map(np.array, zip(*moments, strict=True)))

    def _is_held(self, seconds: float, noise: float) -> bool:
        if not (fields := self._last(2 * seconds)):
            return False
        stamps, velocities, _, pushed = fields
        times = np.linspace(stamps[-1] - 2 * seconds, stamps[-1], 50)
        even = np.array([np.interp(times, stamps, v) for v in (*pushed.T, *velocities.T)])
        change = np.diff(even[:3].reshape(3, 2, -1).mean(axis=2))[:, 0]
        # More thrust that lifts nothing may as well be a motor that is failing.
        change = np.append(np.abs(change[:2]), -change[2])
        # In tenths of the time, which averages the noise out.
        moved = np.ptp(even[3:].reshape(3, 10, -1).mean(axis=2), axis=1)
        least = np.minimum(change * seconds / 4 - noise, _BLOW + noise)
        # In a cruise, a gust may just cancel a change of lean.
        rests = np.linalg.norm(even[3:], axis=0).mean() < _BLOW + _WORST_BIAS * noise
        return bool(rests and ((change > _UNANSWERED) & (moved < least)).any())

    def _was_struck(self, dt: float, noise: float) -> bool:
        if not (fields := self._last(3 * _BLOW_SECONDS)):
            return False
        stamps, velocities, unexplained, pushed = fields
        now = stamps[-1]
        edges = np.linspace(now - 3 * _BLOW_SECONDS, now, 4)
        before, during, after = np.diff([np.interp(edges, stamps, v) for v in unexplained.T]).T
        change = during - before
        sideways = change * (1, 1, 0)
        directions = np.array([sideways / (np.linalg.norm(sideways) or 1.0), (0, 0, 1)])
        blows = directions @ change
        # Noise that has only just set in is in the latest samples, and not yet in the usual.
        moves = np.diff(unexplained[len(stamps) // 2 - 1 :] @ directions.T, axis=0)
        rough = np.median(np.abs(moves - np.median(moves, axis=0)), axis=0) * _ROUGH_TO_CHANGE
        least = np.maximum(_BLOW, _DEVIATIONS * np.maximum(np.sqrt(self._usual), rough))
        least += _TIMING_SECONDS * np.ptp(pushed @ directions.T, axis=0)
        # Samples that are stamped as they arrive make a steady acceleration look uneven.
        jitter = np.ptp(stamps - np.linspace(stamps[0], now, len(stamps)))
        least += 2 * jitter * np.abs(pushed @ directions.T).max(axis=0)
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
