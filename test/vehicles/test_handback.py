"""Stopping before a handover, and keeping the authority to do so."""

import numpy as np
import pytest
from vehicles.rig import BOTH, TARGET, constant, steady

from cbmpc_ros.plants.vehicle.supervisor import Stage

pytestmark = pytest.mark.slow


def stop_and_watch(rig):
    """Return the path from a stop until long after the handover, and the seconds to that."""
    began, first = rig.airframe.time, len(rig.path)
    rig.supervisor.stop()
    rig.until(lambda: rig.autopilot.mode == "hold", 4)
    seconds = rig.airframe.time - began
    rig.wait(5)
    return np.array(rig.path[first:]), seconds


@BOTH
def test_a_stop_at_speed_ends_inside_the_geofence(flying, kind):
    rig = flying(kind)
    rig.policy = constant(0, 0.25, 0)
    rig.until(lambda: rig.airframe.state["v"][0] > 2)
    path, seconds = stop_and_watch(rig)
    assert path[:, 0].max() < 3.2 and seconds < 3.3


@BOTH
def test_a_stop_in_a_descent_stays_above_the_floor(flying, kind):
    rig = flying(kind)
    rig.policy = constant(0, 0, -2)
    rig.until(lambda: rig.airframe.state["v"][2] < -1.1)
    assert stop_and_watch(rig)[0][:, 2].min() > 0.5


def test_after_a_jump_of_the_estimate_its_velocity_is_not_steered_by(flying):
    rig, leans = flying("arducopter", vehicle__rotorpy__wind=[[0, 0, 0]]), []
    rig.server.muted.add("HEARTBEAT")
    rig.wait(0.3)
    rig.autopilot.estimator._errors[:, 0] = 1.0, 3.0
    for _ in range(80):
        rig.tick()
        leans.append(np.abs(rig.supervisor.steering.setpoint[:2]).max())
    assert rig.supervisor.stage is Stage.HANDOVER and max(leans) < np.radians(3)


def test_a_vehicle_that_has_landed_under_control_is_sent_no_more_thrust(flying, monkeypatch):
    rig = flying("arducopter")
    monkeypatch.setattr(type(rig.autopilot), "landed", True)
    rig.until(lambda: rig.traces, 0.5)
    rig.tick()
    sent = rig.server.received[TARGET]
    rig.wait(0.5)
    assert rig.traces[0].outcome == "not airborne" and rig.server.received[TARGET] == sent


def test_a_vehicle_that_will_not_calm_is_handed_over_after_three_seconds(flying):
    rig = flying("arducopter", vehicle__max_jump=3)
    rig.airframe._noise = 15
    assert 2.9 < stop_and_watch(rig)[1] < 3.3


@BOTH
@pytest.mark.parametrize(("more", "most_sink"), [(0.08, 0.3), (0.29, 0.5)])
def test_height_is_held_through_a_loss_of_thrust(flying, kind, more, most_sink):
    rig = flying(kind, vehicle__start_tolerance=0.2)
    height, first = rig.airframe.state["x"][2], len(rig.path)
    rig.airframe.strength = 1 / (1 + more)
    rig.wait(4)
    assert np.min(rig.path[first:], axis=0)[2] > height - most_sink and not rig.warnings


def test_a_vehicle_with_hardly_any_thrust_to_spare_is_landed(flying):
    rig = flying("arducopter")
    while rig.autopilot.mode == "external":
        rig.airframe.strength -= 0.0003
        rig.prepare()
        rig.tick()
    assert rig.autopilot.mode == "land" and "too little thrust" in rig.warnings[-1]
    assert rig.airframe.state["x"][2] > 0.5


@pytest.mark.parametrize(("least", "mode"), [(None, "land"), (9.6, "external"), (0, "external")])
def test_a_low_voltage_lands_the_vehicle_whatever_the_charge_reads(flying, least, mode):
    rig = flying("arducopter", **({} if least is None else {"vehicle__min_voltage": least}))
    rig.airframe.volts = 10.2
    rig.wait(3.5)
    assert rig.link.battery > 0.95 and rig.autopilot.mode == mode


def test_a_short_sag_of_the_voltage_is_no_fault(flying):
    rig = flying()
    for volts in (10.0, 12.0):
        rig.airframe.volts = volts
        rig.wait(0.9)
    assert not rig.warnings


def windy(rig, speed, **more):
    made = rig("arducopter", vehicle__rotorpy__wind=[[0, speed, 0]], **more)
    made.stall(8)
    made.prepare()
    made.wait(2.5)
    return made


def test_in_a_wind_that_takes_most_of_the_tasks_tilt_it_is_not_ready(rig):
    rig = windy(rig, 8)
    assert np.linalg.norm(rig.airframe.state["v"]) < 0.1
    assert rig.supervisor.stage is Stage.WAITING and "max_tilt_command" in rig.supervisor.advice


def test_with_enough_tilt_the_vehicle_is_taken_in_that_wind_without_being_blown_away(rig):
    rig = windy(rig, 8, settings__max_tilt_command=0.8, settings__max_tilt_degrees=50)
    first = len(rig.path)
    rig.engage()
    rig.until(lambda: rig.at_start is not None, 12)
    assert np.max(rig.path[first:], axis=0)[0] < rig.path[first][0] + 0.4


def test_a_wind_that_rises_in_an_episode_is_handed_back_in_time(flying):
    rig = flying("arducopter")
    rig.policy = steady(rig.model)
    rig.airframe.wind[1] = 8
    rig.until(lambda: rig.autopilot.mode == "hold", 12)
    rig.wait(4)
    assert np.max(rig.path, axis=0)[0] < 3.5
