"""The alarm, the learning curve and the solver's health beside a scene."""

import numpy as np
import pytest
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from std_msgs.msg import String
from support import ROOT
from viewing import (
    HOVER,
    NODES,
    TAG,
    Loop,
    assert_rviz_accepts,
    hovering,
    named,
    observed,
    reddened,
    sign_of_life,
    texts,
    watching,
)
from visualization_msgs.msg import MarkerArray

from cbmpc_ros import load
from cbmpc_ros.learning.checks.findings import Finding
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.nodes.protocol.messages import (
    PRESENCE,
    Directive,
    Observation,
    Phase,
    Stored,
    Tag,
    Warned,
    latched,
)
from cbmpc_ros.nodes.views.markers import Canvas
from cbmpc_ros.nodes.views.panel import Panel
from cbmpc_ros.nodes.views.presence import Presence
from cbmpc_ros.scene.sheet import FROM_ABOVE, Sheet

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
RUN, DONE = (Directive(TAG, phase, np.empty(0)) for phase in (Phase.RUN, Phase.DONE))
STUCK = Warned(TAG, 0, [Finding("stuck", "The sensor of 'px' was stuck. " * 20, 0)])
OUTSIDE = 4 * HOVER


@pytest.fixture(scope="module")
def drone():
    return load("drone", {"realtime": True})


def drawn(watch, after=0.0):
    shapes = Panel(Sheet(**FROM_ABOVE), {}).draw(watch, (watch.heard or 0.0) + after, [])
    markers = Canvas().frame(shapes, Time()).markers
    assert_rviz_accepts(markers)
    return markers


def verdict(markers):
    headline, *lines = texts(markers, "alarm", "all clear")
    return headline, " ".join(lines)


def status(name, level, stage, advice):
    values = [KeyValue(key="advice", value=advice)]
    return DiagnosticStatus(name=name, level=level, message=stage, values=values)


@pytest.mark.parametrize(
    ("messages", "headline", "reason"),
    [
        ([], "WAITING", "Nothing has come from the plant"),
        ([RUN], "FAULT", "Nothing has come from the plant"),
        ([observed(1)], "OK", "no limit is broken"),
        ([observed(1, slack=0.01)], "OK", "no limit is broken"),
        ([observed(1), observed(2, state=np.nan * HOVER)], "OK", "no limit is broken"),
        ([observed(1, state=OUTSIDE), observed(2, state=np.nan * HOVER)], "UNSAFE", "pz <= 3.5"),
        ([observed(1), DONE], "FINISHED", ""),
        ([observed(1, state=OUTSIDE)], "UNSAFE", "pz <= 3.5"),
        ([observed(1, state=OUTSIDE), observed(2)], "WAS UNSAFE", "episode violated: pz <= 3.5"),
        ([observed(1), Stored(TAG, hovering([0], OUTSIDE)), DONE], "WAS UNSAFE", "last episode"),
        ([observed(1, Status.SAFE)], "FAULT", "No plan is left"),
        ([observed(1, Status.MISSED)], "FAULT", "did not come in time"),
        ([observed(1, Status.FALLBACK)], "WARNING", "Failed solves"),
        ([observed(1), STUCK], "MODEL MISTRUSTED", "'px' was stuck"),
        ([observed(1, Status.FALLBACK), STUCK], "MODEL MISTRUSTED", "Failed solves"),
        ([Stored(TAG, hovering([0], outcome="bad estimate"))], "ESTIMATE MISTRUSTED", "aborted"),
        ([Stored(TAG, hovering([0], outcome="low battery"))], "WARNING", "low battery"),
    ],
)
def test_the_alarm_names_the_gravest_concern_and_is_red_only_for_a_broken_limit(
    drone, messages, headline, reason
):
    markers = drawn(watching(drone, *messages))
    assert verdict(markers)[0] == headline and reason in verdict(markers)[1]
    assert ("alarm" in reddened(markers)) == ("UNSAFE" in headline)


@pytest.mark.parametrize(
    ("said", "headline", "reason"),
    [
        (("vehicle", WARN, "waiting", "the GPS fix is lost"), "NOT READY", "GPS fix is lost"),
        (("vehicle", OK, "standby", "switch to offboard"), "WAITING", "switch to offboard"),
        (("robot", ERROR, "stopped", "the sensor is silent"), "FAULT", "Robot: stopped; the"),
    ],
)
def test_a_plant_that_says_why_it_is_silent_is_quoted(drone, said, headline, reason):
    watch = watching(drone, RUN, observed(1))
    watch.presence.hear_plant(status(*said), 0.0)
    found = verdict(drawn(watch, after=5.0))
    assert found[0] == headline and reason in found[1]


def test_advice_during_an_episode_is_passed_on(drone):
    watch = watching(drone, RUN, observed(1))
    watch.presence.hear_plant(status("vehicle", OK, "flying", "the GPS fix is lost"), 0.0)
    assert verdict(drawn(watch)) == ("NOTE", "Vehicle: flying; the GPS fix is lost.")


def test_a_node_is_gone_when_it_falls_silent_or_leaves_but_not_when_the_listener_was_held_up():
    presence = Presence()
    for role in NODES:
        presence.hear(sign_of_life(role), 100.0)
    presence.hear_plant(status("robot", OK, "running", ""), 100.0)
    presence.hear("no JSON", 105.0)
    presence.hear(sign_of_life("visualiser"), 110.0)
    assert not (presence.gone or presence.awaited or presence.plant_is_silent)

    for now in np.arange(110, 112.5, 0.2):
        for role in NODES[1:]:
            presence.hear(sign_of_life(role, left=role == "plant"), now)
    assert presence.gone == ["episode_manager", "plant"] and presence.plant_is_silent
    for role in NODES:
        presence.hear(sign_of_life(role), 112.6)
    assert not presence.gone


def test_the_curve_has_each_episodes_reward_and_the_bars_each_steps_solve(drone):
    heights = [1.0, 3.0, 4.0, 2.0]
    stored = [Stored(Tag(7, n, n), hovering([0], z * HOVER)) for n, z in enumerate(heights)]
    for episode, reward in zip(stored, [1.0, 2.0, 5.0, 3.0], strict=True):
        episode.trace.table[0, 0] = reward
    tag = Tag(7, 5, 4)
    steps = [observed(n, kind, tag=tag) for n, kind in enumerate(map(Status, (0, 0, 4, 0)), 1)]
    markers = drawn(watching(drone, *stored, *steps))

    *_, safe, unsafe = (m for m in named(markers, "learning") if m.points)
    first, second, fourth, third = (point.y for point in (*safe.points, *unsafe.points))
    assert (np.array([third, fourth]) - first) / (second - first) == pytest.approx([4, 2])
    assert reddened([unsafe]) and not reddened([safe])
    _, solved, missed = (m for m in named(markers, "solver") if m.points)
    assert (len(solved.points), len(missed.points)) == (6, 2)
    assert {"unsafe episodes: 1", "deadline: 100 ms, missed: 1"} <= set(texts(markers))


def test_a_robots_status_a_lost_node_and_a_stop_reach_the_panel_and_diagnostics(processes, probe):
    visualiser = processes.node("visualiser", ROOT / "examples/crane/robot.yaml")
    panels = probe.collect(MarkerArray, "cbmpc/view/panel", latched())
    reports = probe.collect(DiagnosticArray, "/diagnostics", 10)
    presence = probe.node.create_publisher(String, PRESENCE, latched(10))
    robot = probe.node.create_publisher(DiagnosticStatus, "cbmpc/robot/status", 1)
    said, left = [status("robot", WARN, "waiting", "enable it")], set()

    def speak():
        robot.publish(said[-1])
        for role in NODES:
            presence.publish(String(data=sign_of_life(role, role in left)))

    def shows(*expected):
        probe.spin_until(
            lambda: panels and verdict(panels[-1].markers)[: len(expected)] == expected
        )
        return panels[-1].markers

    def reported(name, level):
        def found():
            latest = reports[-1].status if reports else []
            return [s for s in latest if (s.name, s.level) == (f"cbmpc: {name}", level)]

        return probe.spin_until(found)[0]

    probe.node.create_timer(0.1, speak)
    Loop(probe).send(Observation(TAG, 0, False, np.zeros(4)))
    shows("NOT READY", "Robot: waiting; enable it.")
    assert KeyValue(key="advice", value="enable it") in reported("robot", WARN).values

    said.append(status("robot", OK, "running", ""))
    # If this node is killed, RViz must not go on saying that all is well.
    assert {marker.lifetime.sec for marker in named(shows("OK"), "all clear")} == {5}

    left.add("controller")
    shows("FAULT", "A node is gone: controller.")
    assert "controller" in reported("nodes", ERROR).message

    visualiser.terminate()
    assert {marker.lifetime.sec for marker in shows("STOPPED")} == {0}
    assert visualiser.wait(60) == 0
