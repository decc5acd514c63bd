"""From what is wanted of the vehicle to the setpoints that the link sends."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.airspace import Airspace
from cbmpc_ros.plants.vehicle.avoidance import Avoidance
from cbmpc_ros.plants.vehicle.constraints import leaning
from cbmpc_ros.plants.vehicle.contact import GroundContact
from cbmpc_ros.plants.vehicle.faults import Fault
from cbmpc_ros.plants.vehicle.frames import Odometry, attitude_for
from cbmpc_ros.plants.vehicle.guidance import Guidance
from cbmpc_ros.plants.vehicle.link import Accuracy, Link
from cbmpc_ros.plants.vehicle.prediction import (
    Motion,
    SentLog,
    SentSetpoint,
    as_acceleration,
    as_inputs,
    predict,
)
from cbmpc_ros.plants.vehicle.thrust import ThrustMap
from cbmpc_ros.tasks.drone.hover import GRAVITY

DEFAULT_HOVER = 0.5
# What a stop may use to keep from crossing a limit: ArduCopter's default limit on the lean (rad),
# unless the task itself allows more, and this much of the task's vertical acceleration.
_STEEPEST = 0.52
_URGENCY = 1.5
# The share of the task's tilt that the wind may take, steadily and in a gust. The rest must stop
# the vehicle.
_WIND_SHARE = 0.6
_GUST_SHARE = 0.85
# Above this hover thrust, the autopilot has too little left to hold the attitude and to climb.
_MOST_HOVER = 0.85
# A pause of so many of the odometry's intervals, and of at least so long, is a gap.
_GAP_INTERVALS = 3.0
_GAP_SECONDS = 0.1
# The shares of `vehicle.transit_speed` that are tried, and the g that a speed limit is flown at.
_SPEEDS = np.linspace(1.0, 0.05, 20)[:, None]
_CRUISING_G = 0.7

Send = Callable[[Array, float], None]


class Steering:
    """Steers by where the vehicle will be when the command arrives, from the last sample it saw.

    `acting` is the last input sent, and `setpoint` the last roll, pitch, yaw and thrust. `turn` is
    as in a `Fault`.
    """

    def __init__(self, link: Link, airspace: Airspace) -> None:
        self._link = link
        self._airspace = airspace
        self._constraints = airspace.constraints
        self.limits = airspace.constraints.inputs
        self._gentle = np.abs(as_acceleration(airspace.constraints.gentle))
        steepest = np.maximum(self.limits * (1, 1, _URGENCY), (_STEEPEST, _STEEPEST, 0))
        self._hard = np.abs(as_acceleration(steepest))
        self.guidance = Guidance()
        self.log = SentLog()
        self.begin(airspace.config.hover_thrust or DEFAULT_HOVER)
        self.yaw = 0.0
        self.acting = np.zeros(3)
        self.setpoint = (0.0, 0.0, 0.0, 0.0)
        self.odometry: Odometry | None = None
        self._accuracy = Accuracy()
        self._arrived = self._steered = -math.inf
        self._interval = math.inf
        self._expected: tuple[float, Motion] | None = None

    @property
    def silence(self) -> float:
        """The seconds since the last sample arrived."""
        return self._link.now - self._arrived

    @property
    def answered(self) -> float:
        """When the setpoint was sent that had just begun to act in the last sample."""
        return self._arrived - self._link.gauge.round_trip

    def begin(self, hover: float) -> None:
        """Start from a mere guess, since the battery or the payload may have changed."""
        self.thrust = ThrustMap(hover)
        self._contact = GroundContact()
        self.turn = 0.0

    def correct_heading(self, turn: float, odometry: Odometry) -> None:
        """From now on take the odometry's heading to be too large by `turn`, and keep facing so."""
        self.turn = turn
        self.yaw = odometry.yaw - turn

    def see(self, odometry: Odometry, accuracy: Accuracy, age: float, learn: bool) -> None:
        """Take a sample that is `age` seconds older than the newest. `learn` is the thrust's."""
        dt = odometry.stamp - self.odometry.stamp if self.odometry else 0.0
        is_gap = not 0 < dt <= max(_GAP_INTERVALS * self._interval, _GAP_SECONDS)
        self._interval = min(dt, 1.1 * self._interval) if dt > 0 else self._interval
        if self.turn:
            odometry = replace(odometry, attitude=_about_z(-self.turn) @ odometry.attitude)
        self.odometry = odometry
        self._accuracy = accuracy
        self._arrived = self._link.now - age
        self._expected = None
        self.guidance.observe(Motion.of(odometry), None if is_gap else dt)
        sent = self.log.at(self.answered)
        if is_gap or sent is None or self._link.gauge.unanswered(self._link.now):
            self.thrust.pause()
            self._contact.pause()
            return
        self.thrust.update(odometry, learn, accuracy.speed, sent.lift)
        if self.thrust.was_known:
            self._contact.see(odometry, sent.lift, self.thrust.hover, accuracy.speed)

    def expected(self) -> Motion:
        """Return the motion at the time when a setpoint that is sent now will begin to act."""
        now = self._link.now
        if self._expected is None or self._expected[0] != now:
            assert self.odometry
            seen = Motion.of(self.odometry)
            air = self.guidance.trim, self.guidance.drag(seen)
            self._expected = now, predict(seen, self.log, self.answered, now, *air)
        return self._expected[1]

    def send_steered(
        self, goal: Array | None, send: Send, trims: bool = True, urgent: bool = False
    ) -> None:
        """Head for a goal, or with none come to rest, within the task's constraints.

        With `trims` the wind's integral learns. `urgent` lets the lean pass the task's limit.
        """
        assert self.odometry
        now = self._link.now
        dt = now - self._steered if trims and now - self._steered < _GAP_SECONDS else 0.0
        self._steered = now
        motion = self.expected()
        velocity = np.zeros(3) if goal is None else self._cruise(motion, goal)
        wanted = self.guidance.steer(motion, velocity, dt)
        clearance = self._airspace.berth(self._accuracy)
        avoidance = Avoidance(self._constraints, motion, self.guidance.trim, clearance)
        chosen = avoidance.choose(wanted, self._gentle, self._hard, urgent)
        inputs = as_inputs(chosen)
        before = self.log.at(now - self._constraints.dt)
        if (np.abs(chosen) <= self._gentle).all():
            last = before.input if before else as_inputs(np.append(motion.lean, 0.0))
            inputs = self._constraints.nearest_input(self.odometry.motion(), last, inputs)
        self.send_input(inputs, send)

    def send_blind(self, send: Send) -> None:
        """Send what would hover, for when the odometry is not to be steered by."""
        lean = np.clip(np.append(self.guidance.trim, 0.0), -self._hard, self._hard)
        self.send_input(as_inputs(lean), send, upright=1.0)

    def send_input(self, wanted: Array, send: Send, upright: float | None = None) -> None:
        """Send a roll, pitch and vertical acceleration. `upright` is the cosine of the tilt."""
        roll, pitch, climb = wanted.tolist()
        if upright is None:
            upright = GRAVITY / math.hypot(GRAVITY, *self.expected().lean)
        thrust, climb = self.thrust.command(climb, upright, self._link.autopilot.boosts)
        self.acting = np.array([roll, pitch, climb])
        self.setpoint = (roll, pitch, self.yaw, thrust)
        if self._link.engaged and not self._airspace.config.dry_run:
            self.log.add(self._link.now, SentSetpoint(self.acting, self.thrust.lift))
        send(_about_z(self.turn) @ attitude_for(roll, pitch, self.yaw), thrust)

    def too_windy(self) -> Fault | None:
        lean = np.abs(self.guidance.wind[::-1]) / GRAVITY
        if (lean <= _WIND_SHARE * self.limits[:2]).all():
            return None
        return Fault(
            faults.WIND,
            f"hovering takes a lean of {np.degrees(lean.max()):.0f}°, and the task may tilt by "
            f"{np.degrees(self.limits[:2].min()):.0f}°; wait for less wind, or raise "
            "`settings.max_tilt_command` and `settings.max_tilt_degrees`",
        )

    def blown_away(self, odometry: Odometry) -> Fault | None:
        push = self.guidance.push(Motion.of(odometry))
        if (push <= _GUST_SHARE * self._airspace.braking[:2]).all():
            return None
        return Fault(faults.WIND, "a gust takes nearly all of the task's tilt")

    def too_weak(self) -> Fault | None:
        if self.thrust.hover <= _MOST_HOVER or not self.thrust.known:
            return None
        return Fault(faults.THRUST, f"hovering takes {self.thrust.hover:.0%} of the thrust")

    def grounded(self) -> Fault | None:
        if not self._contact.touches:
            return None
        return Fault(faults.CONTACT, "something other than its thrust has stopped the vehicle")

    def _cruise(self, motion: Motion, goal: Array) -> Array:
        """Return the velocity towards a goal, at a speed that the task allows."""
        speed = self._airspace.config.transit_speed
        velocities = _SPEEDS * self.guidance.velocity_towards(motion, goal, speed)
        places = np.broadcast_to(motion.position, velocities.shape)
        g, _ = self._constraints.values(leaning(places, velocities, 0 * places), np.zeros(3))
        g = g[:, ~self._constraints.spatial]
        allowed = (g <= np.maximum(g[-1], _CRUISING_G)).all(axis=1)
        return np.array(velocities[allowed.argmax()])


def _about_z(angle: float) -> Array:
    cos = math.cos(angle)
    sin = math.sin(angle)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
