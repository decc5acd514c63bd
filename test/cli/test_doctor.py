"""The libraries' floors, as `doctor`, package.xml and the documented commands have them."""

import json
import re
from xml.etree import ElementTree

import pytest
from support import ROOT, cbmpc

from cbmpc_ros.libraries import FLOORS, faults

# Those without a rosdep key, and the one whose key gives too old a version.
FROM_PIP = {"casadi", "cloudpickle", "highspy", "osqp", "piqp", "pydantic"}


def test_the_floors_themselves_pass():
    assert not faults(FLOORS)


@pytest.mark.parametrize(
    ("versions", "fault", "mend"),
    [
        ({"highspy": "1.12.0"}, "highspy 1.12.0 is older", "'highspy>=1.13' 'numpy<2'"),
        ({"osqp": "0.6.7.post3"}, "osqp 0.6.7.post3 is older", "'osqp>=1.0'"),
        ({"pydantic": "1.10.14"}, "pydantic 1.10.14 is older", "'pydantic>=2.6'"),
        ({"piqp": None}, "piqp is missing", "'piqp>=0.6'"),
        ({"numpy": "2.2.6"}, "scipy 1.8 does not work with NumPy 2.2.6", "'scipy>=1.13'`"),
    ],
)
def test_a_wrong_version_is_named_with_its_mend(versions, fault, mend):
    said = faults(FLOORS | versions)
    assert fault in said and mend in said


@pytest.mark.slow
def test_doctor_fails_on_a_library_below_its_floor(tmp_path):
    (tmp_path / "osqp-0.6.7.dist-info").mkdir()
    (tmp_path / "osqp-0.6.7.dist-info" / "METADATA").write_text("Name: osqp\nVersion: 0.6.7\n")
    done = cbmpc("doctor", "--json", cwd=tmp_path, fresh=True)
    assert done.returncode == 1 and "osqp 0.6.7" in json.loads(done.stdout)["libraries"]["message"]


def test_each_library_comes_from_rosdep_or_from_the_documented_pip_command():
    depends = {each.text for each in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")}
    spelt = {"pyyaml": "yaml", "python-dateutil": "dateutil"}
    assert {f"python3-{spelt.get(name, name)}" for name in FLOORS.keys() - FROM_PIP} <= depends
    (readme,), (guide,) = (
        re.findall(r"^rosdep install.*?^ros2 launch", (ROOT / name).read_text(), re.M | re.S)
        for name in ("README.md", "docs/getting-started.md")
    )
    assert readme == guide
    assert [name for name in FROM_PIP if f"'{name}>={FLOORS[name]}'" not in readme] == []
