"""Blocks with far more parameters than an episode has rows."""

import casadi as ca
import numpy as np
import pytest

from cbmpc_ros import Learner, Task, load
from cbmpc_ros.learning import blocks
from cbmpc_ros.learning.blocks import Rows, upper_triangle
from cbmpc_ros.learning.checks.scan import ShiftScore
from cbmpc_ros.learning.trial_fit import TrialFit, orthonormal

SIZE = 80
NOISE = 0.1


def market(covariance):
    """One reward a step speaks of all prices."""
    task = Task("market", states=["x"], inputs=[f"u{i}" for i in range(SIZE)], dt=1, steps=7)
    prices = task.parameter("prices", SIZE, covariance=covariance)
    task.set_dynamics(task.x, noise=0)
    task.set_reward(stage=ca.dot(prices, task.u), noise=NOISE)
    for name in task.inputs:
        task.bound(name, -1, 1)
    task.set_start(0)
    return load(task, {"episodes": 30})


def learnt(seed, episodes, shift_from=np.inf):
    rng = np.random.default_rng(seed)
    root = np.eye(SIZE) + rng.normal(size=(SIZE, SIZE)) / 20
    learner = Learner(market(root @ root.T), log=None)
    prices = root @ rng.normal(size=SIZE)
    inputs = rng.uniform(-1, 1, (episodes, 6, SIZE))
    shifts = (np.arange(episodes) >= shift_from)[:, None] * (inputs @ rng.normal(0, 0.2, SIZE))
    rewards = rng.normal(inputs @ prices + shifts, NOISE)
    for own, paid in zip(inputs, rewards, strict=True):
        learner.observe(np.zeros((7, 1)), own, paid)
    return learner, root @ root.T, inputs.reshape(-1, SIZE), rewards.ravel()


@pytest.mark.parametrize("episodes", [1, 5, 25])
def test_the_posterior_is_the_closed_form(episodes):
    learner, prior, rows, rewards = learnt(0, episodes)
    covariance = np.linalg.inv(np.linalg.inv(prior) + rows.T @ rows / NOISE**2)
    found = learner.posterior.as_prior()
    np.testing.assert_allclose(found.covariance.toarray(), covariance, atol=1e-9)
    np.testing.assert_allclose(found.mean, covariance @ rows.T @ rewards / NOISE**2, atol=1e-8)


def test_few_rows_never_factorise_or_invert_the_whole_block(monkeypatch):
    learner, _, rows, rewards = learnt(0, 2)
    sizes = []
    for module, name in (
        *((np.linalg, own) for own in ("qr", "inv", "eigh", "solve")),
        (blocks.lapack, "dtrtri"),
    ):
        real = getattr(module, name)
        monkeypatch.setattr(
            module,
            name,
            lambda a, *rest, real=real, **more: sizes.append(a.shape[-1]) or real(a, *rest, **more),
        )
    learner.observe(np.zeros((7, 1)), rows[:6], rewards[:6])
    assert 0 < max(sizes) < SIZE / 2


@pytest.mark.slow
@pytest.mark.parametrize("shift_from", [np.inf, 18])
def test_samples_and_warnings_are_those_of_the_plain_routines(monkeypatch, shift_from):
    wide = learnt(1, 26, shift_from)[0]
    monkeypatch.setattr(blocks, "WIDE", 1000)
    plain = learnt(1, 26, shift_from)[0]
    np.testing.assert_allclose(wide.sample().parameters, plain.sample().parameters, atol=1e-7)
    assert wide.warnings == plain.warnings and bool(plain.warnings) == (shift_from < 26)


def test_a_fit_in_the_rows_directions_is_the_fit_in_all(monkeypatch):
    rng = np.random.default_rng(0)
    triangle = upper_triangle(rng.normal(size=(2, 200, SIZE + 1)))
    rows = Rows(rng.normal(size=(2, 5, 2, SIZE + 1)), np.ones((2, 5, 2), bool))
    precision = rng.uniform(0.5, 200, (2, 5, 2))

    def figures():
        fit = TrialFit(triangle, rows).solve(precision)
        root, slopes = fit.root(), fit.spread @ fit.back()[:, None]
        parts = fit.centre, fit.left_out(1.0), fit.distance, fit.volume, slopes
        return fit.spread.shape[-1], *parts, root @ root.swapaxes(1, 2)

    width, *narrow = figures()
    monkeypatch.setattr(blocks, "WIDE", 1000)
    full_width, *full = figures()
    assert (width, full_width) == (10, SIZE)
    for found, expected in zip(narrow, full, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_scores_in_a_basis_add_up_as_whole_ones_do_and_their_basis_stops_growing():
    rng, size = np.random.default_rng(0), 400
    narrow = whole = None
    for _ in range(120):
        basis, root = orthonormal(rng.normal(size=(1, size, 2))), rng.normal(0, 3, (1, 2, 2))
        own = ShiftScore(root @ rng.normal(0, 4, (1, 2, 1)), root @ root.swapaxes(1, 2), basis)
        dense = ShiftScore(basis @ own.slope, basis @ own.covariance @ basis.swapaxes(1, 2))
        narrow = own.plus(narrow) if narrow else own
        whole = dense.plus(whole) if whole else dense
    assert narrow.basis.shape[2] < 110 and whole.gains(256.0)[0] > 10
    np.testing.assert_allclose(narrow.gains(256.0), whole.gains(256.0), atol=0.5)
