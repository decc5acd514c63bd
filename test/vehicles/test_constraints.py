"""The task's constraints hold between episodes too, and a breach there is reported."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from vehicles.obstacles import POST, just_posts
from vehicles.rig import constant, steady

from cbmpc_ros import Learner, read_episodes
from cbmpc_ros.episodes.writer import RunWriter
from cbmpc_ros.model.model import Model
from cbmpc_ros.nodes.protocol.messages import Record, Tag
from cbmpc_ros.plants.vehicle.constraints import FlightLimits
from cbmpc_ros.plants.vehicle.route import Router
from cbmpc_ros.plants.vehicle.supervisor import Stage

pytestmark = pytest.mark.slow
TASKS = Path(__file__).with_name("obstacles.py")
CALM = {"vehicle__rotorpy__wind": [[0, 0, 0]]}


def crossing(rig, task="posts", **overrides):
    """The pilot hovers in the east, and the start is in the west."""
    made = rig(task=f"{TASKS}:{task}", settings__start=[-2.2, 0, 1.5], **overrides)
    made.autopilot.lift_off(1.5)
    made.airframe.state["x"][:2] = made.autopilot._anchor[:2] = 2.3, 0.0
    made.prepare()
    return made


def arrive(rig):
    rig.engage()
    rig.until(lambda: rig.at_start is not None, 25)
    assert not rig.warnings
    return np.array(rig.path)


def from_axis(path, axis=POST[:2]):
    return np.linalg.norm(np.array(path)[:, :2] - axis, axis=1).min()


@pytest.mark.parametrize("task", ["posts", "squared_post"])
def test_the_way_to_the_start_goes_round_a_pillar_with_the_estimates_clearance(rig, task):
    rig = crossing(rig, task)
    rig.estimator.accuracy = 0.1, 0.01
    assert from_axis(arrive(rig)) > POST[2] + 0.25


def test_it_finds_the_way_over_a_thin_wall_and_out_of_a_dead_end(rig):
    path = arrive(crossing(rig, "wall"))
    assert path[np.abs(path[:, 0]) < 0.05, 2].min() > 2.5


def test_where_no_way_keeps_the_constraints_it_stays_and_says_so(rig, monkeypatch):
    monkeypatch.setattr("cbmpc_ros.plants.vehicle.supervisor._TRANSIT_SECONDS", 2.0)
    rig = crossing(rig, "closed_wall")
    rig.engage()
    rig.until(lambda: rig.autopilot.mode == "hold", 5)
    assert "no way to (-2.20, 0.00, 1.50)" in rig.warnings[0] and np.min(rig.path, axis=0)[0] > 2


def test_an_obstacle_that_moves_into_the_way_is_gone_round(rig):
    rig = crossing(rig, "moving_post")
    rig.engage()
    rig.until(lambda: rig.airframe.state["v"][0] < -1)
    rig.supervisor.timeline = rig.supervisor.timeline * [1, 1, 0]
    rig.until(lambda: rig.at_start is not None, 20)
    assert from_axis(rig.path) > POST[2] and not rig.warnings


def test_limits_on_speed_tilt_and_the_inputs_change_hold_on_the_way(rig):
    rig = crossing(rig, "smooth", settings__max_speed=0.6, settings__max_tilt_degrees=6, **CALM)
    rig.engage()
    seen = []
    while rig.at_start is None:
        rig.wait(0.1)
        seen.append(
            [*rig.airframe.state["v"], rig.airframe.upright, *rig.supervisor.steering.acting]
        )
    seen = np.array(seen)
    assert 0.3 < np.abs(seen[:, :3]).max() < 0.6 and np.degrees(np.arccos(seen[:, 3].min())) < 6
    assert np.abs(np.diff(seen[:, 5])).max() < 0.0301 and not rig.warnings


def test_a_vehicle_that_hovers_inside_an_obstacle_is_not_taken(rig):
    rig = crossing(rig)
    rig.airframe.state["x"][0] = rig.autopilot._anchor[0] = 0.3
    rig.wait(2.5)
    assert rig.supervisor.stage is Stage.WAITING and "breaks 'post 0'" in rig.supervisor.advice


def dash_at_the_post(rig, aside, stop_at, cause=lambda rig: rig.supervisor.stop()):
    """Stop an episode that is flying at the post at about 2.6 m/s."""
    wide = {"settings__box_lower": [-9, -3.2, 0.5], "settings__start": [-7, aside, 1.5]}
    rig = rig(task=f"{TASKS}:posts", **wide, **CALM)
    rig.policy = lambda step, x: constant(0.3 * x[4], 0.3 * (3.2 - x[3]), -x[5])(step, x)
    rig.begin()
    rig.until(lambda: rig.airframe.state["x"][0] > stop_at)
    cause(rig)
    rig.until(lambda: rig.autopilot.mode == "hold", 8)
    return rig, rig.setup.score(0, rig.traces[0], Learner(rig.setup).sample())


def test_a_stop_with_room_keeps_the_limit_on_tilt(rig):
    rig, episode = dash_at_the_post(rig, 0.0, -3.5)
    assert not episode.unsafe and len(rig.warnings) == 1


def test_a_stop_that_would_end_in_a_pillar_swerves(rig):
    rig, _ = dash_at_the_post(rig, 0.65, -1.45)
    assert from_axis(rig.path) > POST[2]


def test_a_stop_that_needs_more_tilt_takes_it_and_is_reported_as_unsafe(rig, tmp_path):
    rig, episode = dash_at_the_post(rig, POST[1], -2.05)
    assert from_axis(rig.path) > POST[2]
    assert episode.unsafe and (rig.model.constraints(episode.trace.states) < 1).all()
    assert "0.349066' broken in handover" in episode.line(1)
    assert rig.warnings[1].startswith("UNSAFE: ")

    sent = Record.decode(Record(Tag(1, 1, 0), episode.trace).encode(), rig.model).trace
    with RunWriter(rig.setup, tmp_path) as writer:
        writer.begin(0, episode.sample, sent.start)
        writer.finish(rig.setup.score(0, sent, episode.sample), np.empty(0))
    (stored,) = read_episodes(tmp_path)
    assert stored.unsafe and stored.trace.excursion == episode.trace.excursion


def test_a_stop_on_a_reckoning_that_ends_in_a_pillar_is_reported(rig):
    rig, episode = dash_at_the_post(
        rig, POST[1], -1.3, lambda rig: rig.estimator.origin.__iadd__([0, 0, 1])
    )
    assert from_axis(rig.path) < POST[2] and episode.trace.outcome == "position jump"
    assert episode.unsafe and any("'post 0' is broken" in warning for warning in rig.warnings)


def test_a_stop_that_outlasts_its_episode_leaves_its_violation_to_be_taken_once(rig):
    rig, _ = dash_at_the_post(rig, POST[1], -1.3, lambda rig: setattr(rig.estimator, "heading", 1))
    assert rig.traces[0].outcome == "heading error"
    assert rig.supervisor.take_excursion().margin < 0 and not rig.supervisor.take_excursion()


def test_a_pillar_that_is_passed_through_in_a_dropout_is_reported(rig):
    wide = {"settings__box_upper": [9, 3.2, 3.5], "settings__start": [-3, POST[1], 1.5]}
    rig = rig("arducopter", task=f"{TASKS}:posts", **wide, **CALM)
    rig.policy = lambda step, x: constant(0.3 * x[4], 0.25 * (1.3 - x[3]), -x[5])(step, x)
    rig.begin()
    rig.until(lambda: rig.airframe.state["x"][0] > -1.1)
    rig.radio.drop_out(2.2)
    rig.wait(2.1)
    assert rig.airframe.state["x"][0] > POST[2]
    rig.until(lambda: rig.traces)
    assert rig.traces[0].excursion.limit == "post 0"


def test_a_breach_on_the_way_to_the_start_counts_against_the_episode_that_follows(rig):
    rig = crossing(rig, "moving_post", settings__steps=10)
    rig.policy = steady(rig.model)
    rig.engage()
    rig.until(lambda: rig.airframe.state["x"][0] < 0.5)
    timeline = rig.supervisor.timeline
    rig.supervisor.timeline = timeline * [1, 1, 0]
    rig.wait(0.2)
    rig.supervisor.timeline = timeline
    rig.supervisor.run()
    rig.until(lambda: rig.traces)
    limit, margin, stage = rig.traces[0].excursion
    assert (limit, stage, rig.traces[0].outcome) == (
        "post",
        "transit",
        "complete",
    ) and margin < -0.2


@pytest.mark.parametrize("seed", range(6))
def test_a_route_among_random_pillars_keeps_clear_of_each(seed):
    rng = np.random.default_rng(seed)
    posts = np.column_stack([rng.uniform(-1.6, 1.6, (5, 2)), rng.uniform(0.02, 0.6, 5)])
    model = Model(just_posts(posts))
    # As the guardian gets them.
    constraints = FlightLimits(json.loads(json.dumps(FlightLimits.of(model).as_plain())))
    router = Router(constraints, model.state_lower[:3], model.state_upper[:3], np.full(3, 0.2))
    start, goal = (
        np.array([2.7, rng.uniform(-2, 2), 1.0]),
        np.array([-2.7, rng.uniform(-2, 2), 3.0]),
    )
    way = [start, *router.search(start, goal)]
    line = np.concatenate([np.linspace(a, b, 200) for a, b in pairwise(way)])
    assert (way[-1] == goal).all()
    assert all(from_axis(line, post[:2]) > post[2] + 0.1 for post in posts)
