from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from toys import regression_data, regression_task

from cbmpc_ros import load
from cbmpc_ros.config.schema import Learning
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.regression import Regression, Transitions


def batch(prior, rows, targets):
    """The textbook solution in covariance form, which allows a singular prior."""
    covariance = prior.covariance.toarray()
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + np.eye(len(rows)))
    return prior.mean + gain @ (targets - rows @ prior.mean), covariance - gain @ rows @ covariance


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("rank", [4, 2])
def test_updates_in_pieces_equal_the_batch_solution(seed, rank):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, rank))
    model = regression_task(rng, covariance=root @ root.T)
    posterior = Posterior(model, model.prior, Learning())
    truth = posterior.sample(rng)
    pieces = [regression_data(rng, truth, rng.integers(1, 9)) for _ in range(4)]
    for data, _, _ in pieces:
        posterior.update(data)
    mean, covariance = batch(
        model.prior, np.vstack([p[1] for p in pieces]), np.hstack([p[2] for p in pieces])
    )
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-8)
    np.testing.assert_allclose(posterior.as_prior().covariance.toarray(), covariance, atol=1e-9)


@pytest.mark.parametrize("learn_noise", [False, True])
def test_credible_intervals_cover_at_their_stated_rate(learn_noise):
    rng = np.random.default_rng(0)
    model, learning = regression_task(rng), Learning(learn_noise=learn_noise, noise_weight=6)
    root, scores = np.linalg.cholesky(model.prior.covariance.toarray()), []
    regression = Regression(model, model.prior)
    for _ in range(400):
        scale = np.sqrt(6 / rng.chisquare(6)) if learn_noise else 1.0
        truth = model.prior.mean + scale * root @ rng.normal(size=4)
        posterior = Posterior(model, model.prior, learning, regression)
        posterior.update(regression_data(rng, truth, 3, scale)[0])
        scores.append((truth - posterior.mean) / posterior.std)
    ranks = (stats.t(18, scale=np.sqrt(16 / 18)) if learn_noise else stats.norm).cdf(scores)
    for level in (0.5, 0.9, 0.95):
        covered = np.mean(np.abs(ranks - 0.5) < level / 2)
        assert covered == pytest.approx(level, abs=3 * np.sqrt(level * (1 - level) / 800))


@pytest.mark.parametrize("learn_noise", [False, True])
def test_samples_have_the_posteriors_mean_and_covariance(learn_noise):
    rng = np.random.default_rng(1)
    model = regression_task(rng)
    posterior = Posterior(model, model.prior, Learning(learn_noise=learn_noise))
    posterior.update(regression_data(rng, model.prior.mean, 2, scale=3)[0])
    samples = np.array([posterior.sample(rng) for _ in range(6000)])
    whitened = np.linalg.solve(
        np.linalg.cholesky(posterior.as_prior().covariance.toarray()), (samples - posterior.mean).T
    )
    np.testing.assert_allclose(whitened.mean(axis=1), 0, atol=0.06)
    np.testing.assert_allclose(np.cov(whitened), np.eye(4), atol=0.08)


def test_a_wrong_noise_level_is_learnt():
    rng = np.random.default_rng(2)
    model = regression_task(rng)
    posterior = Posterior(model, model.prior, Learning(learn_noise=True))
    posterior.update(regression_data(rng, model.prior.mean, 1000, scale=4)[0])
    np.testing.assert_allclose(posterior.noise, 4 * model.prior.noise, rtol=0.05)


def test_a_known_parameter_never_moves():
    rng = np.random.default_rng(3)
    model = regression_task(rng, covariance=np.diag([1.0, 0.0, 1.0, 1.0]))
    posterior = Posterior(model, model.prior, Learning())
    posterior.update(regression_data(rng, model.prior.mean + 5, 20)[0])
    assert posterior.mean[1] == posterior.sample(rng)[1] == model.prior.mean[1]
    assert posterior.std[1] == 0


def test_forgetting_equals_down_weighting_old_data_and_keeps_the_prior():
    rng = np.random.default_rng(4)
    model = regression_task(rng)
    posterior = Posterior(model, model.prior, Learning(forgetting=0.64))
    old, new = (regression_data(rng, rng.normal(size=4), 5) for _ in range(2))
    for data, _, _ in (old, new):
        posterior.forget()
        posterior.update(data)
    mean, covariance = batch(
        model.prior, np.vstack([0.8 * old[1], new[1]]), np.r_[0.8 * old[2], new[2]]
    )
    np.testing.assert_allclose(posterior.mean, mean, atol=1e-9)
    np.testing.assert_allclose(posterior.std**2, np.diag(covariance), atol=1e-9)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e300])
def test_a_bad_measurement_is_left_out_and_the_rest_is_learnt(bad):
    rng = np.random.default_rng(5)
    model = regression_task(rng)
    data, rows, targets = regression_data(rng, model.prior.mean, 6)
    data.next_states[2, 0] = data.rewards[4, 0] = bad
    posterior = Posterior(model, model.prior, Learning())
    posterior.update(data)
    good = np.delete(np.arange(24), [2, 16])
    np.testing.assert_allclose(
        posterior.mean, batch(model.prior, rows[good], targets[good])[0], atol=1e-9
    )


def test_a_vague_prior_and_precise_data_stay_accurate():
    rng = np.random.default_rng(6)
    model = regression_task(rng, covariance=1e12 * np.eye(4))
    posterior = Posterior(model, replace(model.prior, noise=1e-7 * model.prior.noise), Learning())
    truth = rng.normal(size=4)
    for _ in range(50):
        posterior.update(regression_data(rng, truth, 1, scale=1e-7)[0])
    assert (np.abs(posterior.mean - truth) < 5 * posterior.std).all()
    assert posterior.std.max() < 1e-7


def test_each_thermal_unit_has_its_own_posterior_in_one_batch():
    setup = load("thermal", {"settings.size": 4})
    model, rng = setup.model, np.random.default_rng(7)
    posterior = Posterior(model, model.prior, Learning())
    # Sixteen units of up to seven parameters, and the eight unknown prices.
    assert [b.parameters.shape for b in posterior.regression.batches] == [(17, 8)]
    states, inputs, following = rng.uniform(90, 99, (3, 12, 16))
    posterior.update(Transitions(np.zeros(12), states, inputs, following, np.full((12, 2), np.nan)))
    # The corner unit by itself: own heat, cooling, load, and neighbours 1 and 4.
    rows = np.c_[states[:, 0], inputs[:, 0], np.ones(12), states[:, [1, 4]]] / 0.1
    precision = np.diag(1 / np.array([0.001, 0.05, 0.2, 0.001, 0.001]) ** 2)
    expected = np.linalg.solve(
        precision + rows.T @ rows,
        precision @ [0.59, -1, 3, 0.2, 0.2] + rows.T @ following[:, 0] / 0.1,
    )
    found = model.unpack(posterior.mean)
    np.testing.assert_allclose(
        [found["own"][0], found["cooling"][0], found["load"][0], *found["coupling"][:2]],
        expected,
        rtol=1e-7,
    )


@pytest.mark.parametrize("width", [500, 40])
def test_directions_keep_each_blocks_covariance(width):
    model = load("thermal", {"settings.size": 4}).model
    directions = Posterior(model, model.prior, Learning()).directions(width)
    dynamics = np.ones(model.prior.mean.size, dtype=bool)
    dynamics[model.slices["price"]] = False
    assert directions.shape[1] == min(width, dynamics.sum())
    np.testing.assert_allclose(
        np.linalg.norm(directions, axis=1), model.prior.std * dynamics, atol=1e-12
    )
