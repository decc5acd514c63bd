"""The implicit integrator against SciPy's Radau and closed forms, and when it is chosen."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize

from cbmpc_ros import InputError, Task, load, run
from cbmpc_ros.libraries import older
from cbmpc_ros.model.elimination import Factors
from cbmpc_ros.model.implicit import rodas
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signature import changed_parts, signature


def robertson(y, u, k):
    made = k * u * y[0] - 1e4 * y[1] * y[2]
    return [-made, made - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]


def van_der_pol(y, u, k):
    return [y[1], 25_000 * k * ((1 - y[0] ** 2) * y[1] - y[0] + 0.1 * u)]


def oregonator(y, u, k):
    return [
        77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / 77.27,
        4 * k * u * (y[0] - y[2]),
    ]


def stiff_task(rate, start, dt, std=0.0, noise=0.0, steps=21, **options):
    task = Task("stiff", states=list("abc")[: len(start)], inputs=["u"], dt=dt, steps=steps)
    k = task.parameter("k", mean=0.04, std=std, positive=True)
    task.set_dynamics(rate(task.x, task["u"], k), noise=noise, continuous=True, **options)
    task.set_cost(stage=(task["a"] - 0.8) ** 2 + 1e-3 * task["u"] ** 2)
    task.bound("u", 0.1, 2)
    task.set_start(start)
    return task


def radau(rate, state, u, k, dt):
    found = solve_ivp(lambda _, y: rate(y, u, k), (0, dt), state, "Radau", rtol=1e-9, atol=1e-13)
    return found.y[:, -1]


@pytest.mark.parametrize(
    ("rate", "start", "dt"),
    [
        (robertson, [1, 0, 0], 0.01),
        (robertson, [1, 0, 0], 1.0),
        (robertson, [1, 0, 0], 4e4),
        pytest.param(van_der_pol, [2, 0], 0.25, marks=pytest.mark.slow),
        pytest.param(oregonator, [1, 2, 3], 5.0, marks=pytest.mark.slow),
    ],
)
def test_the_classic_stiff_problems_step_as_under_radau(rate, start, dt):
    model = Model(stiff_task(rate, start, dt))
    assert model.integrator == "implicit"
    state = np.array(start, float)
    for _ in range(5):
        following = model.step(0, state, np.ones(1), model.prior.mean)[0]
        np.testing.assert_allclose(following, radau(rate, state, 1, 0.04, dt), rtol=1e-4)
        state = following


def test_the_derivatives_are_those_of_radaus_step():
    model = Model(stiff_task(robertson, [1, 0, 0], 2.0))
    point = np.array([0.9, 1e-5, 0.1, 1.3, 0.05])
    tangent = model.tangents.along(model.rows(0, 1), point[None, :3], point[None, 3:4], point[4:])
    found = np.column_stack([tangent.jacobians[0], tangent.features[0]])

    def step(at):
        return radau(robertson, at[:3], at[3], at[4], 2.0)

    for column, move in zip(found.T, np.diag(1e-2 * point), strict=True):
        expected = (step(point + move) - step(point - move)) / (2 * move.sum())
        np.testing.assert_allclose(column, expected, rtol=2e-3, atol=1e-7)


def test_a_tank_that_is_all_but_empty_fills_as_under_radau():
    def rate(y, u, k):
        return [u - ca.fabs(y[0]) ** 0.5]

    model = Model(stiff_task(rate, [1e-40], 1.0))
    found = model.step(0, np.array([1e-40]), np.ones(1), model.prior.mean)[0]
    np.testing.assert_allclose(found, radau(rate, [1e-9], 1, 0, 1.0), rtol=1e-4)


@pytest.mark.parametrize(("half", "power"), [(1e-3, 1), (1e-6, 1), (1e-8, 1), (1e-5, 2)])
def test_a_substrate_that_runs_out_stops_at_zero_or_the_watch_says_that_it_does_not(half, power):
    def rate(y, u, k):
        return [u - y[0] ** power / (half**power + y[0] ** power)]

    starts = np.linspace(0.02, 0.9, 16)[:, None]
    for integrator in "implicit", "explicit":
        model = Model(stiff_task(rate, [0.5], 1.0, noise=1e-3, integrator=integrator))
        steps = model.rows(0, 1), starts, np.zeros((16, 1)), model.prior.mean
        is_wrong = np.abs(model.steps_from(*steps)) > 5e-3
        assert is_wrong.any() == (integrator == "explicit")
        assert not is_wrong.any() or (model.watch.excess(*steps)[is_wrong] > 0).all()


def test_a_divisor_that_is_no_pole_is_passed():
    def rate(y, u, k):
        return [u + ca.sin(y[0]) / y[0]]

    model = Model(stiff_task(rate, [-1], 1.0, integrator="implicit"))
    found = model.step(0, -np.ones(1), np.ones(1), model.prior.mean)[0]
    np.testing.assert_allclose(found, radau(rate, [-1], 1, 0, 1.0), rtol=1e-5)


def test_rodas_is_of_the_fourth_order():
    x = ca.SX.sym("x")
    h = ca.SX.sym("h")
    step = ca.Function("step", [x, h], rodas(-(x**3), x, h))
    errors = [abs(float(step(1, own)[0]) - (1 + 2 * own) ** -0.5) for own in (0.01, 0.005)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("seed", range(4))
def test_elimination_solves_a_sparse_system_whose_rows_differ_in_size(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(7, 7)) * (rng.random((7, 7)) < 0.4) + 8 * np.eye(7)
    matrix *= 10.0 ** rng.integers(-8, 8, (7, 1))
    solution = rng.normal(size=(7, 2))
    found = Factors(ca.SX(ca.sparsify(matrix))).solve(ca.SX(matrix @ solution))
    np.testing.assert_allclose(ca.evalf(found), solution, rtol=1e-10)


def braking(lowest, **options):
    """A mode of 20/speed, which Runge-Kutta follows down to a speed of 0.5."""
    task = Task("car", states=["speed", "slip"], inputs=["a"], dt=0.1, steps=5)
    task.set_dynamics(
        [task["a"], -20 * task["slip"] / task["speed"]], noise=0, continuous=True, **options
    )
    task.set_cost(stage=task["slip"] ** 2)
    task.bound("a", -1, 1)
    task.bound("speed", lowest, 20)
    task.set_start([15, 1])
    return task


def test_it_is_chosen_by_the_bounds_and_not_by_the_start():
    assert Model(braking(0.6)).integrator == "explicit"
    assert Model(braking(0.4)).integrator == "implicit"
    assert Model(braking(0.4, substeps=3)).integrator == "explicit"
    assert Model(braking(0.4, integrator="explicit")).integrator == "explicit"
    assert Model(braking(0.6, integrator="implicit")).integrator == "implicit"
    with pytest.raises(InputError, match="Did you mean 'implicit'"):
        braking(1, integrator="implizit")


@pytest.mark.parametrize("std", [0.0, 0.01])
def test_a_stiff_linear_task_has_its_exponential_and_stays_convex(std):
    def rate(y, u, k):
        return [y[1] - (k if std else 0.04) * y[0], 1e5 * (u - y[1]) - 30 * y[0]]

    model = Model(stiff_task(rate, [0, 0], 0.5, std, 1e-3))
    assert model.integrator == "implicit" and model.is_convex
    exact = expm(0.5 * np.array([[-0.04, 1, 0], [-30, -1e5, 1e5], [0, 0, 0]])) @ [1, -2, 0.5]
    found = model.step(0, np.array([1.0, -2]), np.array([0.5]), model.prior.mean)[0]
    np.testing.assert_allclose(found, exact[:2], rtol=1e-8)


@pytest.mark.skipif(older(ca.__version__, "3.8"), reason="to it, a call depends on all arguments")
def test_a_state_without_noise_may_stay_apart_from_the_parameters():
    def rate(y, u, k):
        return [-1e5 * k * y[0] ** 3 + y[1], u]

    assert load(stiff_task(rate, [1, 0], 1.0, 0.01, [1e-3, 0])).model.integrator == "implicit"


def test_a_stored_signature_holds_whichever_integrator_it_was_made_with():
    explicit, implicit = (Model(braking(0.4, integrator=own)) for own in ("explicit", "implicit"))
    assert changed_parts(signature(explicit), implicit) == []
    assert changed_parts(signature(implicit), explicit) == []
    other = braking(0.4)
    other.set_dynamics([other["a"], -21 * other["slip"] / other["speed"]], noise=0, continuous=True)
    assert changed_parts(signature(implicit), Model(other)) == ["dynamics"]


def test_it_steps_alike_in_another_process_and_under_a_delay():
    task = stiff_task(robertson, [1, 0, 0], 1.0)
    task.set_delay(1, initial=0.5)
    model = pickle.loads(pickle.dumps(Model(task)))
    found = model.step(0, np.array([1, 0, 0, 0.5]), np.array([2.0]), model.prior.mean)[0]
    np.testing.assert_allclose(found, [*radau(robertson, [1, 0, 0], 0.5, 0.04, 1), 2], rtol=1e-5)


@pytest.mark.slow
def test_robertson_is_planned_as_well_as_by_another_solver_at_default_settings():
    setup = load(stiff_task(robertson, [1, 0, 0], 4.0, steps=7), {"episodes": 1})
    (episode,) = run(setup)

    def cost(inputs):
        states = setup.model.rollout(np.array([1.0, 0, 0]), inputs[:, None], np.array([0.04]))
        return np.square(states[:-1, 0] - 0.8).sum() + 1e-3 * np.square(inputs).sum()

    best = minimize(cost, np.ones(6), bounds=[(0.1, 2)] * 6, options={"eps": 1e-4})
    assert -episode.reward == pytest.approx(best.fun, rel=1e-3)
    state = [1, 0, 0]
    for (u,) in episode.trace.inputs:
        state = radau(robertson, state, u, 0.04, 4.0)
    np.testing.assert_allclose(episode.trace.states[-1], state, rtol=1e-5)


@pytest.mark.slow
def test_a_stiff_models_rate_is_learnt():
    task = stiff_task(robertson, [1, 0, 0], 4.0, 0.01, [1e-4, 1e-7, 1e-4])
    _, second = run(load(task, {"episodes": 2, "method": "adaptive", "truth": {"k": 0.055}}))
    assert abs(second.sample.mean[0] - 0.055) < 3 * second.sample.std[0] < 5e-4
