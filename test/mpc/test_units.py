"""The same problem in other units."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

from cbmpc_ros import Task, check, load, run

HOURS = np.arange(49) / 2
OUTSIDE, TARIFF = 2 + 5 * np.sin((HOURS - 9) * np.pi / 12), np.where(abs(HOURS - 14) < 7, 0.4, 0.15)
FLAT = {"caution.delta": 0.08, "caution.delta_growth": 0, "episodes": 1}


def house(watt=1.0, kelvin=1.0, euro=1.0, bent=0.0):
    """The arguments are how many of the task's units make one of these."""
    task = Task("house", states=["inside"], inputs=["heat"], dt=1800.0, steps=49)
    inside, heat = task["inside"] / kelvin, task["heat"] / watt
    loss = 200 * (inside - task.signal("outside", OUTSIDE)) + bent * ca.sin(inside)
    task.set_dynamics(kelvin * (inside + 1800 * (heat - loss) / 1e7), noise=0.0)
    task.set_cost(stage=euro * task.signal("tariff", TARIFF) * heat / 2000)
    task.bound("inside", 19 * kelvin, 24 * kelvin)
    task.bound("heat", 0, 8000 * watt)
    task.constrain(task["heat"] + 100 * watt * inside, upper=9500 * watt)
    task.set_start(20 * kelvin)
    return task


def cheapest():
    effect = np.tril(0.964 ** np.subtract.outer(np.arange(48), np.arange(48)))
    free = 20 * 0.964 ** np.arange(1, 49) + 0.036 * effect @ OUTSIDE[:-1]
    gain = 1.8e-4 * effect
    shared = np.eye(48) + 100 * np.vstack([np.zeros(48), gain[:-1]])
    limits = np.r_[23.8 - free, free - 19.2, 9500 - 100 * np.r_[20, free[:-1]]]
    return linprog(
        TARIFF[:-1] / 2000, np.vstack([gain, -gain, shared]), limits, bounds=(0, 8000)
    ).fun


UNITS = [(1.0, 1.0, 1.0), (1e-3, 1.0, 1.0), (1e6, 1e-4, 1e-7), (1e-9, 1e8, 1e6)]


@pytest.mark.parametrize("units", UNITS)
def test_a_linear_program_has_linprogs_optimum_in_any_units(units):
    (episode,) = run(load(house(*units), FLAT | {"caution.c1": 100 * units[2]}))
    assert -episode.reward / units[2] == pytest.approx(cheapest(), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("units", UNITS[:3:2])
def test_so_has_a_nonlinear_one_that_is_nearly_the_same(units):
    (episode,) = run(load(house(*units, bent=1.0), FLAT | {"caution.c1": 100 * units[2]}))
    assert -episode.reward / units[2] == pytest.approx(cheapest(), rel=2e-3)
    assert not episode.trace.statuses.any() and not episode.unsafe


@pytest.mark.parametrize(
    ("zero", "scale", "warned"), [(0, None, False), (273.15, None, True), (273.15, 2, False)]
)
def test_a_margin_that_eats_the_working_range_is_named_with_its_scale(zero, scale, warned, caplog):
    task = Task("room", states=["T"], inputs=["heat"], dt=900.0, steps=97)
    task.set_dynamics(task["T"] + 0.018 * (2 + zero - task["T"]) + 9e-5 * task["heat"], noise=0.0)
    task.set_cost(stage=1e-4 * task["heat"])
    task.bound("T", lower=19 + zero, scale=scale)
    task.bound("heat", 0, 8000)
    task.set_start(20 + zero)
    setup = load(task)
    next(run(setup))
    assert ("scale, which is 292" in caplog.text) == warned
    assert any("scale, which is 292" in warning for warning in check(setup)) == warned


@pytest.mark.slow
def test_an_open_or_a_far_limit_binds_nothing_in_small_units():
    task = Task("tank", states=["grams"], inputs=["feed"], dt=1, steps=11)
    tonnes = task["grams"] / 1e6
    task.set_dynamics(task["grams"] + task["feed"] - 25 * tonnes**2, noise=0)
    task.set_cost(stage=(tonnes - 20) ** 2, terminal=(tonnes - 20) ** 2)
    task.bound("grams", lower=0)
    task.bound("feed", -2e6, 2e6)
    task.constrain(task["grams"], upper=task.signal("level", [1e15] * 10 + [19e6]))
    task.constrain(task["feed"], upper=task.signal("pump", 1e15))
    task.set_start(15e6)
    trace = next(run(load(task))).trace
    np.testing.assert_allclose(trace.states[[5, -1], 0], [20e6, 19e6], rtol=1e-5)
    assert not trace.statuses.any()
