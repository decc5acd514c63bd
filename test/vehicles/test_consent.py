"""Only a deliberate switch gives the vehicle away, and nothing overrides the pilot."""

import numpy as np
import pytest
from vehicles.rig import BOTH, SET_MODE, TARGET, steady

from cbmpc_ros.plants.vehicle.mavlink import MavlinkLink
from cbmpc_ros.plants.vehicle.supervisor import FlightSupervisor, Stage

IDLE = Stage.WAITING, Stage.STANDBY


def restart(rig):
    """Kill the node, wait, and start another."""
    rig.link.close()
    rig.stall(2)
    rig.link = MavlinkLink(rig.setup.config.vehicle)
    rig.supervisor = FlightSupervisor(rig.model, rig.setup.config, rig.link, rig)
    rig.prepare()
    rig.supervisor.run()


def land(rig):
    rig.autopilot.switch("land")
    rig.until(lambda: not rig.autopilot.armed)
    rig.prepare()
    rig.supervisor.run()
    rig.wait(2)


def test_after_a_restart_px4s_failsafe_is_not_cleared_and_a_new_switch_is_needed(flying):
    rig = flying()
    restart(rig)
    assert rig.autopilot.failsafe and rig.autopilot.intended == "external"
    rig.wait(4)
    assert (rig.autopilot.mode, rig.supervisor.stage) == ("hold", Stage.WAITING)
    assert "failsafe" in rig.supervisor.advice
    rig.autopilot.switch("pilot")
    rig.engage()
    assert rig.supervisor.stage is Stage.TRANSIT


def test_after_a_restart_arducopter_still_in_guided_is_not_taken(flying):
    rig = flying("arducopter")
    restart(rig)
    rig.wait(3)
    assert (rig.autopilot.mode, rig.supervisor.stage) == ("external", Stage.WAITING)


@pytest.mark.slow
def test_px4_that_returns_to_offboard_on_disarming_does_not_take_off_when_armed(flying):
    # The ground reads as inside the box.
    rig = flying(settings__box_lower=[-3.2, -3.2, -0.5])
    land(rig)
    assert rig.autopilot.mode == "external"
    rig.autopilot.arm()
    rig.wait(3)
    assert rig.autopilot.landed and rig.supervisor.stage is Stage.WAITING


@BOTH
@pytest.mark.parametrize("order", [("switch", "arm"), ("arm", "switch")], ids="-".join)
@pytest.mark.slow
def test_a_switch_on_the_ground_is_no_consent(rig, kind, order):
    rig = rig(kind, settings__box_lower=[-3.2, -3.2, -0.5])
    land(rig)
    rig.autopilot.switch("pilot")
    for action in order:
        rig.wait(1.5)
        rig.autopilot.arm() if action == "arm" else rig.autopilot.switch("external")
    rig.wait(2)
    assert rig.autopilot.landed and rig.supervisor.stage is Stage.WAITING
    assert not rig.server.received[SET_MODE]


def test_in_standby_a_px4_that_obeys_setpoints_in_any_mode_is_sent_none(rig, monkeypatch):
    """As over DDS, where a message of its own says that a controller is there."""
    rig = rig()
    rig.autopilot.gated = False
    monkeypatch.setattr(rig.link, "offer", lambda *_: rig.autopilot.keep_alive(), raising=False)
    rig.prepare()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY)
    rig.wait(1.5)
    assert not rig.server.received[TARGET] and rig.autopilot.switch("external")
    rig.until(lambda: rig.server.received[TARGET], 1)


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("stopping", [False, True])
def test_a_node_that_wakes_from_a_stall_leaves_the_pilots_mode_alone(flying, kind, stopping):
    rig = flying(kind)
    if stopping:
        rig.server.muted.add("HEARTBEAT")
        rig.wait(0.2)
    rig.stall(1.7)
    # The news is lost, as it is when the socket's buffer is full.
    rig.server.muted.add("HEARTBEAT")
    rig.autopilot.switch("pilot")
    rig.stall(0.8)
    sent = rig.server.received[TARGET]
    if stopping:
        rig.supervisor.stop()
    rig.wait(0.3)
    assert rig.server.received[TARGET] == sent
    rig.server.muted.clear()
    rig.wait(2)
    assert rig.autopilot.mode == "pilot" and not rig.server.received[SET_MODE]
    assert rig.traces[0].outcome != "complete" and len(rig.traces[0].table) <= 7


def test_a_node_that_wakes_with_the_mode_still_its_own_hands_over(flying):
    rig = flying("arducopter")
    rig.stall(0.8)
    rig.until(lambda: rig.autopilot.mode == "hold", 5)
    assert rig.traces[0].outcome == "vehicle node stalled" and "0.8 s" in rig.warnings[0]


@pytest.mark.slow
@BOTH
def test_the_pilot_may_take_over_while_the_vehicle_is_being_stopped(flying, kind):
    rig = flying(kind)
    rig.supervisor.stop()
    rig.wait(0.1)
    rig.autopilot.switch("pilot")
    rig.wait(3)
    assert rig.autopilot.mode == "pilot" and rig.supervisor.stage is Stage.WAITING


@pytest.mark.slow
@pytest.mark.parametrize("silence", [1.0, 5.0])
def test_an_episode_whose_end_the_pilot_flew_is_not_complete_however_late_the_news(flying, silence):
    rig = flying("arducopter", settings__steps=12)
    rig.server.muted.add("HEARTBEAT")
    rig.autopilot.switch("pilot")
    rig.wait(silence)
    rig.server.muted.clear()
    rig.until(lambda: rig.traces)
    assert rig.traces[0].outcome != "complete" and len(rig.traces[0].table) <= 5


def test_arducopter_switched_just_after_it_was_no_longer_ready_is_left_alone(rig):
    rig = rig("arducopter")
    rig.prepare()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY)
    rig.airframe.battery = 0.1
    rig.until(lambda: rig.supervisor.stage is Stage.WAITING)
    rig.autopilot.switch("external")
    rig.wait(1)
    assert not rig.server.received[TARGET] and not rig.server.received[SET_MODE]


@pytest.mark.slow
def test_whatever_the_pilot_and_the_faults_do_only_a_switch_in_standby_gives_control(rig):
    rig, rng, taken = rig("px4", vehicle__start_tolerance=2.0), np.random.default_rng(3), 0
    rig.policy, autopilot = steady(rig.model), rig.autopilot
    for _ in range(45):
        rig.prepare()
        action = rng.choice(["external", "external", "pilot", "pilot", "hold", "stall", "jump"])
        before = rig.supervisor.stage
        if action == "stall":
            rig.stall(1.3)
        elif action == "jump":
            autopilot.estimator.origin[0] = 0.5 - autopilot.estimator.origin[0]
        else:
            autopilot.switch(action)
        rig.wait(rng.choice([0.3, 1.3]))
        if before in IDLE and rig.supervisor.stage not in (*IDLE, Stage.HANDOVER):
            assert (before, action) == (Stage.STANDBY, "external")
            taken += 1
        if action == "pilot":
            assert autopilot.mode == "pilot" and rig.supervisor.stage in IDLE
    assert taken >= 3
