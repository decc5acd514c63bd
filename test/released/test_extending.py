"""A task's own scene, plots and log rules."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from nav_msgs.msg import Odometry
from released.endpoints import LATCHED, qos, spin_until_none
from released.pins import assert_has, write_csv, write_yaml
from support import cbmpc_here_json
from visualization_msgs.msg import Marker, MarkerArray

from cbmpc_ros import LogRules, load, run

MARKER_TYPES = {
    "lines": Marker.LINE_LIST,
    "path": Marker.LINE_STRIP,
    "arrow": Marker.ARROW,
    "ball": Marker.SPHERE_LIST,
    "box": Marker.CUBE_LIST,
    "squares": Marker.POINTS,
    "water": Marker.CUBE,
    "dots": Marker.SPHERE_LIST,
    "caption": Marker.TEXT_VIEW_FACING,
}
LAYOUT = {"Visualization Manager": {"Name": "the tank's own"}}


@pytest.fixture
def tank(tmp_path):
    shutil.copy(Path(__file__).with_name("tank.py"), tmp_path)
    write_yaml(tmp_path / "tank.rviz", LAYOUT)
    write_yaml(tmp_path / "gauge.yaml", {"columns": {"pressure": "p", "flow": "q"}})
    return write_yaml(tmp_path / "tank.yaml", {"task": "tank.py"})


def test_the_model_has_the_released_members(tank):
    model = load(tank).model
    assert (list(model.state_names), list(model.input_names)) == (["level"], ["flow"])
    assert (model.dt, model.steps) == (0.05, 10)
    bounds = model.state_lower, model.state_upper, model.input_lower, model.input_upper
    assert np.concatenate(bounds).tolist() == [0, 2, -1, 1]
    assert model.unpack(np.array([0.25])) == {"gain": 0.25}

    rules = LogRules(model)
    assert (list(rules.measured), list(rules.commands)) == (["level", "goal"], ["flow"])
    members = ["options", "presets", "ulog_preset", "usual_presets", "in_si", "steady"]
    assert_has(dir(rules), members)


@pytest.mark.slow
def test_a_plot_is_given_the_run_and_its_caption_is_in_the_report(tank, tmp_path):
    out = tmp_path / "run"
    *_, last = run(load(tank, {"episodes": 2, "truth": {"gain": 0.25}, "out": out}))
    cbmpc_here_json("report", out)
    page = (out / "report.html").read_text()
    assert "Levels" in page
    assert f"Episode 1 of 10 steps ends at {last.trace.states[-1, 0]:.4f}, unsafe: False." in page
    assert "The gain is 0.25, and is believed to be 0.25 within 0.0." in page


def test_log_rules_convert_a_log_by_their_preset_and_their_options(tank, tmp_path):
    rng = np.random.default_rng(0)
    flow = rng.uniform(-1, 1, 100)
    level = 3 + np.append(0, np.cumsum(rng.normal(0.13 * flow, 0.005))[:-1])
    log = write_csv(
        tmp_path / "log.csv", {"t": 0.05 * np.arange(100), "p": 9810 * level, "q": flow}
    )
    result = cbmpc_here_json("fit", tank, log, "--columns", "gauge", "--delay", 0)
    assert result["parameters"]["gain"]["mean"] == pytest.approx(0.13, abs=0.003)
    assert result["parameters"]["gain"]["std"] == pytest.approx(0.02, rel=0.05)
    assert result["logs"][0]["dropped_s"]["warming up"] == pytest.approx(1.0, abs=0.11)
    assert "The pressure became the level." in result["logs"][0]["notes"]
    assert "gauge" in [warning["kind"] for warning in result["warnings"]]

    column_map = {"columns": {"pressure": "p", "flow": "q"}, "options": {"pascals_a_metre": 4905}}
    result = cbmpc_here_json(
        "fit", tank, log, "--columns", write_yaml(tmp_path / "m.yaml", column_map)
    )
    assert result["parameters"]["gain"]["mean"] == pytest.approx(0.26, abs=0.006)


def xyz(vector):
    return vector.x, vector.y, vector.z


@pytest.mark.slow
def test_a_scene_is_drawn_with_its_body_legend_and_layout(tank, tmp_path, processes, probe):
    scenes = probe.collect(MarkerArray, "/lab/cbmpc/view/markers", qos(LATCHED))
    panels = probe.collect(MarkerArray, "/lab/cbmpc/view/panel", qos(LATCHED))
    motion = probe.collect(Odometry, "/lab/cbmpc/view/odometry", qos(LATCHED))
    # The test ends the run, and a busy machine must not.
    keys = ["ros.namespace=lab", "ros.max_misses=100", "ros.node_timeout=600"]
    flags = [part for key in keys for part in ("--set", key)]
    processes.cbmpc("run", tank, "--realtime", "--episodes", 10**6, "--out", tmp_path, *flags)

    def drawn():
        return {marker.ns: marker for scene in scenes for marker in scene.markers}

    spin_until_none(probe, lambda: MARKER_TYPES.keys() - drawn().keys())
    markers = drawn()
    assert {name: markers[name].type for name in MARKER_TYPES} == MARKER_TYPES
    water = markers["water"]
    assert (xyz(water.scale), xyz(water.pose.position)) == ((1, 2, 3), (0, 0, 1.5))
    assert (water.color.r, water.color.g, water.color.b, water.color.a) == (0.25, 0.5, 1, 1)
    assert water.pose.orientation.z == 1 and markers["path"].color.a == 0.5
    assert [colour.g for colour in markers["dots"].colors] == [0.5, 0.5]
    assert "episode" in markers["caption"].text

    probe.spin_until(lambda: motion and panels and (tmp_path / "layout.rviz").exists())
    twist = motion[0].twist.twist
    assert xyz(motion[0].pose.pose.position) == (1, 2, 3)
    assert (xyz(twist.linear), xyz(twist.angular)) == ((4, 0, 0), (0, 0, 5))
    assert "water" in [marker.text for marker in panels[0].markers]
    layout = yaml.safe_load((tmp_path / "layout.rviz").read_text())["Visualization Manager"]
    view = layout["Views"]["Current"]
    assert (layout["Name"], view["Yaw"], view["Pitch"]) == ("the tank's own", 5.0, 0.5)
