"""Samples that come late, twice or not at all, against the curve that they were taken from."""

import numpy as np
import pytest
from rigs import motor_setup

from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.plants.robot.channel import Channel
from cbmpc_ros.plants.robot.episode import Instruments, RobotEpisode, Sent
from cbmpc_ros.plants.robot.frozen import FrozenTopics
from cbmpc_ros.plants.robot.lateness import Lateness

DT = 0.1


def fed(episode, channel, samples):
    """Pass on (arrival, stamp, value), and return the steps that they close."""
    steps = []
    for arrival, stamp, value in samples:
        channel.take(arrival, stamp, value)
        steps += episode.advance(arrival - 0.005)
    return steps


@pytest.fixture
def rig(tmp_path):
    channel, sent = Channel(DT, 0.3), Sent(np.zeros(1))
    channel.take(0.0, 1e9, 0.0)
    episode = RobotEpisode(
        motor_setup(tmp_path, {"ros.max_misses": 99}),
        Instruments([channel, channel]),
        sent,
        0.0,
        np.zeros(2),
    )
    return episode, channel, sent


@pytest.mark.parametrize("period", [0.003, 0.033, 0.07, 0.1])
def test_jitter_and_another_epoch_do_not_move_a_reading_in_time(rig, period):
    episode, channel, _ = rig
    times = np.arange(period, 3.2, period)
    jitter = np.random.default_rng(0).uniform(0, 0.012, times.size)
    steps = fed(episode, channel, zip(times + jitter, 1e9 + times, 2 * times, strict=True))
    assert episode.outcome == "complete"
    # The delay may creep by a thousandth, for a clock that drifts.
    np.testing.assert_allclose([s.reading[0] for s in steps], 0.2 * np.arange(1, 31), atol=0.007)


def test_a_lost_sample_is_not_made_up(rig):
    episode, channel, _ = rig
    steps = fed(episode, channel, [(t, 1e9 + t, t) for t in (0.1, 0.2, 0.4, 0.5)])
    np.testing.assert_allclose([s.reading[0] for s in steps], [0.1, 0.2, np.nan, 0.4, 0.5], 1e-4)


def test_a_steps_input_is_the_mean_of_what_was_sent_and_a_late_command_is_refused(rig):
    episode, channel, sent = rig
    episode.ask(0.0)
    assert episode.accept(Command(np.array([2.0])), 0.025)
    sent.note(0.025, np.array([2.0]), 1.0)
    (step,) = fed(episode, channel, [(0.1, 1e9 + 0.1, 0.0)])
    assert step.input == pytest.approx([1.5]) and step.latency == 0.025
    episode.ask(0.1)
    assert not episode.falls_due(0.19) and episode.falls_due(0.201) and not episode.falls_due(0.202)
    assert not episode.accept(Command(np.array([-2.0])), 0.203)
    (step,) = fed(episode, channel, [(0.204, 1e9 + 0.2, 0.0)])
    assert step.status is Status.MISSED and step.input == pytest.approx([2.0])


def test_an_angle_is_not_averaged_across_its_wrap():
    channel = Channel(DT, 0.3)
    channel.turn = 2 * np.pi
    channel.take(0.0, None, 3.1)
    channel.take(0.04, None, 3.2 - 2 * np.pi)
    assert channel.at(0.01) == pytest.approx(3.125)


@pytest.mark.parametrize(
    ("stamp", "value", "expected"), [(5.0, 1.0, "do not advance"), (5.1, np.nan, "is nan")]
)
def test_a_repeated_stamp_or_a_nan_is_no_new_sample(stamp, value, expected):
    channel = Channel(DT, 0.3)
    channel.take(0.0, 5.0, 0.0)
    channel.take(0.1, stamp, value)
    assert (channel.time, channel.value) == (0, 0) and expected in channel.refusal


@pytest.mark.parametrize("pace", [0.5, 1.0, 2.0])
def test_stamps_of_another_pace_are_told_from_jitter(pace):
    channel, rng = Channel(DT, 0.3), np.random.default_rng(0)
    for time in np.arange(0, 2, 0.02):
        channel.take(time + rng.exponential(0.05), 7 + pace * time, 0.0)
    assert channel.pace == pytest.approx(pace, rel=0.1)


def test_late_commands_ask_for_room_and_very_late_ones_for_a_stated_delay(tmp_path):
    setup = motor_setup(tmp_path)
    lateness = Lateness(setup.model, setup.prior.mean)
    lateness.note(setup.model.timeline()[0], np.zeros(2), np.array([2.0]), np.array([1.5]))
    assert lateness.distances == pytest.approx([0, 2 * 0.3 * 0.5])
    assert not lateness.advice(np.array([0.01, np.nan]), 0.0)
    assert "set_delay(0.4)" in lateness.advice(np.array([0.04]), 0.0)
    assert "/clock moves 0.1 s" in lateness.advice(np.array([0.1]), 0.1)


def test_a_burst_of_late_commands_is_named_though_most_were_timely(tmp_path):
    setup = motor_setup(tmp_path)
    lateness, timely = Lateness(setup.model, setup.prior.mean), [0.005] * 30
    latencies = np.array([0.052, 0.026, np.nan, 0.048, *timely])
    assert not lateness.advice(latencies, 0.0)
    assert "3 of this episode's commands came late, after up to 52%" in lateness.burst(latencies)
    assert lateness.burst(np.array([0.03, 0.002] * 20))
    assert not lateness.burst(np.array([0.052, *timely]))
    assert not lateness.burst(np.array([np.nan]))


@pytest.mark.parametrize(
    ("shift", "slips"),
    [
        (lambda time: -0.03 * time, True),
        (lambda time: -0.05 * (time > 1), True),
        (lambda time: 0.4 * (abs(time - 1) < 0.01), False),
        (lambda time: -1e-4 * time, False),
    ],
)
def test_a_slow_clock_or_one_set_back_shows_and_one_wrong_stamp_does_not(shift, slips):
    channel, rng = Channel(DT, 0.3), np.random.default_rng(0)
    for time in np.arange(0, 2.5, 0.02):
        channel.take(time + rng.exponential(0.003), 7 + time + shift(time), 0.0)
    assert bool(channel.lag) == slips and (slips or channel.time == pytest.approx(time, abs=0.005))


@pytest.mark.parametrize(("speed", "noise", "found"), [(1, 0, 0), (1, 1e-6, None), (0, 0, None)])
def test_readings_are_frozen_only_if_they_contradict_themselves(tmp_path, speed, noise, found):
    setup, channels = motor_setup(tmp_path), [Channel(DT, 0.3), Channel(DT, 0.3)]
    for step in range(30):
        for channel, value in zip(channels, (0.5, speed + noise * step), strict=True):
            channel.take(0.02 * step, None, value)
    inputs = [np.array([2.0]), np.zeros(1)]
    assert (
        FrozenTopics(setup, channels, [[0, 1]]).find(0.3, setup.model.timeline()[0], inputs)
        == found
    )
