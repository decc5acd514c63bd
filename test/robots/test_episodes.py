"""The robot's supervisor within an episode, with no process and on a fake clock."""

import numpy as np
import pytest
from robots.rig import GAIN, HOMING, SAFE, TICK, YAW, constant, silent

from cbmpc_ros import Learner
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.plants.robot.drive import SILENCE_SECONDS
from cbmpc_ros.plants.robot.supervisor import RobotStage

LONG = {"steps": 200}


def disable(rig):
    rig.supervisor.switch.request(False)


def stop(rig):
    rig.stop()


def lose_sensor(rig):
    rig.sensing = False


def repeat_stamp(rig):
    stamp = rig.time.seconds
    rig.stamp_of = lambda seconds: stamp


def lose_signal(rig):
    rig.extra.clear()


def lose_controller(rig):
    rig.policy = silent


def fail_solver(rig):
    rig.policy = constant(1.0, status=Status.FALLBACK)


def lose_subscriber(rig):
    rig.commands.problem = "nothing subscribes to /cmd_vel"


def stall(rig):
    rig.stall(0.5)


def rewind(rig):
    rig.time.seconds = 1.0


def delay_stamps(rig):
    rig.stamp_of = lambda seconds: seconds - 0.04


@pytest.mark.parametrize(
    ("fault", "outcome", "within", "reason"),
    [
        (disable, "disabled", TICK, None),
        (stop, "stopped", 0, None),
        (lose_sensor, "stale data", 0.66, "nothing new has come on /odom ('robot.states.heading')"),
        (repeat_stamp, "stale data", 0.66, "is of no use: its stamps do not advance"),
        (lose_signal, "stale data", 0.36, "/goal ('robot.signals.goal') for 0.3 s"),
        (lose_controller, "controller silent", 2.12, None),
        (fail_solver, "solver failed", 1.0, None),
        (lose_subscriber, "commands unheard", 0.2, "nothing subscribes to /cmd_vel"),
        (stall, "node stalled", TICK, "this node was held up, and its guardian acted"),
        (rewind, "clock jumped", TICK, "/clock has gone back"),
        (delay_stamps, "other clock", 1.3, "s behind the node's clock"),
    ],
)
@pytest.mark.parametrize("reset", ["operator", "none"])
def test_running_a_fault_ends_the_episode_with_the_safe_input_and_the_consent(
    running, reset, fault, outcome, within, reason
):
    rig = running({"reset": reset, "signals": {"goal": {"topic": "goal", "timeout": 0.3}}}, LONG)
    assert rig.moving()
    fault(rig)
    rig.wait(within)
    assert rig.outcomes == [outcome] and rig.stages[-2:] == [RobotStage.RUNNING, RobotStage.WAITING]
    assert rig.turns[-1] == SAFE and not rig.supervisor.switch.consent
    endings = [text for text in rig.warnings if text.startswith("The episode ends: ")]
    assert [reason in text for text in endings] == [True] * bool(reason)
    steps = len(rig.traces[0].table)
    assert steps == 0 if outcome == "other clock" else steps >= 3


def test_running_no_step_is_made_of_a_sample_from_after_a_jump_of_the_clock(running):
    rig = running(task=LONG)
    rig.wait(0.08)
    # The step's time is up, and it waits for its sample.
    rig.sensing = False
    rig.wait(2 * TICK)
    assert rig.step == 3
    rig.sensing = True
    rewind(rig)
    rig.tick()
    assert rig.outcomes == ["clock jumped"] and len(rig.traces[0].table) == 3


def test_running_the_guardian_hears_well_within_its_patience(running):
    rig = running(task=LONG)
    for _ in range(10):
        rig.commands.told = None
        rig.until(lambda: rig.commands.told, SILENCE_SECONDS / 2)
    assert rig.stage is RobotStage.RUNNING


def test_running_readings_that_repeat_though_the_robot_must_move_are_frozen(running):
    rig = running({"inputs": {"turn": {"topic": "cmd_vel", "safe": 0.5}}}, HOMING)
    rig.gain = 0.0
    rig.until(lambda: rig.traces, 1)
    assert rig.outcomes == ["frozen data"] and rig.warned("repeats itself")
    # A feedback of such readings would push for ever.
    assert rig.turns[-1] == 0.5 and -1 not in rig.turns[-4:]
    rig.wait(2)
    enabled, answer = rig.supervisor.switch.request(True)
    assert not enabled and "repeats itself" in answer


def test_a_robot_that_brakes_have_held_is_not_frozen_as_its_episode_begins(rig):
    rig = rig({"inputs": {"turn": {"topic": "cmd_vel", "safe": 0.5}}})
    rig.gain = 0.0
    rig.get_ready()
    rig.wait(2)
    rig.run()
    rig.until(lambda: rig.stage is RobotStage.RUNNING)
    rig.supervisor.inspect()
    rig.gain = GAIN
    rig.until(lambda: rig.traces)
    assert rig.outcomes == ["complete"]


def shake(rig, seconds, drift=lambda step: 0.0):
    """Run on with a noisy heading, which also moves by `drift` a second."""
    rng = np.random.default_rng(0)
    for _ in range(round(seconds / TICK)):
        if not rig.traces:
            rig.heading += rng.normal(0, 0.002) + TICK * drift(rig.step)
            rig.tick()


def to_and_fro(step, state):
    return Command(np.array([(-1.0) ** (step // 7)]))


@pytest.mark.parametrize(("drift", "is_large"), [(0.0, False), (-0.3, False), (-0.3, True)])
def test_running_a_robot_that_ignores_its_commands_ends_the_episode(
    running, drift, is_large, monkeypatch
):
    if is_large:
        # Its reviews then take a few passes at each of many steps.
        monkeypatch.setattr("cbmpc_ros.learning.regression._SECONDS_AN_OPERATION", 1.0)
    rig = running(task=LONG)
    rig.policy = to_and_fro
    shake(rig, 3, lambda step: drift)
    assert not rig.traces
    rig.gain = 0.0
    shake(rig, 6 if is_large else 2.5, lambda step: drift)
    assert rig.outcomes == ["no effect"] and rig.warned("the input 'turn' has had no effect")
    assert rig.turns[-1] == SAFE and not rig.supervisor.switch.consent

    learner = Learner(rig.setup, log=None)
    learner.learn(rig.traces[0])
    assert "no_effect" in {warning.kind for warning in learner.warnings}
    assert learner.posterior.mean[-1] == pytest.approx(0.1 * GAIN, abs=0.005)


@pytest.mark.parametrize(
    ("policy", "drift"),
    [
        (lambda step, state: Command(np.array([0.5 * (step > 5)])), lambda step: -0.5 * GAIN),
        (lambda step, state: Command(np.array([step / 200])), lambda step: -GAIN * step / 200),
        (to_and_fro, lambda step: 0.3),
    ],
)
def test_running_inputs_that_hold_a_load_have_an_effect(running, policy, drift):
    rig = running(task=LONG)
    rig.policy = policy
    shake(rig, 12, drift)
    assert not rig.traces


@pytest.mark.parametrize("checks", ["rough", "off"])
def test_running_only_the_full_checks_look_for_an_effect(running, checks):
    rig = running(task=LONG, learning={"checks": checks})
    rig.policy = to_and_fro
    rig.gain = 0.0
    shake(rig, 4)
    assert not rig.traces


def test_running_a_short_stall_ends_nothing(running):
    rig = running()
    rig.stall(0.4)
    rig.until(lambda: rig.traces)
    assert rig.outcomes == ["complete"]


def test_running_a_command_is_clipped_and_one_without_a_plan_is_the_safe_input(running):
    rig = running()
    for policy, sent in ((constant(-7), -1), (constant(1, status=Status.SAFE), SAFE)):
        rig.policy = policy
        rig.wait(0.1)
        assert rig.turns[-1] == sent


def test_running_a_missed_deadline_brings_the_safe_input_until_the_next_command(running):
    rig = running(task=LONG, ros={"deadline": 0.5})
    rig.policy = silent
    rig.until(lambda: rig.step == 4)
    rig.wait(0.04)
    assert rig.moving()
    rig.wait(0.02)
    rig.supervisor.command(Command(np.array([-1.0])))
    assert rig.turns[-1] == SAFE
    rig.until(lambda: rig.step == 5)
    assert rig.last.status is Status.MISSED
    assert rig.last.input == pytest.approx([0.6 * 1 + 0.4 * SAFE])
    rig.until(lambda: rig.step == 17)
    rig.policy = constant(1)
    rig.until(rig.moving, 0.11)
    # Once a second.
    assert rig.stage is RobotStage.RUNNING and rig.warned("No command came in time") == 2


def test_running_a_silent_controller_leaves_the_tasks_brake_and_then_the_configs_input(running):
    rig = running({"brake": 0.5}, HOMING, ros={"max_misses": 5})
    rig.policy = silent
    rig.until(lambda: rig.traces)
    rig.wait(0.45)
    assert rig.outcomes == ["controller silent"] and rig.turns[-1] == -1
    rig.wait(0.2)
    assert rig.turns[-1] == SAFE


def test_running_late_commands_ask_for_room_and_once_for_a_stated_delay(rig):
    rig = rig({"reset": "none"})
    rig.policy = silent
    for _ in range(2):
        rig.begin()
        for step in range(12):
            rig.wait(2 * TICK)
            rig.supervisor.command(Command(np.array([(-1.0) ** step])))
            rig.until(lambda step=step: rig.step != step)
    assert rig.outcomes == ["complete"] * 2 and rig.warned("set_delay(0.4)") == 1
    assert rig.traces[1].latencies[1:] == pytest.approx([0.04] * 11)
    # Twice the effect of the mean input's gap, which is 0.4 of a change by 2.
    assert rig.clearance == pytest.approx([2 * 0.1 * 0.8])


def test_running_a_lost_sample_is_stored_as_nan(running):
    rig = running()
    rig.sensing = False
    rig.wait(0.16)
    rig.sensing = True
    rig.until(lambda: rig.traces)
    assert rig.outcomes == ["complete"]
    assert np.flatnonzero(np.isnan(rig.traces[0].states)).tolist() == [4]


@pytest.mark.parametrize("paid", [True, False])
def test_running_the_final_reward_is_awaited_under_the_safe_input(running, paid):
    rig = running({"terminal_reward": "score"})
    rig.until(lambda: rig.step == 12)
    rig.wait(0.4)
    assert rig.stage is RobotStage.RUNNING and rig.turns[-1] == SAFE
    if paid:
        rig.extra["terminal_reward"] = 7.0
    rig.wait(TICK if paid else 0.26)
    assert rig.outcomes == ["complete"] and rig.warned("No reward came on score") == (not paid)
    np.testing.assert_equal(rig.traces[0].final_reward, 7.0 if paid else np.nan)


def test_running_a_command_is_repeated_within_a_long_step(running):
    rig = running({"repeat": 0.19}, {"dt": 1.0})
    count = len(rig.turns)
    rig.wait(0.9)
    assert rig.turns[count:] == [1] * 4


def test_running_a_process_that_is_stopped_between_episodes_keeps_no_input(running):
    rig = running({"reset": "none"})
    rig.until(lambda: rig.traces)
    rig.stop()
    rig.until(lambda: rig.turns[-1] == SAFE, 2.5 * TICK)


def test_running_a_process_with_a_fault_between_episodes_keeps_no_input(running):
    rig = running({"reset": "none", "signals": {"goal": {"topic": "goal", "timeout": 0.03}}})
    rig.until(lambda: rig.traces)
    lose_signal(rig)
    rig.until(lambda: rig.turns[-1] == SAFE, 3.5 * TICK)


def test_running_a_process_that_never_stops_keeps_its_input_for_a_step(running):
    rig = running({"reset": "none"})
    rig.until(lambda: rig.traces)
    rig.wait(0.08)
    assert rig.moving()
    rig.wait(0.04)
    assert rig.turns[-1] == SAFE


@pytest.mark.slow
def test_running_a_process_that_never_stops_is_learnt_from_a_slow_measurement(rig):
    sensor = YAW | {"timeout": 2}
    robot = {"enable": "always", "reset": "none", "states": {}, "measurements": {"heading": sensor}}
    rig = rig(robot, {"measurements": {"heading": {"noise": 0.01}}}, signals={"goal": 25})
    rig.ticks_a_sample = 15
    episodes = list(rig.learn(3))
    assert rig.outcomes == ["complete"] * 3
    assert all(0.4 < np.isnan(e.trace.measurements).mean() < 0.8 for e in episodes)
    assert episodes[2].sample.mean[0] == pytest.approx(0.1 * GAIN, rel=0.15)


def test_running_a_dry_run_needs_no_consent_or_reset_and_keeps_no_step(rig):
    rig = rig({"dry_run": True, "reset": "service", "reset_service": "reset"})
    rig.gain = 0.0
    rig.prepare()
    rig.run()
    rig.until(rig.moving)
    assert rig.status.line == "Dry run: heading 3; it would send turn 1."
    rig.until(lambda: rig.traces)
    assert rig.outcomes == ["dry run"] and not rig.traces[0].table.size and not rig.reset.calls


def paused(running, task=None):
    rig = running(task=task)
    rig.time.paused = True
    rig.wait(0.48)
    assert rig.stage is RobotStage.RUNNING and rig.moving()
    rig.wait(0.04)
    assert rig.stage is RobotStage.PAUSED and rig.turns[-1] == SAFE
    return rig


def test_paused_the_robot_gets_the_safe_input_and_the_episode_then_goes_on(running):
    rig = paused(running)
    rig.wait(5)
    assert rig.status.stage == "running" and "stands still" in rig.advice and not rig.traces
    rig.time.paused = False
    rig.tick()
    assert rig.stage is RobotStage.RUNNING and rig.moving()
    rig.until(lambda: rig.traces)
    assert rig.outcomes == ["complete"] and Status.MISSED not in rig.traces[0].statuses


def test_paused_no_feedback_acts_on_readings_that_have_stopped(running):
    rig = paused(running, HOMING)
    rig.wait(2)
    assert -1 not in rig.turns[rig.turns.index(1) :]


def test_paused_a_command_is_kept_for_when_the_clock_moves(running):
    rig = paused(running)
    rig.supervisor.command(Command(np.array([-0.5])))
    assert rig.turns[-1] == SAFE
    rig.time.paused = False
    rig.tick()
    assert rig.turns[-1] == -0.5


@pytest.mark.parametrize(
    ("fault", "outcome"), [(disable, "disabled"), (stop, "stopped"), (rewind, "clock jumped")]
)
def test_paused_an_episode_that_ends_does_not_get_its_input_back(running, fault, outcome):
    rig = paused(running)
    count = len(rig.turns)
    fault(rig)
    rig.tick()
    rig.time.paused = False
    rig.wait(1)
    assert rig.outcomes == [outcome] and rig.stages[-2:] == [RobotStage.PAUSED, RobotStage.WAITING]
    assert set(rig.turns[count:]) == {SAFE}
