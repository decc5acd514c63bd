"""The odometry's rate, and episodes that miss their deadlines."""

import pytest
from pymavlink.dialects.v20 import common as mav
from vehicles.rig import steady

from cbmpc_ros.plants.vehicle.supervisor import Stage


def slow_down(rig, hertz=4):
    """Do as MAVProxy does every 15 s."""
    mav.MAVLink(rig.link._port, 255, 0).request_data_stream_send(
        1, 1, mav.MAV_DATA_STREAM_ALL, hertz, 1
    )


@pytest.mark.slow
def test_rates_that_a_ground_station_lowers_are_restored_within_a_step(flying):
    rig = flying("arducopter")
    for _ in range(2):
        slow_down(rig)
        rig.wait(2.1)
    rig.until(lambda: rig.traces)
    assert rig.traces[0].outcome == "complete" and (rig.traces[0].statuses != 0).sum() <= 1


@pytest.mark.slow
def test_a_rate_that_cannot_be_restored_aborts_and_the_link_is_not_flooded(flying):
    rig = flying("arducopter")
    rig.server.shortest = 0.2
    slow_down(rig, 5)
    rig.until(lambda: rig.traces)
    assert rig.traces[0].outcome in ("slow odometry", "missed deadlines")
    rig.prepare()
    rig.wait(8)
    asked = rig.server.received[mav.MAV_CMD_SET_MESSAGE_INTERVAL]
    rig.wait(4)
    assert rig.server.received[mav.MAV_CMD_SET_MESSAGE_INTERVAL] - asked <= 21
    assert rig.supervisor.stage is Stage.WAITING and "5.0 Hz" in rig.supervisor.advice


def test_an_episode_that_misses_every_other_deadline_is_not_complete(flying):
    rig = flying()
    answer = steady(rig.model)
    rig.policy = lambda step, state: answer(step, state) if step % 2 else None
    rig.until(lambda: rig.traces)
    assert rig.traces[0].outcome == "missed deadlines" and "10 of" in rig.warnings[0]


def test_deadlines_that_the_vehicle_node_itself_slept_through_are_not_blamed_on_the_controller(
    flying,
):
    rig = flying("arducopter")
    rig.policy = lambda step, state: None
    while not rig.traces:
        rig.stall(0.25)
        rig.tick()
    assert rig.traces[0].outcome == "vehicle node stalled" and "ros.priority" in rig.warnings[0]
