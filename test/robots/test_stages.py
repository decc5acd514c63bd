"""The robot's supervisor before and between episodes, with no process and on a fake clock."""

import numpy as np
import pytest
from robots.rig import GAIN, HOMING, SAFE, SERVICE, START, TICK, YAW

from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.plants.robot.ports import FieldValue, ResetReply
from cbmpc_ros.plants.robot.supervisor import RobotStage

WAITING = RobotStage.WAITING
RESETTING = RobotStage.RESETTING
READY = RobotStage.READY
ALIGNING = RobotStage.ALIGNING
RUNNING = RobotStage.RUNNING
AT_START = {"reset": "start", "start_tolerance": {"heading": 0.5}}


@pytest.mark.parametrize("simulated", [True, False])
def test_an_episode_passes_through_the_stages_and_leaves_the_safe_input(rig, simulated):
    rig = rig(SERVICE, ros={"use_sim_time": simulated})
    rig.get_ready()
    assert rig.status.stage == "ready" and not rig.status.held_up and not rig.status.line
    rig.sensing = False
    rig.wait(2 * TICK)
    rig.run()
    rig.sensing = True
    rig.until(lambda: rig.step == 1)
    assert rig.status.stage == "running" and rig.status.facts["inputs"] == "turn 1"
    rig.until(lambda: rig.traces)
    assert rig.stages == [WAITING, RESETTING, WAITING, READY, ALIGNING, RUNNING, WAITING]
    (trace,) = rig.traces
    assert trace.outcome == "complete" and rig.turns[-1] == SAFE and not rig.warnings
    # Through π, where the yaw wraps.
    assert trace.states[0, 0] < np.pi < trace.states[-1, 0]
    np.testing.assert_allclose(trace.inputs, np.ones((12, 1)))
    np.testing.assert_allclose(np.diff(trace.states[:, 0]), 0.1 * GAIN)


def test_waiting_the_operator_is_told_of_one_thing_after_another(rig):
    rig = rig()
    rig.readings.missing.add("odom")
    rig.commands.problem = "nothing subscribes to /cmd_vel"
    rig.sensing = False
    rig.extra.clear()
    rig.prepare()
    assert rig.advice == "the node is starting"
    rig.until(lambda: rig.advice == "nothing publishes /odom", 0.3)
    assert rig.status.line == "Waiting: nothing publishes /odom." and rig.status.held_up
    assert rig.status.stage == "waiting" and rig.status.facts["readings"] == "heading nan"
    rig.readings.missing.clear()
    rig.until(lambda: rig.advice == "nothing subscribes to /cmd_vel", 0.3)
    rig.commands.problem = ""
    rig.until(lambda: rig.advice == "nothing has come on /odom ('robot.states.heading') yet", 0.3)
    rig.sensing = True
    rig.until(lambda: rig.advice == "nothing has come on /goal ('robot.signals.goal') yet", 0.3)
    rig.extra["signals.goal"] = [250.0, 260.0]
    rig.until(lambda: rig.advice == "the readings are being timed", 0.3)
    rig.wait(0.9)
    assert rig.advice == "the readings are being timed"
    rig.until(lambda: "enable the robot: ros2 service call /cbmpc/robot/enable" in rig.advice, 0.4)
    assert rig.stages == [WAITING] and not rig.turns and rig.at_start is None
    assert rig.signals["goal"].tolist() == [25, 26]


def two_senders(rig):
    rig.readings.nodes = ["base", "twin"]


def rare_samples(rig):
    rig.ticks_a_sample = 10


def fast_stamps(rig):
    rig.stamp_of = lambda seconds: 2 * seconds
    rig.time.published = True


def no_clock(rig):
    rig.time.paused = True
    rig.time.published = False


def lacking_joint(rig):
    rig.sensing = False
    rig.supervisor.receive(None, [FieldValue("states.heading", absence="it has no joint 'hub'")])


def nan_signal(rig):
    rig.extra["signals.goal"] = np.nan


def no_service(rig):
    rig.reset.problem = "nothing serves /reset"


@pytest.mark.parametrize(
    ("spoil", "robot", "expected"),
    [
        (two_senders, {}, "is published by base and twin"),
        (rare_samples, {}, "has a value every 0.2 s, and a step is 0.1 s"),
        (fast_stamps, {}, "For a simulator, set `use_sim_time`"),
        (no_clock, {}, "nothing publishes /clock"),
        (lacking_joint, {}, "is of no use: it has no joint 'hub'"),
        (nan_signal, {}, "is of no use: it is empty, NaN or infinite"),
        (no_service, SERVICE, "nothing serves /reset"),
    ],
)
def test_waiting_a_robot_that_is_never_sound_ends_the_run_unmoved(rig, spoil, robot, expected):
    ros = {"node_timeout": 5, "use_sim_time": spoil is not fast_stamps}
    rig = rig({"enable": "always", "reset": "none"} | robot, ros=ros)
    spoil(rig)
    rig.prepare()
    rig.run()
    rig.wait(5.4)
    with pytest.raises(InputError, match=f"{expected}.*raise `ros.node_timeout`"):
        rig.wait(0.6)
    assert rig.stages == [WAITING] and not rig.turns
    assert rig.warned("/clock is published, but") == (spoil is fast_stamps)


def test_waiting_a_shared_topic_may_have_two_senders(rig):
    rig = rig({"states": {"heading": YAW | {"shared": True}}})
    two_senders(rig)
    rig.get_ready()
    assert not rig.advice


def test_waiting_a_paused_simulator_is_waited_for_without_limit(rig):
    rig = rig(ros={"node_timeout": 2})
    rig.time.paused = True
    rig.wait(6)
    assert rig.advice == "/clock stands still. Let the simulator run"
    rig.time.paused = False
    rig.get_ready()


def test_waiting_stamps_that_are_old_on_arrival_are_named_once(rig):
    rig = rig(SERVICE)
    rig.stamp_of = lambda seconds: seconds - 2
    rig.get_ready()
    assert rig.warned("are 2 s old on arrival") == 1


def test_waiting_each_later_episode_needs_the_operators_word(running):
    rig = running()
    assert rig.supervisor.confirm() == (False, "An episode is running.")
    rig.until(lambda: rig.traces)
    rig.prepare()
    rig.wait(2)
    assert rig.stage is WAITING and rig.turns[-1] == SAFE and rig.at_start is None
    assert "put the robot at the start, then: ros2 service call /cbmpc/robot/ready" in rig.advice
    assert rig.supervisor.confirm() == (True, "The episode begins.")
    rig.tick()
    assert rig.stage is READY


def test_waiting_the_operators_word_is_no_consent_and_other_resets_need_none(rig):
    operated = rig()
    operated.wait(1.5)
    success, message = operated.supervisor.confirm()
    assert success and message.startswith("Noted. Still waiting: enable the robot")
    refusal = "'robot.reset' is service, which needs no operator."
    assert rig(SERVICE).supervisor.confirm() == (False, refusal)


def test_waiting_a_robot_that_is_off_its_start_is_not_held_or_begun(rig):
    rig = rig(AT_START | {"enable": "always", "hold": False})
    rig.heading = 1.0
    rig.prepare()
    rig.run()
    rig.wait(3)
    assert rig.advice == "'heading' is 1, and must come to 3 ± 0.5"
    assert rig.stages == [WAITING] and not rig.turns
    rig.heading = 2.8
    rig.until(rig.moving, 0.1)


def test_waiting_the_safe_input_is_repeated_for_a_robot_with_a_timeout(rig):
    rig = rig({"repeat": 0.19})
    rig.get_ready()
    count = len(rig.turns)
    rig.wait(2)
    assert rig.turns[count:] == [SAFE] * 10


def test_waiting_without_hold_the_robot_is_braked_and_then_left_in_silence(running):
    rig = running({"hold": False, "brake": 0.5}, HOMING)
    rig.stop()
    rig.wait(0.45)
    assert rig.turns[-1] == -1 and rig.commands.told["safe"] == [SAFE]
    rig.wait(0.2)
    count = len(rig.turns)
    rig.wait(1)
    assert len(rig.turns) == count and rig.turns[-4:] == [-1, SAFE, SAFE, SAFE]
    assert rig.commands.told is None


@pytest.mark.parametrize("fault", ["silent", "frozen"])
def test_waiting_a_safe_feedback_stops_at_a_sensors_fault_and_does_not_begin_again(rig, fault):
    rig = rig({"reset": "start", "start_tolerance": {"heading": 0.01}}, HOMING)
    rig.heading = 2.5
    rig.prepare()
    rig.until(lambda: "enable the robot" in rig.advice)
    assert rig.supervisor.switch.request(True) == (True, "Enabled.")
    rig.until(lambda: rig.turns and rig.turns[-1] == -1)
    rig.sensing = fault != "silent"
    rig.gain = 0.0
    rig.until(lambda: rig.turns[-1] == SAFE, 1)
    rig.sensing = True
    rig.gain = GAIN
    count = len(rig.turns)
    rig.until(lambda: "enable the robot" in rig.advice)
    rig.wait(1.0)
    assert set(rig.turns[count:]) == {SAFE}


def test_waiting_a_robot_that_is_always_enabled_gets_no_feedback_through_a_fault(rig):
    rig = rig({"enable": "always", "reset": "none"}, HOMING)
    rig.until(lambda: rig.turns and rig.turns[-1] == -1)
    two_senders(rig)
    rig.until(lambda: rig.turns[-1] == SAFE, 0.3)


def test_waiting_a_brake_that_a_fault_has_cut_short_does_not_begin_again(running):
    rig = running({"brake": 5}, HOMING)
    rig.stop()
    rig.sensing = False
    rig.wait(1)
    count = len(rig.turns)
    rig.sensing = True
    rig.wait(1)
    assert set(rig.turns[count:]) == {SAFE}


def test_waiting_a_position_is_held_where_the_hold_began_and_does_not_follow_its_droop(running):
    holding = HOMING.replace("-5 * task.x", "task.x / 10")
    rig = running({"inputs": {"turn": {"topic": "cmd_vel", "safe": "last"}}}, holding)
    count = len(rig.turns)
    held = rig.heading / 10
    rig.stop()
    rig.wait(2)
    assert rig.heading / 10 > held + 0.04
    np.testing.assert_allclose(rig.turns[count:], np.full(len(rig.turns) - count, held))


def test_waiting_an_angle_is_read_on_the_starts_turn_again(running):
    rig = running(task={"steps": 61})
    rig.until(lambda: rig.traces)
    rig.heading = START
    rig.tick()
    assert rig.traces[0].states[-1, 0] > START + np.pi
    assert rig.supervisor.watchdog.reading() == pytest.approx([START], abs=0.01)


def resetting(rig, **robot):
    """Return a rig whose reset service has been called, and has not answered."""
    rig = rig(SERVICE | robot)
    rig.reset.answer = None
    rig.prepare()
    rig.enable()
    rig.until(lambda: rig.reset.calls)
    return rig


def test_resetting_comes_after_the_brake_and_a_quiet_time_and_nothing_is_sent(running):
    rig = running(SERVICE | {"brake": 0.5}, HOMING)
    rig.reset.answer = None
    rig.until(lambda: rig.traces)
    rig.prepare()
    rig.wait(0.48)
    assert rig.stage is WAITING and rig.turns[-1] != SAFE
    rig.until(lambda: rig.stage is RESETTING, 0.1)
    count = len(rig.turns)
    rig.wait(0.18)
    assert rig.reset.calls == 1
    rig.wait(3)
    assert rig.reset.calls == 2 and rig.status.stage == "resetting" and not rig.advice
    assert len(rig.turns) == count and rig.turns[-1] == SAFE and rig.commands.told is None


def test_resetting_may_interrupt_the_readings_and_the_episode_starts_from_new_ones(rig):
    rig = resetting(rig)
    rig.sensing = False
    rig.wait(3)
    rig.reset.answer = ResetReply(True)
    rig.wait(2)
    assert rig.stage is WAITING and rig.at_start is None
    rig.heading = 2.5
    rig.sensing = True
    rig.tick()
    # One sample may still be from before the reset.
    assert rig.stage is WAITING
    rig.until(lambda: rig.stage is READY, 0.3)
    assert rig.at_start == pytest.approx([2.5], abs=0.01) and rig.reset.calls == 1


def test_resetting_excuses_a_silent_sensor_for_a_time_only(rig):
    rig = resetting(rig)
    rig.sensing = False
    rig.reset.answer = ResetReply(True)
    rig.wait(3)
    rig.sensing = True
    rig.wait(1)
    assert rig.stage is WAITING and "enable the robot" in rig.advice


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (ResetReply(False, "jammed"), r"/reset has failed \(jammed\)"),
        (ResetReply(False), r"has failed \(no reason\)"),
        (None, "/reset has not answered in 2 s"),
    ],
)
def test_resetting_that_fails_ends_the_run(rig, answer, expected):
    rig = resetting(rig, reset_timeout=2)
    rig.wait(1.9)
    rig.reset.answer = answer
    with pytest.raises(CbmpcError, match=expected):
        rig.wait(0.2)


def test_resetting_goes_on_in_silence_through_a_stop(rig):
    rig = resetting(rig)
    count = len(rig.turns)
    rig.run()
    rig.stop()
    rig.wait(1)
    assert rig.outcomes == ["stopped"] and rig.stage is RESETTING and len(rig.turns) == count
    rig.reset.answer = ResetReply(True)
    rig.tick()
    assert rig.stage is WAITING


def test_ready_the_start_is_reported_once_and_nothing_begins_untold(rig):
    rig = rig()
    rig.get_ready()
    assert rig.at_start == pytest.approx([START], abs=0.01)
    rig.at_start = None
    rig.wait(3)
    assert rig.stage is READY and rig.at_start is None and set(rig.turns) == {SAFE}


def test_ready_a_robot_that_has_drifted_is_reset_again_when_told_to_run(rig):
    rig = rig(SERVICE | {"start_tolerance": {"heading": 0.1}})
    rig.get_ready()
    rig.heading = 2.0
    rig.tick()
    rig.run()
    assert rig.stages[-3:] == [READY, WAITING, RESETTING]
    rig.heading = START
    rig.until(lambda: rig.stage is RUNNING, 1)
    assert rig.reset.calls == 2


@pytest.mark.parametrize(("for_good", "stage"), [(False, READY), (True, WAITING)])
def test_ready_a_stop_hands_in_nothing(rig, for_good, stage):
    rig = rig()
    rig.get_ready()
    rig.stop(for_good=for_good)
    rig.tick()
    assert rig.stage is stage and not rig.traces


def aligning(rig):
    rig = rig()
    rig.get_ready()
    rig.sensing = False
    rig.wait(2 * TICK)
    rig.run()
    assert rig.stage is ALIGNING and rig.step is None
    return rig


def test_aligning_ends_with_the_next_sample(rig):
    rig = aligning(rig)
    rig.wait(0.1)
    rig.sensing = True
    rig.heading = 2.0
    rig.tick()
    rig.stop()
    assert rig.traces[0].start == pytest.approx([2.0], abs=0.01)


def test_aligning_ends_after_two_steps_without_one(rig):
    rig = aligning(rig)
    rig.wait(0.18)
    assert rig.stage is ALIGNING
    rig.wait(0.04)
    assert rig.stage is RUNNING and rig.step == 0


def test_aligning_ends_with_the_consent(rig):
    rig = aligning(rig)
    rig.supervisor.switch.request(False)
    rig.sensing = True
    rig.wait(1)
    assert rig.stages[-2:] == [ALIGNING, WAITING] and rig.step is None and not rig.traces


def test_aligning_a_stop_still_hands_in_the_episode(rig):
    rig = aligning(rig)
    rig.stop()
    assert [(trace.outcome, len(trace.table)) for trace in rig.traces] == [("stopped", 0)]
    assert rig.stage is WAITING
