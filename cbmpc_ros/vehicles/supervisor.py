"""The flight supervisor: decides at each moment who flies the vehicle, and where to.

    WAITING ⇄ STANDBY → TRANSIT ⇄ SETTLING → FLYING → BRAKING → TRANSIT …

Only the operator's switch leads out of STANDBY. From there on, a fault leads to HANDOVER and
then WAITING, and the pilot's change of mode straight to WAITING.
"""

import math
from dataclasses import replace
from enum import Enum
from typing import Protocol

import numpy as np

from cbmpc_ros.episodes.episode import COMPLETE, DRY_RUN, Step, Trace
from cbmpc_ros.episodes.recorder import Recorder
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.config import Config
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.controller import Command
from cbmpc_ros.vehicles import watchdog as causes
from cbmpc_ros.vehicles.flight import Flight, flight_box, task_state
from cbmpc_ros.vehicles.frames import Odometry, attitude_for
from cbmpc_ros.vehicles.guidance import Guidance
from cbmpc_ros.vehicles.handover import HandoverRequest
from cbmpc_ros.vehicles.link import Link
from cbmpc_ros.vehicles.thrust import ThrustMap
from cbmpc_ros.vehicles.watchdog import Fault, Watchdog, place

_SETTLE_SECONDS = 0.5
_BRAKE_SECONDS, _BRAKED_SPEED = 3.0, 0.5
# The time to reach the start is this, plus twice the time that the distance should take.
_TRANSIT_SECONDS = 30.0
# An autopilot may have obeyed the standby setpoints for this long before it says so.
_REPORT_LAG = 1.5
_DEFAULT_HOVER = 0.5


class Stage(Enum):
    WAITING = "waiting"  # not fit to fly; nothing is sent
    STANDBY = "standby"  # fit to fly, once the operator switches
    TRANSIT = "transit"
    SETTLING = "settling"  # at the start, until steady and told to run
    FLYING = "flying"
    BRAKING = "braking"  # stopping, and waiting for the reward
    HANDOVER = "handover"


_IN_CONTROL = Stage.TRANSIT, Stage.SETTLING, Stage.FLYING, Stage.BRAKING


class Listener(Protocol):
    """The loop's side, as in `nodes.protocol.plant_side`, and the operator's log."""

    def wait_at(self, state: Array) -> None: ...
    def observe(self, step: int, state: Array, last: Step | None, wants_command: bool) -> None: ...
    def finish(self, trace: Trace) -> None: ...
    def warn(self, text: str) -> None: ...


class Supervisor:
    """Call `tick` often, with a steady clock. It has no clock or thread of its own.

    `advice` says why it is WAITING or in STANDBY. `setpoint` is the last roll, pitch, yaw and
    thrust. A dry run flies its episodes from wherever the vehicle is, and keeps no step.
    """

    def __init__(self, model: Model, config: Config, link: Link, listener: Listener) -> None:
        self._model, self._config, self._vehicle = model, config, config.vehicle
        self._link, self._listener = link, listener
        self._box = flight_box(model)
        self._watchdog = Watchdog(self._vehicle, link, *self._box)
        self._guidance = Guidance(self._vehicle.transit_speed)
        self.thrust = ThrustMap(self._vehicle.hover_thrust or _DEFAULT_HOVER)
        self.stage, self.advice = Stage.WAITING, ""
        self.setpoint = 0.0, 0.0, 0.0, 0.0
        self._start, self._halted = np.zeros(model.nx), True
        self._goal: Array | None = None
        self._flight: Flight | None = None
        self._handover: HandoverRequest | None = None
        self._acting = self._steered = np.zeros(3)
        self._announced = self._cleared = self._flown = self._blind = False
        self._now = self._entered = self._yaw = self._stamp = 0.0
        self._sent = self._offered = -math.inf
        self._due = math.inf
        self._reports = self._confirmed = 0

    @property
    def odometry(self) -> Odometry | None:
        return self._watchdog.odometry

    def prepare(self, start: Array) -> None:
        """Take the next episode's start."""
        self._start, self._halted = start, False
        self._announced = self._cleared = False

    def run(self) -> None:
        """Begin the episode as soon as the vehicle is steady at its start."""
        self._cleared, self._halted = True, False

    def command(self, command: Command, latency: float) -> None:
        if self._flight and self.stage is Stage.FLYING:
            self._flight.command(command, latency)
            self._send()

    def sense(self, reward: float) -> None:
        if self._flight and math.isfinite(reward):
            self._flight.sense(reward)

    def stop(self, cause: str = causes.STOPPED) -> None:
        """End the episode and give the vehicle back. It stays so until an episode is due."""
        if self._cleared and not self._flight:
            self._listener.finish(Recorder(self._model, self._config, self._start).trace(cause))
        self._halted, self._cleared = True, False
        if self.stage in _IN_CONTROL:
            self._abort(Fault(cause, ""))
        elif self.stage is Stage.STANDBY:
            self._enter(Stage.WAITING)

    def tick(self, now: float) -> None:
        self._now, link = now, self._link
        lacking = link.poll(now)
        if self.stage in _IN_CONTROL and not self._vehicle.dry_run and not link.engaged:
            # The steps since the last good report may have been the pilot's.
            self._hand_in(causes.PILOT, self._confirmed)
            self._listener.warn("The mode was changed, so the vehicle is no longer commanded.")
            self._enter(Stage.WAITING)
        if self._flight and link.reports != self._reports:
            self._confirmed = len(self._flight.recorder.steps)
        self._reports = link.reports
        for sample in link.take():
            odometry = replace(sample, position=sample.position - self._vehicle.origin)
            if self._watchdog.accept(odometry, now):
                self._check(lacking)
                self._on_odometry(odometry)
        fault = self._check(lacking)
        if self.stage is Stage.HANDOVER:
            self._give_back(fault)
        elif self.stage not in _IN_CONTROL:
            self._wait(fault)
        period = 1 / self._vehicle.setpoint_rate
        if now - self._sent >= 0.9 * period:
            self._send()

    def _enter(self, stage: Stage) -> None:
        self.stage, self._entered = stage, self._now

    def _check(self, lacking: str) -> Fault | None:
        fault = self._watchdog.fault(self._now, lacking)
        if self._vehicle.dry_run and not lacking and not (fault and fault.cause == causes.STALE):
            self.advice = fault.detail if fault else ""
            return None
        if self.stage is Stage.TRANSIT and self._now > self._due:
            fault = fault or Fault(causes.UNREACHED, "check the wind and `vehicle.start_tolerance`")
        if fault and self.stage in _IN_CONTROL:
            self._abort(fault)
        return fault

    def _wait(self, fault: Fault | None) -> None:
        link, odometry, dry = self._link, self.odometry, self._vehicle.dry_run
        if not self._flown:
            self.thrust = ThrustMap(
                self._vehicle.hover_thrust or link.hover_thrust or _DEFAULT_HOVER
            )
        if fault or odometry is None or self._halted:
            self.advice = fault.detail if fault else "no episode is due"
        elif dry or (link.engaged and self.stage is Stage.STANDBY):
            self._take(odometry)
            return
        elif (odometry.position < self._box[0]).any() or (odometry.position > self._box[1]).any():
            self.advice = f"the vehicle is at {place(odometry.position)}; fly it into the box"
        elif link.engaged:
            self.advice = f"select another mode, then {link.autopilot.engage} again"
        else:
            self.stage, self.advice, self._offered = Stage.STANDBY, link.autopilot.engage, self._now
            return
        self.stage = Stage.WAITING
        if link.engaged and self._now - self._offered < _REPORT_LAG:
            self._abort(fault or Fault(causes.STOPPED, self.advice))

    def _take(self, odometry: Odometry) -> None:
        # The battery or the payload may have changed, so the estimate is a mere guess again.
        self.thrust, self._flown = ThrustMap(self.thrust.hover), True
        self._guidance = Guidance(self._vehicle.transit_speed)
        self._yaw, self._offered, self._blind = odometry.yaw, -math.inf, False
        self.advice = ""
        self._go_to_start(odometry)

    def _go_to_start(self, odometry: Odometry) -> None:
        self._goal = self._start[:3]
        distance = float(np.linalg.norm(self._goal - odometry.position))
        self._due = self._now + _TRANSIT_SECONDS + 2 * distance / self._vehicle.transit_speed
        self._enter(Stage.TRANSIT)

    def _on_odometry(self, odometry: Odometry) -> None:
        dt, self._stamp = odometry.stamp - self._stamp, odometry.stamp
        if self.stage not in _IN_CONTROL:
            self._steered = self._guidance.steer(odometry, None, 0.0)
            return
        # Frozen in an episode, so that an input means one thing throughout.
        self.thrust.update(odometry, self.stage is not Stage.FLYING and not self._vehicle.dry_run)
        if self._flight and self.stage is Stage.FLYING:
            self._fly(self._flight, odometry)
        elif self.stage is Stage.BRAKING:
            self._brake(odometry)
        else:
            self._approach(odometry)
        steering = self.stage in _IN_CONTROL and self.stage is not Stage.FLYING
        self._steered = self._guidance.steer(odometry, self._goal if steering else None, dt)

    def _approach(self, odometry: Odometry) -> None:
        if not np.array_equal(self._start[:3], np.asarray(self._goal)):
            self._go_to_start(odometry)
        off = max(map(np.linalg.norm, (odometry.position - self._start[:3], odometry.velocity)))
        steady = off <= self._vehicle.start_tolerance and self.thrust.known
        if not steady and not self._vehicle.dry_run:
            self.stage = Stage.TRANSIT
        elif self.stage is Stage.TRANSIT:
            self._enter(Stage.SETTLING)
        elif self._now - self._entered >= _SETTLE_SECONDS:
            self._due = self._now + _TRANSIT_SECONDS
            if not self._announced:
                self._announced = True
                self._listener.wait_at(task_state(self._model, odometry.motion(), self._acting))
            elif self._cleared:
                self._flight = Flight(self._model, self._config, odometry, self._acting)
                self._confirmed = 0
                self._enter(Stage.FLYING)
                self._listener.observe(0, self._flight.recorder.state, None, True)

    def _fly(self, flight: Flight, odometry: Odometry) -> None:
        recorder = flight.recorder
        for step in flight.advance(odometry):
            self._listener.observe(len(recorder.steps), step.next_state, step, not recorder.outcome)
        if recorder.outcome == COMPLETE:
            self._goal = odometry.position
            self._enter(Stage.BRAKING)
        elif recorder.outcome:
            self._abort(Fault(recorder.outcome, ""))

    def _brake(self, odometry: Odometry) -> None:
        waited, flight = self._now - self._entered, self._flight
        if flight and self._model.prior.noise[-1] > 0 and math.isnan(flight.final_reward):
            if waited < self._vehicle.reward_timeout:
                return
            self._listener.warn("No reward came, so this episode teaches only the dynamics.")
        self._hand_in(DRY_RUN if self._vehicle.dry_run else COMPLETE)
        if np.linalg.norm(odometry.velocity) < _BRAKED_SPEED or waited > _BRAKE_SECONDS:
            self._go_to_start(odometry)

    def _hand_in(self, outcome: str, steps: int | None = None) -> None:
        flight, self._flight = self._flight, None
        if flight:
            self._announced, self._cleared = True, False
            # Inputs that never acted, and velocities in the wrong frame, would teach a lie.
            untrue = self._vehicle.dry_run or outcome == causes.MISMATCH
            self._listener.finish(flight.trace(outcome, 0 if untrue else steps))

    def _abort(self, fault: Fault) -> None:
        self._offered, self._blind = -math.inf, fault.cause in causes.BLIND
        what = fault.cause + (f" ({fault.detail})" if fault.detail else "")
        if self._vehicle.dry_run:
            self._enter(Stage.WAITING)
        else:
            # Before anything that could fail or take time.
            action = "land" if fault.cause == causes.BATTERY else self._vehicle.handover
            self._handover = HandoverRequest(self._link, action, self._now)
            self._enter(Stage.HANDOVER)
            self._listener.warn(f"Asking the autopilot to {action}: {what}.")
        self._hand_in(fault.cause, self._confirmed if fault.cause == causes.LINK else None)

    def _give_back(self, fault: Fault | None) -> None:
        self._blind |= bool(fault and fault.cause in causes.BLIND)
        if not self._link.engaged or self._handover is None:
            self._enter(Stage.WAITING)
        elif self._now > self._handover.deadline:
            self._listener.warn(
                "TAKE OVER: the autopilot has not confirmed the handover. Setpoints stop now, "
                "which leaves the vehicle to its failsafe."
            )
            self._enter(Stage.WAITING)
        else:
            self._handover.insist(self._now)

    def _send(self) -> None:
        odometry, autopilot = self.odometry, self._link.autopilot
        if odometry is None or self.stage is Stage.WAITING:
            return
        if self.stage is Stage.STANDBY:
            if not autopilot.needs_stream:
                return
            self._yaw = odometry.yaw
        flight = self._flight if self.stage is Stage.FLYING else None
        wanted, upright = flight.wanted if flight else self._steered, odometry.attitude[2, 2]
        if self.stage is Stage.HANDOVER and self._blind:
            wanted, upright = np.zeros(3), 1.0
        roll, pitch, climb = self._model.clip(wanted).tolist()
        thrust, climb = self.thrust.command(climb, float(upright), autopilot.boosts)
        self._acting, self._sent = np.array([roll, pitch, climb]), self._now
        self.setpoint = roll, pitch, self._yaw, thrust
        if flight:
            flight.acting = self._acting
        if not self._vehicle.dry_run:
            self._link.send(attitude_for(roll, pitch, self._yaw), thrust)
