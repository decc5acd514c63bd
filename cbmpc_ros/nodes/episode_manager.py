"""The episode manager node: directs each episode, and is the only one to write the run."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rclpy.node import Node
from std_msgs.msg import String
from std_srvs.srv import SetBool, Trigger

from cbmpc_ros.episodes.episode import COMPLETE, Episode, Excursion, Lag, Trace
from cbmpc_ros.episodes.loop import AbortCount
from cbmpc_ros.episodes.plant import Boundary
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.stretches import Stretches
from cbmpc_ros.episodes.writer import Resumption, RunWriter
from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.signals import SIGNALS
from cbmpc_ros.nodes.protocol import messages
from cbmpc_ros.nodes.protocol.liveness import Liveness, roles
from cbmpc_ros.nodes.protocol.messages import (
    Crossed,
    Directive,
    HeldBack,
    Observation,
    Phase,
    Placed,
    Ready,
    Record,
    Request,
    Sampled,
    Stored,
    Strayed,
    Tag,
    Warned,
)
from cbmpc_ros.nodes.protocol.node import GraphNode, Latest
from cbmpc_ros.nodes.protocol.services import REPLY_SECONDS, Services

_FAREWELL_SECONDS = 2


class EpisodeManagerNode(GraphNode):
    """An episode in lockstep is redone after any fault, which gives the same numbers.

    One in real time cannot be redone: it goes on if the plant lives, and else is closed with the
    steps that it has. In a task without an end the plant does not wait for the manager, which
    stores each stretch once the controller's checkpoint for it has come.
    """

    role = "episode_manager"

    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        config = self.config
        folder = Path(str(setup.with_folder().config.out))
        self._store = RunWriter(self.setup, folder)
        self.log.info(f"The run is stored in {folder}")
        self._liveness = Liveness(self.fingerprint, config.ros.node_timeout, roles(self.model))
        self._aborts = AbortCount(config.max_aborted_episodes)
        self._paused = not config.ros.autostart
        self._stopping = False
        self._progress = time.monotonic()
        self._hint = self._store.hint
        self._directive: Directive | None = None
        # The pieces of the present attempt, and the processes that it depends on.
        self._sampled: Sampled | None = None
        self._ready: Ready | None = None
        self._start: Observation | None = None
        self._held_back: Latest[HeldBack] = Latest()
        self._record: Record | None = None
        self._crossed: Latest[Crossed] = Latest()
        # The steps of the next stretch, which come while this one is still open.
        self._early: deque[Observation] = deque(maxlen=self.model.steps)
        # By step, for those that are measured after they were reported.
        self._signals: dict[int, Array] = {}
        self._stretches = Stretches(setup, self._store) if self.model.endless else None
        self._mode = self._store.mode
        if notice := self._store.mode_notice():
            self.log.warning(notice)
        last = self._store.attempt
        self._attempt: int = last["number"]
        self._nodes: dict[str, str | None] = last["nodes"]
        self._lockstep: bool = last["lockstep"]
        # A pause outlives this process for as long as the plant does.
        self._paused_plant: str | None = self._store.get("paused")
        self._replayed = -1
        self._run: int = self._store.get("run")
        placement = self._store.get("placement")
        self._placed = Placed.of(Tag(self._run, 0, 0), placement) if placement else None
        self._open = False
        if not self._lockstep and (found := self._store.unfinished()):
            tag = Tag(self._run, self._attempt, self._store.count())
            self._open = True
            self._sampled = Sampled(tag, found[0])
            self._directive = Directive(tag, Phase.RUN, self._hint, self._mode)
            if self._stretches:
                self._stretches.resume()

        self.advertise(Directive, Stored)
        if self._stretches:
            self.advertise(Sampled, Warned)
            self.listen(Crossed, self._on_crossed)
        else:
            self.listen(Sampled, self._on_piece)
        node.create_subscription(
            String, messages.PRESENCE, self.guarded(self._on_presence), messages.latched(20)
        )
        self.listen(Request, self._on_request)
        self.listen(Ready, self._on_piece)
        self.listen(Observation, self._on_observation, depth=100)
        # Before the record, so that it is read first when both have come.
        self.listen(HeldBack, self._held_back.offer, depth=1)
        self.listen(Record, self._on_record)
        if config.plant in ("vehicle", "rotorpy"):
            self.listen(Placed, self._on_placed, depth=1)
            self.listen(Strayed, self._on_strayed)
        self._services = Services(node)
        self._serve(messages.START, self._on_start)
        self._serve(messages.PAUSE, self._on_pause)
        self._serve(messages.STOP, self._on_stop)
        self._serve(messages.EXPLORE, self._on_explore, SetBool)
        self._serve(messages.FREEZE, self._on_freeze, SetBool)

    def repeat(self) -> None:
        self._services.repeat()
        now = time.monotonic()
        directive = self._directive
        if directive and directive.phase is Phase.DONE:
            self.done = now - self._progress > _FAREWELL_SECONDS
        else:
            self._liveness.check()
            if absent := self._liveness.absent:
                self.log.info(f"Waiting for: {', '.join(absent)}", throttle_duration_sec=5.0)
            if self._liveness.waiting_for or (self._paused and not self._open):
                self._progress = now
            self._check_progress(now)
            self._decide()
        if directive and directive is self._directive and not self._liveness.absent:
            self.send(directive)

    def close(self) -> None:
        # Whatever ends the manager, the plant must not carry on with nobody recording.
        if self._directive and self._directive.phase is Phase.RUN and self._open:
            self._direct(self._directive.tag, Phase.ABORT)
        self._store.close()
        super().close()
        self.done = self._stopping = True
        self._services.drain()

    def _decide(self) -> None:
        """Take the next step, whatever has just happened."""
        directive = self._directive
        liveness = self._liveness
        if directive and directive.phase is Phase.DONE:
            self.done = len(liveness.absent) == len(liveness.roles)
            return
        self._close_episode()
        directive = self._directive
        irreplaceable = self._open and not self._lockstep
        watched = ["plant"] if irreplaceable else ["plant", "controller"]
        restarted = list(filter(self._was_restarted, watched))
        plant_lives = not restarted and "plant" not in liveness.absent
        if directive and irreplaceable and self._must_end and plant_lives:
            if directive.phase is Phase.RUN:
                self._direct(directive.tag, Phase.ABORT)
            return
        if self._open and (restarted or self._stopping):
            self._open = False
            if restarted:
                self.log.warning(f"The {restarted[0]} was restarted during an episode.")
            if episode := self._store.keep_unfinished():
                self._announce(episode)
        if self._open:
            return
        index = self._store.count()
        if self._stopping or (index >= self.config.episodes and not liveness.absent):
            tag = self._next_tag(index)
            self.on_last_words(_FAREWELL_SECONDS + REPLY_SECONDS)
            self._direct(tag, Phase.DONE)
        elif liveness.absent:
            return
        elif not directive or directive.phase is not Phase.PREPARE or restarted:
            self._prepare(self._next_tag(index))
        elif self._sampled and self._ready and self._start and not self._paused:
            start = self._start
            self._begin(self._sampled, start.state, start.present, start.first)
            self._direct(directive.tag, Phase.RUN)

    def _was_restarted(self, role: str) -> bool:
        return role in self._nodes and self._liveness.identity(role) not in (
            None,
            self._nodes[role],
        )

    @property
    def _must_end(self) -> bool:
        """A new controller can join an episode, but not a stretch, whose belief it lacks."""
        return self._stopping or (self.model.endless and self._was_restarted("controller"))

    def _prepare(self, tag: Tag) -> None:
        self._sampled = self._ready = self._start = self._record = None
        self._early.clear()
        resumption = self._stretches.resume() if self._stretches else None
        self._direct(tag, Phase.PREPARE, resumption)
        if self._stretches and resumption:
            boundary = resumption.boundary
            self._resample(self._stretches, tag, boundary.step if boundary else 0)

    def _resample(self, stretches: Stretches, tag: Tag, first: int) -> Sampled:
        self._sampled = Sampled(tag, stretches.sample(tag.episode, first))
        self.send(self._sampled)
        self._tell_warnings(stretches, tag)
        return self._sampled

    def _tell_warnings(self, stretches: Stretches, tag: Tag) -> None:
        checkpoint = stretches.checkpoint
        self.send(Warned(tag, sum(checkpoint.left_out.values()), list(checkpoint.warnings)))

    def _begin(self, sampled: Sampled, reading: Array, signals: Array, first: int) -> None:
        index = sampled.tag.episode
        self._store.begin(index, sampled.sample, reading, signals, first)
        self._store.freeze(index, 0, self._mode.frozen)
        self._open = True

    def _next_tag(self, episode: int) -> Tag:
        self._nodes = {role: self._liveness.identity(role) for role in self._liveness.roles}
        self._attempt = self._store.new_attempt(self._nodes)
        self._lockstep = self.config.lockstep
        return Tag(self._run, self._attempt, episode)

    def _direct(self, tag: Tag, phase: Phase, resumption: Resumption | None = None) -> None:
        hint = self._hint if phase is Phase.PREPARE else np.empty(0)
        pausing = self._paused and self.model.endless
        self._directive = Directive(tag, phase, hint, self._mode, resumption, pausing, self._placed)
        self._progress = time.monotonic()
        self.send(self._directive)

    def _redirect(self) -> None:
        if directive := self._directive:
            self._direct(directive.tag, directive.phase, directive.resumption)

    def _is_current(self, tag: Tag) -> bool:
        return self._directive is not None and tag == self._directive.tag

    def _on_presence(self, message: String) -> None:
        self._liveness.hear(message.data)
        if self._paused_plant and self._paused_plant == self._liveness.identity("plant"):
            self._paused = True
            self._paused_plant = None
            self._redirect()
        self._decide()

    def _on_request(self, request: Request) -> None:
        if request.tag.run == self._run and request.tag.episode < self._store.count():
            if request.tag.episode != self._replayed:
                self._replayed = request.tag.episode
                self._progress = time.monotonic()
            self.send(Stored(request.tag, self._store.episode(request.tag.episode).trace))

    def _on_piece(self, piece: Sampled | Ready | Observation) -> None:
        if not self._is_current(piece.tag) or self._open:
            return
        if isinstance(piece, Sampled):
            self._sampled = piece
        elif isinstance(piece, Ready):
            self._ready = piece
        else:
            self._start = piece
        self._decide()

    def _on_observation(self, observation: Observation) -> None:
        if not self._open:
            if observation.step == 0:
                self._on_piece(observation)
        elif self._is_current(observation.tag):
            index = observation.tag.episode
            last = observation.last
            if last and last.lag:
                self._add_late(observation, last.lag)
            elif observation.step and last:
                self._store.add(index, observation.step - 1, last, observation.present)
            elif observation.wants_command and not last:
                self._store.set_start(index, observation.state, observation.present)
            if not self._start or observation.number > self._start.number:
                self._start = observation
                self._progress = time.monotonic()
        elif self._is_current(observation.tag._replace(episode=observation.tag.episode - 1)):
            self._early.append(observation)

    def _add_late(self, observation: Observation, lag: Lag) -> None:
        """Store the steps that have now been measured, each with the signals that it had."""
        self._signals[observation.step] = observation.present
        for number, step in lag.measured.items():
            signals = self._signals.get(number + 1, observation.present)
            self._store.add(observation.tag.episode, number, step, signals)

    def _on_record(self, record: Record) -> None:
        if self._open and self._is_current(record.tag):
            self._record = record
            self._decide()

    def _on_placed(self, placed: Placed) -> None:
        if placed.tag.run == self._run:
            self._placed = placed
            self._store.put("placement", placed.extras())

    def _on_strayed(self, strayed: Strayed) -> None:
        if strayed.tag.run == self._run:
            self._store.keep_excursion(strayed.excursion)

    def _on_crossed(self, crossed: Crossed) -> None:
        self._crossed.offer(crossed)
        self._decide()

    def _close_episode(self) -> None:
        """Store the episode that the plant has handed in, once all of it is there."""
        record = self._record
        if not (record and self._open and self._sampled and self._directive):
            return
        index = record.tag.episode
        crossed = self._crossed.get(record.tag) if record.trace.goes_on else None
        if record.trace.goes_on and not crossed and (self._lockstep or not self._must_end):
            return
        self._open = False
        self._record = None
        excursion = Excursion.worst(record.trace.excursion, self._store.excursion)
        trace = replace(record.trace, frozen=self._store.frozen(index), excursion=excursion)
        episode = self.setup.score(index, trace, self._sampled.sample)
        if held_back := self._held_back.get(record.tag):
            episode = replace(episode, bindings=held_back.bindings)
        if not self._stretches:
            self._hint = self._ready.hint if self._ready else self._hint
            self._store.finish(episode, self._hint)
        else:
            episode = self._stretches.finish(episode, crossed.checkpoint if crossed else None)
            tag = record.tag._replace(episode=index + 1)
            if record.continues:
                self._follow_plant(self._stretches, tag, trace)
                self._direct(tag, self._directive.phase)
            else:
                self._tell_warnings(self._stretches, tag)
        self._announce(episode)
        for _ in range(len(self._early)):
            self._on_observation(self._early.popleft())

    def _follow_plant(self, stretches: Stretches, tag: Tag, last: Trace) -> None:
        """Open the stretch that the plant is in by now."""
        boundary = Boundary.after(last)
        assert boundary
        sampled = self._resample(stretches, tag, boundary.step)
        self._begin(sampled, boundary.reading, last.contexts()[-1, SIGNALS], boundary.step)

    def _announce(self, episode: Episode) -> None:
        self.send(Stored(Tag(self._run, self._attempt, episode.index), episode.trace))
        self.log.info(episode.line(self.config.episodes))
        if not self._stopping or episode.trace.outcome == COMPLETE:
            self._aborts.watch(episode)

    def _check_progress(self, now: float) -> None:
        ros = self.config.ros
        still = now - self._progress
        if still > ros.stall_timeout:
            raise CbmpcError(
                f"Nothing has come from the {self._awaited()}, though it is running, for "
                f"{ros.stall_timeout:g} s. Raise `ros.stall_timeout` if it is only slow."
            )
        # A simulation whose nodes all live and idle is not slow: its messages do not arrive.
        idle = min(still, now - self._liveness.last_busy)
        if self.config.plant == "simulation" and idle > ros.node_timeout + self.model.dt:
            raise CbmpcError(
                f"Nothing has come from the {self._awaited()} for {ros.node_timeout:g} s, and no "
                "node is busy, so messages are being lost. Check topic remappings. After a crash, "
                "Fast DDS may need its stale files in /dev/shm removed (`fastdds shm clean`)."
            )

    def _awaited(self) -> str:
        if self._open:
            return "controller or the plant"
        return "estimator" if not self._sampled else "plant" if not self._start else "controller"

    def _serve(self, name: str, action: Callable[..., str], kind: Any = Trigger) -> None:
        def respond(*request: bool) -> tuple[bool, str]:
            if self._stopping and name != messages.STOP:
                return False, "The run is stopping."
            message = action(*request)
            self._redirect()
            self.guarded(self._decide)()
            return True, message

        self._services.offer(name, respond, kind)

    def _on_start(self) -> str:
        self._paused = False
        self._paused_plant = None
        self._store.put("paused", None)
        return "Episodes are running."

    def _on_pause(self) -> str:
        self._paused = True
        self._store.put("paused", self._liveness.identity("plant"))
        if self.model.endless:
            return "The run halts at the end of this stretch, until `start` is called."
        return "No further episode begins until `start` is called."

    def _on_stop(self) -> str:
        self._stopping = True
        return "The run is stopping."

    def _on_explore(self, exploring: bool) -> str:
        self._mode = self._mode._replace(exploring=exploring)
        self._store.put("mode", self._mode)
        return "Exploration is on." if exploring else "Plans are now made on the belief's mean."

    def _on_freeze(self, frozen: bool) -> str:
        self._mode = self._mode._replace(frozen=frozen)
        self._store.put("mode", self._mode)
        if self._open and self._directive:
            is_known = self._start and self._is_current(self._start.tag)
            step = self._start.step if self._start and is_known else 0
            self._store.freeze(self._directive.tag.episode, step, frozen)
        return "The belief is frozen." if frozen else "The belief learns again."
