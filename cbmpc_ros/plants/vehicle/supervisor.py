"""The flight supervisor: decides at each moment who flies the vehicle, and where to.

    WAITING ⇄ STANDBY → TRANSIT ⇄ SETTLING → FLYING → BRAKING → TRANSIT …

Only the operator's switch leads out of STANDBY. From there on, a fault leads to HANDOVER and
then WAITING, and the pilot's change of mode straight to WAITING.
"""

import math
from dataclasses import replace
from enum import Enum
from typing import Any

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.episodes.episode import COMPLETE, DRY_RUN, Excursion
from cbmpc_ros.episodes.recorder import Recorder
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import LAST
from cbmpc_ros.mpc.command import Command
from cbmpc_ros.plants.listener import Listener
from cbmpc_ros.plants.vehicle import faults
from cbmpc_ros.plants.vehicle.airspace import Airspace
from cbmpc_ros.plants.vehicle.consent import ModeConsent
from cbmpc_ros.plants.vehicle.constraints import FlightLimits
from cbmpc_ros.plants.vehicle.contact import NOTICE_SECONDS
from cbmpc_ros.plants.vehicle.ending import Ending
from cbmpc_ros.plants.vehicle.excursions import Excursions
from cbmpc_ros.plants.vehicle.faults import Fault, Sight, place
from cbmpc_ros.plants.vehicle.flight import Flight, flight_box, lead_for, task_state
from cbmpc_ros.plants.vehicle.frames import Odometry
from cbmpc_ros.plants.vehicle.handover import Handback
from cbmpc_ros.plants.vehicle.link import Accuracy, Link
from cbmpc_ros.plants.vehicle.rescue import rescue_state
from cbmpc_ros.plants.vehicle.response import ResponseCheck
from cbmpc_ros.plants.vehicle.steering import DEFAULT_HOVER, Steering
from cbmpc_ros.plants.vehicle.thrust import ThrustMap
from cbmpc_ros.plants.vehicle.transit import Transit
from cbmpc_ros.plants.vehicle.watchdog import Watchdog

_SETTLE_SECONDS = 0.5
_BRAKE_SECONDS = 3.0
_BRAKED_SPEED = 0.5
# The time to reach the start is this, plus twice the time that the distance should take.
_TRANSIT_SECONDS = 30.0
# A step needs a sample of its own, less an allowance for jitter.
_SAMPLES_A_STEP = 0.9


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
        modelled_delay: the seconds of the link's round trip that the task itself allows for.

    Attributes:
        stage: what it is doing.
        advice: why it is WAITING or in STANDBY.
        obstacle: a reason of the caller's not to offer a flight.
        theta: the learnt parameters, which the caller keeps up to date.
        timeline: the episode's contexts, likewise.
    """

    def __init__(
        self,
        model: Model,
        config: Config,
        link: Link,
        listener: Listener,
        modelled_delay: float = 0.0,
    ) -> None:
        self._model = model
        self._config = config
        self._vehicle = config.vehicle
        self._link = link
        self._listener = listener
        self.airspace = Airspace(self._vehicle, *flight_box(model), FlightLimits.of(model))
        self.watchdog = Watchdog(self._vehicle, link, _SAMPLES_A_STEP / model.dt)
        self.steering = Steering(link, self.airspace)
        self._response = ResponseCheck(model)
        self._excursions = Excursions(self.airspace.constraints, listener.warn)
        self.theta = model.prior.mean
        self.timeline = model.timeline()
        self._modelled_delay = modelled_delay
        self._context = self.timeline[0]
        self._consent = ModeConsent(link)
        self.stage = Stage.WAITING
        self.advice = "no episode is due"
        self.obstacle = ""
        self._start = np.zeros(model.nx)
        self._goal = np.zeros(3)
        self._transit = Transit(self.airspace, self._goal, 0.0, _TRANSIT_SECONDS)
        self._halted = True
        self._flight: Flight | None = None
        self._ending: Ending | None = None
        self._handback: Handback | None = None
        self._limit: Fault | None = None
        # The accuracy that the present episode's margins allow for.
        self._allowed = Accuracy()
        self._announced = self._cleared = False
        # As last seen in a steady hover. What an abort leaves may have been learnt on the ground,
        # or from setpoints that never arrived.
        self._hover: float | None = None
        self._now = self._entered = self._ended = 0.0
        self._sent = -math.inf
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
        origin = self.watchdog.placement.origin
        return rescue_state(self._link, origin, self.steering, self.airspace, self._handback)

    def prepare(self, start: Array) -> None:
        """Take the next episode's start."""
        self._start = start
        self._halted = False
        self._announced = self._cleared = False
        if self.stage in (Stage.TRANSIT, Stage.SETTLING):
            self._go_to_start()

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

    def hand_in_now(self) -> None:
        """Wait no longer for the end of a stop, or for the cause of an abort."""
        if self._ending:
            self._hand_in(self._ending.cause)

    def take_excursion(self) -> Excursion | None:
        """Return, once, a violation that no episode is about to carry."""
        is_coming = self._flight or self.stage in _IN_CONTROL
        return None if is_coming else self._excursions.take()

    def confirm_frame(self) -> tuple[bool, str]:
        """Take the operator's word that the box is where it should be."""
        if self.commands or self.odometry is None:
            return (
                False,
                "The frame can be confirmed only while the vehicle is heard, and not flown.",
            )
        self.watchdog.placement.confirm()
        return True, f"The vehicle is taken to be at {place(self.odometry.position)}."

    def tick(self, now: float) -> None:
        self._now = now
        link = self._link
        samples = self.watchdog.listen(now)
        self._take_news()
        if self.stage in _IN_CONTROL and not self._vehicle.dry_run and not self._consent.holds:
            self._yield()
        is_reported = link.reports != self._reports and self.watchdog.informed
        if self._flight and is_reported and not self._ending:
            self._flight.confirm()
        self._reports = link.reports
        for sample in samples:
            if odometry := self.watchdog.accept(sample):
                self._on_odometry(odometry, samples[-1].stamp - sample.stamp)
        fault = self._check()
        if self._flight and self.stage is Stage.FLYING:
            self._fly(self._flight)
        if self._handback:
            self._hand_back(self._handback, fault)
        self._conclude(fault)
        if self.stage in (Stage.WAITING, Stage.STANDBY):
            self._wait(fault)
        if now - self._sent >= 0.9 / self._vehicle.setpoint_rate:
            self._send()

    @property
    def _lead(self) -> float:
        return lead_for(self._link.gauge.round_trip, self._modelled_delay, self._model.dt)

    def _take_news(self) -> None:
        """Pass on what the caller and the link have said."""
        flight = self._flight
        if flight:
            flight.lead = self._lead
            flight.theta = self.theta
            flight.timeline = self.timeline
            if gap := self._link.gauge.unanswered(self._now):
                flight.doubt(*gap)
        # A stop goes on from where the episode was. The way back is to the next one's beginning.
        if flight and self.stage in (Stage.FLYING, Stage.BRAKING):
            self._context = self.timeline[flight.step].copy()
            self._context[LAST] = 0.0
        elif self.stage is not Stage.HANDOVER:
            self._context = self.timeline[0]
        self.airspace.constraints.take(self._context, self.theta)
        self.airspace.round_trip = self._link.gauge.round_trip * bool(self._lead)

    def _enter(self, stage: Stage) -> None:
        self.stage = stage
        self._entered = self._now

    def _idle(self, advice: str) -> None:
        self._consent.withdraw()
        self._handback = None
        self.steering.turn = 0.0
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

    def _on_odometry(self, odometry: Odometry, age: float) -> None:
        """Take a sample that is `age` seconds older than the newest."""
        steering = self.steering
        # First, so that a sample with a jump in it is neither recorded nor steered by.
        fault = self._check()
        if self._handback:
            self._handback.notice(fault)
            if self._handback.sight is not Sight.CLEAR:
                return
        accuracy = self.watchdog.estimate.accuracy
        # Frozen in an episode, so that an input means one thing throughout.
        steering.see(odometry, accuracy, age, learn=self.stage is not Stage.FLYING)
        if self.commands:
            self._cross_check(odometry)
        self._limit = self._beyond_limits(odometry, accuracy)
        self._check()
        if self._flight and not self._ending:
            self._flight.measure(odometry)
        if self.stage in (Stage.WAITING, Stage.STANDBY):
            steering.guidance.trim = steering.guidance.wind.copy()
            steering.yaw = odometry.yaw
        elif self.stage is Stage.BRAKING:
            self._brake(odometry)
        elif self.stage in (Stage.TRANSIT, Stage.SETTLING):
            self._approach(odometry, accuracy)

    def _cross_check(self, odometry: Odometry) -> None:
        steering = self.steering
        state = np.concatenate([odometry.motion(), steering.acting])
        self._excursions.see(state, None if self.stage is Stage.FLYING else self.stage.value)
        history = steering.log, steering.answered
        event = self._response.see(odometry, *history, self._context, self.theta)
        if event and not steering.turn:
            self.watchdog.note(event)

    def _beyond_limits(self, odometry: Odometry, accuracy: Accuracy) -> Fault | None:
        """Check what depends on the task, and on who is flying."""
        airspace = self.airspace
        steering = self.steering
        fault = steering.grounded() if self.commands else None
        fault = fault or airspace.breached(odometry.position)
        if self.stage in _IN_CONTROL:
            fault = fault or airspace.overrun(steering.expected())
            fault = fault or steering.too_weak()
            fault = fault or (steering.blown_away(odometry) if self.watchdog.coherent else None)
        if self.stage is Stage.FLYING:
            return fault or airspace.outgrown(self._allowed, accuracy)
        if self.stage is Stage.TRANSIT:
            fault = fault or self._transit.fault(self._now)
        hovering = self.stage not in (Stage.TRANSIT, Stage.BRAKING)
        return (
            airspace.too_small(accuracy, self.stage in _IN_CONTROL)
            or fault
            or (steering.too_windy() if hovering else None)
        )

    def _wait(self, fault: Fault | None) -> None:
        link = self._link
        odometry = self.odometry
        vehicle = self._vehicle
        hover = self._hover or vehicle.hover_thrust or link.hover_thrust or DEFAULT_HOVER
        self.steering.begin(hover)
        if fault or odometry is None or self._halted or self.obstacle or self._ending:
            self._idle(fault.detail if fault else self.obstacle or "no episode is due")
        elif vehicle.dry_run or self._consent.accept():
            self._take(odometry)
        elif misplaced := self.airspace.misplaced(odometry.position):
            self._idle(misplaced)
        elif link.selected:
            self._idle(f"select another mode, then {link.autopilot.engage} again")
        else:
            self._consent.offer()
            self.watchdog.placement.established = True
            self.stage = Stage.STANDBY
            self.advice = link.autopilot.engage
        if self.stage is Stage.WAITING and self._consent.crossed():
            self._abort(fault or Fault(faults.STOPPED, self.advice), ours=False)

    def _take(self, odometry: Odometry) -> None:
        self._excursions.excuse()
        self.steering.yaw = odometry.yaw
        self.advice = ""
        self._go_to_start()

    def _yield(self) -> None:
        """Let go at once, since the mode is no longer ours."""
        cause = faults.FAILSAFE if self._link.failsafe else faults.PILOT
        self._end(faults.ESTIMATE if self.watchdog.estimate.fault(self._now) else cause)
        self._listener.warn("The mode was changed, so the vehicle is no longer commanded.")
        self._consent.interrupt()
        self._idle("the mode was changed")

    def _go_to_start(self) -> None:
        self._transit = Transit(self.airspace, self._start[:3], self._now, _TRANSIT_SECONDS)
        self._goal = self.steering.expected().position
        known = self.airspace.constraints.known
        self._enter(Stage.TRANSIT)
        self._take_news()
        # With the next episode's context, the constraints themselves may have moved.
        if (known != self.airspace.constraints.known).any():
            self._excursions.excuse()

    def _approach(self, odometry: Odometry, accuracy: Accuracy) -> None:
        # An episode is complete only once a fault in its last moment would have been heard of.
        flight = self._flight
        if flight and self._vehicle.dry_run:
            self._hand_in(DRY_RUN)
        elif flight and flight.confirmed and self.watchdog.estimate.vouches_for(self._ended):
            self._hand_in(COMPLETE)
        transit = self._transit
        transit.follow(self.steering.expected().position, accuracy, self._now)
        self._goal = transit.waypoint
        is_steady = transit.has_arrived(odometry, accuracy) and self.thrust.known
        if not is_steady and not self._vehicle.dry_run:
            self.stage = Stage.TRANSIT
        elif self.stage is Stage.TRANSIT:
            self._enter(Stage.SETTLING)
        elif self._now - self._entered >= _SETTLE_SECONDS and not self._flight:
            transit.renew(self._now)
            self._hover = self.thrust.hover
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
            self._flight = Flight(model, self._config, odometry, acting, self._lead)
            self._enter(Stage.FLYING)
            self._listener.observe(0, self._flight.recorder.state, None, True)

    def _fly(self, flight: Flight) -> None:
        for step in flight.due(self._now, self.steering.silence):
            self._listener.observe(flight.step, step.next_state, step, not flight.outcome)
        if flight.outcome == COMPLETE:
            self._goal = self.steering.expected().position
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
            self._go_to_start()

    def _hand_back(self, handback: Handback, fault: Fault | None) -> None:
        handback.tick(fault)
        if handback.has_touched:
            self._on_contact()
        if handback.sight is Sight.RECKONED and self.steering.odometry:
            self._excursions.see(self.steering.expected().as_state(), self.stage.value)
        if handback.over:
            self._consent.interrupt()
            self._idle("the autopilot has the vehicle")

    def _on_contact(self) -> None:
        """The last steps were not flown, and either the estimate or the box is out of place."""
        if self._flight:
            self._flight.doubt(self._now - NOTICE_SECONDS, self._now)
        self.watchdog.placement.doubt("the vehicle met the ground, or an obstacle, in its flight")

    def _end(self, cause: str) -> None:
        if self._flight and not self._ending:
            self._ending = Ending(self._link, cause)

    def _conclude(self, fault: Fault | None) -> None:
        """Hand an aborted episode in once its cause is known, and what its stop has broken."""
        ending = self._ending
        if not ending:
            return
        ending.revise(fault)
        handback = self._handback
        is_stopping = handback and handback.sight is not Sight.BLIND and not handback.has_slowed
        # Until then the run's file has its steps, which a crash must not leave there.
        if ending.cause in faults.UNTRUE or (ending.is_explained and not is_stopping):
            self._hand_in(ending.cause)

    def _hand_in(self, outcome: str) -> None:
        flight = self._flight
        self._flight = self._ending = None
        if not flight:
            return
        self._announced = True
        self._cleared = False
        # Where the estimator is not heard, a failsafe may be the only sign that it has failed.
        unexplained = outcome == faults.FAILSAFE and self._link.valid.value is None
        trace = flight.trace(outcome, 0 if self._vehicle.dry_run or unexplained else None)
        self._listener.finish(replace(trace, excursion=self._excursions.take()))
        self._excursions.excuse_counted()

    def _abort(self, fault: Fault, ours: bool = True) -> None:
        if self._vehicle.dry_run:
            self._hand_in(fault.cause)
            self._idle(str(fault))
            return
        self._end(fault.cause)
        parts = self._link, self.watchdog, self.steering, self.airspace
        self._handback = Handback(*parts, fault, self._listener.warn)
        self._handback.returns = ours
        if not ours:
            self._excursions.excuse()
        self._enter(Stage.HANDOVER)
        self._listener.warn(f"Asking the autopilot to {self._handback.action}: {fault}.")

    def _send(self) -> None:
        link = self._link
        steering = self.steering
        if steering.odometry is None or self.stage is Stage.WAITING or not self.watchdog.informed:
            return
        self._sent = self._now
        send = (lambda *_: None) if self._vehicle.dry_run else link.send
        if self.stage is Stage.STANDBY:
            steering.send_steered(None, link.offer, trims=False)
        elif self._handback:
            self._handback.send()
        elif self._flight and self.stage is Stage.FLYING:
            steering.send_input(self._flight.wanted, send)
            self._flight.acting = steering.acting
        else:
            steering.send_steered(self._goal, send)
