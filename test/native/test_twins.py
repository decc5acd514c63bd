"""Each twin in C gives what its statement in Python gives."""

import json
import sys
from collections import Counter

import numpy as np
import pytest
from carts import Cart, Loop, cart_setup
from endless import cart_task
from machines import leg
from pressed import lag, trolley
from support import cbmpc

from cbmpc_ros import load, run
from cbmpc_ros.learning.blocks import upper_triangle
from cbmpc_ros.mpc.margins import lqr
from cbmpc_ros.mpc.margins.powers import totals_of
from cbmpc_ros.mpc.margins.sensitivity import variance_along
from cbmpc_ros.mpc.margins.tightening import Needed, capped
from cbmpc_ros.native import twins

# Of these factors only Lᵀ·L is unique.
FACTORS = "convex_factors", "upper_triangle"


def assert_alike(name, found, expected):
    if isinstance(expected, tuple | list):
        for pair in zip(found, expected, strict=True):
            assert_alike(name, *pair)
    elif expected is None:
        assert found is None
    elif name.startswith("kernel") or np.asarray(expected).dtype.kind != "f":
        np.testing.assert_array_equal(found, expected, err_msg=name)
        assert name != "block_rows" or found.dtype == expected.dtype
    else:
        assert np.shape(found) == np.shape(expected), name
        if name in FACTORS:
            found, expected = (own.swapaxes(-1, -2) @ own for own in (found, expected))
        size = np.abs(expected)[np.isfinite(expected)].max(initial=0.0) if np.ndim(expected) else 1
        np.testing.assert_allclose(found, expected, 1e-7, 1e-7 * size + 1e-12, err_msg=name)


@pytest.fixture
def held(monkeypatch):
    """Has each call of a twin compared with its statement, and counts those that it took."""
    counts = Counter()

    def compared(name, statement):
        def call(*arguments):
            found = twins.find(name)(*arguments)
            if found is not NotImplemented:
                with np.errstate(all="ignore"):
                    assert_alike(name, found, statement(*arguments))
                counts[name] += 1
            return found

        return call

    for name, statement in twins.STATEMENTS.items():
        monkeypatch.setitem(twins.CALLED, name, compared(name, statement))
    return counts


def with_uncertain_limits():
    task = cart_task(steps=41, rate=0.4)
    limit = task.parameter("limit", mean=0.7, std=0.05)
    task.constrain(task["v"], limit)
    task.constrain(task["u"] + task["v"], 4 * limit)
    task.bound("v", -0.05, 0.05, terminal=True)
    return task


RUNS = [
    (leg, {"horizon": 12}),
    (leg, {"horizon": 8, "method": "guarded"}),
    (lambda: leg(3, steps=31, delay=0.5), {"horizon": 6}),
    (with_uncertain_limits, {"horizon": 10}),
    (lambda: cart_task(steps=61, sensors=2e-3, worth=True, drift=0.05), {"horizon": 5}),
    (lambda: trolley(brake=0.2, noise=5e-3, drag=0.2), {"horizon": 3}),
    (lambda: lag(1.5, 0.4, 0.02, spread=0.2), {"horizon": 4}),
    (lambda: "drone", {}),
]


@pytest.mark.slow
def test_every_twin_gives_its_statements_results_at_each_call_of_whole_runs(held):
    for task, values in RUNS:
        list(run(load(task(), {"method": "adaptive", "episodes": 2} | values)))
    faulty = Cart(lambda step: 1.1 if step < 62 else 0.6, lambda step, speed: 0.5 * (step > 95))
    Loop(cart_setup()).episode(faulty)
    assert set(held) == set(twins.STATEMENTS)
    in_c = {name for name in vars(twins.load()) if not name.startswith(("__", "tape_"))}
    assert in_c == set(twins.STATEMENTS)


def test_the_comparison_notices_a_twin_that_is_slightly_off(held, monkeypatch):
    true = twins.find("totals_of")
    monkeypatch.setattr(twins, "find", lambda name: lambda *given: true(*given) * (1 + 1e-5))
    with pytest.raises(AssertionError, match="totals_of"):
        totals_of(np.eye(2)[None] / 2, [3])


@pytest.mark.parametrize("seed", range(30))
def test_matrices_of_any_small_size_and_layout(held, seed):
    rng = np.random.default_rng(seed)
    nx, nu, rows, count = rng.integers(1, [15, 7, 9, 12]).tolist()
    limits = int(rng.integers(3))
    tail = tuple(rng.integers(1, 40, rng.integers(count)).tolist())
    jacobians = rng.normal(size=(nx + nu, nx, count)).T / np.sqrt(nx)
    normals = rng.normal(size=(count, rows, nx))
    constrained = rng.normal(size=(count, limits, nx + nu))
    system = lqr.Regulated(jacobians, normals, constrained, np.eye(nu), tail, steady=False)
    lqr.gains(system, rng.uniform(0.1, 10, 3))
    totals_of(jacobians[:, :, :nx], rng.integers(1, 30, count).tolist())
    squares = normals.swapaxes(1, 2) @ normals
    variance_along(np.broadcast_to(normals[0], normals.shape), squares)
    triangle = upper_triangle(normals)
    assert (triangle == np.triu(triangle)).all() and (triangle.diagonal(0, 1, 2) >= 0).all()
    assert {"lqr_gains", "totals_of", "variance_along", "upper_triangle"} <= set(held)


@pytest.mark.parametrize("seed", range(10))
def test_margins_that_have_overflowed_are_capped_alike(held, seed):
    rng = np.random.default_rng(seed)
    parts = rng.choice([0.0, 0.01, 0.3, 5.0, np.inf, np.nan], (3, 6, 4))
    margins, priorities, _ = capped(Needed(*parts), np.full((6, 4), 0.02), 0.5)
    assert held["capped"] == 1 and np.isfinite([margins, priorities]).all()


@pytest.mark.parametrize("name", sorted(twins.STATEMENTS))
def test_a_twin_declines_arguments_that_do_not_fit_and_keeps_none(name):
    twin, junk = twins.find(name), np.ones((2, 3, 1, 5, 7))
    references = sys.getrefcount(junk)
    for arguments in [], [None] * 9, [junk] * 9, ["text"] * 9, [(junk, junk)] * 9:
        assert twin(*arguments) is NotImplemented
    del arguments
    assert sys.getrefcount(junk) == references


def test_sizes_that_disagree_get_the_statements_own_error():
    with pytest.raises(ValueError, match="mismatch"):
        variance_along(np.ones((5, 2, 3)), np.ones((5, 4, 4)))


def thermal_rewards(**options):
    arguments = (
        "--no-ros",
        "--json",
        "--episodes=2",
        "--set=settings.size=2",
        "--set=method=adaptive",
    )
    done = cbmpc("run", "thermal", *arguments, fresh=True, **options)
    assert done.returncode == 0, done.stderr
    return [episode["reward"] for episode in json.loads(done.stdout)["episodes"]], done.stderr


@pytest.mark.slow
def test_without_a_compiler_or_when_switched_off_the_statements_run(tmp_path, monkeypatch):
    expected, _ = thermal_rewards()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    rewards, said = thermal_rewards()
    assert rewards == pytest.approx(expected, rel=1e-6) and said.count("build-essential") == 1
    monkeypatch.setenv(twins.SWITCH, "0")
    assert thermal_rewards()[0] == rewards and "build-essential" not in thermal_rewards()[1]


def test_missing_headers_are_named_with_their_package(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(twins.sysconfig, "get_path", lambda name: str(tmp_path))
    with pytest.raises(twins.CbmpcError, match="python3-dev"):
        twins.load()
