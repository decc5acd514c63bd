import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cbmpc_ros import load
from cbmpc_ros.episodes.loop import run
from cbmpc_ros.errors import InputError


@pytest.mark.parametrize("delay", [0.0, 0.04, 0.1])
def test_the_known_part_is_the_hover_model_under_a_delayed_command(delay):
    model, rng = load("flight", {"settings.delay": delay}).model, np.random.default_rng(0)
    state, command = 0.2 * rng.normal(size=13), 0.2 * rng.normal(size=3)

    def slope(_, x, u):
        turning = 80 * (u[:2] - x[6:8]) - 8 * x[8:]
        return [*x[3:6], 9.81 * x[7], -9.81 * x[6], u[2], *x[8:], *turning]

    expected = state[:10]
    for span, acting in (((0, delay), state[10:]), ((delay, 0.1), command)):
        expected = solve_ivp(slope, span, expected, args=(acting,), rtol=1e-10, atol=1e-12).y[:, -1]
    found = model.step(0, state, command, np.zeros_like(model.prior.mean))[0]
    np.testing.assert_allclose(found, [*expected, *command], atol=1e-8)


def test_a_delay_of_over_one_step_is_refused():
    with pytest.raises(InputError, match="Raise `dt`"):
        load("flight", {"settings.delay": 0.15})


@pytest.mark.parametrize("name", ["flight", "crazyflie"])
def test_the_flight_configs_are_adaptive_learn_the_vehicle_and_are_gentler_than_the_paper(name):
    setup, reference = load(name), load("drone").model
    config, model = setup.config, setup.model
    assert config.method == "adaptive" and config.learning.learn_noise
    assert 0.9 < config.learning.forgetting < 1
    assert (model.input_upper < reference.input_upper).all()
    spread = model.unpack(setup.prior.std)
    for unknown in ("roll_response", "pitch_response", "drag", "thrust_gain", "wind"):
        assert (spread[unknown] > 0).all()


@pytest.mark.slow
def test_once_something_is_learnt_episodes_end_at_rest_far_from_the_start():
    ends = np.array([e.trace.states[-1] for e in run(load("flight", {"episodes": 4}))])
    assert np.linalg.norm(ends[:, :2], axis=1).max() > 1.5
    assert np.linalg.norm(ends[1:, 3:6], axis=1).max() < 0.25
