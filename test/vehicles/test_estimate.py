"""What the supervisor makes of the autopilot's own estimator."""

from dataclasses import replace

import numpy as np
import pytest
from vehicles.rig import BOTH, steady

from cbmpc_ros.plants.vehicle.supervisor import Stage


@pytest.mark.slow
@BOTH
def test_the_loss_of_gps_ends_the_episode_at_once_and_none_begins_after_it(flying, kind):
    rig = flying(kind)
    rig.autopilot.estimator.gps = False
    rig.until(lambda: rig.traces, 0.8)
    assert (rig.traces[0].outcome, len(rig.traces[0].table)) == ("bad estimate", 0)
    rig.until(lambda: rig.supervisor.stage is Stage.WAITING, 3)
    rig.prepare()
    rig.supervisor.run()
    for _ in range(80):
        rig.autopilot.switch("external")
        rig.wait(0.1)
        assert rig.supervisor.stage is Stage.WAITING and len(rig.traces) == 1


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("stopped", [False, True])
def test_an_episode_that_lost_gps_in_its_last_moment_is_not_complete(flying, kind, stopped):
    rig = flying(kind, settings__steps=10)
    rig.until(lambda: rig.step == 8)
    rig.autopilot.estimator.gps = False
    if stopped:
        rig.until(lambda: rig.supervisor.stage is Stage.TRANSIT)
        rig.supervisor.stop()
    rig.until(lambda: rig.traces)
    assert rig.traces[0].outcome == ("stopped" if stopped else "bad estimate")


@pytest.mark.slow
@pytest.mark.parametrize("silent", ["GPS_RAW_INT", "EKF_STATUS_REPORT"])
def test_a_report_of_the_estimate_that_stops_coming_counts_as_bad(flying, silent):
    rig = flying("arducopter")
    rig.server.muted.add(silent)
    rig.until(lambda: rig.traces, 3.5)
    assert rig.traces[0].outcome == "bad estimate"


@pytest.mark.slow
def test_started_just_after_the_loss_of_gps_it_is_never_ready(rig):
    rig = rig("arducopter")
    rig.autopilot.estimator.gps = False
    rig.stall(0.5)
    rig.prepare()
    for _ in range(14):
        rig.wait(1)
        assert rig.supervisor.stage is Stage.WAITING


@pytest.mark.slow
@pytest.mark.parametrize(("use_gps", "seconds"), [(True, 13), (False, 2)])
def test_an_estimate_that_needs_no_gps_is_flown(rig, monkeypatch, use_gps, seconds):
    rig = rig("arducopter", vehicle__use_gps=use_gps)
    monkeypatch.setattr(type(rig.autopilot.estimator), "has_fix", False)
    rig.prepare()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY, seconds)


def test_px4s_routine_reset_on_the_first_climb_aborts_nothing(rig):
    rig = rig(settings__start=[0, 0, 1])
    rig.start[2] = 2.0
    rig.policy = steady(rig.model)
    rig.begin(3)
    assert rig.autopilot.estimator.resets == 1 and not rig.warnings


@pytest.mark.slow
def test_on_a_gps_as_poor_as_px4s_simulated_one_it_flies_and_truly_stays_in_the_box(rig):
    rig = rig(seed=1)
    estimator, model = rig.autopilot.estimator, rig.model
    estimator.wander, estimator.accuracy = (0.15, 0.35), (0.25, 0.08)
    episodes = list(rig.learn(3))
    assert [e.trace.outcome for e in episodes] == ["complete"] * 3 and not rig.warnings
    assert ((rig.path > model.state_lower[:3]) & (rig.path < model.state_upper[:3])).all()
    assert rig.airframe.time < 45


@pytest.mark.slow
def test_a_height_estimate_that_is_dragged_off_by_two_metres_does_not_ground_the_vehicle(rig):
    rig = rig()
    estimator, read = rig.autopilot.estimator, rig.autopilot.estimator.read
    estimator.accuracy = 0.25, 0.08

    def dragged():
        # As PX4's was: a climb rate that is 0.8 m/s wrong, and a height that follows it.
        reading = read()
        share = np.array([0, 0, np.clip((reading.time - 6) / 10, 0, 1)])
        velocity = 0.8 * share + [0, 0, 0.2 * (0 < share[2] < 1)]
        return replace(
            reading, position=reading.position + 2 * share, velocity=reading.velocity + velocity
        )

    estimator.read = dragged
    assert [e.trace.outcome for e in rig.learn(3)] == ["complete"] * 3 and rig.airframe.time > 16
    assert np.min(rig.path, axis=0)[2] > rig.model.state_lower[2]


@pytest.mark.slow
def test_the_plan_keeps_three_deviations_of_the_estimate_from_a_wall(rig):
    known = {"prior__information__std": 0, "prior__wind__std": 0.05}
    rig = rig("arducopter", settings__sites=[[3.0, 0, 1.5]], settings__site_width=2.5, **known)
    rig.autopilot.estimator.accuracy = 0.3, 0.0
    *_, last = rig.learn(2)
    assert 1.5 < last.trace.states[:, 0].max() < 3.2 - 3 * 0.3


@BOTH
def test_a_box_too_small_for_the_accuracy_is_named_before_the_switch(rig, kind):
    rig = rig(kind)
    rig.autopilot.estimator.accuracy = 1.0, 0.1
    rig.prepare()
    rig.wait(2)
    assert rig.supervisor.stage is Stage.WAITING
    assert "the box is too small" in rig.supervisor.advice and "7.5 m" in rig.supervisor.advice


def test_an_accuracy_that_collapses_ends_the_episode(flying):
    rig = flying()
    rig.autopilot.estimator.accuracy = 0.3, 0.1
    rig.until(lambda: rig.traces, 0.3)
    assert rig.traces[0].outcome == "bad estimate" and np.size(rig.traces[0].table) == 0


@pytest.mark.slow
def test_an_infinite_variance_passes(rig):
    rig = rig()
    rig.prepare()
    rig.autopilot.estimator.accuracy = np.inf, np.inf
    rig.server.muted |= {"GPS_RAW_INT", "ESTIMATOR_STATUS"}
    rig.wait(0.5)
    rig.autopilot.estimator.accuracy = 0.1, 0.1
    rig.server.muted.clear()
    rig.until(lambda: rig.supervisor.stage is Stage.STANDBY, 20)
