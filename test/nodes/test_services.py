"""A reply must reach its caller even if DDS drops it at first, as it may for a new caller."""

import sys

import pytest
from std_srvs.srv import Trigger
from support import ROLES

# Does to the first replies what rmw_fastrtps does while the caller's reader is not matched yet.
LOSSY_MANAGER = """
import itertools, sys
from rclpy.service import Service
from cbmpc_ros.nodes.executables import episode_manager

send, tries = Service.send_response, itertools.count(1)
Service.send_response = lambda *arguments: next(tries) > 6 and send(*arguments)
sys.exit(episode_manager())
"""


@pytest.mark.parametrize("service", ["stop", "pause"])
def test_a_reply_that_is_dropped_is_repeated_even_if_the_run_has_ended(processes, probe, service):
    values = ["config:=thermal", "settings.size:=1", "ros.autostart:=false"]
    arguments = [part for value in values for part in ("-p", value)]
    manager = processes.start([sys.executable, "-c", LOSSY_MANAGER, "--ros-args", *arguments])
    for role in ROLES[1:]:
        processes.node(role, "thermal", {"settings.size": 1})
    assert probe.call(Trigger, f"cbmpc/{service}").success
    if service == "stop":
        assert manager.wait(60) == 0
