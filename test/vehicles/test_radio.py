"""A link that is late, loses messages or drops out. All is judged on the true state."""

import numpy as np
import pytest
from vehicles.rig import BOTH, SET_MODE, TARGET, constant, steady

from cbmpc_ros import Learner, load
from cbmpc_ros.plants.vehicle.gauge import LinkGauge
from cbmpc_ros.plants.vehicle.status import flight_status
from cbmpc_ros.plants.vehicle.supervisor import Stage

pytestmark = pytest.mark.slow
# Room for a dash to the east, and the stop after it.
WIDE = {"settings__box_upper": [20, 3.2, 3.5], "vehicle__rotorpy__wind": [[0, 0, 0]]}


def over(rig, kind="px4", round_trip=0.04, loss=0.0, **overrides):
    made = rig(kind, vehicle__rotorpy__loss=loss, **overrides)
    made.radio.round_trip = round_trip - made.autopilot.delay
    made.autopilot.parameters["GUID_TIMEOUT"] = 0.5
    return made


def cruise(rig, speed):
    """Fly east, and return at a steady speed."""
    rig.policy = lambda step, state: constant(0, 0.25 * (speed - state[3]), -state[5])(step, state)
    rig.begin(25)
    return rig.airframe.state["x"][0], rig.airframe.state["v"][0]


def advice(rig, seconds):
    rig.prepare()
    rig.wait(seconds)
    assert rig.supervisor.stage is Stage.WAITING
    return rig.supervisor.advice


@pytest.mark.parametrize("seed", range(3))
def test_the_gauge_finds_a_known_delay_and_loss(seed):
    rng = np.random.default_rng(seed)
    round_trip, loss = rng.uniform(0.02, 0.3), rng.uniform(0, 0.3)
    gauge = LinkGauge(load("flight").config.vehicle)
    for now in np.arange(0, 12, 0.05):
        number = gauge.ping(now)
        if (rng.random(2) > loss).all():
            gauge.echo(number, now + round_trip + rng.exponential(0.003))
    assert gauge.round_trip == pytest.approx(round_trip, abs=0.01)
    assert gauge.loss == pytest.approx(loss, abs=0.07) and gauge.verdict() is None


def test_a_link_that_answers_only_every_few_seconds_is_lossy_and_not_just_down():
    gauge = LinkGauge(load("flight").config.vehicle)
    for now in np.arange(0, 5, 0.05):
        if (number := gauge.ping(now)) % 40 == 1:
            gauge.echo(number, now + 0.1)
    assert "the link loses" in gauge.verdict().detail


def test_the_operator_is_told_of_the_link_before_the_switch(rig):
    rig = over(rig, round_trip=0.2, loss=0.1)
    rig.prepare()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY)
    facts = flight_status(rig.supervisor, rig.link, False).facts
    assert float(facts["round_trip"]) == pytest.approx(0.2, abs=0.02) and float(facts["loss"]) > 0


@pytest.mark.parametrize(
    ("quality", "words"),
    [
        ({"round_trip": 0.6}, "round trip takes 6"),
        ({"loss": 0.6}, "the link loses"),
        (
            {
                "round_trip": 0.36,
                "settings__box_upper": [3.2, 3.2, 1.0],
                "settings__start": [0, 0, 0.75],
            },
            "no room",
        ),
    ],
)
def test_a_link_that_is_too_poor_is_refused_by_name(rig, quality, words):
    rig = over(rig, "arducopter", **quality)
    rig.prepare()
    for _ in range(1500):
        rig.tick()
        assert rig.supervisor.stage is Stage.WAITING
    assert words in rig.supervisor.advice


def test_an_autopilot_that_answers_no_ping_needs_the_round_trip_stated(rig):
    silent, stated = rig(), rig(vehicle__round_trip=0.05)
    for each in (silent, stated):
        each.server.muted.add("TIMESYNC")
    assert "set `vehicle.round_trip`" in advice(silent, 3)
    stated.prepare()
    stated.until(lambda: stated.supervisor.stage is Stage.STANDBY, 3)


@pytest.mark.parametrize(
    ("kind", "round_trip", "loss"), [("arducopter", 0.2, 0), ("px4", 0.3, 0.3)]
)
def test_over_a_poor_link_the_vehicle_learns_its_true_dynamics_inside_the_box(
    rig, kind, round_trip, loss
):
    rig = over(rig, kind, round_trip, loss)
    episodes = list(rig.learn(3))
    assert [(e.trace.outcome, e.unsafe) for e in episodes] == [("complete", False)] * 3
    assert not rig.warnings
    path, model = np.array(rig.path), rig.model
    assert ((path > model.state_lower[:3]) & (path < model.state_upper[:3])).all()
    # What is stored was measured, not predicted, and each input is beside the step that it moved.
    last = episodes[-1]
    states, inputs = last.trace.states, last.trace.inputs
    assert np.linalg.norm(path[:, None] - states[:, :3], axis=2).min(axis=0).max() < 0.03
    errors = model.steps_from(0, states[:-1], inputs, last.sample.mean) - states[1:]
    assert np.sqrt(np.nanmean(errors[:, 6:8] ** 2)) < 0.01


@BOTH
def test_the_height_is_steady_behind_a_round_trip_of_300_ms(rig, kind):
    rig = over(rig, kind, 0.3, vehicle__hover_thrust=0.45)
    rig.prepare()
    rig.engage()
    rig.until(lambda: rig.at_start is not None, 10)
    rig.wait(5)
    assert np.ptp(rig.path[-300:], axis=0)[2] < 0.1


@BOTH
def test_a_delay_that_no_ping_shows_does_not_make_the_height_swing(rig, kind):
    rig = over(rig, kind, 0.3, vehicle__round_trip=0.04, vehicle__hover_thrust=0.45)
    rig.prepare()
    rig.engage()
    rig.wait(10)
    assert np.ptp(rig.path[-1000:], axis=0)[2] < 1.5 and np.ptp(rig.path[-300:], axis=0)[2] < 0.1


def test_a_hover_thrust_that_an_abort_has_spoilt_is_not_the_next_flights_guess(flying):
    rig = flying()
    hover = rig.supervisor.thrust.hover
    rig.supervisor.stop()
    rig.supervisor.steering.begin(2 * hover)
    rig.autopilot.switch("pilot")
    rig.prepare()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY)
    assert rig.supervisor.thrust.hover == pytest.approx(hover, rel=0.02)


def test_a_round_trip_that_grows_too_long_in_flight_ends_the_episode(flying):
    rig = flying()
    while not rig.traces:
        rig.radio.round_trip += 0.003
        rig.tick()
    assert rig.traces[0].outcome == "poor link"


@BOTH
def test_a_short_gap_is_ridden_out_and_its_steps_are_not_learnt(rig, kind):
    rig = over(rig, kind, **WIDE)
    cruise(rig, 2.0)
    rig.radio.drop_out(0.25)
    rig.until(lambda: rig.traces)
    (trace,) = rig.traces
    assert trace.outcome == "complete" and not trace.statuses.any() and not rig.warnings
    lost = np.flatnonzero(np.isnan(trace.inputs).any(axis=1))
    assert {25, 26} <= set(lost) <= set(range(24, 29))
    learner = Learner(rig.setup)
    learner.learn(trace)
    assert np.isfinite(learner.posterior.mean).all()
    assert np.isfinite(rig.setup.score(0, trace, learner.sample()).reward)


@BOTH
def test_commands_that_are_lost_while_odometry_goes_on_are_not_learnt(rig, kind):
    rig = over(rig, kind)
    rig.policy = lambda step, x: constant(0, 0.15 * np.cos(step / 2), -x[5])(step, x)
    rig.begin(12)
    rig.radio.deaf_until = rig.airframe.time + 0.45
    rig.until(lambda: rig.traces)
    lost = np.flatnonzero(np.isnan(rig.traces[0].inputs).any(axis=1))
    assert set(range(12, 17)) <= set(lost) <= set(range(11, 18))


def test_on_a_late_link_every_step_is_told_once_as_it_was_measured(rig):
    rig, told = over(rig, round_trip=0.25), []
    rig.policy = lambda step, x: constant(0, 0.15 * np.cos(step / 2), -x[5])(step, x)
    rig.begin(1)
    while rig.supervisor.stage is Stage.FLYING:
        step = rig.step
        told += rig.last.lag.measured.items()
        assert len(told) + len(rig.last.lag.pending) == step
        rig.until(lambda step=step: rig.step != step)
    rig.until(lambda: rig.traces)
    assert [number for number, _ in told] == list(range(len(told))) and len(told) >= 44
    rows = [step.row() for _, step in told[1:]]
    np.testing.assert_array_equal(rows, rig.traces[0].table[1 : len(told)])


def test_a_tight_speed_limit_over_a_late_link_makes_no_first_episode_chatter(rig):
    # It does if the controller learns from predicted states, or predicts on the prior.
    rig = over(rig, round_trip=0.3, settings__max_speed=0.5, vehicle__hover_thrust=0.4)
    (episode,) = rig.learn(1)
    assert np.abs(episode.trace.states[:, 3:6]).max() < 0.5 and not episode.unsafe
    assert np.abs(np.diff(episode.trace.inputs[15:, :2], axis=0)).max() < 0.05


@BOTH
@pytest.mark.parametrize(("seconds", "round_trip"), [(0.4, 0.04), (1.1, 0.3), (2.0, 0.15)])
def test_after_a_dropout_the_vehicle_stops_within_the_documented_distance(
    rig, kind, seconds, round_trip
):
    rig = over(rig, kind, round_trip, **WIDE)
    east, speed = cruise(rig, 2.6)
    rig.radio.drop_out(seconds)
    rig.wait(seconds + 7)
    assert (rig.traces[0].outcome, rig.autopilot.mode) == ("link lost", "hold")
    reach = speed * (seconds + round_trip + 0.5) + speed**2 / 10
    assert np.max(rig.path, axis=0)[0] - east < reach
    assert np.linalg.norm(rig.airframe.state["v"]) < 0.1


@BOTH
def test_with_only_the_odometry_gone_the_vehicle_is_braked_on_what_was_last_known(rig, kind):
    rig = over(rig, kind, **WIDE)
    _, speed = cruise(rig, 2.6)
    rig.server.muted |= {"ODOMETRY", "LOCAL_POSITION_NED"}
    rig.until(lambda: rig.autopilot.mode == "hold", 4)
    assert rig.traces[0].outcome == "stale odometry"
    assert abs(rig.airframe.state["v"][0]) < speed / 5


def test_arducopter_is_still_stopped_when_the_link_returns_after_ten_seconds(rig):
    rig = over(rig, "arducopter", **WIDE)
    cruise(rig, 1.0)
    rig.radio.drop_out(10)
    rig.wait(5)
    assert "TAKE OVER" in rig.warnings[-1]
    rig.until(lambda: rig.autopilot.mode == "hold", 10)


def test_px4_that_leaves_its_failsafe_on_our_last_setpoints_is_not_left_without_any(flying):
    rig = flying()
    rig.radio.round_trip = 0.25
    rig.wait(1.5)
    # Only the way to the autopilot is cut, so the failsafe is heard of with setpoints under way.
    offer = rig.autopilot.offer
    rig.autopilot.offer = lambda *_: None
    rig.until(lambda: rig.autopilot.failsafe, 2)
    rig.wait(0.12)
    rig.autopilot.offer = offer
    rig.until(lambda: rig.autopilot.mode == "external", 0.3)
    rig.until(lambda: rig.autopilot.intended == "hold", 4)
    assert rig.server.received[TARGET] and rig.traces[0].outcome == "autopilot failsafe"


@BOTH
def test_lost_reports_are_no_lost_fix(rig, kind):
    rig = over(rig, kind, loss=0.3)
    rig.policy = steady(rig.model)
    rig.begin(1)
    rig.server.muted.add("GPS_RAW_INT")
    rig.wait(2)
    rig.server.muted.clear()
    rig.until(lambda: rig.traces)
    assert rig.traces[0].outcome == "complete"


def test_a_receiver_that_only_repeats_itself_has_lost_its_fix(flying, monkeypatch):
    rig = flying("arducopter")
    send = rig.server.mav.gps_raw_int_send
    monkeypatch.setattr(rig.server.mav, "gps_raw_int_send", lambda _, *rest: send(1, *rest))
    rig.until(lambda: rig.traces, 1.6)
    assert "the GPS fix is lost" in rig.warnings[0]


def test_requests_for_hold_that_are_lost_do_not_make_the_vehicle_land(rig, monkeypatch):
    rig = over(rig, "arducopter", loss=0.3)
    rig.begin(1)
    switch = rig.autopilot.switch
    received = rig.server.received
    monkeypatch.setattr(
        rig.autopilot, "switch", lambda mode: received[SET_MODE] > 3 and switch(mode)
    )
    rig.supervisor.stop()
    rig.until(lambda: rig.autopilot.mode != "external", 5)
    assert rig.autopilot.mode == "hold"
