"""The belief within an episode."""

import re

import numpy as np
import pytest
from carts import Cart, Loop, cart_setup, errors
from rigs import kinds
from toys import regression_data, regression_task

from cbmpc_ros import Learner
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.odds import WINDOW
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.mpc.foresight import Foresight


def followed(setup, states, inputs, learner=None):
    """Return the controller's belief after some steps."""
    observer = Observer(setup.model)
    observer.begin((learner or Learner(setup)).sample(), 0, states[0])
    for step, applied in enumerate(inputs, 1):
        observer.state(step, states[step], applied)
    return observer.belief


def to_and_fro(step):
    return 0.9 * (-1) ** (step // 60)


@pytest.mark.parametrize("sensors", [None, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_steps_that_fit_give_the_posterior_that_the_estimator_reaches(seed, sensors):
    setup, cart = cart_setup(sensors=sensors), Cart(rng=np.random.default_rng(seed))
    learner = Learner(setup)
    for _ in range(2):
        states, inputs = cart.record(120)
        readings = cart.rng.normal(states[:, :1], sensors) if sensors else states
        running = followed(setup, readings, inputs, learner).posterior
        learner.observe(readings, inputs)
        stored = learner.posterior
        assert np.abs((running.mean - stored.mean) / stored.std).max() < (0.3 if sensors else 1e-6)
        np.testing.assert_allclose(running.std, stored.std, rtol=0.05 if sensors else 1e-6)


def test_a_spike_is_left_out_and_lasting_noise_widens_the_belief():
    setup = cart_setup()
    states, inputs = Cart().record(60)
    clean = followed(setup, states, inputs).posterior.std
    states[20, 1] += 1e4
    spiked = followed(setup, states, inputs)
    assert errors(spiked).max() < 3 and (spiked.posterior.std < 1.2 * clean).all()
    assert not spiked.has_reopened and spiked.diagnosis.excess_noise is None

    noisy = Cart(load=lambda step, speed: np.random.default_rng(step).normal(0, 0.8))
    belief = followed(setup, *noisy.record(60))
    assert (belief.posterior.std > 5 * clean).all() and errors(belief).max() < 3
    assert belief.diagnosis.excess_noise[1] == pytest.approx(0.04, rel=0.3)


@pytest.mark.parametrize(
    ("method", "sensors"), [("adaptive", None), ("guarded", None), ("adaptive", 5e-4)]
)
@pytest.mark.parametrize("onset", [60, 66])
def test_a_change_is_named_within_ten_steps_and_the_wall_is_kept(method, sensors, onset):
    loop = Loop(cart_setup(method, 180, sensors))
    loop.episode(Cart(), to_and_fro)
    assert not loop.said
    states = loop.episode(Cart(gain=lambda step: 1.1 if step < onset else 0.55), to_and_fro)
    (said,) = [text for text in loop.said if "has changed" in text]
    assert onset < int(re.search(r"step (\d+)", said)[1]) <= onset + 10
    assert np.abs(states[:, 0]).max() < 1
    assert abs(states[-1, 0] - 0.9) < 0.06
    assert kinds(loop.learner) == {"change"} and errors(loop.learner, 0.55).max() < 3


def test_the_same_change_goes_through_the_wall_with_the_checks_off():
    loop = Loop(cart_setup("adaptive", 180, learning={"checks": "off"}))
    loop.episode(Cart(), to_and_fro)
    states = loop.episode(Cart(gain=lambda step: 1.1 if step < 60 else 0.55), to_and_fro)
    assert np.abs(states[:, 0]).max() > 1 and not loop.learner.warnings


def test_a_reserve_keeps_the_wall_when_the_brakes_weaken_at_the_last_moment():
    def furthest(reserve):
        loop = Loop(cart_setup(steps=40, caution={"reserve": reserve}))
        for gain in (1.1, 0.75):
            cart = Cart(gain=lambda step, gain=gain: 1.1 if step < 11 else gain)
            states = loop.episode(cart, lambda step: 3.0)
        return states[:, 0].max()

    assert 0.9 < furthest(0.35) < 1 < furthest(0.0)


def test_prepare_changes_nothing_in_an_episode_with_a_change_and_a_load():
    def states(prepare):
        cart = Cart(lambda step: 1.1 if step < 62 else 0.6, lambda step, speed: 0.5 * (step > 95))
        return Loop(cart_setup()).episode(cart, to_and_fro, prepare)

    np.testing.assert_array_equal(states(True), states(False))


def test_steps_become_final_even_while_each_of_them_is_reviewed():
    setup = cart_setup()
    belief = followed(setup, *Cart(acts=lambda step, sent: 0.0).record(120))
    assert len(belief._window) <= 2 * WINDOW and belief.mean[0] == pytest.approx(1.0, abs=0.01)


def test_what_steps_would_leave_unresolved_is_the_posterior_variance():
    rng = np.random.default_rng(2)
    model = regression_task(rng)
    data, rows, _ = regression_data(rng, model.prior.mean, 3)
    covariance = np.linalg.inv(np.linalg.inv(model.prior.covariance.toarray()) + rows.T @ rows)
    belief = followed(cart_setup(), np.zeros((1, 2)), [])
    foresight = Foresight(model, belief, model.prior, Regression(model, model.prior))
    gradient = rng.normal(size=4)
    assert foresight.unresolved(gradient, data) == pytest.approx(gradient @ covariance @ gradient)


def test_an_error_is_not_wild_some_steps_after_one_of_half_its_size():
    setup = cart_setup("thompson", gain_std=0.01)
    # In standard deviations of a step's noise, these pushes are 5 and 12.
    pushes = {10: 0.4, 13: 0.96}
    cart = Cart(lambda step: 1.0, lambda step, speed: pushes.get(step, 0.0))
    states, inputs = cart.record(14, lambda step: 0.0)
    observer = Observer(setup.model)
    observer.begin(Learner(setup).sample(), 0, states[0])
    seen = [observer.state(step, states[step], inputs[step - 1]) for step in range(1, 15)]
    np.testing.assert_array_equal(np.array(seen)[:, :2], states[1:])
