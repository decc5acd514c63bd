"""The flight supervisor: decides at each moment who flies the vehicle, and where to.

    WAITING ⇄ STANDBY → TRANSIT ⇄ SETTLING → FLYING → BRAKING → TRANSIT …

Only the operator's switch leads out of STANDBY. From there on, a fault leads to HANDOVER and
then WAITING, and the pilot's change of mode straight to WAITING.
"""

import math
from enum import Enum
from typing import Any

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.episodes.episode import COMPLETE, DRY_RUN
from cbmpc_ros.episodes.recorder import Recorder
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.plants.listener import Listener
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.airspace import Airspace
from cbmpc_ros.plants.vehicle.consent import ModeConsent
from cbmpc_ros.plants.vehicle.estimate import NOTICE_SECONDS
from cbmpc_ros.plants.vehicle.faults import Fault, place
from cbmpc_ros.plants.vehicle.flight import Flight, flight_box, task_state
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.handover import Handback
from cbmpc_ros.plants.vehicle.link import Accuracy, Link
from cbmpc_ros.plants.vehicle.rescue import rescue_state
from cbmpc_ros.plants.vehicle.steering import DEFAULT_HOVER, Steering
from cbmpc_ros.plants.vehicle.thrust import ThrustMap
from cbmpc_ros.plants.vehicle.watchdog import Watchdog

_SETTLE_SECONDS = 0.5
_BRAKE_SECONDS = 3.0
_BRAKED_SPEED = 0.5
# The time to reach the start is this, plus twice the time that the distance should take.
_TRANSIT_SECONDS = 30.0
# A step needs a sample of its own, less an allowance for jitter.
_SAMPLES_A_STEP = 0.9
# An estimate wanders by this many of its standard deviations while the vehicle stands still.
_WANDER = 3.0


class Stage(Enum):
    WAITING = "waiting"  # not fit to fly; nothing is sent
    STANDBY = "standby"  # fit to fly, once the operator switches
    TRANSIT = "transit"
    SETTLING = "settling"  # at the start, until steady and told to run
    FLYING = "flying"
    BRAKING = "braking"  # stopping, and waiting for the reward
    HANDOVER = "handover"


_IN_CONTROL = Stage.TRANSIT, Stage.SETTLING, Stage.FLYING, Stage.BRAKING


class FlightSupervisor:
    """Call `tick` often, with a steady clock. It has no clock or thread of its own.

    A dry run flies its episodes from wherever the vehicle is, and keeps no step.

    Args:
        model: a task with the states and inputs of `flight`.
        config: the run's config, with its `vehicle` section.
        link: the way to the autopilot.
        listener: whom it reports to.

    Attributes:
        stage: what it is doing.
        advice: why it is WAITING or in STANDBY.
        obstacle: a reason of the caller's not to offer a flight.
    """

    def __init__(self, model: Model, config: Config, link: Link, listener: Listener) -> None:
        self._model = model
        self._config = config
        self._vehicle = config.vehicle
        self._link = link
        self._listener = listener
        self.airspace = Airspace(self._vehicle, *flight_box(model))
        self.watchdog = Watchdog(self._vehicle, link, _SAMPLES_A_STEP / model.dt)
        self.steering = Steering(
            self._vehicle, link, np.minimum(model.input_upper, -model.input_lower)
        )
        self._consent = ModeConsent(link)
        self.stage = Stage.WAITING
        self.advice = "no episode is due"
        self.obstacle = ""
        self._start = np.zeros(model.nx)
        self._goal = np.zeros(3)
        self._halted = True
        self._flight: Flight | None = None
        self._handback: Handback | None = None
        self._limit: Fault | None = None
        # The accuracy that the present episode's margins allow for.
        self._allowed = Accuracy()
        self._announced = self._cleared = self._flown = self._arrived = False
        self._now = self._entered = self._ended = self._stamp = 0.0
        self._sent = -math.inf
        self._due = math.inf
        self._reports = 0

    @property
    def odometry(self) -> Odometry | None:
        return self.watchdog.odometry

    @property
    def thrust(self) -> ThrustMap:
        return self.steering.thrust

    @property
    def commands(self) -> bool:
        """Whether the vehicle depends on this process just now."""
        return self.stage in (*_IN_CONTROL, Stage.HANDOVER) and not self._vehicle.dry_run

    def rescue_state(self) -> dict[str, Any] | None:
        """Return what a rescue would need to know just now, or None if none would be needed."""
        if not self.commands:
            return None
        handback = self._handback if self.stage is Stage.HANDOVER else None
        return rescue_state(self._link, self.steering, self.airspace, handback)

    def prepare(self, start: Array) -> None:
        """Take the next episode's start."""
        self._start = start
        self._halted = False
        self._announced = self._cleared = self._arrived = False
        if self.stage in (Stage.TRANSIT, Stage.SETTLING) and self.odometry:
            self._go_to_start(self.odometry)

    def run(self) -> None:
        """Begin the episode as soon as the vehicle is steady at its start."""
        self._cleared = True
        self._halted = False

    def command(self, command: Command, latency: float) -> None:
        # After a pause, the next tick must first find out whose vehicle it is.
        if self._flight and self.stage is Stage.FLYING:
            self._flight.command(command, latency)
            if latency <= self._model.dt:
                self._send()

    def sense(self, reward: float) -> None:
        if self._flight and self.stage in (Stage.FLYING, Stage.BRAKING) and math.isfinite(reward):
            self._flight.sense(reward)

    def stop(self, cause: str = faults.STOPPED) -> None:
        """End the episode and give the vehicle back. It stays so until an episode is due."""
        if self._cleared and not self._flight:
            self._listener.finish(Recorder(self._model, self._config, self._start).trace(cause))
        self._halted = True
        self._cleared = False
        if self.stage in _IN_CONTROL:
            self._abort(Fault(cause))
        elif self.stage is Stage.STANDBY:
            self._idle("no episode is due")

    def tick(self, now: float) -> None:
        self._now = now
        link = self._link
        samples = self.watchdog.listen(now)
        if self.stage in _IN_CONTROL and not self._vehicle.dry_run and not self._consent.holds:
            self._yield()
        if self._flight and link.reports != self._reports and self.watchdog.informed:
            self._flight.confirm()
        self._reports = link.reports
        for sample in samples:
            if odometry := self.watchdog.accept(sample):
                self._limit = self._beyond_limits(odometry)
                self._check()
                self._on_odometry(odometry)
        fault = self._check()
        if self._handback and self.stage is Stage.HANDOVER:
            self._handback.tick(fault)
            if self._handback.over:
                self._idle("the autopilot has the vehicle")
        elif self.stage not in _IN_CONTROL:
            self._wait(fault)
        if now - self._sent >= 0.9 / self._vehicle.setpoint_rate:
            self._send()

    def _enter(self, stage: Stage) -> None:
        self.stage = stage
        self._entered = self._now

    def _idle(self, advice: str) -> None:
        self._consent.withdraw()
        self.stage = Stage.WAITING
        self.advice = advice

    def _check(self) -> Fault | None:
        fault = self.watchdog.fault() or self._limit
        if self._vehicle.dry_run:
            self.advice = fault.detail if fault else ""
            fault = self.watchdog.unheard()
        if fault and self.stage in _IN_CONTROL:
            self._abort(fault)
        return fault

    def _beyond_limits(self, odometry: Odometry) -> Fault | None:
        """Check what depends on the task, and on who is flying."""
        accuracy = self.watchdog.estimate.accuracy
        airspace = self.airspace
        fault = airspace.breached(odometry.position)
        if self.stage in _IN_CONTROL:
            fault = fault or airspace.overrun(odometry, self.steering.braking)
            fault = fault or self.steering.too_weak()
            fault = fault or (
                self.steering.blown_away(odometry) if self.watchdog.coherent else None
            )
        if self.stage is Stage.FLYING:
            return fault or airspace.outgrown(self._allowed, accuracy)
        if self.stage is Stage.TRANSIT and self._now > self._due:
            fault = fault or Fault(faults.UNREACHED, "check the wind and `vehicle.start_tolerance`")
        hovering = self.stage not in (Stage.TRANSIT, Stage.BRAKING)
        return (
            airspace.too_small(accuracy, self.stage in _IN_CONTROL)
            or fault
            or (self.steering.too_windy() if hovering else None)
        )

    def _wait(self, fault: Fault | None) -> None:
        link = self._link
        odometry = self.odometry
        vehicle = self._vehicle
        if not self._flown:
            self.steering.thrust = ThrustMap(
                vehicle.hover_thrust or link.hover_thrust or DEFAULT_HOVER
            )
        if fault or odometry is None or self._halted or self.obstacle:
            self._idle(fault.detail if fault else self.obstacle or "no episode is due")
        elif vehicle.dry_run or self._consent.accept():
            self._take(odometry)
        elif not self.airspace.contains(odometry.position):
            self._idle(f"the vehicle is at {place(odometry.position)}; fly it into the box")
        elif link.selected:
            self._idle(f"select another mode, then {link.autopilot.engage} again")
        else:
            self._consent.offer()
            self.stage = Stage.STANDBY
            self.advice = link.autopilot.engage
        if self.stage is Stage.WAITING and self._consent.crossed():
            self._abort(fault or Fault(faults.STOPPED, self.advice), ours=False)

    def _take(self, odometry: Odometry) -> None:
        # The battery or the payload may have changed, so the estimate is a mere guess again.
        self.steering.thrust = ThrustMap(self.thrust.hover)
        self._flown = True
        self.steering.yaw = odometry.yaw
        self.advice = ""
        self._go_to_start(odometry)

    def _yield(self) -> None:
        """Let go at once, since the mode is no longer ours."""
        estimate = self.watchdog.estimate.fault(self._now)
        self._hand_in(
            faults.ESTIMATE
            if estimate
            else faults.FAILSAFE
            if self._link.failsafe
            else faults.PILOT
        )
        self._listener.warn("The mode was changed, so the vehicle is no longer commanded.")
        self._idle("the mode was changed")

    def _go_to_start(self, odometry: Odometry) -> None:
        distance = float(np.linalg.norm(self._start[:3] - odometry.position))
        self._due = self._now + _TRANSIT_SECONDS + 2 * distance / self._vehicle.transit_speed
        self._enter(Stage.TRANSIT)

    def _on_odometry(self, odometry: Odometry) -> None:
        dt = odometry.stamp - self._stamp
        self._stamp = odometry.stamp
        steering = self.steering
        accuracy = self.watchdog.estimate.accuracy
        steering.guidance.observe(odometry, dt)
        if self.stage in (Stage.WAITING, Stage.STANDBY):
            steering.guidance.trim = steering.guidance.wind.copy()
            steering.yaw = odometry.yaw
            steering.steer(odometry, None)
            return
        blind = self._handback and self.stage is Stage.HANDOVER and self._handback.blind
        if self.commands and not blind and self.watchdog.informed:
            # Frozen in an episode, so that an input means one thing throughout.
            self.thrust.update(odometry, self.stage is not Stage.FLYING, accuracy.speed)
        if self._flight and self.stage is Stage.FLYING:
            self._fly(self._flight, odometry)
        elif self.stage is Stage.BRAKING:
            self._brake(odometry)
        elif self.stage is not Stage.HANDOVER:
            self._approach(odometry, accuracy)
        if self._handback and self.stage is Stage.HANDOVER:
            self._handback.steer(odometry, dt)
        elif self.stage is Stage.FLYING:
            steering.steer(odometry, None)
        else:
            steering.steer(odometry, self._goal, dt)

    def _approach(self, odometry: Odometry, accuracy: Accuracy) -> None:
        # An episode is complete only once a fault in its last moment would have been heard of.
        flight = self._flight
        heard = self._now - self._ended >= NOTICE_SECONDS
        if flight and heard and (flight.confirmed or self._vehicle.dry_run):
            self._hand_in(DRY_RUN if self._vehicle.dry_run else COMPLETE)
        self._goal = self.airspace.nearest_safe(self._start[:3], accuracy)
        tolerance = self._vehicle.start_tolerance
        near = np.linalg.norm(odometry.position - self._goal) <= tolerance + max(accuracy[:2])
        still = np.linalg.norm(odometry.velocity) <= tolerance + _WANDER * accuracy.speed
        if not (near and still and self.thrust.known) and not self._vehicle.dry_run:
            self.stage = Stage.TRANSIT
        elif self.stage is Stage.TRANSIT:
            self._enter(Stage.SETTLING)
        elif self._now - self._entered >= _SETTLE_SECONDS and not self._flight:
            self._due = self._now + _TRANSIT_SECONDS
            self._settled(odometry, accuracy)

    def _settled(self, odometry: Odometry, accuracy: Accuracy) -> None:
        model = self._model
        acting = self._model.clip(self.steering.acting)
        if not self._announced or self._cleared:
            self._allowed = accuracy
            clearance = self.airspace.clearance(accuracy)
            self._listener.keep_clear(np.pad(clearance, (0, model.nx - 3)))
        if not self._announced:
            self._announced = True
            self._listener.wait_at(task_state(model, odometry.motion(), acting))
        elif self._cleared:
            self._flight = Flight(model, self._config, odometry, acting)
            self._enter(Stage.FLYING)
            self._listener.observe(0, self._flight.recorder.state, None, True)

    def _fly(self, flight: Flight, odometry: Odometry) -> None:
        for step in flight.advance(odometry):
            self._listener.observe(flight.step, step.next_state, step, not flight.outcome)
        if flight.outcome == COMPLETE:
            self._goal = odometry.position
            self._ended = self._now
            self._enter(Stage.BRAKING)
        elif flight.outcome:
            fault = Fault(flight.outcome, flight.lateness)
            lost = self.watchdog.stalls.lost_time
            # Steps that end while this process is not run are missed, however quick the controller.
            if flight.lateness and lost > 2 * self._model.dt:
                detail = f"this process waited {lost:.1f} s for a processor; see `ros.priority`"
                fault = Fault(faults.STALLED, detail)
            self._abort(fault)

    def _brake(self, odometry: Odometry) -> None:
        waited = self._now - self._entered
        flight = self._flight
        unpaid = (
            flight
            and self._model.prior.terminal_reward_noise > 0
            and math.isnan(flight.final_reward)
        )
        if unpaid and waited < self._vehicle.reward_timeout:
            return
        if np.linalg.norm(odometry.velocity) < _BRAKED_SPEED or waited > _BRAKE_SECONDS:
            if unpaid:
                self._listener.warn("No reward came, so this episode teaches only the dynamics.")
            self._go_to_start(odometry)

    def _hand_in(self, outcome: str) -> None:
        flight = self._flight
        self._flight = None
        if not flight:
            return
        self._announced = True
        self._cleared = False
        # Where the estimator is not heard, a failsafe may be the only sign that it has failed.
        unexplained = outcome == faults.FAILSAFE and self._link.valid.value is None
        self._listener.finish(
            flight.trace(outcome, 0 if self._vehicle.dry_run or unexplained else None)
        )

    def _abort(self, fault: Fault, ours: bool = True) -> None:
        self._hand_in(fault.cause)
        if self._vehicle.dry_run:
            self._idle(str(fault))
            return
        parts = self._link, self.watchdog, self.steering, self.airspace
        self._handback = Handback(*parts, fault, self._listener.warn)
        self._handback.returns = ours
        self._enter(Stage.HANDOVER)
        self._listener.warn(f"Asking the autopilot to {self._handback.action}: {fault}.")

    def _send(self) -> None:
        odometry = self.odometry
        link = self._link
        if odometry is None or self.stage is Stage.WAITING or not self.watchdog.informed:
            return
        self._sent = self._now
        send = (lambda *_: None) if self._vehicle.dry_run else link.send
        if self.stage is Stage.STANDBY:
            self.steering.send_steered(odometry, link.offer)
        elif self._handback and self.stage is Stage.HANDOVER:
            self._handback.send()
        elif self._flight and self.stage is Stage.FLYING:
            self.steering.send_input(self._flight.wanted, float(odometry.attitude[2, 2]), send)
            self._flight.acting = self.steering.acting
        else:
            self.steering.send_steered(odometry, send)
