"""An estimate that is wrong without saying so, the ground, and the autopilot's own geofence."""

import math

import numpy as np
import pytest
from vehicles.rig import BOTH, SET_MODE, constant

from cbmpc_ros.plants.vehicle.contact import GroundContact
from cbmpc_ros.plants.vehicle.frames import Odometry, attitude_for
from cbmpc_ros.plants.vehicle.supervisor import Stage

pytestmark = pytest.mark.slow


def holding(*place):
    """Return a policy that flies to a place."""

    def policy(step, state):
        east, north, up = 2 * (np.array(place) - state[:3]) - 2.5 * state[3:6]
        return constant(-north / 9.81, east / 9.81, up)(step, state)

    return policy


def stays_unready(rig, seconds):
    rig.prepare()
    for _ in range(100 * seconds):
        rig.tick()
        assert rig.supervisor.stage in (Stage.WAITING, Stage.HANDOVER)


@pytest.mark.parametrize(
    ("kind", "fault", "size", "how"),
    [
        ("arducopter", "barometer", 3.0, "in height"),
        ("arducopter", "glitch", np.array([0.0, -3.0]), "across"),
        ("px4", "glitch", np.array([3.0, 0.0]), "across"),
    ],
)
def test_an_estimate_that_parts_from_the_fix_is_given_up_inside_the_box(
    rig, kind, fault, size, how
):
    rig = rig(kind)
    rig.estimator.accuracy = 0.2, 0.01
    rig.policy = holding(0, 0, 1.5)
    rig.begin(5)
    setattr(rig.estimator, fault, size)
    rig.until(lambda: rig.traces, 2.1)
    assert (rig.traces[0].outcome, len(rig.traces[0].table)) == ("bad estimate", 0)
    assert how in rig.warnings[0] and rig.airframe.state["x"][2] > 0.5
    # Once the estimate has followed, the two agree again, and both are wrong.
    stays_unready(rig, 8)


def test_a_barometer_that_drifts_with_the_weather_is_flown_on(rig):
    rig = rig("arducopter")
    rig.estimator.accuracy = 0.3, 0.01
    rig.prepare()
    rig.engage()
    for _ in range(30):
        rig.estimator.barometer -= 0.035
        rig.wait(1)
    assert not rig.warnings


@BOTH
@pytest.mark.parametrize("sensor", ["compass", "height", "velocity"])
def test_a_sensor_that_the_estimator_keeps_rejecting_is_named(flying, kind, sensor):
    rig = flying(kind)
    for seconds in (0.4, 1.0):
        assert not rig.warnings
        rig.estimator.rejected = {sensor}
        rig.wait(seconds)
        rig.estimator.rejected = set()
        rig.wait(0.2)
    assert rig.traces[0].outcome == "bad estimate" and f"its {sensor}" in rig.warnings[0]


def test_a_receiver_that_tells_no_accuracy_is_not_taken_for_a_perfect_one(rig):
    rig = rig("arducopter")
    rig.estimator.accuracy = 0.0, 0.0
    stays_unready(rig, 3)
    assert "set `vehicle.accuracy`" in rig.supervisor.advice


@pytest.mark.parametrize("degrees", [70, -90, 180])
def test_a_heading_that_was_wrong_all_along_is_found_by_the_model_and_not_blamed_on_the_wind(
    rig, degrees
):
    rig = rig(vehicle__use_gps=False, vehicle__rotorpy__wind=[[0, 0, 0]])
    rig.estimator.heading = math.radians(degrees)
    rig.prepare()
    rig.engage()
    rig.until(lambda: rig.autopilot.mode == "hold", 6)
    assert any("heading error" in warning for warning in rig.warnings)
    # Turned right round, every correction adds to the speed until the check has had its second.
    assert np.abs(rig.path).max() < (3.2 if abs(degrees) <= 90 else 4.5)
    stays_unready(rig, 3)


@pytest.mark.parametrize("seed", range(3))
def test_gusts_and_a_heading_that_is_a_little_off_are_no_heading_error(rig, seed):
    rig, rng = rig(settings__steps=100), np.random.default_rng(seed)
    rig.estimator.heading = 0.2
    rig.policy = holding(0, 0, 1.5)
    rig.begin()
    for _ in range(9):
        rig.policy = holding(*rng.uniform(-1.2, 1.2, 2), 1.5)
        rig.wait(rng.uniform(0, 0.3))
        rig.airframe.wind[1:] = rng.uniform(-2.5, 2.5, (2, 1))
        rig.wait(0.8)
    assert not rig.warnings


@BOTH
@pytest.mark.parametrize("goal", [-0.3, -1.5])
def test_contact_with_the_ground_ends_the_flight_under_that_name(rig, monkeypatch, kind, goal):
    rig = rig(kind, settings__box_lower=[-3.2, -3.2, -3], settings__steps=80)
    # Neither autopilot reports a landing while it is given thrust.
    monkeypatch.setattr(type(rig.autopilot), "landed", False)
    rig.policy = holding(0, 0, goal)
    rig.begin()
    rig.until(lambda: rig.airframe.state["x"][2] < 0.01)
    rig.until(lambda: rig.autopilot.mode == "land", 2.5)
    assert rig.traces[0].outcome == "ground contact"
    assert np.isnan(rig.traces[0].inputs[-5:]).all()
    # Either the height is wrong or the box is, so the next take-off is not enough.
    rig.autopilot.lift_off(1.5)
    stays_unready(rig, 3)
    assert "met the ground" in rig.supervisor.advice


@BOTH
def test_a_level_pass_that_catches_the_ground_is_contact_too(rig, kind):
    rig = rig(kind)
    rig.policy = holding(2, 0, 1.5)
    rig.begin()
    rig.until(lambda: rig.airframe.state["x"][0] > 1.2)
    assert abs(rig.airframe.state["v"][2]) < 0.1 < 0.6 < rig.airframe.state["v"][0]
    rig.airframe.state["v"][:2] = 0.0
    rig.until(lambda: rig.autopilot.mode == "land", 1)
    assert rig.traces[0].outcome == "ground contact"


@pytest.mark.parametrize("is_held", [False, True])
def test_a_lean_that_moves_nothing_is_the_ground(is_held):
    contact, speed, touched = GroundContact(), 0.0, False
    # In the air, the lean passes through the wind's, which moves the vehicle least.
    for time in np.arange(0, 2, 0.02):
        pitch = 0.3 * (time - 0.5)
        speed += 0.02 * 9.81 * (math.tan(pitch) - 0.15) * (not is_held)
        motion = np.zeros(3), np.array([speed, 0, 0]), attitude_for(0.0, pitch, 0.0), np.zeros(3)
        contact.see(Odometry(time, *motion), 0.4, 0.4, 0.0)
        touched |= contact.touches
    assert touched == is_held


@pytest.mark.parametrize("held_up", [0.06, 0.1, 0.14])
def test_odometry_that_is_stamped_in_bursts_while_braking_is_no_blow(held_up):
    contact, attitude = GroundContact(), attitude_for(0.0, -0.25, 0.0)
    for time in np.arange(0, 2, 0.02):
        stamp = max(time, 1 + held_up + (time - 1) / 100) if time > 1 else time
        velocity = np.array([6 - 9.81 * math.tan(0.25) * time, 0, 0])
        contact.see(Odometry(stamp, np.zeros(3), velocity, attitude, np.zeros(3)), 0.4, 0.4, 0.0)
        assert not contact.touches


@pytest.mark.parametrize("goal", [1.5, 0.8])
def test_a_dropped_load_is_not_the_ground(flying, goal):
    rig = flying()
    rig.policy = holding(0, 0, goal)
    rig.wait(0.3)
    rig.airframe.strength = 1.45
    rig.until(lambda: rig.traces)
    assert rig.traces[0].outcome == "complete"


@BOTH
def test_the_autopilots_geofence_is_no_pilot_and_its_return_is_not_ready(flying, kind):
    rig = flying(kind)
    rig.autopilot.ceiling = 1.0
    rig.until(lambda: rig.traces, 1)
    assert rig.traces[0].outcome == "autopilot geofence"
    rig.autopilot.ceiling = math.inf
    stays_unready(rig, 3)
    assert rig.autopilot.mode == "return" and not rig.server.received[SET_MODE]


@BOTH
def test_a_return_that_the_pilot_selects_is_the_pilots_and_is_not_ready_either(flying, kind):
    rig = flying(kind)
    rig.autopilot.switch("return")
    rig.wait(0.2)
    stays_unready(rig, 3)
    assert rig.traces[0].outcome == "pilot took over" and "RTL" in rig.supervisor.advice
