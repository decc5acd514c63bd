"""A user's own scene, plots and log rules, from the manual's example."""

import re

import numpy as np
import pytest
from builtin_interfaces.msg import Time
from support import ROOT, cbmpc_here, cbmpc_here_json
from visualization_msgs.msg import Marker, MarkerArray

from cbmpc_ros import InputError, Shape, load, run
from cbmpc_ros.analysis.report.run import report_run
from cbmpc_ros.cli import fit
from cbmpc_ros.cli.main import parser
from cbmpc_ros.nodes.protocol.messages import latched
from cbmpc_ros.nodes.views.markers import Canvas

EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "extending.md").read_text(), re.S)[1]


def tank(folder, old="", new=""):
    (folder / "tank.py").write_text(EXAMPLE.replace(old, new))
    (folder / "tank.yaml").write_text("task: tank.py\n")
    return folder / "tank.yaml"


def test_a_users_scene_is_published(tmp_path, processes, probe):
    scenes = probe.collect(MarkerArray, "cbmpc/view/markers", latched())
    processes.cbmpc("run", tank(tmp_path), "--set", "ros.autostart=false")
    (water,) = probe.spin_until(lambda: scenes and scenes[-1].markers[1:])
    assert (water.ns, water.type, water.scale.z) == ("water", Marker.CUBE, 0.5)
    assert water.pose.position.z == 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ((), "The level should end at 1 m."),
        (("[-1, 0]", "[-1, 7]"), "tank.py, line 19: IndexError"),
    ],
)
def test_a_users_plot_or_its_error_is_in_the_report(tmp_path, change, expected):
    list(run(load(tank(tmp_path, *change), {"episodes": 2, "out": tmp_path / "run"})))
    page = report_run(tmp_path / "run")[0].read_text()
    assert expected in page and "Posterior" in page


@pytest.fixture
def log(tmp_path):
    rng = np.random.default_rng(0)
    flow = rng.uniform(-1, 1, 200)
    level = 1 + np.r_[0, np.cumsum(0.13 * flow + 0.005 * rng.normal(size=200))[:-1]]
    rows = np.c_[0.5 * np.arange(200), 9810 * level, flow]
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="t,pressure,flow", comments="")
    return tmp_path / "log.csv"


def test_a_users_log_rules_turn_pressure_into_the_level(tmp_path, log):
    fitted = cbmpc_here_json("fit", tank(tmp_path), log)
    assert fitted["parameters"]["gain"]["mean"] == pytest.approx(0.13, abs=0.003)


@pytest.mark.parametrize("old", ['signals["flow"]', 'self.measured = ["pressure"]'])
def test_a_mistake_in_a_users_log_rules_is_named_by_its_line(tmp_path, log, old):
    done = cbmpc_here("fit", tank(tmp_path, old, "missing"), log)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert re.search(r"tank.py, line \d+: NameError", done.stderr)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return Converted(", "return dict(", "must return Converted"),
        ("pressure.like(pressure.values / 9810)", "pressure.values", "signal.like"),
        ('{"level": pressure', '{"Level": pressure', "Did you mean 'level'"),
        ("super().__init__(model)", "pass", "super"),
        ('"pressure"]\n', '"head"]\n', "no signal 'head'"),
    ],
)
def test_the_usual_mistakes_in_log_rules_are_explained(tmp_path, log, old, new, message):
    arguments = parser().parse_args(["fit", str(tank(tmp_path, old, new)), str(log)])
    with pytest.raises(InputError, match=message):
        fit.main(arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "boxes"}, "Did you mean 'box'"),
        ({"points": [(0, 0), (1, 1)]}, "`points` of the shape 'a' has shape"),
        ({"colour": (1, 0)}, "Give red, green, blue"),
        ({"at": (0, np.nan, 0)}, "NaN"),
        ({"points": [(0, 0, 0)], "colours": [(1, 0, 0)] * 2}, "a colour for each point"),
    ],
)
def test_a_shape_that_rviz_would_refuse_is_an_error(arguments, message):
    with pytest.raises(InputError, match=message):
        Canvas().frame([Shape(**{"name": "a", "kind": "ball", "size": 1, **arguments})], Time())
