"""The rules of CONTRIBUTING.md that ruff has no check for."""

import ast
import dataclasses
import inspect
import re
from collections import defaultdict
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import pytest

import cbmpc_ros
from cbmpc_ros.episodes.episode import Trace
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.checks.findings import Finding
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.nodes.launching import launch_description

ROOT = Path(__file__).parents[1]
# A user is handed these, though they are not imported by name.
RETURNED = [Setup, Trace, Sample, Command, Status, Finding, Posterior, Model.unpack]
PUBLIC = [*(getattr(cbmpc_ros, name) for name in cbmpc_ros.__all__), *RETURNED, launch_description]


def parsed(folder):
    paths = sorted((ROOT / folder).rglob("*.py"))
    return {path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8")) for path in paths}


@pytest.fixture(scope="module")
def sources():
    return parsed("cbmpc_ros")


def arguments(thing):
    """Return the names that a caller has to know, of a function or of a class's constructor."""
    if dataclasses.is_dataclass(thing):
        return [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
    function = vars(thing).get("__init__") if inspect.isclass(thing) else thing
    if not inspect.isfunction(function):
        return []
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def members(kind):
    """Yield the functions behind a class's public methods and properties, inherited ones too."""
    for base in (base for base in kind.__mro__ if base.__module__.startswith("cbmpc_ros")):
        for name, member in vars(base).items():
            if isinstance(member, property):
                member = member.fget
            elif isinstance(member, cached_property):
                member = member.func
            elif isinstance(member, classmethod | staticmethod):
                member = member.__func__
            if inspect.isfunction(member) and not name.startswith("_"):
                yield member


def undocumented(thing):
    """Return what a docstring lacks. Python writes one itself for a dataclass that has none."""
    name = thing.__qualname__
    text = thing.__doc__ or ""
    if not text or text.startswith(f"{name}("):
        return [name]
    listed = re.findall(r"^ +\**(\w+): \S", text, flags=re.M)
    return [f"{name}: {argument}" for argument in arguments(thing) if argument not in listed]


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__qualname__)
def test_a_public_name_has_a_docstring_that_lists_its_arguments(thing):
    parts = [thing, *members(thing)] if inspect.isclass(thing) else [thing]
    assert [lack for part in parts for lack in undocumented(part)] == []


def test_an_argument_that_is_only_mentioned_does_not_count_as_listed():
    def move(distance, speed):
        """Go a `distance`.

        Args:
            speed: In m/s.
        """

    assert undocumented(move) == [f"{move.__qualname__}: distance"]


def packs_assignments(node):
    """Say whether a statement is `a, b = x, y`. A swap has to be."""
    if not isinstance(node, ast.Assign) or not isinstance(node.targets[0], ast.Tuple):
        return False
    if not isinstance(node.value, ast.Tuple):
        return False
    targets = {ast.unparse(target) for target in node.targets[0].elts}
    read = {ast.unparse(part) for part in ast.walk(node.value) if isinstance(part, ast.Name)}
    return not targets & read


def test_a_line_makes_one_assignment(sources):
    packed = [
        f"{path}:{node.lineno}"
        for path, tree in (sources | parsed("examples")).items()
        for node in ast.walk(tree)
        if packs_assignments(node)
    ]
    assert packed == []


def test_no_two_classes_share_a_name(sources):
    homes = defaultdict(list)
    for path, tree in sources.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(str(path))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_the_version_is_stated_in_package_xml_alone():
    version = ElementTree.parse(ROOT / "package.xml").findtext("version")
    assert cbmpc_ros.__version__ == version
    files = [ROOT / "setup.py", ROOT / "pyproject.toml", *(ROOT / "cbmpc_ros").rglob("*.py")]
    assert [path.name for path in files if f'"{version}"' in path.read_text(encoding="utf-8")] == []
