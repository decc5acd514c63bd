import numpy as np
import pytest
from vehicles.rig import BOTH, DRY_STEPS, SET_MODE, TARGET, constant, steady

from cbmpc_ros.episodes.learner import Learner
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.plants.vehicle.status import flight_status
from cbmpc_ros.plants.vehicle.supervisor import Stage

TELEMETRY_REQUESTS = {511, 512}


def aborted(rig, cause, mode="hold"):
    """Check that the episode ends for a cause and that the autopilot has the vehicle after it."""
    rig.until(lambda: rig.traces, 10)
    (trace,) = rig.traces
    assert trace.outcome == cause
    assert np.isfinite(trace.states).all() and np.isnan(trace.final_reward)
    rig.until(lambda: rig.supervisor.stage is not Stage.HANDOVER, 5)
    assert rig.autopilot.mode == mode
    return trace


@BOTH
def test_until_the_operator_switches_nothing_is_armed_or_switched(rig, kind):
    rig = rig(kind)
    rig.prepare()
    rig.supervisor.run()
    rig.wait(2.5)
    assert (rig.supervisor.stage, rig.autopilot.mode) == (Stage.STANDBY, "pilot")
    assert {key for key in rig.server.received if isinstance(key, int)} <= TELEMETRY_REQUESTS
    # Only PX4 wants setpoints before the switch.
    assert (rig.server.received[TARGET] > 50) == (kind == "px4")


def test_a_disarmed_vehicle_in_the_right_mode_is_not_flown(rig):
    rig = rig("arducopter")
    rig.prepare()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY)
    rig.autopilot.switch("external")
    rig.autopilot.armed = False
    rig.wait(1)
    assert not rig.server.received[TARGET] and not rig.server.received[SET_MODE]


def test_a_vehicle_already_in_guided_is_left_alone_until_switched_anew(rig):
    rig = rig("arducopter")
    rig.autopilot.switch("external")
    rig.prepare()
    rig.wait(2)
    assert "select another mode" in rig.supervisor.advice
    assert not rig.server.received[TARGET] and not rig.server.received[SET_MODE]
    rig.autopilot.switch("pilot")
    rig.engage()
    assert rig.supervisor.stage is Stage.TRANSIT


def test_outside_the_box_px4_gets_no_stream_and_so_refuses_the_switch(rig):
    rig = rig()
    rig.autopilot.estimator.origin[0] += 2.9
    rig.prepare()
    rig.wait(2.5)
    assert "fly it into the box" in rig.supervisor.advice
    assert not rig.autopilot.switch("external")


def test_a_switch_just_as_a_fault_appears_is_answered_with_a_handover(rig):
    rig = rig()
    rig.prepare()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY and rig.autopilot.switch("external"))
    rig.autopilot.estimator.origin[0] += 0.5
    rig.wait(0.4)
    assert rig.autopilot.mode == "hold" and rig.server.received[SET_MODE] == 1


def test_an_episode_passes_through_the_stages_and_ends_back_at_the_start(rig):
    rig = rig(settings__steps=12, vehicle__origin=[40, -7, 2])
    rig.policy, stages = constant(-0.05, 0.15, 0.5), []

    def watch(condition):
        stages.append(rig.supervisor.stage.value)
        return condition

    rig.prepare()
    rig.engage()
    rig.supervisor.run()
    rig.until(lambda: watch(rig.traces))
    sent, began = rig.server.received[TARGET], rig.airframe.time
    rig.prepare()
    rig.until(lambda: watch(rig.at_start is not None))
    assert list(dict.fromkeys(stages)) == ["transit", "settling", "flying", "braking"]
    assert np.linalg.norm(rig.airframe.state["x"] - rig.start[:3]) < 0.25
    assert (rig.server.received[TARGET] - sent) / (rig.airframe.time - began) > 45

    (trace,) = rig.traces
    assert trace.outcome == "complete" and (trace.inputs == [-0.05, 0.15, 0.5]).all()
    np.testing.assert_array_equal(trace.states[1:, 10:], trace.inputs)
    # East, north and up, whatever the heading of 120 degrees.
    assert (trace.states[-1, 3:6] > 0.2).all()
    assert trace.final_reward == pytest.approx(rig.world.reward_at(trace.states[-1, :3]), abs=1.2)


def test_without_a_reward_the_episode_completes_and_only_the_dynamics_are_learnt(flying):
    rig = flying(settings__steps=12)
    rig.sensing = False
    rig.supervisor.sense(np.inf)
    rig.until(lambda: rig.traces)
    (trace,), learner = rig.traces, Learner(rig.setup)
    assert trace.outcome == "complete" and np.isnan(trace.final_reward)
    assert "No reward came" in rig.warnings[0]
    learner.learn(trace)
    shrunk = rig.model.unpack(learner.posterior.std / rig.setup.prior.std)
    assert shrunk["information"].min() > 0.99 and shrunk["bias"].min() < 0.5


@pytest.mark.slow
@BOTH
def test_when_the_pilot_changes_mode_it_yields_and_keeps_no_step_of_theirs(flying, kind):
    rig = flying(kind)
    # The news comes late, as with one heartbeat a second.
    rig.server.muted.add("HEARTBEAT")
    rig.autopilot.switch("pilot")
    rig.wait(0.8)
    rig.server.muted.clear()
    assert 3 <= len(aborted(rig, "pilot took over", "pilot").table) <= 5
    rig.wait(1)
    assert rig.supervisor.stage is Stage.STANDBY and not rig.server.received[SET_MODE]


@pytest.mark.slow
@BOTH
def test_a_change_of_mode_is_noticed_within_a_fifth_of_a_second(flying, kind):
    rig = flying(kind)
    rig.autopilot.switch("pilot")
    rig.until(lambda: rig.traces, 0.2)


@pytest.mark.slow
@BOTH
def test_stale_odometry_aborts_and_keeps_the_steps_so_far(flying, kind):
    rig = flying(kind)
    rig.server.muted |= {"ODOMETRY", "ATTITUDE_QUATERNION"}
    assert len(aborted(rig, "stale odometry").table) in (5, 6)


@BOTH
def test_a_position_jump_aborts_and_stays_out_of_the_data(flying, kind):
    rig = flying(kind)
    rig.autopilot.estimator.origin[1] += 0.5
    trace = aborted(rig, "position jump")
    assert len(trace.table) == 5 and np.abs(np.diff(trace.states[:, 1])).max() < 0.1


def test_a_position_that_drifts_from_its_velocity_aborts_and_keeps_no_step(flying):
    rig = flying()
    while not rig.traces:
        rig.autopilot.estimator.origin[0] += 0.015
        rig.tick()
    assert len(aborted(rig, "velocity mismatch").table) == 0


@BOTH
def test_a_flight_out_of_the_box_is_aborted_in_time_to_stop_inside_the_geofence(flying, kind):
    rig = flying(kind, settings__box_upper=[2.0, 3.2, 3.5])
    rig.policy = constant(0, 0.1, 0)
    aborted(rig, "geofence")
    rig.wait(3)
    assert 1.7 < np.max(rig.path, axis=0)[0] < 2.3 and abs(rig.airframe.state["v"][0]) < 0.1


@pytest.mark.slow
@BOTH
def test_a_low_battery_lands_the_vehicle_and_it_is_not_taken_again(flying, kind):
    rig = flying(kind)
    rig.airframe.battery = 0.2
    assert len(aborted(rig, "low battery", "land").table) >= 5
    rig.prepare()
    rig.wait(0.5)
    assert (rig.supervisor.stage, rig.supervisor.advice) == (Stage.WAITING, "the battery is at 20%")


def test_a_silent_controller_aborts_after_braking_with_the_safe_input(flying):
    rig = flying()
    rig.policy = constant(0, 0.2, 0)
    rig.until(lambda: rig.step == 10)
    rig.policy = lambda step, state: None
    trace = aborted(rig, "controller silent")
    assert trace.statuses[-6:].tolist() == [Status.SOLVED] + [Status.MISSED] * 5
    assert trace.inputs[-5, 1] == 0.2 and (trace.inputs[-4:, 1] < 0).all()


def test_a_solver_that_keeps_failing_aborts(flying):
    rig = flying()
    rig.policy = lambda step, state: Command(np.zeros(3), Status.SAFE)
    aborted(rig, "solver failed")


@pytest.mark.parametrize("action", ["hold", "land"])
def test_a_stop_hands_over_as_configured_and_ends_the_stream(flying, action):
    rig = flying(vehicle__handover=action)
    rig.supervisor.stop()
    assert len(aborted(rig, "stopped", action).table) == 5
    rig.tick()
    sent = rig.server.received[TARGET]
    rig.wait(0.5)
    assert rig.server.received[TARGET] == sent and rig.server.received[SET_MODE] == 1


def test_a_stop_before_the_first_step_still_hands_in_the_episode(rig):
    rig = rig()
    rig.prepare()
    rig.supervisor.run()
    rig.supervisor.stop()
    assert [(trace.outcome, len(trace.table)) for trace in rig.traces] == [("stopped", 0)]


@BOTH
@pytest.mark.slow
def test_without_heartbeats_no_mode_is_asked_for_and_the_vehicle_still_holds(flying, kind):
    rig = flying(kind)
    rig.server.muted.add("HEARTBEAT")
    rig.until(lambda: rig.supervisor.stage is Stage.WAITING, 12)
    assert (rig.traces[0].outcome, len(rig.traces[0].table) <= 5) == ("link lost", True)
    assert not rig.server.received[SET_MODE] and "TAKE OVER" in rig.warnings[-1]
    left = rig.airframe.state["x"]
    rig.wait(6)
    assert np.linalg.norm(rig.airframe.state["x"] - left) < 0.5


@pytest.mark.slow
@BOTH
def test_an_autopilot_that_cannot_hold_is_asked_to_land(flying, kind, monkeypatch):
    rig = flying(kind)
    monkeypatch.setattr(type(rig.autopilot.estimator), "valid", False)
    aborted(rig, "bad estimate", "land")


def test_a_start_that_cannot_be_reached_ends_in_a_handover(rig, monkeypatch):
    monkeypatch.setattr("cbmpc_ros.plants.vehicle.supervisor._TRANSIT_SECONDS", 1.0)
    rig = rig("arducopter", vehicle__start_tolerance=1e-4)
    rig.prepare()
    rig.engage()
    rig.until(lambda: rig.autopilot.mode == "hold", 5)
    assert "start not reached" in rig.warnings[0]


def test_after_an_abort_only_the_operators_switch_resumes_the_flying(flying):
    rig = flying()
    rig.autopilot.estimator.origin[0] += 0.5
    aborted(rig, "position jump")
    rig.prepare()
    rig.supervisor.run()
    rig.wait(2.5)
    assert (rig.supervisor.stage, rig.autopilot.mode) == (Stage.STANDBY, "hold")
    rig.engage()
    rig.until(lambda: rig.step == 3)


@BOTH
def test_a_dry_run_computes_an_episode_but_commands_and_teaches_nothing(rig, kind):
    rig = rig(kind, vehicle__dry_run=True, settings__steps=10)
    rig.autopilot.estimator.origin[2] -= 5  # far outside the geofence, as on a bench
    rig.policy = constant(0.1, -0.2, 0)
    rig.prepare()
    rig.supervisor.run()
    rig.until(lambda: rig.step == 5)
    assert (
        rig.supervisor.steering.setpoint[:2] == (0.1, -0.2) and "geofence" in rig.supervisor.advice
    )
    assert "; command roll 5.7, pitch -11.5; " in flight_status(rig.supervisor, rig.link, True).line
    rig.policy = steady(rig.model)
    rig.until(lambda: rig.traces)
    rig.supervisor.stop()
    rig.wait(0.3)
    assert (rig.traces[0].outcome, len(rig.traces[0].table)) == ("dry run", 0)
    requests = {"HEARTBEAT", "PARAM_REQUEST_READ", "TIMESYNC", "COMMAND_LONG", *TELEMETRY_REQUESTS}
    assert set(rig.server.received) <= requests


@pytest.mark.slow
def test_a_dry_run_on_the_ground_is_not_unsafe(rig):
    rig = rig(vehicle__dry_run=True, settings__steps=DRY_STEPS, vehicle__origin=[0, 0, 0])
    rig.autopilot.estimator.origin[2] -= 1.8
    (episode,) = rig.learn(1)
    assert episode.trace.start[2] < 0.1 and not episode.unsafe and not episode.penalty


def test_the_operator_is_told_whether_the_vehicle_is_ready_and_nothing_while_it_is_flown(rig):
    rig = rig()

    def told():
        status = flight_status(rig.supervisor, rig.link, dry_run=False)
        return status.stage, status.held_up, status.line.partition(":")[0], "yaw" in status.facts

    assert told() == ("waiting", True, "Not ready", False)
    rig.prepare()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY)
    assert told() == ("standby", False, "Ready", True)
    rig.engage()
    assert told() == ("transit", False, "", True)
