"""Helpers for the tests of the visualiser and its views."""

import json
import math

import numpy as np
import pytest
from std_msgs.msg import Float64MultiArray
from visualization_msgs.msg import Marker

from cbmpc_ros.episodes.episode import COMPLETE, Step, Trace
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.nodes.protocol.messages import Directive, Observation, Sampled, Stored, Tag, latched
from cbmpc_ros.nodes.views.watch import Watch

TAG = Tag(7, 1, 0)
HOVER = np.array([0.0, 0, 1, *[0] * 7])
NODES = "episode_manager", "estimator", "controller", "plant"


class Loop:
    """Says what the loop's nodes would, so that a test decides what the visualiser hears."""

    def __init__(self, probe, prefix=""):
        self._publishers = {
            kind: probe.node.create_publisher(Float64MultiArray, prefix + kind.topic, latched(10))
            for kind in (Directive, Observation, Sampled, Stored)
        }

    def send(self, message):
        self._publishers[type(message)].publish(message.encode())

    def direct(self, tag, phase):
        self.send(Directive(tag, phase, np.empty(0)))

    def listeners(self, kind):
        return self._publishers[kind].get_subscription_count()


def sign_of_life(role, left=False):
    return json.dumps({"role": role, "left": left})


def hovering(kinds, state=HOVER, outcome=COMPLETE):
    table = np.array([Step(np.zeros(3), state, 0.0, kind).row() for kind in kinds])
    return Trace(HOVER, table, outcome)


def observed(number, status=Status.SOLVED, state=HOVER, tag=TAG, slack=0.0):
    return Observation(tag, number, True, state, Step(np.zeros(3), state, 0.0, status, 2e-3, slack))


def watching(setup, *messages, run=TAG.run):
    """Return a watch that has heard all nodes, and then these messages."""
    watch = Watch(setup, run)
    for role in NODES:
        watch.presence.hear(sign_of_life(role), 0.0)
    for message in messages:
        watch.take(message)
    return watch


def xyz(point):
    return np.array([point.x, point.y, point.z])


def named(markers, name):
    return [marker for marker in markers if marker.ns == name]


def texts(markers, *names):
    return [m.text for m in markers if m.text and (not names or m.ns in names)]


def reddened(markers):
    """Return the namespaces in which anything is red."""
    return {
        marker.ns
        for marker in markers
        for colour in marker.colors or [marker.color]
        if colour.r > 0.7 and colour.g < 0.45 and marker.action == Marker.ADD
    }


def assert_rviz_accepts(markers):
    """The conditions on which RViz reports an error, or draws nothing."""
    assert len({(marker.ns, marker.id) for marker in markers}) == len(markers)
    for marker in (marker for marker in markers if marker.action == Marker.ADD):
        scale, turn, count = marker.scale, marker.pose.orientation, len(marker.points)
        for point in (marker.pose.position, scale, *marker.points):
            assert math.isfinite(point.x + point.y + point.z)
        assert math.hypot(turn.x, turn.y, turn.z, turn.w) == pytest.approx(1)
        assert len(marker.colors) in (0, count)
        assert all(colour.a > 0 for colour in (marker.color, *marker.colors))
        assert scale.x > 0
        if marker.type == Marker.LINE_LIST:
            assert count and count % 2 == 0
        elif marker.type == Marker.LINE_STRIP:
            assert count > 1
        elif marker.type == Marker.ARROW:
            assert count == 2 and marker.points[0] != marker.points[1]
        elif marker.type == Marker.TEXT_VIEW_FACING:
            assert scale.z > 0 and marker.text.strip() and marker.text.isascii()
        elif marker.type == Marker.POINTS:
            assert count and scale.y > 0
        else:
            assert scale.y > 0 and scale.z > 0
