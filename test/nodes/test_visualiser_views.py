"""What the visualiser counts and draws, from given messages."""

import gc
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticStatus
from scipy.spatial.transform import Rotation
from std_msgs.msg import Header
from viewing import HOVER, TAG, hovering, named, observed, reddened, watching, xyz
from visualization_msgs.msg import Marker

from cbmpc_ros.episodes.episode import Step
from cbmpc_ros.episodes.loading import load
from cbmpc_ros.episodes.scoring import score
from cbmpc_ros.episodes.store import RUN_FILE
from cbmpc_ros.episodes.writer import RunWriter
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.mpc.command import Status
from cbmpc_ros.nodes.protocol.messages import (
    Directive,
    Observation,
    Phase,
    Planned,
    Sampled,
    Stored,
    Tag,
)
from cbmpc_ros.nodes.views import motion
from cbmpc_ros.nodes.views.diagnostics import statuses
from cbmpc_ros.nodes.views.markers import Canvas
from cbmpc_ros.nodes.views.moment import moment
from cbmpc_ros.nodes.views.watch import Watch
from cbmpc_ros.scene.font import width
from cbmpc_ros.scene.sheet import HEIGHT, PANEL, TEXT, Sheet

OK, WARN = DiagnosticStatus.OK, DiagnosticStatus.WARN
ERROR, STALE = DiagnosticStatus.ERROR, DiagnosticStatus.STALE


@pytest.fixture(scope="module")
def drone():
    return load("drone", {"realtime": True})


def scene_of(setup):
    return setup.model.scene(setup.model)


def drawn(scene, watch, canvas=None):
    return (canvas or Canvas()).frame(scene.draw(moment(watch)), Time()).markers


def report(watch, after=0.0):
    found = statuses(watch, "/", (watch.heard or 0.0) + after)
    levels = {s.name.removeprefix("cbmpc: "): s.level for s in found if s.level != OK}
    return levels, {value.key: value.value for s in found for value in s.values}


def stored_run(drone, folder, kinds):
    """Write episodes with the given statuses, and return the setup and the run's number."""
    setup = replace(drone, config=drone.config.model_copy(update={"out": str(folder)}))
    sample = Sample.certain(setup.prior.mean)
    with RunWriter(setup, folder) as store:
        for index, row in enumerate(kinds):
            store.begin(index, sample, HOVER)
            episode = score(setup.model, setup.config.caution, index, hovering(row), sample)
            store.finish(episode, np.empty(0))
        return setup, store.get("run")


@pytest.mark.parametrize("seed", range(3))
def test_counts_are_exact_whichever_messages_are_skipped_repeated_or_late(drone, seed, tmp_path):
    rng = np.random.default_rng(seed)
    kinds = rng.integers(0, 5, (15, 29))
    setup, run = stored_run(drone, tmp_path, kinds)
    messages = [Stored(Tag(run, i + 1, i), hovering(row)) for i, row in enumerate(kinds)]
    messages += [observed(n + 1, Status(k), tag=Tag(run, 15, 14)) for n, k in enumerate(kinds[-1])]
    watch = Watch(setup, run)
    for pick in rng.integers(0, len(messages), 40):
        watch.take(messages[pick])
        if rng.random() < 0.1:
            watch.catch_up(0.0)
    watch.take(Directive(Tag(run, 16, 15), Phase.PREPARE, np.empty(0)))
    watch.catch_up(60.0)

    values = report(watch)[1]
    assert int(values["deadline misses"]) == (kinds == 4).sum()
    assert int(values["solver failures"]) == ((kinds == 2) | (kinds == 3)).sum()
    assert values["episodes not counted"] == "0"
    assert sorted(watch.history.recent) == list(range(5, 15))


@pytest.mark.parametrize("fault", ["absent", "damaged", "another run"])
def test_without_a_usable_file_the_skipped_episodes_are_declared(drone, fault, tmp_path):
    setup, run = stored_run(drone, tmp_path, [[Status.MISSED]] * 3)
    if fault == "absent":
        (tmp_path / RUN_FILE).unlink()
    elif fault == "damaged":
        (tmp_path / RUN_FILE).write_bytes(b"x" * 5000)
    run += fault == "another run"
    watch = watching(setup, run=run)
    watch.take(observed(1, tag=Tag(run, 4, 3)))
    watch.take(Stored(Tag(run, 3, 2), hovering([Status.SOLVED] * 29)))
    watch.catch_up(60.0)
    levels, values = report(watch)
    assert (values["episodes not counted"], values["deadline misses"]) == ("2", "0")
    assert levels == {"data": WARN}


@pytest.mark.parametrize(
    ("messages", "expected"),
    [
        ([], {"data": STALE}),
        ([observed(1)], {}),
        ([observed(1, Status.RETRIED)], {}),
        ([observed(1, Status.FALLBACK)], {"solver": WARN}),
        ([observed(1, Status.SAFE)], {"solver": ERROR}),
        ([observed(1, Status.MISSED)], {"deadlines": ERROR}),
        ([observed(2), observed(1, Status.MISSED)], {"deadlines": WARN}),
        ([observed(1, slack=0.01)], {"constraints": WARN}),
        ([observed(1, state=4 * HOVER)], {"constraints": ERROR}),
        ([observed(1, state=4 * HOVER), observed(2)], {"constraints": WARN}),
        ([observed(1), Stored(TAG, hovering([0], 4 * HOVER))], {"constraints": WARN}),
        ([observed(1), Stored(TAG, replace(hovering([0]), outcome="stopped"))], {"data": WARN}),
        ([observed(1, Status.MISSED), observed(1, tag=Tag(7, 2, 0))], {}),
    ],
)
def test_each_fault_raises_its_own_status_alone(drone, messages, expected):
    assert report(watching(drone, *messages))[0] == expected


def test_a_repeated_observation_does_not_make_data_fresh(drone):
    watch = watching(drone, Directive(TAG, Phase.RUN, np.empty(0)), observed(3))
    heard = watch.heard
    watch.take(observed(3))
    assert watch.heard == heard
    levels, values = report(watch, after=2.0)
    assert levels == {"data": STALE}
    assert (float(values["data age (s)"]), values["solve time (ms)"]) == (pytest.approx(2), "2")


def test_uncertainty_is_the_mean_ratio_over_unknown_parameters_only():
    setup = load("thermal", {"settings.size": 2})
    mean, std = setup.prior.mean, setup.prior.std
    assert (std == 0).any()
    assert watching(setup).uncertainty == 1
    assert watching(setup, Sampled(TAG, Sample(mean, mean, std / 4))).uncertainty == 0.25


def test_odometry_agrees_with_scipy_and_leans_the_way_the_model_accelerates(drone):
    scene, rng = scene_of(drone), np.random.default_rng(0)
    for state in rng.uniform(-0.5, 0.5, (20, 10)):
        odometry = motion.odometry(scene.body(state), Header(), "body")
        q = odometry.pose.pose.orientation
        turn = Rotation.from_quat([q.x, q.y, q.z, q.w])
        np.testing.assert_allclose(turn.as_euler("xyz"), [*state[6:8], 0], atol=1e-12)
        np.testing.assert_allclose(turn.apply(xyz(odometry.twist.twist.linear)), state[3:6])
        later = Rotation.from_euler("xyz", [*(state[6:8] + 1e-6 * state[8:]), 0])
        rate = (turn.inv() * later).as_rotvec() / 1e-6
        np.testing.assert_allclose(xyz(odometry.twist.twist.angular), rate, atol=1e-6)

        held = np.r_[state[:8], 0, 0]
        gain = (drone.model.step(0, held, np.r_[state[6:8], 0], drone.prior.mean)[0] - held)[3:5]
        assert (np.sign(turn.apply([0, 0, 1])[:2]) == np.sign(gain)).all()
        transform = motion.transform(scene.body(state), Header(), "body").transform
        assert (transform.rotation, xyz(transform.translation).tolist()) == (q, state[:3].tolist())


@pytest.mark.parametrize("task", ["drone", "flight"])
def test_wind_arrows_are_the_acceleration_that_the_model_predicts(task):
    setup = load(task)
    model, prior = setup.model, setup.prior
    theta = model.pack({"wind": [[1.0, -2.0, 0.5], [0.3, 0.8, -1.0]]}, prior.mean)
    watch = watching(setup, Sampled(TAG, Sample(prior.mean, theta, prior.std)))
    arrows = [m for m in drawn(scene_of(setup), watch) if m.type == Marker.ARROW]
    assert len(arrows) == 7
    for arrow in arrows:
        state = np.zeros(model.nx)
        state[2] = arrow.points[0].z
        acceleration = model.step(0, state, np.zeros(3), theta)[0][3:6] / model.dt
        np.testing.assert_allclose(2 * (xyz(arrow.points[1]) - xyz(arrow.points[0])), acceleration)


def test_the_tightened_box_is_where_the_plans_margins_begin(drone):
    margins = np.random.default_rng(0).uniform(0, 0.3, (4, drone.model.ng))
    planned = Planned(TAG, 1, np.tile(HOVER, (5, 1)), margins)
    markers = drawn(scene_of(drone), watching(drone, observed(1), planned))
    for name, expected in (("box", 1.0), ("margin", 1 - margins.max(axis=0)[:6])):
        corners = np.array([xyz(point) for point in named(markers, name)[0].points])
        assert len(corners) == 24
        g = drone.model.constraints(np.pad(corners, ((0, 0), (0, 7))))
        np.testing.assert_allclose(g.max(axis=0)[:6], expected)


def test_sites_show_the_posterior_and_the_target_follows_the_sample_then_the_plan(drone):
    model, prior, sites = drone.model, drone.prior, drone.settings["sites"]
    sample = Sample(
        model.pack({"information": 9 * np.eye(9)[2]}, prior.mean),
        model.pack({"information": np.arange(1.0, 10)}, prior.mean),
        model.pack({"information": np.arange(9.0, 0, -1) / 4}, prior.std),
    )
    scene, watch = scene_of(drone), watching(drone, observed(1))
    assert not named(drawn(scene, watch), "target")
    watch.take(Sampled(TAG, sample))
    markers = drawn(scene, watch)
    cores, halos = ([m.scale.x for m in named(markers, n)] for n in ("belief", "uncertainty"))
    np.testing.assert_allclose(cores, cores[0] * np.arange(1, 10))
    np.testing.assert_allclose(np.subtract(halos, cores), cores[0] * np.arange(9, 0, -1) / 2)
    assert named(markers, "site labels")[1].text == "2.0 +/- 2.0"
    assert tuple(xyz(named(markers, "target")[0].pose.position)) == tuple(sites[2])

    states = np.array([HOVER, np.pad(0.9 * np.array(sites[7]), (0, 7))])
    watch.take(Planned(TAG, 1, states, np.zeros((1, model.ng))))
    assert tuple(xyz(named(drawn(scene, watch), "target")[0].pose.position)) == tuple(sites[7])


def test_earlier_episodes_fade_and_leave_out_lost_steps(drone):
    trace = hovering([0] * 29)
    trace.table[3, 5:] = np.nan
    watch = watching(drone, *(Stored(Tag(7, i, i), trace) for i in range(12)))
    trails = named(drawn(scene_of(drone), watch), "earlier")
    assert [len(trail.points) for trail in trails] == [29] * 10
    assert (np.diff([trail.color.a for trail in trails]) < 0).all()


def test_while_a_reading_is_missing_the_vehicle_stays_where_it_was(drone):
    watch = watching(drone, observed(1, state=2 * HOVER), observed(2, state=np.nan * HOVER))
    assert named(drawn(scene_of(drone), watch), "vehicle")[0].pose.position.z == 2


def test_only_what_broke_a_limit_is_red(drone):
    scene, outside = scene_of(drone), 4 * HOVER
    safe = observed(1), Stored(Tag(7, 0, 3), hovering([0]))
    assert not reddened(drawn(scene, watching(drone, *safe)))
    unsafe = observed(1, state=outside), Stored(Tag(7, 0, 3), hovering([0], outside))
    assert reddened(drawn(scene, watching(drone, *unsafe))) == {"vehicle", "altitude", "earlier"}


@pytest.mark.parametrize("task", ["drone", "crazyflie"])
def test_the_camera_shows_the_whole_box_and_no_edge_runs_through_a_label(task):
    setup = load(task)
    scene = scene_of(setup)
    sheet, markers = Sheet(**scene.camera), drawn(scene, watching(setup))
    ends = np.array([xyz(point) for point in named(markers, "box")[0].points])
    edges = sheet.project(np.linspace(ends[::2], ends[1::2], 300).reshape(-1, 3))
    assert (edges > 0).all() and (edges < (PANEL, HEIGHT)).all()
    for label in named(markers, "site labels"):
        at = xyz(label.pose.position)
        assert label.scale.z / sheet.size_at(at, 1.0) == pytest.approx(TEXT)
        half = np.array([width(label.text), 0.7]) * TEXT / 2
        assert half[0] < sheet.project(at[None])[0, 0] < PANEL - half[0]
        assert not (np.abs(edges - sheet.project(at[None])) < half).all(axis=1).any()


def test_a_marker_that_is_gone_is_deleted_in_every_later_frame(drone):
    scene, canvas = scene_of(drone), Canvas()
    drawn(scene, watching(drone, observed(1)), canvas)
    for _ in range(2):
        frame = drawn(scene, watching(drone), canvas)
        assert [m.ns for m in frame if m.action == Marker.DELETE] == [
            "altitude",
            "vehicle",
            "vehicle",
        ]


def test_1024_units_are_coloured_as_the_key_says_with_bars_for_cooling():
    setup, rng = load("thermal", {"settings.size": 32}), np.random.default_rng(0)
    heat, effort = rng.uniform(90, 101, 1024), rng.choice([0.0, 2.5, 10.0], 1024)
    watch = watching(setup, Observation(TAG, 1, True, heat, Step(effort, heat, 0.0)))
    markers = drawn(scene_of(setup), watch)
    (grid,), (bars,), (key, over, *_) = (
        named(markers, n) for n in ("temperature", "cooling", "key")
    )

    assert [colour == over.color for colour in grid.colors] == (heat > 100).tolist()
    bottom, limit = key.points[0].y, named(markers, "limit")[0].points[0].y
    for colour, temperature in zip(grid.colors, heat, strict=True):
        if temperature <= 100:
            y = key.points[key.colors.index(colour)].y
            assert 90 + 10 * (y - bottom) / (limit - bottom) == pytest.approx(temperature, abs=0.2)
    tick = named(markers, "margin")[0].points[0].y
    assert 90 + 10 * (tick - bottom) / (limit - bottom) == pytest.approx(98)

    centres, ends = (np.array([xyz(p) for p in m.points]) for m in (grid, bars))
    assert centres[1, 0] > centres[0, 0] and centres[32, 1] < centres[0, 1]
    np.testing.assert_allclose(ends[::2, 0], centres[effort > 0, 0])
    heights = ends[1::2, 1] - ends[::2, 1]
    np.testing.assert_allclose(10 * heights / heights.max(), effort[effort > 0])


@pytest.mark.slow
def test_memory_stays_flat_from_episode_1100_to_2100(drone):
    watch, scene, canvas, used = Watch(drone, 7), scene_of(drone), Canvas(), []
    tracemalloc.start()
    try:
        for index in range(2101):
            tag = Tag(7, index + 1, index)
            watch.take(observed(1, tag=tag))
            watch.take(Stored(tag, hovering([0])))
            if index % 50 == 0:
                drawn(scene, watch, canvas)
            if index in (1100, 2100):
                gc.collect()
                used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    # A dictionary that doubles its table once is within this; 100 bytes an episode are not.
    assert used[1] - used[0] < 80_000
