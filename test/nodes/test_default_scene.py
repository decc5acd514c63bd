"""The charts of a task that has no scene, read back from their markers."""

import numpy as np
import pytest
from builtin_interfaces.msg import Time
from rigs import ANGLE_ONLY, motor_setup
from support import ROOT
from viewing import TAG, assert_rviz_accepts, named, reddened, texts, watching, xyz

from cbmpc_ros import Task, load
from cbmpc_ros.episodes.episode import Step, Trace
from cbmpc_ros.nodes.protocol.messages import Observation, Planned, Stored, Tag
from cbmpc_ros.nodes.views.chart import span
from cbmpc_ros.nodes.views.default_scene import CAMERA, DefaultScene
from cbmpc_ros.nodes.views.markers import Canvas
from cbmpc_ros.nodes.views.moment import moment
from cbmpc_ros.scene import font
from cbmpc_ros.scene.sheet import HEIGHT, PANEL, Sheet


def tanks(count=1, steps=11, limits=(0.0, 2.0)):
    names = [f"level_{index}" for index in range(count)]
    task = Task("tanks", states=names, inputs=["flow"], dt=0.5, steps=steps)
    task.set_dynamics(task.x + task.parameter("gain", mean=0.2, std=0.1) * task.u, noise=0.01)
    task.set_cost(stage=task["flow"] ** 2)
    task.bound("flow", -1, 1)
    if limits:
        task.bound(names[-1], *limits)
    task.set_start([1.0] * count)
    return load(task, {"horizon": 5})


def visiting(setup, readings, tag=TAG):
    model = setup.model
    signals, push = model.timeline(tag.episode)[:, 2:], np.full(model.nu, 0.5)
    states = [np.full(model.ny, value, dtype=float) for value in readings]
    return [
        Observation(tag, n, True, x, Step(push, x, 0.0) if n else None, signals[n : n + 1])
        for n, x in enumerate(states)
    ]


def drawn(setup, *messages, **options):
    shapes = DefaultScene(setup.model, **options).draw(moment(watching(setup, *messages)))
    markers = Canvas().frame(shapes, Time()).markers
    assert_rviz_accepts(markers)
    sheet = Sheet(**CAMERA)
    for marker in markers:
        points = np.array([xyz(point) for point in marker.points or [marker.pose.position]])
        half = marker.scale.z * font.width(marker.text) / 2 if marker.text else 0
        x, y, _ = (points - sheet.corner).T
        assert x.min() - half >= 0 and x.max() + half <= PANEL and 0 <= y.min() <= y.max() <= HEIGHT
    return markers


def ends(markers, name):
    return np.array([xyz(point)[:2] for point in named(markers, name)[0].points])


def test_a_state_its_plan_and_its_tightened_limits_lie_where_its_limits_say():
    setup = tanks()
    plan = Planned(TAG, 2, np.array([[1.5], [1.6], [0.4]]), np.array([[0.1, 0.05], [0.02, 0.2]]))
    seen = *visiting(setup, [1.0, 1.2, 1.5]), plan
    markers = drawn(setup, *seen, names=["level_0"], units={"level_0": "m³"})
    (left, upper), (right, _), (_, lower), _ = ends(markers, "limit")

    def values(name):
        return (ends(markers, name) - (left, lower)) / (right - left, upper - lower) * (5, 2)

    np.testing.assert_allclose(values("episode"), [(0, 1), (0.5, 1.2), (0.5, 1.2), (1, 1.5)])
    np.testing.assert_allclose(values("plan"), [(1, 1.5), (1.5, 1.6), (1.5, 1.6), (2, 0.4)])
    np.testing.assert_allclose(values("margin"), [(1.5, 0.1), (2, 0.02), (1.5, 1.95), (2, 1.8)])
    assert {"level_0", "1.5 m^3", "0", "2", "5 s"} <= set(texts(markers))
    assert not reddened(markers)


def test_a_limit_broken_for_one_step_of_thousands_is_seen():
    setup, levels = tanks(steps=3000), np.ones(3000)
    levels[1234] = 2.5
    table = np.array([Step(np.zeros(1), level[None], 0.0).row() for level in levels[1:]])
    # Only the record tells of it, as when a run in lockstep outpaces the visualiser.
    markers = drawn(setup, *visiting(setup, [1.0]), Stored(TAG, Trace(levels[:1], table)))
    episode = ends(markers, "episode")
    assert reddened(markers) == {"unsafe"} and len(episode) < 1000
    assert episode[:, 1].max() > ends(markers, "limit")[:, 1].max()


def test_a_present_value_beyond_its_limit_is_red():
    setup = tanks()
    assert reddened(drawn(setup, *visiting(setup, [1.0, -0.1]))) == {"unsafe", "values"}


def test_of_many_states_those_with_limits_come_first_and_a_margin_stands_for_the_rest():
    setup = tanks(count=40)
    markers = drawn(setup, *visiting(setup, [1.0, 1.0]))
    assert texts(markers, "titles")[-3:] == ["level_8", "level_39", "flow"]
    assert "11 of 41 charts: see ros.charts" in texts(markers)

    markers = drawn(setup, *visiting(setup, [1.0, 2.25]), names=["flow"])
    assert texts(markers, "titles", "values") == ["flow", "0.5", "margin: level_39 <= 2", "-0.25"]
    assert "unsafe" in reddened(markers)


def test_a_limit_that_follows_a_signal_moves_and_signals_are_those_of_the_episode():
    setup, tag = load(ROOT / "examples/building.yaml"), Tag(7, 3, 2)
    seen = visiting(setup, [20.0, 20.5], tag)
    heights = ends(drawn(setup, *seen, names=["inside"]), "limit")[:-2, 1]
    limits = 16 + 8 * (heights - heights.min()) / np.ptp(heights)
    assert set(np.round(limits, 6)) == {16, 20, 24}

    outside = setup.model.signals["outside"].of_episode(2, 97)
    forecast = ends(drawn(setup, *seen, names=["outside"]), "plan")[::2, 1]
    assert np.corrcoef(forecast, outside[:-1])[0, 1] == pytest.approx(1)


def test_estimates_are_called_so_and_inputs_under_way_are_no_states(tmp_path):
    setup = motor_setup(tmp_path, measurements=ANGLE_ONLY, delay=2)
    titles = texts(drawn(setup, *visiting(setup, [0.0, 0.01, 0.02])), "titles")
    assert titles == ["angle (estimate)", "speed (estimate)", "torque"]


@pytest.mark.parametrize("example", ["rover", "heater", "cartpole", "reactor", None])
def test_each_state_has_a_chart_before_and_after_the_plant_has_spoken(example):
    setup = load(ROOT / f"examples/{example}.yaml") if example else tanks(limits=None)
    for seen in ([], visiting(setup, [0.3, 0.3, 0.4])):
        titles = [title.split(" (")[0] for title in texts(drawn(setup, *seen), "titles")]
        assert set(titles) >= {name for name in setup.model.state_names if "[" not in name}


@pytest.mark.parametrize(
    "values", [[], [np.nan], [0.0], [1e9, 1e9], [1e-15, 2e-15], [-3.3, np.inf], [293.1, 293.2]]
)
def test_a_range_holds_its_values_and_has_a_length(values):
    low, high = span(values)
    assert np.isfinite([low, high]).all() and low < high
    assert all(low <= value <= high for value in values if np.isfinite(value))


def test_text_is_spelt_for_rviz_and_cut_to_its_room():
    assert font.in_ascii("é 5 °C ± 2 µm²\t温") == "e 5 deg C +/- 2 um^2??"
    lines = font.wrapped("a few words " * 20 + "x" * 99, room=10, most=3)
    assert len(lines) == 3 and lines[-1].endswith("...")
    assert all(7 < font.width(line) <= 10 for line in lines)
    assert font.shortened("temperature_of_unit_17", 6, ending=2).endswith("...17")
