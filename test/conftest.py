import os

import pytest

from cbmpc_ros.system import limit_blas_threads

limit_blas_threads()
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.pop("ROS_STATIC_PEERS", None)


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
    from cbmpc_ros.model.log_rules import rules_for

    return rules_for(load(tank_config(tmp_path)).model)
