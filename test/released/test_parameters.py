"""The nodes' ROS parameters, and the topics that depend on them."""

import json
import sys

import pytest
from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters
from rclpy.parameter import parameter_value_to_python
from released.config_keys import KEYS
from released.endpoints import assert_endpoints, loop_endpoints
from released.pins import SMALL, assert_has, meta, write_yaml

pytestmark = pytest.mark.slow

NODES = ["episode_manager", "estimator", "controller", "plant", "visualiser"]


def values(probe, name, names):
    reply = probe.call(GetParameters, f"/{name}/get_parameters", GetParameters.Request(names=names))
    return dict(zip(names, map(parameter_value_to_python, reply.values), strict=True))


def test_every_node_has_the_released_read_only_parameters(processes, probe, tmp_path):
    config = write_yaml(tmp_path / "bare.yaml", {"task": "thermal"})
    overrides = {"out": str(tmp_path / "run"), "ros.node_timeout": 600.0, "horizon": 2}
    overrides |= {"ros.autostart": False, "vehicle.hover_thrust": 0.4, "vehicle.prefix": "uav"}
    overrides |= {
        "vehicle.start_tolerance": 0.15,
        "vehicle.fence_margin": 0.45,
        "vehicle.max_jump": 0.55,
    }
    direct = ["caution.c1:=500.0", "settings.size:=1", "prior.load.std:=0.5", "truth.load:=[3.0]"]
    arguments = [part for each in direct for part in ("-p", each)]
    for name in NODES:
        processes.node(name, config, overrides, arguments)
    released = {
        key: default for key, (default, _) in KEYS.items() if isinstance(default, int | float | str)
    }
    released |= overrides | {"task": "thermal", "caution.c1": 500.0}
    released |= {"config": str(config), "overrides": json.dumps(overrides)}
    # Accepted, but listed only by a run that they bear on: see test/nodes/test_parameters.py.
    idle = "vehicle.", "ros.deadline", "ros.max_misses", "ros.priority", "learning.probe"
    idle += "caution.risk", "caution.max_margin"
    released = {key: value for key, value in released.items() if not key.startswith(idle)}
    for name in NODES:
        # A node's services come before its parameters, and its topics after them.
        assert_endpoints(probe, loop_endpoints(name, [], ["presence"]))
        names = list(released)
        assert_has(probe.call(ListParameters, f"/{name}/list_parameters").result.names, names)
        # By `repr`, which tells 1 from 1.0 and from True.
        found = values(probe, name, names)
        assert {k: repr(found[k]) for k in names} == {k: repr(released[k]) for k in names}
        request = DescribeParameters.Request(names=names)
        reply = probe.call(DescribeParameters, f"/{name}/describe_parameters", request)
        assert [each.read_only for each in reply.descriptors] == [True] * len(names)
    stored = meta(tmp_path / "run", "setup")["config"]
    assert stored["settings"]["size"] == 1 and stored["prior"]["load"]["std"] == 0.5
    assert stored["truth"] == {"load": [3.0]} and stored["vehicle"]["hover_thrust"] == 0.4


def test_a_bare_node_takes_the_drone_and_the_oracle_and_real_time_add_topics(processes, probe):
    code = "from cbmpc_ros.nodes.executables import estimator; estimator()"
    processes.start([sys.executable, "-c", code])
    processes.node("plant", "thermal", {**SMALL, "method": "oracle"}, ["-r", "__ns:=/oracle"])
    processes.node("controller", "thermal", {**SMALL, "realtime": True}, ["-r", "__ns:=/timed"])
    assert_endpoints(probe, loop_endpoints("estimator", [], ["presence"]))
    found = values(probe, "estimator", ["config", "overrides", "task"])
    assert found == {"config": "drone", "overrides": "{}", "task": "drone"}
    assert_endpoints(probe, loop_endpoints("plant", [], ["sample"]), "/oracle")
    assert_endpoints(probe, loop_endpoints("controller", ["clearance"], []), "/timed")
    timed = {"ros.deadline": 1.0, "ros.max_misses": 5, "ros.priority": 0}
    assert values(probe, "timed/controller", list(timed)) == timed
