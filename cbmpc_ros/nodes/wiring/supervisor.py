"""Decides, at every tick, what a robot is sent."""

import math
import time
from dataclasses import replace

import numpy as np

from cbmpc_ros.episodes.episode import COMPLETE, DRY_RUN, Trace
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.nodes.protocol.plant_side import PlantSide
from cbmpc_ros.nodes.wiring import topics
from cbmpc_ros.nodes.wiring.drive import SILENCE_SECONDS
from cbmpc_ros.nodes.wiring.harness import Harness
from cbmpc_ros.plants.robot.lateness import Lateness
from cbmpc_ros.plants.robot.trial import STALE, Trial

# An episode begins on a sample that is at most this part of a step old, or else after two steps.
_FRESH = 0.2
_LONGEST_WAIT = 2.0
# The safe input follows the state at least this often, however long the task's steps are.
_FEEDBACK_SECONDS = 0.1
# The steps of such an episode were not as long as the task's, so they are not kept.
_OTHER_CLOCK = "other clock"


class Supervisor:
    """An episode runs when the manager, the switch and the reset all allow it.

    Between episodes the robot is sent its safe input, and with the switch off nothing.
    """

    def __init__(self, owner: PlantSide) -> None:
        self._owner = owner
        self._model = owner.model
        self._robot = owner.config.robot
        self.wiring = Harness(owner, self._on_message)
        self._trial: Trial | None = None
        self._lateness = Lateness(owner.model, owner.setup.prior.mean)
        self._wanted = self._announced = False
        self._ticked = time.monotonic()
        self._jumps = 0
        self._keep_until = self._brake_until = -math.inf
        self._able_since = math.inf
        # What was acting when the clock stopped.
        self._interrupted: Array | None = None

    @property
    def stage(self) -> str:
        if self._trial:
            return "running"
        return "resetting" if self.wiring.reset.calling else "waiting" if self.advice else "ready"

    @property
    def advice(self) -> str:
        """What the next episode, or the next step, waits for."""
        wiring = self.wiring
        node = self._owner.node
        if self._trial or wiring.reset.calling:
            return wiring.clock.problem()
        if obstacle := wiring.obstacle():
            return obstacle
        if not wiring.switch.consent and self._robot.switch and self._robot.enable == "switch":
            return f"turn the switch on {self._robot.switch.topic} from off to on"
        if not wiring.switch.consent:
            call = node.resolve_service_name(topics.ENABLE)
            return f'enable the robot: ros2 service call {call} std_srvs/srv/SetBool "data: true"'
        if not wiring.reset.done and wiring.reset.kind == "operator":
            call = node.resolve_service_name(topics.READY)
            return (
                f"put the robot at the start, then: ros2 service call {call} std_srvs/srv/Trigger"
            )
        return wiring.reset.astray(wiring.reading()) if wiring.reset.done else ""

    def prepare(self) -> None:
        self._wanted = True
        self._announced = False

    def run(self) -> None:
        wiring = self.wiring
        # It may have drifted while the run was paused or the solver was compiled.
        if wiring.reset.kind == "service" and wiring.reset.astray(wiring.reading()):
            wiring.reset.again()
        self._try_to_begin()

    def command(self, command: Command) -> None:
        wiring = self.wiring
        trial = self._trial
        wanted = self._safe_input() if command.status is Status.SAFE else command.input
        command = replace(command, input=self._model.clip(wanted))
        if trial and wiring.switch.consent and trial.accept(command, wiring.clock.now()):
            if self._interrupted is None:
                wiring.drive.send(command.input, planned=True)
            else:
                self._interrupted = command.input

    def stop(self, for_good: bool = False) -> None:
        if self._owner.running:
            self._end(self._trial or self._new_trial(self.wiring.near), "stopped")
        self._wanted = self._wanted and not for_good
        self._keep_until = -math.inf

    def confirm(self) -> tuple[bool, str]:
        """Take the operator's word that the robot is at the start."""
        if self.wiring.reset.kind != "operator":
            return False, f"'robot.reset' is {self._robot.reset}, which needs no operator."
        if self._trial:
            return False, "An episode is running."
        self.wiring.reset.confirm()
        return (
            True,
            f"Noted. Still waiting: {self.advice}" if self.advice else "The episode begins.",
        )

    def inspect(self) -> None:
        wiring = self.wiring
        wiring.inspect(not self._trial, self._context)
        if self._trial and (other := wiring.senses.other_clock()):
            self._end(self._trial, _OTHER_CLOCK, other)
        elif self._trial and wiring.frozen:
            self._end(self._trial, "frozen data", wiring.frozen)
        elif self._trial and wiring.unheard:
            self._end(self._trial, "commands unheard", wiring.unheard)

    def tick(self) -> None:
        wiring = self.wiring
        now = wiring.clock.now()
        wall = time.monotonic()
        stalled = wall - self._ticked > SILENCE_SECONDS
        self._ticked = wall
        if self._trial and stalled:
            self._end(self._trial, "node stalled", "this node was held up, and its guardian acted")
        if wiring.clock.jumps != self._jumps:
            self._jumps = wiring.clock.jumps
            wiring.senses.clear()
            if self._trial:
                self._end(self._trial, "clock jumped", "/clock has gone back")
        if self._trial:
            self._watch(self._trial, now)
        if not self._trial:
            self._idle(now)
            self._try_to_begin()
        if not wiring.drive.holding:
            wiring.drive.safe.track(wiring.reading(), self._context)
        wiring.drive.report()
        wiring.judged = now

    @property
    def _context(self) -> Array:
        return np.asarray(self._owner.timeline[self._trial.step if self._trial else 0])

    def _safe_input(self) -> Array:
        wiring = self.wiring
        safe = wiring.drive.safe
        return safe.blind if wiring.frozen else safe.at(wiring.reading(), self._context)

    def _on_message(self) -> None:
        if not self._trial:
            self._try_to_begin()
        elif self.wiring.clock.jumps == self._jumps:
            self._advance(self._trial, -math.inf)

    def _watch(self, trial: Trial, now: float) -> None:
        wiring = self.wiring
        drive = self.wiring.drive
        if not wiring.switch.consent:
            self._end(trial, "disabled")
        elif stale := wiring.senses.stale(wiring.judged):
            self._end(trial, STALE, stale)
        elif wiring.clock.still:
            # If the clock's bridge has died, the robot moves on. In a pause, this acts for no time.
            if self._interrupted is None:
                self._interrupted = drive.sent.latest
                drive.send(drive.safe.blind)
        elif self._interrupted is not None:
            drive.send(self._interrupted, planned=True)
            self._interrupted = None
        else:
            if trial.falls_due(now):
                drive.send(self._safe_input())
            drive.repeat()
            self._advance(trial, wiring.judged)

    def _advance(self, trial: Trial, judged: float) -> None:
        owner = self._owner
        wiring = self.wiring
        for step in trial.advance(judged):
            wiring.near = trial.near
            trial.ask(wiring.clock.now())
            owner.observe(trial.step, step.reading, step, trial.outcome is None)
            if trial.commanded:
                context = owner.timeline[trial.step - 1]
                self._lateness.note(context, trial.before, trial.commanded.input, step.input)
                owner.keep_clear(self._lateness.distances)
            if step.status is Status.MISSED:
                wiring.drive.send(self._safe_input())
                owner.log.warning(
                    "No command came in time, so the safe input was sent. On a busy computer, "
                    "set `ros.priority`.",
                    throttle_duration_sec=1.0,
                )
            elif trial.outcome and not self._carries_on:
                wiring.drive.send(self._safe_input())
        if trial.outcome and not trial.awaits_final_reward(judged):
            self._end(trial, trial.outcome)

    @property
    def _carries_on(self) -> bool:
        return self._robot.reset == "none"

    def _end(self, trial: Trial, outcome: str, reason: str = "") -> None:
        owner = self._owner
        wiring = self.wiring
        now = self.wiring.clock.now()
        self._trial = None
        self._wanted = False
        self._interrupted = None
        # A process that never stops keeps its input while the next episode is planned.
        keeps = outcome == COMPLETE and self._carries_on
        self._keep_until = now + self._model.dt if keeps else -math.inf
        self._brake_until = now + max(self._robot.brake, self._model.dt * keeps)
        if wiring.drive.active and wiring.switch.on and not keeps:
            wiring.drive.send(self._safe_input())
        if outcome != COMPLETE:
            wiring.switch.withdraw()
        if reason:
            owner.log.warning(f"The episode ends: {topics.sentence(reason)}")
        trace = trial.trace(outcome, owner.timeline)
        self._remark_on(trace)
        if self._robot.dry_run or outcome == _OTHER_CLOCK:
            named = DRY_RUN if outcome == COMPLETE else outcome
            trace = self._new_trial(trial.first).trace(named, owner.timeline)
        wiring.near = wiring.reset.start
        wiring.reset.again()
        owner.finish(trace)

    def _remark_on(self, trace: Trace) -> None:
        log = self._owner.log
        robot = self._robot
        if advice := self._lateness.advice(trace.latencies, self.wiring.clock.tick):
            log.warning(advice, once=True)
        elif burst := self._lateness.burst(trace.latencies):
            log.warning(burst)
        for port, values in (
            (robot.reward, trace.rewards),
            (robot.terminal_reward, trace.final_reward),
        ):
            if port and trace.outcome == COMPLETE and np.isnan(values).all():
                log.warning(f"No reward came on {port.topic} when it was due, so none is learnt.")

    def _idle(self, now: float) -> None:
        wiring = self.wiring
        drive = self.wiring.drive
        obstacle = wiring.obstacle()
        if obstacle and not wiring.reset.is_recent:
            wiring.switch.withdraw()
            self._brake_until = min(self._brake_until, now)
        # Nothing is sent before the robot has first been sound.
        sound = not obstacle and wiring.senses.settled
        may_speak = wiring.switch.on and (drive.active or sound) and not wiring.reset.calling
        if not (may_speak and (self._robot.hold or (drive.active and now < self._brake_until))):
            drive.release()
        elif now < self._keep_until and not obstacle:
            drive.repeat()
        else:
            # A feedback that began again by itself would move the robot under someone's hands.
            steers = not obstacle and (wiring.switch.consent or now < self._brake_until)
            safe = self._safe_input() if steers else drive.safe.blind
            changed = not np.array_equal(safe, drive.sent.latest)
            due = now - drive.sent_at >= min(self._model.dt, _FEEDBACK_SECONDS) or obstacle
            if not drive.active or (changed and due):
                drive.send(safe)
            drive.repeat()

    def _try_to_begin(self) -> None:
        owner = self._owner
        wiring = self.wiring
        reset = self.wiring.reset
        if reset.calling and reset.answered():
            wiring.senses.clear()
        if not self._wanted or reset.calling or not wiring.switch.consent or wiring.obstacle():
            self._able_since = math.inf
        elif not reset.done:
            if reset.kind == "service" and wiring.judged >= self._brake_until:
                wiring.drive.close()
                reset.call()
        elif not wiring.senses.settled or reset.astray(wiring.reading()):
            self._able_since = math.inf
        elif owner.running:
            self._begin_on_a_sample()
        elif not self._announced:
            self._announced = True
            owner.wait_at(wiring.reading())

    def _begin_on_a_sample(self) -> None:
        """A sensor that is as slow as the steps then has a sample at each of them."""
        wiring = self.wiring
        now = self.wiring.clock.now()
        dt = self._model.dt
        instruments = wiring.senses.instruments
        self._able_since = min(self._able_since, now)
        began = instruments.time
        aligned = now - began < _FRESH * dt and all(c.covers(began) for c in instruments.readings)
        if not aligned and now - self._able_since < _LONGEST_WAIT * dt:
            return
        began = began if aligned else now
        reading = instruments.at(began, wiring.near)
        reading = np.where(np.isnan(reading), wiring.reading(), reading)
        self._trial = self._new_trial(reading, began)
        self._able_since = math.inf
        self._trial.ask(now)
        self._owner.observe(0, reading, None)

    def _new_trial(self, reading: Array, began: float = 0.0) -> Trial:
        instruments = self.wiring.senses.instruments
        return Trial(self._owner.setup, instruments, self.wiring.drive.sent, began, reading)
