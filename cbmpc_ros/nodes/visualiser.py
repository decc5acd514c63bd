"""The visualiser node: shows a run in standard messages, and never takes part in it."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.errors import InputError
from cbmpc_ros.nodes.protocol.messages import (
    Directive,
    Observation,
    Phase,
    Planned,
    Sampled,
    Stored,
    Warned,
)
from cbmpc_ros.nodes.protocol.node import Follower
from cbmpc_ros.nodes.views.curves import Curves
from cbmpc_ros.nodes.views.diagnostics import statuses
from cbmpc_ros.nodes.views.outlet import Outlet
from cbmpc_ros.nodes.views.scene_topics import SceneTopics
from cbmpc_ros.nodes.views.watch import Watch
from cbmpc_ros.tasks.registry import blame

_NICENESS = 10
_PERIOD = 0.05
# The share of a core that drawing may take, however large the scene.
_DUTY = 0.1
_READING_SECONDS = 0.02
_MATCHING_SECONDS = 2.0
_FAREWELL_SECONDS = 0.3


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
        self._diagnostics = Outlet(node, DiagnosticArray, "/diagnostics", 10)
        self._scene = self._open_scene()
        self._drawn = list(self._scene.outlets.values()) if self._scene else []
        self._outlets = [self._diagnostics, *self._curves.outlets, *self._drawn]
        self._subscriptions: dict[type, Any] = {}
        self._next_drawing = self._subscribed = 0.0
        self.listen(Stored, self._take, depth=100)
        self.listen(Warned, self._take)
        self.every(_PERIOD, self._update)

    def follow(self, directive: Directive, before: Directive | None) -> None:
        self._take(directive)
        if directive.phase is Phase.DONE:
            self._update(last=True)
            end = time.monotonic() + _FAREWELL_SECONDS
            for outlet in self._outlets:
                outlet.flush(end - time.monotonic())

    def close(self) -> None:
        self._curves.close()
        super().close()

    def _open_scene(self) -> SceneTopics | None:
        with self._forgiving():
            return (
                SceneTopics(self.node, self.model.scene(self.model)) if self.model.scene else None
            )
        return None

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        """A scene is the task's own code, and its failure must not take the diagnostics with it."""
        try:
            with blame("The task's scene"):
                yield
        except InputError as error:
            self._scene = None
            self.log.warning(f"The scene is switched off. {error}")

    def _take(self, message: Directive | Sampled | Observation | Planned | Stored | Warned) -> None:
        run = message.tag.run
        if run != self._watch.run:
            # The manager says which run is on. Until it has, any message may.
            if self.tag and run != self.tag.run:
                return
            self._watch = Watch(self.setup, run)
        self._watch.take(message)
        if isinstance(message, Sampled):
            self._curves.on_sample(self._watch)

    def _update(self, last: bool = False) -> None:
        watched = [outlet.look() for outlet in self._outlets]
        drawing = any(outlet.viewers for outlet in self._drawn)
        self._subscribe(Observation, drawing or bool(self._diagnostics.viewers), depth=100)
        self._subscribe(Sampled, drawing or bool(self._curves.uncertainty.viewers), depth=100)
        self._subscribe(Planned, bool(self._scene and self._scene.wants_plan), depth=1)
        watch = self._watch
        if any(watched):
            watch.catch_up(_READING_SECONDS)
        self._curves.update(watch)
        now = time.monotonic()
        # Silence from the plant means nothing until DDS has matched a new subscription.
        if last or watch.heard is not None or now - self._subscribed > _MATCHING_SECONDS:
            self._diagnostics.show((int(now), last), self._report)
        if self._scene and drawing and (last or now >= self._next_drawing):
            began = time.thread_time()
            with self._forgiving():
                self._scene.draw(watch, self.node.get_clock().now().to_msg())
            self._next_drawing = now + (time.thread_time() - began) / _DUTY

    def _report(self) -> DiagnosticArray:
        found = statuses(self._watch, self.node.get_namespace(), time.monotonic())
        report = DiagnosticArray(status=found)
        report.header.stamp = self.node.get_clock().now().to_msg()
        return report

    def _subscribe(self, kind: Any, wanted: bool, depth: int) -> None:
        if wanted and kind not in self._subscriptions:
            self._subscriptions[kind] = self.listen(kind, self._take, depth)
            self._subscribed = time.monotonic()
        elif not wanted and kind in self._subscriptions:
            self.node.destroy_subscription(self._subscriptions.pop(kind))
            if kind is Observation:
                self._watch.look_away()
