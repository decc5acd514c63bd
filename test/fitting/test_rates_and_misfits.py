"""`fit` on sensors at different rates, and on logs that no model fits."""

import json

import numpy as np
import pytest
from carts import DT, Cart, cart_setup
from scipy.optimize import least_squares

from cbmpc_ros import LogRules, Task, load
from cbmpc_ros.cli import ticker
from cbmpc_ros.fitting.fit import fit
from cbmpc_ros.fitting.recordings import read_log
from cbmpc_ros.learning.prior_file import write_prior
from cbmpc_ros.tasks.log_rules import rules_for


def fitted(setup, folder, **columns):
    table = np.column_stack([setup.model.dt * np.arange(len(columns["u"])), *columns.values()])
    rows = [",".join(map(repr, row)).replace("nan", "") for row in table.tolist()]
    (folder / "log.csv").write_text("\n".join([",".join(["t", *columns]), *rows, ""]))
    rules = rules_for(setup.model)
    log = read_log(folder / "log.csv", rules)
    return fit(rules, setup.prior, [log], strictness=setup.config.learning.checks)


def fitted_cart(folder, record, **config):
    states, inputs = record
    return fitted(cart_setup(**config), folder, x=states[:-1, 0], v=states[:-1, 1], u=inputs[:, 0])


def kinds(result):
    return {concern.kind for concern in result.concerns} - {"undetermined"}


def lab(measured):
    task = Task("lab", states=["T", "c"], inputs=["u"], dt=1.0, steps=101)
    heat, rate = (
        task.parameter("heat", mean=1.0, std=0.3),
        task.parameter("rate", mean=0.01, std=0.004),
    )
    task.set_dynamics(
        [0.9 * task["T"] + heat * task["u"], 0.95 * task["c"] + rate * task["T"]],
        noise=[0.02, 0.002],
    )
    if measured:
        task.set_measurements({"T": task["T"], "c": task["c"]}, noise=[0.05, 0.01])
    task.set_cost(stage=task["u"] ** 2)
    task.bound("u", 0, 1)
    task.set_start([0, 0])
    return load(task)


@pytest.mark.parametrize(
    ("measured", "every"), [(True, (1, 10)), (True, (3, 25)), (False, (1, 10)), (False, (1, 4))]
)
def test_a_slow_sensor_counts_at_the_steps_at_which_it_has_a_sample(tmp_path, measured, every):
    rng, states = np.random.default_rng(0), [np.zeros(2)]
    inputs = rng.uniform(0, 1, 30).repeat(10)
    for u in inputs[:-1]:
        hot, made = states[-1]
        states.append(rng.normal([0.9 * hot + 1.2 * u, 0.95 * made + 0.007 * hot], [0.02, 0.002]))
    readings = rng.normal(states, np.array([0.05, 0.01]) * measured)
    readings[np.arange(300)[:, None] % every > 0] = np.nan
    result = fitted(lab(measured), tmp_path, T=readings[:, 0], c=readings[:, 1], u=inputs)
    prior = result.prior
    assert not kinds(result) and (np.abs(prior.mean - [1.2, 0.007]) < 3 * prior.std).all()
    assert (prior.std < [0.01, 1e-4]).all()


@pytest.mark.parametrize("rules", [None, type("Same", (LogRules,), {})])
def test_log_rules_that_do_nothing_change_nothing_and_a_mean_keeps_its_bounds(tmp_path, rules):
    task = Task("tank", states=["level"], inputs=["u"], dt=0.5, steps=10)
    leak = task.parameter("leak", mean=0.02, std=0.02, positive=True)
    task.set_dynamics(
        (1 - leak) * task.x + task.parameter("gain", mean=0.2, std=0.1) * task.u, noise=0.005
    )
    task.set_cost(stage=task.x**2)
    task.bound("u", -1, 1)
    task.set_start(0)
    if rules:
        task.set_log_rules(rules)
    rng, levels, inputs = np.random.default_rng(0), [0.0], []
    for step in range(400):
        inputs.append(np.clip(rng.normal(-2 * levels[-1], 0.3), -1, 1))
        levels.append(
            rng.normal(1.01 * levels[-1] + (0.2 if step < 200 else 0.1) * inputs[-1], 0.005)
        )
    setup = load(task)
    result = fitted(setup, tmp_path, level=levels[:-1], u=inputs)
    assert "change" in kinds(result) and result.prior.mean[1] == pytest.approx(0.1, abs=0.005)
    write_prior(tmp_path / "prior.json", setup.model, result.prior, {})
    assert 0 < json.loads((tmp_path / "prior.json").read_text())["mean"]["leak"] < 1e-3


@pytest.mark.parametrize("rest", [20, 300])
def test_a_servo_that_friction_holds_at_the_end_of_its_log_has_not_changed(tmp_path, rest):
    class Servo(Cart):
        def step(self, step, state, sent):
            if step >= 500:
                return self.rng.normal([state[0], 0.0], [1e-4, 1e-3])
            return super().step(step, state, sent - 0.3 * np.tanh(state[1] / 0.02))

    def goal(step):
        return 0.6 * (-1) ** (step // 40) if step < 500 else 0.5

    result = fitted_cart(tmp_path, Servo().record(500 + rest, goal))
    # A fit of the last steps alone has a gain of zero.
    assert (
        0.6 < result.prior.mean[0] < 1.2
        and abs(result.prior.mean[0] - 1.1) < 2 * result.prior.std[0]
    )


@pytest.mark.parametrize("load", [lambda step, speed: 0.8, lambda step, speed: np.sin(step / 150)])
def test_a_load_in_a_log_under_feedback_does_not_spoil_the_gain(tmp_path, load):
    result = fitted_cart(tmp_path, Cart(load=load).record(800, lambda step: 0.6))
    assert "misfit" in kinds(result) and result.prior.mean[0] == pytest.approx(1.1, abs=0.1)


def test_a_fit_takes_the_checks_that_the_config_names(tmp_path):
    record = Cart(gain=lambda step: 1.1 if step < 200 else 0.5).record(400)
    full, off = (fitted_cart(tmp_path, record, learning={"checks": own}) for own in ("full", "off"))
    assert full.prior.mean[0] == pytest.approx(0.5, abs=0.01)
    assert 0.6 < off.prior.mean[0] < 1 and "change" not in kinds(off)


def test_under_a_misfit_the_free_run_is_nearly_that_of_an_output_error_fit(tmp_path):
    """The plant is of second order, and the model of first."""
    rng, fast, levels = np.random.default_rng(0), 0.0, [0.0]
    inputs = rng.uniform(-1, 1, 30).repeat(20)
    for u in inputs[:-1]:
        levels.append(0.9 * levels[-1] + 0.1 * fast)
        fast = 0.85 * fast + 0.15 * u
    levels = rng.normal(levels, 0.002)
    task = Task("lag", states=["x"], inputs=["u"], dt=DT, steps=101)
    theta = task.parameter("theta", 2, mean=[0.9, 0.1], std=0.1)
    task.set_dynamics(theta[0] * task.x + theta[1] * task.u, noise=0.02)
    task.set_measurements({"y": task.x}, noise=0.002)
    task.set_cost(stage=task.x**2)
    task.bound("u", -1, 1)
    task.set_start(0)

    def errors(theta):
        run = [0.0]
        for u in inputs[:-1]:
            run.append(theta[0] * run[-1] + theta[1] * u)
        return run - levels

    result = fitted(load(task), tmp_path, y=levels, u=inputs)
    best = least_squares(errors, [0.9, 0.1]).fun
    assert np.linalg.norm(errors(result.prior.mean)) < 1.1 * np.linalg.norm(best)


def test_long_work_says_what_it_is_doing(monkeypatch):
    said, heard = [], ticker.threading.Event()
    monkeypatch.setattr(ticker, "INTERVAL", 0.01)
    monkeypatch.setattr(
        ticker, "progress", lambda text: (said.append(text), "fitting" in text and heard.set())
    )
    with ticker.Ticker("reading") as own:
        own.doing("fitting")
        assert heard.wait(30)
    assert said[-1].endswith(" s: fitting…")


@pytest.mark.parametrize("every", [2, 10])
def test_commands_whose_effect_only_a_slow_sensor_reads_are_not_called_idle(tmp_path, every):
    states, inputs = Cart().record(400)
    states[np.arange(401) % every > 0, 1] = np.nan
    result = fitted_cart(tmp_path, (states, inputs))
    assert not kinds(result) and result.prior.mean == pytest.approx([1.1, 0.5], abs=0.03)
