import numpy as np
import pytest
from rigs import BOTH, DT, NOISE, motor_setup
from scipy import stats
from toys import cart, config

from cbmpc_ros import Task, load, run
from cbmpc_ros.config.schema import Caution, Learning
from cbmpc_ros.learning.methods import GUARDED
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.sampling import Sample, draw
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.guard import Guard
from cbmpc_ros.mpc.margins.terms import Contribution
from cbmpc_ros.mpc.margins.tightening import schedule


def margins(model, caution, sample, inputs):
    guard = Guard(model, caution)
    guard.begin(sample)
    states = model.rollout(np.zeros(model.nx), inputs, sample.parameters)
    return (
        guard,
        states,
        guard.tighten(0, states, inputs, np.full((len(inputs), model.ng), 1e-12)).margins,
    )


def test_without_any_feedback_the_margin_is_the_closed_form():
    task = Task("drift", states=["x"], inputs=["idle"], dt=1.0, steps=6)
    task.set_dynamics(task["x"] + task.parameter("drift", std=0.01), noise=0.1)
    task.set_cost(stage=task["idle"] ** 2)
    task.bound("x", -2, 2)
    task.bound("idle", -1, 1)
    task.set_start(0)
    sample = Sample(np.array([0.004]), np.zeros(1), np.array([0.01]), np.array([[0.01]]))
    found = margins(Model(task), Caution(risk=0.05), sample, np.zeros((5, 1)))[2]
    # A quarter of the risk is shared among two limits and five steps.
    z, k = stats.norm.isf(0.05 / 40), np.arange(1, 6)[:, None]
    width = z * np.sqrt((k * 0.01) ** 2 + k * 0.1**2)
    # The sample drifts up faster than the mean, so the lower bound needs the larger margin.
    np.testing.assert_allclose(found, (width + k * np.array([0.004, -0.004])) / 2)


def test_the_margin_is_the_quantile_of_simulated_closed_loop_errors():
    model, rng = Model(cart()), np.random.default_rng(0)
    caution = Caution(risk=0.44, max_margin=0.99)
    posterior = Posterior(model, model.prior, Learning())
    sample, inputs = draw(posterior, GUARDED, rng), 0.5 * np.sin(np.arange(11.0))[:, None]
    _, planned, found = margins(model, caution, sample, inputs)

    # An LQR written out here, on true systems drawn from the posterior.
    a, b = np.array([[1, 0.2], [0, 1]]), np.array([[0], [sample.parameters[1]]])
    q, to_go, gains = np.diag([2 / caution.delta_max**2, 0]), np.zeros((2, 2)), []
    for _ in range(11):
        weight = to_go + q
        gains.insert(0, -np.linalg.solve(0.25 + b.T @ weight @ b, b.T @ weight @ a))
        to_go = a.T @ weight @ (a + b @ gains[0])
    push, gain = rng.normal(0, 0.05, 200_000), rng.normal(0.2, 0.03, 200_000)
    state, quantiles = np.zeros((2, 200_000)), []
    for k in range(11):
        feedback = (gains[k] @ (state - planned[k][:, None]))[0]
        state = a @ state + b * feedback + np.array([0 * push, gain * inputs[k] + push])
        state += rng.normal(0, 0.002, state.shape)
        quantiles.append(np.quantile(state[0] - planned[k + 1, 0], 1 - 0.44 / 88))
    np.testing.assert_allclose(found[:, 1], np.maximum(quantiles, 0), rtol=0.05, atol=1e-4)


def test_the_margin_shrinks_to_delta_as_the_model_is_learnt():
    setup = load("drone", {"method": "guarded"})
    model, caution = setup.model, setup.config.caution
    delta, inputs = np.tile(schedule(caution, 29, 0)[:, None], model.ng), np.zeros((29, 3))
    states, extras = np.tile([0, 0, 2.0, *[0] * 7], (30, 1)), []
    spread = Posterior(model, model.prior, Learning()).directions(40)
    for scale in (1.0, 1e-2, 1e-4, 0.0):
        guard = Guard(model, caution)
        guard.begin(Sample(model.prior.mean, model.prior.mean, model.prior.std, scale * spread))
        found = guard.tighten(0, states, inputs, delta).margins
        assert (found >= delta).all() and found.max() <= caution.max_margin
        extras.append((found - delta).max())
    assert extras[0] > 0.5 > extras[1] > 100 * extras[2] > 0 and extras[3] == 0


def test_guarded_samples_as_thompson_does_and_is_safe_where_that_is_not():
    unsafe = {"thompson": 0, "guarded": 0}
    for seed in range(12):
        first = {
            m: next(
                run(
                    load(
                        "thermal",
                        {
                            "settings.size": 4,
                            "seed": seed,
                            "method": m,
                            "caution.delta_growth": 0.001,
                        },
                    )
                )
            )
            for m in unsafe
        }
        np.testing.assert_array_equal(
            first["thompson"].sample.parameters, first["guarded"].sample.parameters
        )
        for method, episode in first.items():
            unsafe[method] += episode.unsafe
    assert unsafe["guarded"] == 0 and unsafe["thompson"] >= 3


@pytest.mark.slow
def test_in_a_gale_guarded_never_breaks_the_tilt_limit_for_a_margin_far_ahead():
    for seed in range(6):
        setup = load("drone", {"seed": seed, "method": "guarded", "truth.wind": 4.2})
        assert np.abs(next(run(setup)).trace.states[:, 6:8]).max() < np.radians(30)


def test_the_early_tightening_fades_to_the_papers():
    caution = config(caution={"early_delta": 0.2, "early_episodes": 4}).caution
    plain = [0.03, 0.04, 0.05, 0.06, 0.07, 0.08, 0.08]
    for episode, extra in ((0, 0.2), (3, 0.05), (4, 0.0), (99, 0.0)):
        np.testing.assert_allclose(schedule(caution, 7, episode), np.add(plain, extra))


def test_the_guards_margin_grows_with_the_states_uncertainty(tmp_path):
    setup = motor_setup(tmp_path, measurements=BOTH)
    guard, mean = Guard(setup.model, setup.config.caution), setup.prior.mean
    guard.begin(Sample(mean, mean, 0 * mean, np.zeros((mean.size, 1))))
    covariance, delta = np.diag([0.05, 0.2]) ** 2, np.full((5, 2), 0.02)
    margins = guard.tighten(0, np.zeros((6, 2)), np.zeros((5, 1)), delta, covariance).margins
    # No feedback can act on an error that it has not seen, and the bound's scale is 2.
    spread = np.sqrt(0.05**2 + (DT * 0.2) ** 2 + NOISE[0] ** 2) / 2
    np.testing.assert_allclose(margins[0], guard.quantile * spread)


def test_the_guards_margin_allows_for_noise_beyond_the_stated(tmp_path):
    setup = motor_setup(tmp_path)
    guard, mean = Guard(setup.model, setup.config.caution), setup.prior.mean
    guard.begin(Sample(mean, mean, 0 * mean, np.zeros((mean.size, 1)), np.array([0.0, 0.3])))
    margins = guard.tighten(0, np.zeros((6, 2)), np.zeros((5, 1)), np.full((5, 2), 0.02)).margins
    # Noise on the speed reaches the angle a step later, before any torque can.
    spread = np.sqrt(2 * NOISE[0] ** 2 + DT**2 * (NOISE[1] ** 2 + 0.3**2)) / 2
    expected = [0.02, guard.quantile * spread]
    np.testing.assert_allclose(margins[:2, 0], expected, rtol=1e-3)


def test_a_further_error_term_adds_to_the_margins_by_the_stated_rule(tmp_path):
    class Backlash:
        def error(self, prediction):
            steps = np.arange(1, len(prediction.errors) + 1)[:, None]
            return Contribution(mean=0.01, variance=1e-4 * steps, bound=0.03)

    setup = motor_setup(tmp_path)
    guard = Guard(setup.model, setup.config.caution)
    mean = setup.prior.mean
    guard.begin(Sample(mean, mean, 0 * mean, np.zeros((mean.size, 1))))
    plan = (0, np.zeros((6, 2)), np.zeros((5, 1)), np.full((5, 2), 0.02))
    np.testing.assert_allclose(guard.tighten(*plan).margins, 0.02)
    guard.terms.append(Backlash())
    gaussian = np.hypot(0.02, guard.quantile * 0.01 * np.sqrt(np.arange(1, 6)))
    np.testing.assert_allclose(guard.tighten(*plan).margins.T, [0.04 + gaussian] * 2)
