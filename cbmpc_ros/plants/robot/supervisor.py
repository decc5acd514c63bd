"""The robot's supervisor: decides at each moment what the robot is sent.

    WAITING ⇄ READY → ALIGNING → RUNNING ⇄ PAUSED
       ⇅
    RESETTING

An episode begins when the manager, the switch and the reset all allow it, and each way out of one
leads to WAITING. Between episodes the robot gets its safe input, and with the switch off nothing.
A task without an end stays RUNNING from one stretch to the next.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from enum import Enum

import numpy as np

from cbmpc_ros.episodes.episode import COMPLETE, DRY_RUN, Step, Trace
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.plants.clock import PlantClock
from cbmpc_ros.plants.robot.drive import SILENCE_SECONDS, Drive
from cbmpc_ros.plants.robot.episode import STALE, RobotEpisode
from cbmpc_ros.plants.robot.lateness import Lateness
from cbmpc_ros.plants.robot.obedience import NO_EFFECT, Obedience
from cbmpc_ros.plants.robot.ports import FieldValue, RobotListener, RobotPorts
from cbmpc_ros.plants.robot.remarks import Remarks
from cbmpc_ros.plants.robot.reset import Reset
from cbmpc_ros.plants.robot.safety import EndCondition
from cbmpc_ros.plants.robot.senses import Senses
from cbmpc_ros.plants.robot.switch import Switch
from cbmpc_ros.plants.robot.watchdog import RobotWatchdog
from cbmpc_ros.plants.stalls import StallTimer

# An episode begins on a sample that is at most this part of a step old, or else after two steps.
_FRESH = 0.2
_LONGEST_WAIT = 2.0
# The safe input follows the state at least this often, however long the task's steps are.
_FEEDBACK_SECONDS = 0.1
# The steps of such an episode were not as long as the task's, so they are not kept.
_OTHER_CLOCK = "other clock"


class RobotStage(Enum):
    WAITING = "waiting"  # for an episode to be due, consent, a sound robot or the start
    RESETTING = "resetting"  # the reset service has the robot; nothing is sent
    READY = "ready"  # at the start, until told to run
    ALIGNING = "aligning"  # told to run, and waiting for a fresh sample to begin on
    RUNNING = "running"
    PAUSED = "paused"  # in an episode, while /clock stands still


class RobotSupervisor:
    """Call `tick` often, `inspect` a few times a second, and `receive` with each message.

    It has no clock or thread of its own.

    Args:
        setup: the task and the config, with its `robot` section.
        clock: the time by which steps are counted.
        ports: the robot's topics and services.
        listener: whom it reports to.
    """

    def __init__(
        self, setup: Setup, clock: PlantClock, ports: RobotPorts, listener: RobotListener
    ) -> None:
        self._setup = setup
        self._model = setup.model
        self._robot = setup.config.robot
        self._clock = clock
        self._ports = ports
        self._listener = listener
        self._reset = Reset(setup, clock, ports.reset)
        self.drive = Drive(setup, clock, ports.commands)
        self.switch = Switch(self._robot, clock, self._obstacle, self._reset.confirm)
        self._senses = Senses(setup, clock, ports.readings, self.switch, listener)
        self.watchdog = RobotWatchdog(
            setup, clock, self._senses, self.drive, self._reset, listener.warn
        )
        self._obedience = Obedience(setup)
        self._end_condition = EndCondition(setup.model)
        self._stalls = StallTimer()
        self._lateness = Lateness(setup.model, setup.prior.mean)
        self._remarks = Remarks(self._robot, clock, self._lateness, listener.warn)
        self.stage = RobotStage.WAITING
        self._episode: RobotEpisode | None = None
        # Whether an episode is due, has been reported as at its start, and has been told to run.
        self._wanted = False
        self._announced = False
        self._cleared = False
        self._jumps = 0
        self._aligning_since = math.inf
        # After an episode: until when its last input is kept, and until when the robot is braked.
        self._keep_until = -math.inf
        self._brake_until = -math.inf
        # What acts again when a pause ends.
        self._resumes_with = self.drive.sent.latest

    @property
    def in_episode(self) -> bool:
        return self.stage in (RobotStage.RUNNING, RobotStage.PAUSED)

    @property
    def advice(self) -> str:
        """What the next episode, or the next step, waits for."""
        reset = self._reset
        if self.in_episode or self.stage is RobotStage.RESETTING:
            return self._clock.problem()
        if obstacle := self._obstacle():
            return obstacle
        if not self.switch.consent and self._robot.switch and self._robot.enable == "switch":
            return f"turn the switch on {self._robot.switch.topic} from off to on"
        if not self.switch.consent:
            call = self._ports.enable_service
            return f'enable the robot: ros2 service call {call} std_srvs/srv/SetBool "data: true"'
        if not reset.done and reset.kind == "operator":
            call = self._ports.ready_service
            return (
                f"put the robot at the start, then: ros2 service call {call} std_srvs/srv/Trigger"
            )
        return reset.off_start(self.watchdog.reading()) if reset.done else ""

    def proposal(self) -> tuple[Array | None, str]:
        """Return the one to filter, if the run has them, and why it is the safe input if it is."""
        if not self._robot.proposal:
            return None, ""
        values, fault = self._senses.proposal()
        return self._safe_input() if fault else values, fault

    @property
    def was_proposed_to(self) -> bool:
        return self._senses.was_proposed_to

    def prepare(self) -> None:
        """Get to the next episode's start, and tell the listener once there."""
        self._wanted = True
        self._announced = False

    def run(self) -> None:
        """Begin the episode as soon as the robot is at its start."""
        self._cleared = True
        # It may have drifted while the run was paused or the solver was compiled.
        if self._reset.kind == "service" and self._reset.off_start(self.watchdog.reading()):
            self._reset.again()
        self._try_to_begin()

    def command(self, command: Command) -> None:
        """Take the controller's answer to the step last observed."""
        episode = self._episode
        wanted = self._safe_input() if command.status is Status.SAFE else command.input
        command = replace(command, input=self._model.clip(wanted))
        if episode and self.switch.consent and episode.accept(command, self._clock.now()):
            if self.stage is RobotStage.PAUSED:
                self._resumes_with = command.input
            else:
                self.drive.send(command.input, planned=True)
        # Nothing is due for the rest of the step.
        self._obedience.go_on()

    def stop(self, for_good: bool = False) -> None:
        """End the episode that was told to run. `for_good` also gives up one that is prepared."""
        if self._cleared:
            self._end(self._episode or self._new_episode(self.watchdog.near), "stopped")
        self._wanted = self._wanted and not for_good
        self._keep_until = -math.inf

    def confirm(self) -> tuple[bool, str]:
        """Take the operator's word that the robot is at the start, and answer it."""
        if self._reset.kind != "operator":
            return False, f"'robot.reset' is {self._robot.reset}, which needs no operator."
        if self.in_episode:
            return False, "An episode is running."
        self._reset.confirm()
        advice = self.advice
        return True, f"Noted. Still waiting: {advice}" if advice else "The episode begins."

    def receive(self, stamp: float | None, fields: Iterable[FieldValue]) -> None:
        """Take one message's fields, with its stamp in seconds if it has one."""
        for field in fields:
            self._senses.take(stamp, field)
        if not self._episode:
            self._try_to_begin()
        elif self._clock.jumps == self._jumps:
            self._advance(self._episode, -math.inf)

    def inspect(self) -> None:
        """Make the checks that are too slow for each tick."""
        watchdog = self.watchdog
        episode = self._episode
        watchdog.inspect(not episode, self._context)
        if not episode:
            return
        if other := self._senses.other_clock():
            self._end(episode, _OTHER_CLOCK, other)
        elif watchdog.frozen:
            self._end(episode, "frozen data", watchdog.frozen)
        elif watchdog.unheard:
            self._end(episode, "commands unheard", watchdog.unheard)
        elif ignored := self._obedience.ignored(
            episode.recorder, episode.first, self._listener.timeline
        ):
            self._end(episode, NO_EFFECT, ignored)

    def tick(self) -> None:
        now = self._clock.now()
        stalled = self._stalls.pause(self._clock.steady()) > SILENCE_SECONDS
        if self._episode and stalled:
            reason = "this node was held up, and its guardian acted"
            self._end(self._episode, "node stalled", reason)
        if self._clock.jumps != self._jumps:
            self._jumps = self._clock.jumps
            self._senses.clear()
            if self._episode:
                self._end(self._episode, "clock jumped", "/clock has gone back")
        if self._episode:
            self._watch(self._episode, now)
        if not self._episode:
            self._idle(now)
            self._try_to_begin()
        # The safe input that stands in for a proposal is a hold too, though a plan has passed it.
        if not (self.drive.holding or (self.drive.active and self._senses.proposal()[1])):
            self.drive.safe.track(self.watchdog.reading(), self._context)
        self.drive.report()
        self.watchdog.judged = now

    @property
    def _context(self) -> Array:
        return np.asarray(self._listener.timeline[self._episode.step if self._episode else 0])

    @property
    def _carries_on(self) -> bool:
        return self._robot.reset == "none"

    def _obstacle(self) -> str:
        return self.watchdog.obstacle()

    def _safe_input(self) -> Array:
        safe = self.drive.safe
        if self.watchdog.frozen:
            return safe.blind
        return safe.at(self.watchdog.reading(), self._context)

    def _idle(self, now: float) -> None:
        """Send what is due between episodes."""
        drive = self.drive
        resetting = self.stage is RobotStage.RESETTING
        obstacle = self._obstacle()
        # A reset may well cause a gap in the readings.
        if obstacle and not (resetting or self._reset.is_recent):
            self.switch.withdraw()
            self._brake_until = min(self._brake_until, now)
        braking = now < self._brake_until
        # Nothing is sent before the robot has first been sound.
        sound = not obstacle and self._senses.settled
        may_speak = self.switch.on and (drive.active or sound) and not resetting
        if not (may_speak and (self._robot.hold or (drive.active and braking))):
            drive.release()
        elif now < self._keep_until and not obstacle:
            drive.repeat()
        else:
            # A feedback that began again by itself would move the robot under someone's hands.
            steers = not obstacle and (self.switch.consent or braking)
            safe = self._safe_input() if steers else drive.safe.blind
            changed = not np.array_equal(safe, drive.sent.latest)
            due = now - drive.sent_at >= min(self._model.dt, _FEEDBACK_SECONDS) or obstacle
            if not drive.active or (changed and due):
                drive.send(safe)
            drive.repeat()

    def _try_to_begin(self) -> None:
        """Go to the furthest stage towards an episode that is allowed."""
        reset = self._reset
        if self.stage is RobotStage.RESETTING:
            if not reset.answered():
                return
            self._senses.clear()
        if not self._wanted or not self.switch.consent or self._obstacle():
            self.stage = RobotStage.WAITING
        elif not reset.done:
            self._await_reset()
        elif not self._senses.settled or reset.off_start(self.watchdog.reading()):
            self.stage = RobotStage.WAITING
        elif self._cleared:
            self._align()
        else:
            self.stage = RobotStage.READY
            if not self._announced:
                self._announced = True
                self._listener.wait_at(self.watchdog.reading())

    def _await_reset(self) -> None:
        self.stage = RobotStage.WAITING
        if self._reset.kind == "service" and self.watchdog.judged >= self._brake_until:
            self.drive.close()
            self._reset.call()
            self.stage = RobotStage.RESETTING

    def _align(self) -> None:
        """Begin on a sample. A sensor that is as slow as the steps then has one at each of them."""
        now = self._clock.now()
        dt = self._model.dt
        instruments = self._senses.instruments
        if self.stage is not RobotStage.ALIGNING:
            self.stage = RobotStage.ALIGNING
            self._aligning_since = now
        newest = instruments.time
        if now - newest < _FRESH * dt and all(c.covers(newest) for c in instruments.readings):
            self._begin(newest, now)
        elif now - self._aligning_since >= _LONGEST_WAIT * dt:
            self._begin(now, now)

    def _begin(self, began: float, now: float) -> None:
        reading = self._senses.instruments.at(began, self.watchdog.near)
        reading = np.where(np.isnan(reading), self.watchdog.reading(), reading)
        self._episode = self._new_episode(reading, began)
        self.stage = RobotStage.RUNNING
        self._episode.ask(now)
        self._listener.observe(0, reading, None, True)

    def _new_episode(self, reading: Array, began: float = 0.0) -> RobotEpisode:
        return RobotEpisode(self._setup, self._senses.instruments, self.drive.sent, began, reading)

    def _watch(self, episode: RobotEpisode, now: float) -> None:
        drive = self.drive
        judged = self.watchdog.judged
        if not self.switch.consent:
            self._end(episode, "disabled")
        elif stale := self._senses.stale(judged):
            self._end(episode, STALE, stale)
        elif self._clock.still:
            # If the clock's bridge has died, the robot moves on. In a pause, this acts for no time.
            if self.stage is RobotStage.RUNNING:
                self.stage = RobotStage.PAUSED
                self._resumes_with = drive.sent.latest
                drive.send(drive.safe.blind)
        elif self.stage is RobotStage.PAUSED:
            self.stage = RobotStage.RUNNING
            drive.send(self._resumes_with, planned=True)
        else:
            if episode.falls_due(now):
                drive.send(self._safe_input())
            drive.repeat()
            self._advance(episode, judged)

    def _advance(self, episode: RobotEpisode, judged: float) -> None:
        listener = self._listener
        for step in episode.advance(judged):
            self.watchdog.near = episode.near
            listener.fix_signals(episode.step)
            if (state := self._end_condition.state(step.reading)) is not None:
                episode.recorder.look_for_end(state, listener.timeline[episode.step])
            context = listener.timeline[episode.step - 1]
            episode.ask(self._clock.now())
            listener.observe(episode.step, step.reading, step, episode.outcome is None)
            if episode.recorder.goes_on and listener.may_go_on and not self._robot.dry_run:
                self._go_on(episode, step)
            if episode.commanded:
                self._lateness.note(context, episode.before, episode.commanded.input, step.input)
                listener.keep_clear(self._lateness.distances)
            if step.status is Status.MISSED:
                self.drive.send(self._safe_input())
                self._remarks.on_miss()
            elif episode.outcome and not self._carries_on:
                self.drive.send(self._safe_input())
        if episode.outcome and not episode.awaits_final_reward(judged):
            self._end(episode, episode.outcome)

    def _go_on(self, episode: RobotEpisode, last: Step) -> None:
        trace = episode.trace(COMPLETE)
        self._listener.go_on(trace)
        episode.go_on()
        episode.ask(self._clock.now())
        self._listener.observe(0, last.reading, last, True)
        self._remarks.on_end(trace, "")

    def _end(self, episode: RobotEpisode, outcome: str, reason: str = "") -> None:
        now = self._clock.now()
        self._episode = None
        self._obedience.forget()
        self._wanted = False
        # A call of the reset service cannot be taken back.
        if self.stage is not RobotStage.RESETTING:
            self.stage = RobotStage.WAITING
        # A process that never stops keeps its input while the next episode is planned.
        keeps = outcome == COMPLETE and self._carries_on
        self._keep_until = now + self._model.dt if keeps else -math.inf
        self._brake_until = now + max(self._robot.brake, self._model.dt * keeps)
        if self.drive.active and self.switch.on and not keeps:
            self.drive.send(self._safe_input())
        if outcome != COMPLETE:
            self.switch.withdraw()
        trace = self._trace(episode, outcome, reason)
        self.watchdog.near = self._reset.start
        self._reset.again()
        self._cleared = False
        self._listener.finish(trace)

    def _trace(self, episode: RobotEpisode, outcome: str, reason: str) -> Trace:
        """Remark on an episode, and return what is to be stored of it."""
        trace = episode.trace(outcome)
        self._remarks.on_end(trace, reason)
        if not (self._robot.dry_run or outcome == _OTHER_CLOCK):
            return trace
        named = DRY_RUN if outcome == COMPLETE else outcome
        return self._new_episode(episode.first).trace(named)
