"""A load that the model lacks."""

import numpy as np
import pytest
from carts import Cart, Loop, cart_setup, errors
from rigs import kinds

from cbmpc_ros import Learner
from cbmpc_ros.learning.loads import LoadState, without_loads

LOADS = {
    "constant": lambda step, speed: 0.8,
    "stepping": lambda step, speed: 0.8 if step < 50 else -0.6,
    "late": lambda step, speed: -1.0 * (step >= 60),
    "growing": lambda step, speed: step / 100,
    "slight": lambda step, speed: 0.1,
}


@pytest.mark.parametrize("rate", [1e-8, 0.01, 10.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_loads_filter_whitens_as_the_cholesky_factor_of_the_whole_covariance_does(rate, seed):
    rng, count = np.random.default_rng(seed), 37
    residuals, features = rng.normal(size=(count, 1)), rng.normal(size=(count, 2))
    residuals[rng.integers(count, size=4)] = np.nan
    seen = np.isfinite(residuals[:, 0])
    first = LoadState(np.zeros(1), np.zeros(2), np.array([50.0]))
    *found, variances, _ = without_loads(
        first, np.array([rate]), residuals, features, np.zeros(2, int)
    )

    steps = np.arange(seen.sum())
    root = np.linalg.cholesky(50 + rate * np.minimum.outer(steps, steps) + np.eye(steps.size))
    expected = np.linalg.solve(root, np.hstack([residuals, features])[seen])
    np.testing.assert_allclose(np.hstack(found)[seen], expected, atol=1e-7)
    np.testing.assert_allclose(variances[seen, 0], np.diag(root) ** 2, rtol=1e-7)


@pytest.mark.parametrize("name", LOADS)
@pytest.mark.parametrize(
    ("method", "sensors"), [("adaptive", None), ("guarded", None), ("adaptive", 1e-3)]
)
def test_a_load_is_rejected_within_its_episode_and_leaves_the_parameters_alone(
    name, method, sensors
):
    loop = Loop(cart_setup(method, sensors=sensors))
    states = loop.episode(Cart(load=LOADS[name]), goal=lambda step: 0.5)
    assert abs(states[-20:, 0].mean() - 0.5) < 0.02 and np.abs(states[:, 0]).max() < 1
    assert errors(loop.learner).max() < 3 and kinds(loop.learner) - {"outliers"} == {"misfit"}


def test_the_papers_method_plans_on_the_load_of_the_episode_before():
    loop, cart = Loop(cart_setup("thompson")), Cart(load=LOADS["constant"])
    first, second = (loop.episode(cart, lambda step: 0.5)[-40:-10, 0].mean() for _ in range(2))
    assert abs(first - 0.5) > 0.04 and abs(second - 0.5) < 0.01
    assert "constant load, of up to 0.04 a step" in loop.learner.warnings[0].text
    assert loop.learner.posterior.std.max() < 0.03


def test_a_load_that_has_gone_is_no_longer_planned_on():
    learner = Learner(cart_setup(), log=None)
    learner.observe(*Cart(load=LOADS["constant"]).record(120))
    assert learner.sample().explanation.load[1] == pytest.approx(0.04, abs=0.002)
    learner.observe(*Cart().record(120))
    assert learner.sample().explanation.load is None


@pytest.mark.parametrize("sensors", [None, 1e-3])
@pytest.mark.parametrize("size", [-1.0, 0.3])
def test_a_load_that_comes_at_rest_is_no_change_to_vast_parameters(sensors, size):
    loop = Loop(cart_setup(sensors=sensors))
    loop.episode(Cart(), lambda step: 0.5)
    states = loop.episode(Cart(load=lambda step, speed: size * (step >= 80)), lambda step: 0.5)
    assert np.abs(states[80:, 0] - 0.5).max() < 0.15 and not loop.said
    assert errors(loop.learner).max() < 3 and "change" not in kinds(loop.learner)


def test_a_load_a_delay_and_a_spike_in_one_record_are_all_found():
    under_way = [0.0]

    def late(step, sent):
        under_way.append(sent)
        return under_way.pop(0)

    learner = Learner(cart_setup(), log=None)
    states, inputs = Cart(load=lambda step, speed: 0.8, acts=late).record(120)
    states[55, 1] += 2.0
    learner.observe(states, inputs)
    assert kinds(learner) == {"misfit", "delay", "outliers"} and errors(learner).max() < 3
    assert learner.sample().explanation.load[1] == pytest.approx(0.04, abs=0.003)
