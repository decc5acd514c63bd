import numpy as np
import pytest

from cbmpc_ros import load
from cbmpc_ros.errors import InputError
from cbmpc_ros.mpc.command import Command, Status
from cbmpc_ros.plants.vehicle.flight import Flight, flight_box
from cbmpc_ros.plants.vehicle.frames import Odometry

VELOCITY = np.array([2.0, -1.0, 0.1])


def cruising(stamp):
    return Odometry(1000 + stamp, stamp * VELOCITY, VELOCITY, np.eye(3), np.zeros(3))


def begin(config="flight", overrides=None):
    setup = load(config, overrides)
    return Flight(setup.model, setup.config, cruising(0), np.zeros(3))


@pytest.mark.parametrize("config", ["flight", "drone"])
@pytest.mark.parametrize("period", [0.01, 0.033, 0.08])
def test_jittery_odometry_at_any_rate_gives_states_exactly_one_step_apart(config, period):
    flight, rng, stamp = begin(config), np.random.default_rng(0), 0.0
    while not flight.recorder.outcome:
        stamp += period * rng.uniform(0.5, 1.2)
        flight.command(Command(np.zeros(3)), 0.0)
        flight.measure(cruising(stamp))
        list(flight.due(stamp, 0.0))
    trace = flight.trace(flight.recorder.outcome)
    assert trace.outcome == "complete"
    np.testing.assert_allclose(np.diff(trace.states[:, :3], axis=0) - 0.1 * VELOCITY, 0, atol=1e-9)


def test_a_command_after_the_deadline_is_a_miss_and_the_held_input_is_recorded():
    flight = begin(overrides={"ros.deadline": 0.5})
    flight.acting = np.array([0.1, 0.0, 0.0])
    flight.command(Command(np.array([0.2, 0.2, 1.0])), 0.06)
    flight.measure(cruising(0.1))
    (step,) = flight.due(0.1, 0.0)
    assert (step.status, step.input.tolist()) == (Status.MISSED, [0.1, 0, 0])
    # Next comes the safe input, which leans against the motion to the south-east.
    assert flight.wanted[0] < 0 and flight.wanted[1] < 0


def test_a_command_beyond_the_bounds_is_clipped():
    flight = begin()
    flight.command(Command(np.array([2.0, -2.0, 50.0])), 0.0)
    assert flight.wanted.tolist() == [0.3, -0.3, 2.0]


def test_a_start_outside_the_box_is_refused():
    with pytest.raises(InputError, match=r"Move 'settings\.start'"):
        flight_box(load("flight", {"settings.start": [0, 0, 0]}).model)


def test_a_task_that_is_no_drone_is_refused():
    with pytest.raises(InputError, match="'thermal' cannot be flown"):
        flight_box(load("thermal").model)
