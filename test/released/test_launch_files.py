"""`launch` is not always installed, so the source is read as well as run."""

import ast
import json
import runpy
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from released.pins import assert_has
from support import ROOT

FILES = {"drone": "drone", "thermal": "thermal", "task": None, "robot": None, "vehicle": "flight"}
ARGUMENTS = {
    "episodes": "",
    "seed": "",
    "method": "",
    "realtime": "true",
    "out": "",
    "resume": "",
    "namespace": "",
    "prior_file": "",
    "start_from": "",
    "set": "",
    "params_file": "",
    "use_sim_time": "",
    "rviz": "auto",
}
VEHICLE_ARGUMENTS = {"plant": "vehicle", "stack": "", "url": "", "dry_run": ""}
ROBOT_ARGUMENTS = {"plant": "robot", "dry_run": ""}
NODES = ["estimator", "controller", "episode_manager", "visualiser"]
NODES += ["plant", "robot", "vehicle", "rotorpy"]
BUILD = """
import json, setuptools, sys
from distutils.core import run_setup

build = run_setup("setup.py", sys.argv[1:], stop_after="config")
print(json.dumps([build.entry_points, list(build.extras_require), build.data_files]))
"""
COPIED = """
from cbmpc_ros.nodes.launching import launch_description


def generate_launch_description():
    return launch_description(config="thermal", more={"size": ("settings.size", "2", "Units")})
"""


def launching():
    """Return the syntax trees of the module, or of all of the package, with its own first."""
    spec = find_spec("cbmpc_ros.nodes.launching")
    assert spec and spec.origin, "copied launch files import cbmpc_ros.nodes.launching"
    folders = spec.submodule_search_locations or []
    others = [file for folder in folders for file in sorted(Path(folder).rglob("*.py"))]
    return [ast.parse(file.read_text()) for file in dict.fromkeys([Path(spec.origin), *others])]


def functions(tree):
    return {node.name: node for node in tree.body if isinstance(node, ast.FunctionDef)}


def texts(nodes):
    return {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}


def declared(trees):
    """Return the strings that stand where an argument's name does: first in a row or a call.

    A mere mention is not enough, since most names are also config keys.
    """
    heads = []
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.Dict):
            heads += node.keys
        elif isinstance(node, ast.Call) and not isinstance(node.func, ast.Attribute):
            heads += node.args[:1] + [k.value for k in node.keywords if k.arg == "name"]
        elif isinstance(node, ast.Tuple | ast.List) and not texts(node.elts) <= ARGUMENTS.keys():
            heads += node.elts[:1]
    return texts(heads)


def test_launch_description_is_where_a_copied_launch_file_imports_it_with_its_arguments():
    own, *others = launching()
    function = functions(own).get("launch_description")
    if function is None:
        (name,) = [
            alias.name
            for node in own.body
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
            if (alias.asname or alias.name) == "launch_description"
        ]
        (function,) = [functions(tree)[name] for tree in others if name in functions(tree)]
    arguments = function.args
    assert not arguments.posonlyargs and None not in arguments.kw_defaults
    assert [argument.arg for argument in arguments.args[:2]] == ["config", "more"]
    defaults = arguments.defaults[1 - len(arguments.args) :]
    assert len(defaults) == len(arguments.args) - 1 and ast.literal_eval(defaults[0]) is None


def test_the_source_declares_every_released_launch_argument():
    assert_has(declared(launching()), ["config", *ARGUMENTS])
    trees = [ast.parse((ROOT / "launch" / "vehicle.launch.py").read_text()), *launching()]
    assert_has(declared(trees), VEHICLE_ARGUMENTS)
    assert_has(
        texts(node for tree in trees for node in ast.walk(tree)),
        ["ros.namespace", "vehicle.stack", "vehicle.url", "vehicle.dry_run", "auto"],
    )
    robot = ast.parse((ROOT / "launch" / "robot.launch.py").read_text())
    assert_has(declared([robot]), ROBOT_ARGUMENTS)
    assert_has(texts(ast.walk(robot)), ["robot", "robot.dry_run"])


@pytest.mark.parametrize("name", FILES)
def test_a_launch_files_source_has_the_entry_point_and_names_its_config(name):
    tree = ast.parse((ROOT / "launch" / f"{name}.launch.py").read_text())
    assert "generate_launch_description" in functions(tree)
    assert FILES[name] in [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]


def launch_defaults(file):
    # Not `launch`, which the checkout's own folder of that name would satisfy.
    pytest.importorskip("launch_ros", reason="launch and launch_ros come with a ROS 2 installation")
    description = runpy.run_path(str(file))["generate_launch_description"]()
    return {
        argument.name: None
        if argument.default_value is None
        else "".join(part.text for part in argument.default_value)
        for argument in description.get_launch_arguments()
    }


@pytest.mark.parametrize("name", FILES)
def test_a_launch_file_under_launch_declares_the_released_arguments_and_defaults(name):
    released = {"config": FILES[name], **ARGUMENTS}
    released |= {"vehicle": VEHICLE_ARGUMENTS, "robot": ROBOT_ARGUMENTS}.get(name, {})
    assert released.items() <= launch_defaults(ROOT / "launch" / f"{name}.launch.py").items()


def test_a_copied_launch_file_under_launch_declares_its_own_arguments_too(tmp_path):
    (tmp_path / "own.launch.py").write_text(COPIED)
    released = {"config": "thermal", "size": "2", **ARGUMENTS}
    assert released.items() <= launch_defaults(tmp_path / "own.launch.py").items()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "prefix"), [("install", ""), ("bdist_wheel", "cbmpc-")], ids=["colcon", "pip"]
)
def test_a_build_has_the_released_executables_extras_and_files(command, prefix):
    # The installed metadata may be older than the checkout. Nothing is built or installed here.
    output = subprocess.check_output([sys.executable, "-c", BUILD, command], cwd=ROOT)
    points, extras, data = json.loads(output)
    scripts = dict(line.replace(" ", "").split("=") for line in points["console_scripts"])
    for node in NODES:
        assert scripts[prefix + node] == f"cbmpc_ros.nodes.executables:{node}"
    module, function = scripts["cbmpc"].split(":")
    code = f"from {module} import {function}; {function}()"
    assert subprocess.check_output([sys.executable, "-c", code, "--version"]).startswith(b"cbmpc ")
    assert_has(extras, ["standalone", "cluster", "vehicle", "rotorpy", "logs"])

    released = [f"launch/{name}.launch.py" for name in FILES]
    released += [f"config/{name}.yaml" for name in ("drone", "thermal", "flight", "crazyflie")]
    released += ["config/drone.rviz", "config/thermal.rviz", "config/task.rviz"]
    installed = [f"{folder}/{Path(file).name}" for folder, files in data for file in files]
    assert_has(installed, [f"share/cbmpc_ros/{name}" for name in released])
