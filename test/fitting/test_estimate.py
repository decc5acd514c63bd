import numpy as np
import pytest
from scipy.signal import lfilter

from cbmpc_ros.fitting.estimate import FitProblem, estimate, long_run_variance
from cbmpc_ros.learning.regression import Regression, Transitions


def coloured(rng, count, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=count + 100))[100:]


def problem(model, rng, memory, count=600):
    """Regressors and noise that both have the given memory, and are independent of each other."""
    x, u, noise = (coloured(rng, count, memory)[:, None] for _ in range(3))
    following = 0.7 * x + 0.5 * u + 0.05 * noise
    data = Transitions(np.zeros(count), x, u, following, np.full((count, 2), np.nan))
    return FitProblem(Regression(model, model.prior), model.prior, data)


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_the_long_run_variance_of_an_autoregression_is_the_closed_form(memory):
    series = coloured(np.random.default_rng(0), 100_000, memory)
    assert long_run_variance(series) == pytest.approx((1 + memory) / (1 - memory), rel=0.1)


def test_with_white_noise_the_fit_is_ordinary_least_squares(tank_rules):
    given = problem(tank_rules.model, np.random.default_rng(0), 0.0, count=2500)
    features = np.hstack([given.data.states, given.data.inputs])
    solution, squares = np.linalg.lstsq(features, given.data.next_states[:, 0], rcond=None)[:2]
    noise = np.sqrt(squares[0] / 2498)
    std = noise * np.sqrt(np.diag(np.linalg.inv(features.T @ features)))
    fitted = estimate(tank_rules.model, given).prior
    np.testing.assert_allclose(fitted.mean, solution, atol=1e-4)
    np.testing.assert_allclose(fitted.std, std, rtol=0.12)
    assert fitted.noise[0] == pytest.approx(noise, rel=0.005)


@pytest.mark.slow
def test_with_correlated_noise_only_the_corrected_intervals_hold_the_truth(tank_rules):
    model, rng, inside = tank_rules.model, np.random.default_rng(0), {True: [], False: []}
    for _ in range(60):
        given = problem(model, rng, 0.9)
        for correct in inside:
            fitted = estimate(model, given, correct).prior
            inside[correct] += list(np.abs(fitted.mean - [0.7, 0.5]) < 1.96 * fitted.std)
    assert np.mean(inside[False]) < 0.6
    assert 0.9 <= np.mean(inside[True]) < 1
