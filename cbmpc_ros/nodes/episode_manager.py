"""The episode manager node: directs each episode, and is the only one to write the run."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from rclpy.node import Node
from std_msgs.msg import String

from cbmpc_ros.episodes.episode import COMPLETE, Episode
from cbmpc_ros.episodes.loop import AbortCount
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.writer import RunWriter
from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.nodes.protocol import messages
from cbmpc_ros.nodes.protocol.liveness import ROLES, Liveness
from cbmpc_ros.nodes.protocol.messages import (
    Directive,
    HeldBack,
    Observation,
    Phase,
    Ready,
    Record,
    Request,
    Sampled,
    Stored,
    Tag,
)
from cbmpc_ros.nodes.protocol.node import GraphNode, Latest
from cbmpc_ros.nodes.protocol.services import REPLY_SECONDS, Services

_FAREWELL_SECONDS = 2


class EpisodeManagerNode(GraphNode):
    """An episode in lockstep is redone after any fault, which gives the same numbers.

    One in real time cannot be redone: it goes on if the plant lives, and else is closed with the
    steps that it has.
    """

    role = "episode_manager"

    def __init__(self, node: Node, setup: Setup) -> None:
        super().__init__(node, setup)
        config = self.config
        folder = Path(str(setup.with_folder().config.out))
        self._store = RunWriter(self.setup, folder)
        self.log.info(f"The run is stored in {folder}")
        self._liveness = Liveness(self.fingerprint, config.ros.node_timeout)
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
        last = self._store.attempt
        self._attempt: int = last["number"]
        self._nodes: dict[str, str | None] = last["nodes"]
        self._lockstep: bool = last["lockstep"]
        # A pause outlives this process for as long as the plant does.
        self._paused_plant: str | None = self._store.get("paused")
        self._replayed = -1
        self._run: int = self._store.get("run")
        self._open = False
        if not self._lockstep and (found := self._store.unfinished()):
            tag = Tag(self._run, self._attempt, self._store.count())
            self._open = True
            self._sampled = Sampled(tag, found[0])
            self._directive = Directive(tag, Phase.RUN, self._hint)

        self.advertise(Directive, Stored)
        node.create_subscription(
            String, messages.PRESENCE, self.guarded(self._on_presence), messages.latched(20)
        )
        self.listen(Request, self._on_request)
        self.listen(Sampled, self._on_piece)
        self.listen(Ready, self._on_piece)
        self.listen(Observation, self._on_observation, depth=100)
        # Before the record, so that it is read first when both have come.
        self.listen(HeldBack, self._held_back.offer, depth=1)
        self.listen(Record, self._on_record)
        self._services = Services(node)
        self._serve(messages.START, self._on_start)
        self._serve(messages.PAUSE, self._on_pause)
        self._serve(messages.STOP, self._on_stop)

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
            self.done = len(liveness.absent) == len(ROLES)
            return
        irreplaceable = self._open and not self._lockstep
        restarted = [
            role
            for role in (["plant"] if irreplaceable else ["plant", "controller"])
            if role in self._nodes and liveness.identity(role) not in (None, self._nodes[role])
        ]
        plant_lives = not restarted and "plant" not in liveness.absent
        if directive and irreplaceable and self._stopping and plant_lives:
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
            self._sampled = self._ready = self._start = None
            self._direct(self._next_tag(index), Phase.PREPARE)
        elif self._sampled and self._ready and self._start and not self._paused:
            self._store.begin(index, self._sampled.sample, self._start.state, self._start.present)
            self._open = True
            self._direct(directive.tag, Phase.RUN)

    def _next_tag(self, episode: int) -> Tag:
        self._nodes = {role: self._liveness.identity(role) for role in ROLES}
        self._attempt = self._store.new_attempt(self._nodes)
        self._lockstep = self.config.lockstep
        return Tag(self._run, self._attempt, episode)

    def _direct(self, tag: Tag, phase: Phase) -> None:
        self._directive = Directive(
            tag, phase, self._hint if phase is Phase.PREPARE else np.empty(0)
        )
        self._progress = time.monotonic()
        self.send(self._directive)

    def _is_current(self, tag: Tag) -> bool:
        return self._directive is not None and tag == self._directive.tag

    def _on_presence(self, message: String) -> None:
        self._liveness.hear(message.data)
        if self._paused_plant and self._paused_plant == self._liveness.identity("plant"):
            self._paused = True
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
            if observation.last:
                self._store.add(index, observation.step - 1, observation.last, observation.present)
            elif observation.wants_command:
                self._store.set_start(index, observation.state, observation.present)
            if not self._start or observation.step > self._start.step:
                self._start = observation
                self._progress = time.monotonic()

    def _on_record(self, record: Record) -> None:
        if not (self._open and self._sampled and self._is_current(record.tag)):
            return
        self._open = False
        index = record.tag.episode
        trace = record.trace
        episode = self.setup.score(index, trace, self._sampled.sample)
        if held_back := self._held_back.get(record.tag):
            episode = replace(episode, bindings=held_back.bindings)
        self._hint = self._ready.hint if self._ready else self._hint
        self._store.finish(episode, self._hint)
        self._announce(episode)
        self._decide()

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

    def _serve(self, name: str, action: Callable[[], str]) -> None:
        def respond() -> tuple[bool, str]:
            if self._stopping and name != messages.STOP:
                return False, "The run is stopping."
            message = action()
            self.guarded(self._decide)()
            return True, message

        self._services.offer(name, respond)

    def _on_start(self) -> str:
        self._paused = False
        self._paused_plant = None
        self._store.put("paused", None)
        return "Episodes are running."

    def _on_pause(self) -> str:
        self._paused = True
        self._store.put("paused", self._liveness.identity("plant"))
        return "No further episode begins until `start` is called."

    def _on_stop(self) -> str:
        self._stopping = True
        return "The run is stopping."
