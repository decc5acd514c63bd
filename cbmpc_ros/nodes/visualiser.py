"""The visualiser node: shows a run in standard messages, and never takes part in it."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from nav_msgs.msg import Odometry
from rclpy.node import Node
from std_msgs.msg import String

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.store import RUN_FILE
from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.mpc.backends import filters
from cbmpc_ros.nodes.links import topics
from cbmpc_ros.nodes.protocol.liveness import roles
from cbmpc_ros.nodes.protocol.messages import (
    FILTER,
    PRESENCE,
    Directive,
    Observation,
    Placed,
    Planned,
    Sampled,
    Stored,
    Warned,
    latched,
)
from cbmpc_ros.nodes.protocol.node import Follower
from cbmpc_ros.nodes.views.curves import Curves
from cbmpc_ros.nodes.views.diagnostics import statuses
from cbmpc_ros.nodes.views.lazy_publisher import LazyPublisher
from cbmpc_ros.nodes.views.named import NamedValues
from cbmpc_ros.nodes.views.presence import Presence
from cbmpc_ros.nodes.views.scene_topics import SceneTopics
from cbmpc_ros.nodes.views.watch import Watch
from cbmpc_ros.scene.layout import layout_file
from cbmpc_ros.system import write_whole

_NICENESS = 10
_PERIOD = 0.05
# The share of a core that the scene may take, however large it is, and likewise the panel.
_DUTY = 0.1
_READING_SECONDS = 0.02
_MATCHING_SECONDS = 2.0
_FAREWELL_SECONDS = 0.3
_STATUS_TOPICS = topics.STATUS, "cbmpc/robot/status"
# By stack: the default prefix, and the odometry whose frame is the parent of the task's.
_ODOMETRY = {"ros": (topics.PREFIX, topics.ODOMETRY), "mavros": ("/mavros", "local_position/odom")}
LAYOUT_FILE = "layout.rviz"


class VisualiserNode(Follower):
    """It listens to the loop's busy topics, and draws, only for topics that have a subscriber."""

    role = "visualiser"

    def __init__(self, node: Node, setup: Setup) -> None:
        # On Linux this is for this thread and later ones. DDS's own keep their priority, since
        # they share locks with the nodes of the loop.
        os.nice(_NICENESS)
        super().__init__(node, setup)
        self._watch = Watch(setup)
        self._curves = Curves(node, setup)
        self._named = NamedValues(node, self.model)
        self._diagnostics = LazyPublisher(node, DiagnosticArray, "/diagnostics", 10)
        self._scene = SceneTopics(node, setup)
        self._lazy_publishers = [
            self._diagnostics,
            *self._curves.publishers,
            *self._named.of_steps.values(),
            *self._named.of_episodes.values(),
            *self._scene.publishers.values(),
        ]
        self._subscriptions: dict[object, Any] = {}
        # Each has its own time, so that a large scene does not hold up the alarm.
        self._due = {self._scene.draw_panel: 0.0, self._scene.draw_scene: 0.0}
        self._subscribed = 0.0
        self.listen(Stored, self._take, depth=100)
        self.listen(Warned, self._take)
        self.every(_PERIOD, self._update)

    def follow(self, directive: Directive, before: Directive | None) -> None:
        self._take(directive)
        if before is None and not self.config.lockstep:
            self._leave_layout()

    def close(self) -> None:
        """Draw the last picture, which RViz keeps, so that it says how the run has ended."""
        if not self.failure and any(publisher.look() for publisher in self._lazy_publishers):
            # The run's last messages may still be on their way.
            end = time.monotonic() + _FAREWELL_SECONDS
            while time.monotonic() < end:
                self.done = False
                self.node.executor.spin_once(timeout_sec=_PERIOD)
            self._watch.end()
            self.done = False
            self.guarded(self._update)(True)
            self.done = True
            end = time.monotonic() + _FAREWELL_SECONDS
            for publisher in self._lazy_publishers:
                publisher.flush(end - time.monotonic())
        self._curves.close()
        super().close()

    def _leave_layout(self) -> None:
        """Put the run's RViz config into its folder, if that is on this machine."""
        folder = Path(str(self.config.out))
        if self.config.out and (folder / RUN_FILE).exists():
            try:
                layout = layout_file(self._scene.scene, self.config.ros.frame)
                write_whole(folder / LAYOUT_FILE, layout.read_bytes())
            except (CbmpcError, OSError) as error:
                self.log.warning(f"The run's folder gets no {LAYOUT_FILE}. {error}")

    def _take(self, message: Directive | Sampled | Observation | Planned | Stored | Warned) -> None:
        run = message.tag.run
        if run != self._watch.run:
            # The manager says which run is on. Until it has, any message may.
            if self.tag and run != self.tag.run:
                return
            self._watch = Watch(self.setup, run, self._watch.presence)
        watch = self._watch
        heard = watch.heard
        sampled = watch.sampled
        watch.take(message)
        if isinstance(message, Observation) and watch.heard != heard:
            self._named.on_observation(watch, message)
        elif watch.sampled is not sampled:
            self._curves.on_sample(watch)
            self._named.on_sample(watch)

    def _update(self, last: bool = False) -> None:
        watched = [publisher.look() for publisher in self._lazy_publishers]
        drawing = any(publisher.viewers for publisher in self._scene.publishers.values())
        self._choose_subscriptions(drawing)
        watch = self._watch
        if any(watched):
            watch.catch_up(_READING_SECONDS)
        self._curves.update(watch)
        self._named.update()
        now = time.monotonic()
        # Silence from the plant means nothing until DDS has matched a new subscription.
        watch.listening = watch.heard is not None or now - self._subscribed > _MATCHING_SECONDS
        if last or watch.listening:
            self._diagnostics.show((int(now), last), self._report)
        for draw, due in self._due.items():
            if drawing and (last or now >= due):
                began = time.thread_time()
                draw(watch, self.node.get_clock().now().to_msg())
                self._due[draw] = now + (time.thread_time() - began) / _DUTY

    def _report(self) -> DiagnosticArray:
        found = statuses(self._watch, self.node.get_namespace(), time.monotonic())
        report = DiagnosticArray(status=found)
        report.header.stamp = self.node.get_clock().now().to_msg()
        return report

    def _choose_subscriptions(self, drawing: bool) -> None:
        named = self._named
        scene = self._scene
        judging = bool(self._diagnostics.viewers or scene.publishers["panel"].viewers)
        stepping = drawing or judging or any(o.viewers for o in named.of_steps.values())
        learning = any(o.viewers for o in (self._curves.uncertainty, *named.of_episodes.values()))
        if not stepping and Observation in self._subscriptions:
            self._watch.look_away()
            named.forget_steps()
        if not judging and PRESENCE in self._subscriptions:
            self._watch.presence = Presence(roles(self.model))
        # An estimate of the state, and a constraint, may depend on the belief.
        self._subscribe_loop(Sampled, stepping or learning, depth=100)
        self._subscribe_loop(Observation, stepping, depth=100)
        self._subscribe_loop(Planned, scene.wants_plan, depth=1)
        self._subscribe_topic(String, PRESENCE, judging, self._on_presence, latched(20))
        for topic in _STATUS_TOPICS if self.config.plant != "simulation" else ():
            self._subscribe_topic(DiagnosticStatus, topic, judging, self._on_status)
        if filters(self.model, self.config):
            self._subscribe_topic(DiagnosticStatus, FILTER, judging, self._on_filter, latched(20))
        if (vehicle := self.config.vehicle).stack in _ODOMETRY:
            prefix, odometry = _ODOMETRY[vehicle.stack]
            topic = f"{vehicle.prefix or prefix}/{odometry}"
            frames = scene.frames
            self._subscribe_topic(Odometry, topic, frames.wants_odometry, frames.on_odometry)
        if self.config.vehicle.earth_origin:
            self._subscribe(Placed, True, lambda: self.listen(Placed, self._on_placed, 1))

    def _on_placed(self, placed: Placed) -> None:
        self._scene.frames.move_to(placed.origin)

    def _on_presence(self, message: String) -> None:
        self._watch.presence.hear(message.data, time.monotonic())

    def _on_status(self, status: DiagnosticStatus) -> None:
        self._watch.presence.hear_plant(status, time.monotonic())

    def _on_filter(self, status: DiagnosticStatus) -> None:
        self._watch.presence.hear_filter(status, time.monotonic())

    def _subscribe_loop(self, kind: Any, wanted: bool, depth: int) -> None:
        self._subscribe(kind, wanted, lambda: self.listen(kind, self._take, depth))

    def _subscribe_topic(
        self, kind: type, topic: str, wanted: bool, take: Callable[[Any], None], qos: Any = None
    ) -> None:
        def create() -> Any:
            policy = qos or topics.incoming(1)
            return self.node.create_subscription(kind, topic, self.guarded(take), policy)

        self._subscribe(topic, wanted, create)

    def _subscribe(self, key: object, wanted: bool, create: Callable[[], Any]) -> None:
        if wanted and key not in self._subscriptions:
            self._subscriptions[key] = create()
            self._subscribed = time.monotonic()
        elif not wanted and key in self._subscriptions:
            self.node.destroy_subscription(self._subscriptions.pop(key))
