"""Shared derivatives, expansions, the choice of Hessian, and the guard on the bridge."""

import casadi as ca
import numpy as np
import pytest
from machines import car, leg
from pressed import first_episodes
from scipy.optimize import minimize
from toys import problem

from cbmpc_ros import Controller, InputError, Learner, load
from cbmpc_ros.config.schema import AcadosOptions, Caution
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import Scales
from cbmpc_ros.model.tangents import StepTangents
from cbmpc_ros.mpc.acados import backend, formulation, hessian, toolchain
from cbmpc_ros.mpc.acados.backend import AcadosBackend
from cbmpc_ros.mpc.acados.descent import Paths
from cbmpc_ros.mpc.acados.formulation import Formulation
from cbmpc_ros.mpc.coarse import CoarseModel
from cbmpc_ros.mpc.loaded import with_loads
from cbmpc_ros.mpc.margins.survey import Surveyor
from cbmpc_ros.mpc.problem import Plan
from cbmpc_ros.mpc.scaled import in_units


@pytest.mark.parametrize(("delay", "substeps"), [(0, 1), (0, 3), (1.5, 2)])
def test_the_tangents_of_each_copy_of_a_model_are_the_slopes_of_its_own_step(delay, substeps):
    rng = np.random.default_rng(0)
    model = with_loads(Model(leg(delay=delay, substeps=substeps)))
    sizes = (2.0 ** rng.integers(-3, 4, size) for size in (model.nx, model.nu))
    scaled = in_units(model, Scales(*sizes, np.empty(0), np.ones(model.ng), 1.0))
    for own in model, scaled, CoarseModel(scaled):
        widths = own.context.numel(), own.nx, own.nu
        point = [rng.uniform(0.1, 0.3, (5, width)) for width in widths]
        theta = own.prior.mean + rng.uniform(0, 0.1, own.prior.mean.size)
        tangent = own.tangents.along(*point, theta)
        step = own.kernel(own.dynamics)
        np.testing.assert_allclose(tangent.following, step.batch(5, *point, theta)[0], atol=1e-12)
        for column, move in enumerate(1e-6 * np.eye(own.nx + own.nu)):
            ahead, behind = (
                step.batch(5, point[0], point[1] + x, point[2] + u, theta)[0]
                for x, u in (np.split(sign * move, [own.nx]) for sign in (1, -1))
            )
            slope = (ahead - behind) / 2e-6
            np.testing.assert_allclose(tangent.jacobians[..., column], slope, atol=1e-7)


def test_an_inputs_strength_is_the_slope_of_its_effect_by_the_parameters():
    model, rng = Model(leg()), np.random.default_rng(0)
    point = model.rows(0, 1), rng.normal(size=(1, 4)), rng.normal(size=(1, 2))
    normals, theta = rng.normal(size=(3, 4)), model.prior.mean

    def effect(theta):
        a, b = np.hsplit(model.tangents.along(*point, theta).jacobians[0], [4])
        pulses = [normals @ np.linalg.matrix_power(a, steps) @ b for steps in range(4)]
        return np.log(np.square(pulses).sum(axis=(0, 1))) / 2

    jacobian = model.tangents.along(*point, theta).jacobians[0]
    found = Surveyor(model)._strength(jacobian, normals, *point, theta)
    slopes = [(effect(theta + move) - effect(theta - move)) / 2e-6 for move in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(found, np.transpose(slopes), atol=1e-7)


def smooth(task, a):
    return ca.sumsqr(task.x[:2] - 0.3) + 1e-3 * ca.sumsqr(a)


def economic(task, a):
    return 1e-4 * ca.sumsqr(task.u) - task["v0"]


def first_steps(model, options=None, curves=False):
    """Return the inputs after each of three SQP steps from rest."""
    solver, posed = AcadosBackend(model, options), problem(model, Caution(), np.zeros(model.nx))
    plans = [Plan(0, np.zeros((posed.horizon + 1, model.nx)), np.zeros((posed.horizon, model.nu)))]
    for _ in range(3):
        plans.append(solver.iterate(posed, plans[-1], 0.0, curves))
    return [plan.inputs for plan in plans]


@pytest.mark.slow
def test_an_expansion_gives_the_iterates_of_the_compiled_dynamics_and_cost(monkeypatch):
    model, exact = Model(leg(steps=21, stage=smooth)), AcadosOptions(hessian="exact")
    monkeypatch.setattr(hessian, "_LARGE", 0)
    assert Formulation(model, "exact").expansion
    expanded = first_steps(model, exact)
    monkeypatch.setattr(hessian, "_LARGE", np.inf)
    monkeypatch.setattr(formulation, "COSTLY", np.inf)
    assert not Formulation(model, "exact").expansion
    np.testing.assert_allclose(expanded, first_steps(model, exact), atol=1e-6)


@pytest.mark.slow
def test_a_curvature_by_differences_gives_the_iterates_of_the_exact_hessian(monkeypatch):
    monkeypatch.setattr(hessian, "_LARGE", 0)
    model = Model(leg(steps=21))
    exact = first_steps(model, AcadosOptions(hessian="exact"))
    with_it, without = (np.subtract(first_steps(model, curves=c), exact) for c in (True, False))
    assert np.abs(with_it).max() < 1e-3 * np.abs(without).max()


@pytest.mark.slow
def test_where_gauss_newton_diverges_a_solve_goes_over_to_the_exact_hessian():
    assert Formulation(Model(car())).hessian is hessian.Hessian.AS_NEEDED
    auto, exact, plain = (
        np.mean([own.value for own in first_episodes(car(), 3, horizon=16, acados__hessian=choice)])
        for choice in ("auto", "exact", "gauss_newton")
    )
    assert auto == pytest.approx(exact, rel=0.01) and plain < 1.1 * exact < 0


@pytest.mark.slow
@pytest.mark.parametrize("choice", ["exact", "gauss_newton"])
def test_either_hessian_finds_the_optimum_that_scipy_does(choice, monkeypatch):
    monkeypatch.setattr(hessian, "_LARGE", 0)
    task = leg(steps=13)
    task.constrain(ca.sumsqr(task.u) + 10 * task["v0"], upper=25)
    model = Model(task)
    posed = problem(model, Caution(), [0.25, 0.1, 1.0, 0.0])
    plan = AcadosBackend(model, AcadosOptions(hessian=choice)).search(posed)

    def along(judge):
        return lambda flat: judge(posed.rollout(model, flat.reshape(-1, 2)), flat.reshape(-1, 2))

    def room(states, inputs):
        soft = 1 - posed.margins - model.constraints(states[1:])
        return np.append(soft, -model.input_constraints(states[:-1], inputs, posed.parameters))

    cost = along(lambda *path: -model.values(*path, posed.parameters).sum())
    limits = {"type": "ineq", "fun": along(room)}
    best = minimize(cost, np.zeros(24), constraints=limits, tol=1e-10, options={"maxiter": 500})
    assert best.success and along(room)(best.x).min() < 1e-6
    assert posed.objective(model, plan.states, plan.inputs) == pytest.approx(-best.fun, rel=1e-4)


def reaching(task, a):
    return (ca.sin(task["q0"]) + ca.sin(task["q0"] + task["q1"]) - 1) ** 2 + ca.sumsqr(task.u)


@pytest.mark.parametrize(
    ("joints", "stage", "asked", "expected"),
    [
        (3, None, "auto", "AS_NEEDED"),
        (3, reaching, "auto", "AS_NEEDED"),
        (3, economic, "auto", "EXACT"),
        (1, None, "auto", "EXACT"),
        (3, None, "exact", "EXACT"),
        (1, economic, "gauss_newton", "GAUSS_NEWTON"),
    ],
)
def test_the_hessian_goes_by_the_models_size_and_the_costs_kind(joints, stage, asked, expected):
    assert Formulation(Model(leg(joints, stage=stage)), asked).hessian.name == expected


def test_what_is_compiled_does_not_grow_with_the_dynamics_or_with_a_limit_on_them():
    def operations(substeps, limited):
        task = leg(5, substeps=substeps)
        if limited:
            task.constrain(ca.sumsqr(task._statement.expressions["rate"][5:]), upper=400)
        return Formulation(Model(task)).function.n_instructions()

    assert operations(1, False) == operations(4, False) > operations(1, True) - 100


def test_an_unknown_hessian_is_refused_with_the_choices():
    with pytest.raises(InputError, match=r"acados\.hessian.*gauss_newton"):
        load("drone", {"acados.hessian": "newton"})


@pytest.mark.slow
def test_the_margins_the_tail_and_the_solver_share_one_linearisation(monkeypatch):
    setup = load(leg(), {"method": "adaptive", "horizon": 12})
    controller = Controller(setup.model, setup.config)
    controller.begin(Learner(setup).sample(), np.zeros(4))
    controller.command(0, np.zeros(4))
    answers, along = [], StepTangents.along
    monkeypatch.setattr(StepTangents, "along", lambda *a: answers.append(along(*a)) or answers[-1])
    controller.prepare()
    assert len(answers) >= 4 and all(answer is answers[0] for answer in answers)


@pytest.mark.slow
def test_a_receding_horizons_end_costs_no_further_iterations_and_no_reward(monkeypatch):
    iterations, iterate = [], AcadosBackend.iterate
    monkeypatch.setattr(AcadosBackend, "iterate", lambda *a: iterations.append(1) or iterate(*a))
    task = leg(steps=101)
    task.set_cost(
        stage=ca.sumsqr(task.x[:2] - 0.3 * ca.sin(0.1 * task.t)) + 1e-4 * ca.sumsqr(task.u),
        terminal=ca.sumsqr(task.x[2:]),
    )
    results = []
    for end in backend._END, 0:
        monkeypatch.setattr(backend, "_END", end)
        iterations.clear()
        (episode,) = first_episodes(task, method="nominal", horizon=20)
        results.append((len(iterations), episode.reward))
    assert results[0][0] < results[1][0] - 10
    assert results[0][1] == pytest.approx(results[1][1], rel=1e-3)


@pytest.mark.slow
def test_starts_that_meet_a_known_path_stop_there_and_the_optimum_is_the_same(monkeypatch):
    model = Model(leg(steps=21))
    solver, posed = AcadosBackend(model), problem(model, Caution(), np.zeros(4))
    short = solver.search(posed)
    monkeypatch.setattr(Paths, "passes", lambda self, plan: False)
    whole = solver.search(posed)
    assert len(short.optima) < len(whole.optima) / 2
    values = [posed.objective(model, plan.states, plan.inputs) for plan in (short, whole)]
    assert values[0] == pytest.approx(values[1], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("why", ["switch", "untested"])
def test_hpipm_alone_takes_the_same_steps_through_the_public_interface(why, monkeypatch):
    model = Model(leg(steps=21))
    expected = first_steps(model)
    options = AcadosOptions(qp_solver="hpipm" if why == "switch" else "auto")
    if why == "untested":
        monkeypatch.setattr(toolchain, "_TESTED", {})
    assert not hasattr(AcadosBackend(model, options)._library, "active_set_solve")
    np.testing.assert_allclose(first_steps(model, options), expected, atol=2e-3)


def test_a_changed_header_makes_a_version_untested(tmp_path):
    found = toolchain.find_acados()
    for name in toolchain._INTERNALS:
        (tmp_path / "include" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "include" / name).write_bytes((found.root / "include" / name).read_bytes())
    copy = toolchain.Acados(**vars(found) | {"root": tmp_path})
    assert copy.tested_version == found.tested_version is not None
    with (tmp_path / "include" / "acados/ocp_qp/ocp_qp_xcond_solver.h").open("a") as header:
        header.write("int one_more;")
    assert copy.tested_version is None
