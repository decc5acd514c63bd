import os
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from cbmpc_ros.nodes.launching.places import isolation
from cbmpc_ros.system import limit_blas_threads

limit_blas_threads()
os.environ.update(isolation(network=False))
os.environ.pop("ROS_STATIC_PEERS", None)
TESTS = Path(__file__).parent
# Ubuntu 22.04's pytest is too old for the `pythonpath` option.
sys.path.insert(0, str(TESTS))
# These need the libraries in pytest's own Python; test/workspace needs them in the nodes' alone.
IN_COLCON = ["learning/test_posterior.py", "config/test_document.py", "mpc/test_backends.py"]


def pytest_configure(config):
    """`colcon test`, known by the prefix that it sets, checks an installation and not all code."""
    config.pluginmanager.import_plugin("watchdog")
    named = any(Path(each.split("::")[0]).exists() for each in config.option.file_or_dir)
    if config.option.junitprefix == "cbmpc_ros" and not named:
        more = IN_COLCON if all(map(find_spec, ["casadi", "highspy", "pydantic_core"])) else []
        config.args = [str(TESTS / name) for name in ["workspace", *more]]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that needs a ROS domain waits for DDS, and most likely for processes too."""
    for item in items:
        if "domain" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def private_folders(tmp_path_factory, monkeypatch):
    """Keep tests out of the user's folders. One solver cache serves all of them."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    monkeypatch.setenv("XDG_CACHE_HOME", os.environ.get("CBMPC_TEST_CACHE", str(shared / "cache")))
    monkeypatch.setenv("XDG_STATE_HOME", str(base / "state"))
    monkeypatch.setenv("ROS_HOME", str(base / "ros"))


@pytest.fixture
def domain(monkeypatch):
    """A ROS domain that no other test on this machine is using, set in the environment."""
    from support import free_domain

    with free_domain() as number:
        monkeypatch.setenv("ROS_DOMAIN_ID", str(number))
        yield number


@pytest.fixture
def processes(domain):
    """Starts commands and nodes, and kills whatever is left of them after the test."""
    from support import Processes

    with Processes() as started:
        yield started


@pytest.fixture
def launches(processes, tmp_path):
    """Runs the real `ros2 launch`, or skips."""
    from launches import Launches

    return Launches(processes, tmp_path)


@pytest.fixture
def probe(domain):
    """A ROS node in the test's own process."""
    from support import Probe

    with Probe(domain) as node:
        yield node


@pytest.fixture
def tank_rules(tmp_path):
    """The log rules of a small linear task."""
    from recordings import tank_config

    from cbmpc_ros import load
    from cbmpc_ros.tasks.log_rules import rules_for

    return rules_for(load(tank_config(tmp_path)).model)
