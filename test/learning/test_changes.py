"""A change of the plant, and the humbler things that look like one."""

import numpy as np
import pytest
from carts import Cart, Loop, cart_setup, errors
from rigs import kinds

from cbmpc_ros import Learner, load, run
from cbmpc_ros.learning.blocks import MATRIX, centre_of, upper_triangle, widened
from cbmpc_ros.learning.checks import review
from cbmpc_ros.learning.checks.scan import Scan
from cbmpc_ros.learning.estimator import Estimator
from cbmpc_ros.learning.readings import Readings


@pytest.fixture(scope="module")
def setup():
    return cart_setup(steps=6000)


def after(setup, *records):
    learner = Learner(setup, log=None)
    for record in records:
        learner.observe(*record)
    return learner


@pytest.mark.parametrize("seed", range(5))
def test_to_widen_adds_to_the_covariance_and_keeps_the_mean(seed):
    triangle = upper_triangle(np.random.default_rng(seed).normal(size=(3, 9, 5)))
    breadths = np.array([0.0, 0.01, 30.0])
    wider = widened(triangle, breadths)
    before, now = (np.linalg.inv(t[MATRIX].swapaxes(1, 2) @ t[MATRIX]) for t in (triangle, wider))
    np.testing.assert_allclose(now, before + breadths[:, None, None] ** 2 * np.eye(4), atol=1e-9)
    np.testing.assert_allclose(centre_of(wider), centre_of(triangle), atol=1e-9)


@pytest.mark.parametrize("onset", [0, 17, 50])
def test_the_scan_gains_what_the_marginal_likelihoods_differ_by(setup, onset):
    states, inputs = Cart(
        gain=lambda step: 2.2 if not onset else 1.1 + 0.1 * (step >= onset)
    ).record(80)
    estimator = Estimator(setup.model, setup.prior, setup.config.learning)
    readings = Readings(
        np.arange(80.0), states, inputs, np.full((80, 2), np.nan), np.zeros((81, 1))
    )
    account = estimator.account(estimator.stream, readings)
    gains, breadths = Scan(account, None).scores([onset])[0].gains(1.0)

    rows = 0.05 * np.c_[0.2 * inputs, -0.1 * states[:-1, 1]] / 4e-3
    targets = (np.diff(states[:, 1]) - 0.05 * (inputs[:, 0] - 0.5 * states[:-1, 1])) / 4e-3
    later = rows * (np.arange(80) >= onset)[:, None] * breadths[0, 0]
    same = np.eye(80) + rows @ rows.T
    costs = [
        targets @ np.linalg.solve(c, targets) + np.linalg.slogdet(c)[1]
        for c in (same, same + later @ later.T)
    ]
    assert gains[0, 0] > 12 and gains[0, 0] == pytest.approx(costs[0] - costs[1], rel=1e-6)


@pytest.mark.parametrize("stretch", [(570, 600), (300, 330), (450, 600)])
def test_one_short_stretch_of_another_plant_costs_no_earlier_data(setup, stretch):
    cart = Cart(gain=lambda step: 0.5 if stretch[0] <= step < stretch[1] else 1.1)
    learner = after(setup, cart.record(600))
    assert learner.warnings and not kinds(learner) & {"change", "drift"}
    assert learner.posterior.mean == pytest.approx([1.1, 0.5], abs=0.03)
    learner.observe(*Cart().record(600))
    assert errors(learner).max() < 3 and learner.posterior.std.max() < 0.01


def test_a_late_change_widens_the_belief_until_the_next_episode_bears_it_out(setup):
    learner = after(setup, Cart(gain=lambda step: 1.1 if step < 520 else 0.7).record(600))
    assert errors(learner).max() < 2 and errors(learner, 0.7).max() < 2
    learner.observe(*Cart(gain=lambda step: 0.7).record(600))
    assert "change" in kinds(learner) and errors(learner, 0.7).max() < 3
    assert learner.posterior.std.max() < 0.01


def test_a_short_episode_of_another_plant_is_no_proof(setup):
    learner = after(setup, Cart().record(600), Cart(gain=lambda step: 0.5).record(30))
    assert "change" not in kinds(learner) and learner.posterior.mean[0] == pytest.approx(
        1.1, abs=0.01
    )


def test_of_two_changes_in_one_record_the_last_plant_is_learnt(setup):
    learner = after(setup, Cart(gain=lambda step: [1.1, 0.6, 0.9, 0.9][step // 150]).record(600))
    assert "change" in kinds(learner) and errors(learner, 0.9).max() < 3
    assert learner.posterior.std.max() < 0.02


@pytest.mark.parametrize("total", [0.02, 0.3])
def test_a_slow_drift_within_a_long_episode_is_followed(setup, total):
    learner = after(setup, Cart(gain=lambda step: 1.1 - total * step / 6000).record(6000))
    assert kinds(learner) in ({"drift"}, {"change"}) and errors(learner, 1.1 - total).max() < 3
    assert learner.posterior.std[0] < 0.02


MISFITS = {
    "air drag": lambda step, speed: -1.5 * speed * abs(speed),
    "dry friction": lambda step, speed: -0.5 * np.tanh(speed / 0.02),
    "ripple": lambda step, speed: 0.4 * np.sin(8 * speed),
}


@pytest.mark.parametrize("name", MISFITS)
def test_a_wrong_model_is_no_change_when_the_path_changes(setup, name):
    cart, learner = Cart(load=MISFITS[name]), Learner(setup, log=None)
    for size in (0.3, 0.02, 0.02, 0.9, 0.9, 0.1, 0.9, 0.0, 0.5):
        learner.observe(*cart.record(120, lambda step, size=size: size * (-1) ** (step // 40)))
    assert "misfit" in kinds(learner) and not kinds(learner) & {"change", "drift"}
    assert errors(learner)[0] < 3


@pytest.mark.parametrize("name", MISFITS)
def test_under_a_misfit_the_intervals_stop_shrinking(setup, name):
    cart, learner, widths = Cart(load=MISFITS[name]), Learner(setup, log=None), []
    for _ in range(16):
        learner.observe(*cart.record(120))
        widths.append(learner.posterior.std[0])
    # Sixteen times the data would narrow a sound belief four times.
    assert widths[-1] > 0.7 * widths[0] and widths[-1] > 0.85 * widths[3]


def test_a_misfit_that_hides_below_the_stated_noise_is_named(setup):
    class Smooth(Cart):
        def step(self, step, state, sent):
            x, v = state
            return np.array(
                [x + 0.05 * v, v + 0.05 * (1.1 * sent - 0.5 * v - 0.15 * np.tanh(v / 0.05))]
            )

    assert kinds(after(setup, Smooth().record(120), Smooth().record(120))) == {"misfit"}


def test_a_change_is_still_found_under_a_misfit(setup):
    def friction(step, speed):
        return -0.15 * np.tanh(speed / 0.02)

    light, heavy = Cart(load=friction), Cart(lambda step: 0.5, friction)
    learner = after(setup, *(cart.record(120) for cart in [light] * 4 + [heavy] * 2))
    assert "change" in kinds(learner) and learner.posterior.mean[0] == pytest.approx(0.5, abs=0.05)


KINKS = {
    "saturation": lambda step, sent: np.clip(sent, -2, 2),
    "early saturation": lambda step, sent: np.clip(sent, -1, 1),
    "weak brake": lambda step, sent: max(sent, 0.6 * sent),
}


@pytest.mark.parametrize("name", KINKS)
def test_a_plant_that_differs_for_large_inputs_has_not_changed(name):
    loop, cart = Loop(cart_setup()), Cart(acts=KINKS[name])
    for _ in range(3):
        # A gross misfit widens the margin, which may keep it short of the goal.
        assert 0.5 < loop.episode(cart)[-1, 0] < 0.85
    assert kinds(loop.learner) - {"outliers"} == {"misfit"} and loop.learner.left_out < 10


@pytest.mark.slow
def test_among_a_thousand_sound_outputs_chance_starts_no_search(monkeypatch):
    searched = []
    monkeypatch.setattr(review, "with_delay", lambda account: searched.append(account) or [])
    episodes = list(run(load("thermal", {"settings.size": 32, "episodes": 2})))
    assert len(episodes) == 2 and not searched


@pytest.mark.parametrize("gain", [-0.6, -1.1, -3.0])
@pytest.mark.parametrize("method", ["thompson", "guarded", "adaptive"])
def test_a_reversed_drive_at_its_bound_is_no_load(method, gain):
    loop = Loop(cart_setup(method, 40))
    for _ in range(3):
        states = loop.episode(Cart(lambda step: gain), lambda step: 3.0)
    assert "change" in kinds(loop.learner) and errors(loop.learner, gain)[0] < 3
    assert 0.5 < states[-1, 0] < 1.05


def test_a_load_that_no_input_holds_is_said_to_be_in_doubt():
    loop = Loop(cart_setup(steps=40))
    loop.episode(Cart(load=lambda step, speed: 0.4))
    assert not any("reversed" in warning.text for warning in loop.learner.warnings)
    loop.episode(Cart(lambda step: -1.1, lambda step, speed: 0.4), lambda step: 3.0)
    assert any("reversed" in warning.text for warning in loop.learner.warnings)
