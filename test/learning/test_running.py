"""The belief within an episode, against the closed form written out here."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from toys import regression_data, regression_task

from cbmpc_ros.learning.regression import Regression, Transitions
from cbmpc_ros.learning.running import RunningBelief


def fed(model, data):
    belief = RunningBelief(model, model.prior, Regression(model, model.prior))
    for row in zip(*astuple(data), strict=True):
        belief.update(Transitions(*(np.array([part]) for part in row)))
    return belief


def covariance_of(belief):
    root = np.column_stack([belief.offset(unit) for unit in np.eye(belief.mean.size)])
    return root @ root.T


def closed_form(prior, rows, targets):
    information = np.linalg.inv(prior.covariance.toarray())
    covariance = np.linalg.inv(information + rows.T @ rows)
    return covariance @ (information @ prior.mean + rows.T @ targets), covariance


@pytest.mark.parametrize("seed", range(5))
def test_steps_that_fit_the_model_give_the_closed_form_or_a_little_wider(seed):
    rng = np.random.default_rng(seed)
    model = regression_task(rng)
    truth = rng.multivariate_normal(model.prior.mean, model.prior.covariance.toarray())
    data, rows, targets = regression_data(rng, truth, 40)
    belief, (mean, covariance) = fed(model, data), closed_form(model.prior, rows, targets)
    assert np.abs((belief.mean - mean) / np.sqrt(np.diag(covariance))).max() < 0.3
    ratios = np.linalg.eigvals(np.linalg.solve(covariance, covariance_of(belief))).real
    assert ratios.min() > 1 - 1e-9 and ratios.max() < 3
    assert belief.variance_ratios is None


def test_a_spike_is_left_out_and_lasting_noise_widens_the_belief():
    rng = np.random.default_rng(1)
    model = regression_task(rng)
    truth = model.prior.mean + 0.5 * model.prior.std
    data, rows, targets = regression_data(rng, truth, 40)
    std = np.sqrt(np.diag(closed_form(model.prior, rows, targets)[1]))
    spiked = data.next_states.copy()
    spiked[20, 0] += 1e4
    assert np.abs(fed(model, replace(data, next_states=spiked)).mean - truth).max() < 4 * std.max()

    noisy = fed(model, regression_data(rng, truth, 40, scale=10.0)[0])
    assert (np.sqrt(np.diag(covariance_of(noisy))) > 4 * std).all()
    assert 30 < noisy.variance_ratios[0] < 300


def test_what_steps_would_leave_unresolved_is_the_posterior_variance():
    rng = np.random.default_rng(2)
    model = regression_task(rng)
    data, rows, targets = regression_data(rng, model.prior.mean, 3)
    gradient, covariance = rng.normal(size=4), closed_form(model.prior, rows, targets)[1]
    belief = RunningBelief(model, model.prior, Regression(model, model.prior))
    assert belief.unresolved(gradient, data) == pytest.approx(gradient @ covariance @ gradient)
