"""`solve` against SciPy's root finders."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq, fsolve
from toys import cart

from cbmpc_ros import Task, load, run
from cbmpc_ros.model import roots
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signature import changed_parts, signature


def charge(ph, base):
    """That of acetic acid with some base, which is flat over most of the scale."""
    h = 10**-ph
    return 100 * (base + h - 1e-14 / h - 0.01 * 1.74e-5 / (1.74e-5 + h))


def solver(equations, guess):
    task = cart()
    z = task.solve(lambda z: equations(z, task["p"]), guess)
    slopes = ca.jacobian(z, task["p"])
    return ca.Function("solve", [task["p"]], [z, slopes, ca.jacobian(slopes, task["p"])])


@pytest.mark.parametrize(
    ("equation", "guess", "values", "bracket"),
    [
        (charge, 3.5, np.linspace(0, 0.02, 41), (0, 14)),
        (charge, 11.0, np.linspace(0, 0.02, 41), (0, 14)),
        # Newton's own steps diverge from there.
        (lambda z, p: ca.atan(z - p), 0.0, np.linspace(-30, 30, 13), (-50, 50)),
        # A diode, from a guess at which its current is vast.
        (lambda z, p: 1e-12 * ca.exp(z / 0.026) - (p - z) / 100, 2.0, [0.1, 1, 12], (-1, 1)),
        (lambda z, p: 1e-12 * ca.exp(z / 0.026) - (p - z) / 100, 12.0, [12], (-1, 1)),
        (lambda z, p: ca.tanh(z) - p, 25.0, [0.5], (-5, 5)),
        (lambda z, p: ca.exp(z) - p, -100.0, [2], (-5, 5)),
        (lambda z, p: ca.log(z) - p, 1.0, [-12, 30], (1e-9, 1e20)),
        # A root of zero, from a guess of zero.
        (lambda z, p: ca.exp(z) - 1 + z - p, 0.0, [0, 1e-17, 1.23e-12, 1e-9], (-1, 1)),
        # An infinite slope at the guess.
        (lambda z, p: ca.sqrt(z) - p, 0.0, [1, 2], (0, 9)),
        # That acid by its concentration of H⁺, which has other roots beyond a pole.
        (lambda h, p: p + h - 1e-14 / h - 1.74e-7 / (1.74e-5 + h), 1e-3, [0.009], (1e-12, 1)),
        # An orifice, which has no slope at the guess.
        (lambda z, p: z * ca.fabs(z) - p, 0.0, [-9, -1e-4, 1e-4, 400], (-50, 50)),
    ],
)
def test_it_converges_from_a_far_guess(equation, guess, values, bracket):
    solve = solver(equation, guess)
    for value in values:
        expected = brentq(lambda z, p=value: float(equation(z, p)), *bracket, xtol=1e-14)
        assert float(solve(value)[0]) == pytest.approx(expected, rel=1e-8, abs=1e-10)


def test_the_derivatives_are_the_closed_forms():
    z, slope, curvature = map(float, solver(lambda z, p: ca.exp(z) - p, 0.0)(500.0))
    np.testing.assert_allclose(
        [z, slope, curvature], [np.log(500), 1 / 500, -1 / 500**2], rtol=1e-9
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_network_of_pipes_is_fsolves(seed):
    resistances = np.random.default_rng(seed).uniform(0.1, 10, 3)

    def pipes(q, head):
        drops = [resistances[k] * q[k] * ca.fabs(q[k]) for k in range(3)]
        return [drops[0] + drops[1] - head, drops[1] - drops[2], q[0] - q[1] - q[2]]

    expected = fsolve(lambda q: [float(own) for own in pipes(q, 900)], [20, 10, 10], xtol=1e-12)
    found = solver(pipes, [0.2, 0.1, 0.1])(900)[0]
    np.testing.assert_allclose(found.full().ravel(), expected, rtol=1e-8)


def test_without_a_solution_there_is_no_number():
    assert np.isnan(float(solver(lambda z, p: z**2 - p, 1.0)(-1.0)[0]))


def titration(nested=False):
    task = Task("ph", states=["base"], inputs=["dose"], dt=1.0, steps=31)

    def equations(ph):
        inner = task.solve(lambda z: z**3 + z - ph**3 - ph, ph / 2) if nested else ph
        return charge(inner, task["base"])

    ph = task.solve(equations, guess=3.5)
    task.set_dynamics(0.8 * task["base"] + 0.2 * task["dose"], noise=0)
    task.set_cost(stage=(ph - 6.5) ** 2, terminal=(ph - 6.5) ** 2)
    task.bound("dose", 0, 0.02)
    task.set_start(0.0003)
    return task


def test_equations_may_solve_others():
    plain, nested = (Model(titration(own)) for own in (False, True))
    point = 0, np.array([0.009]), 0, 0
    assert nested.stage(*point)[1] == pytest.approx(plain.stage(*point)[1])


def test_the_signature_is_that_of_six_plain_steps_as_stored_files_have_it(monkeypatch):
    searching = Model(titration())
    monkeypatch.setattr(roots, "HAS_CALLS", False)
    assert changed_parts(signature(Model(titration())), searching) == []


@pytest.mark.slow
def test_a_titration_ends_at_its_ph():
    (episode,) = run(load(titration(), {"method": "adaptive", "episodes": 1}))
    assert brentq(charge, 0, 14, (episode.trace.states[-1, 0],)) == pytest.approx(6.5, abs=0.01)
