import json
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ROOT, cbmpc_here, cbmpc_here_json, cbmpc_json

from cbmpc_ros import InputError, load, run
from cbmpc_ros.analysis.study import run_study


def test_the_drone_step_is_the_exact_solution_with_input_and_wind_held():
    model, rng = load("drone").model, np.random.default_rng(0)
    state, applied, wind = rng.normal(1, 0.5, 10), rng.normal(0, 0.3, 3), rng.normal(size=(2, 3))
    gust = wind @ np.exp(-((state[2] - np.array([1, 2, 3])) ** 2) / 0.5)

    def rate(_, x):
        acceleration = [9.81 * x[7] + gust[0], -9.81 * x[6] + gust[1], applied[2]]
        return np.r_[x[3:6], acceleration, x[8:], 80 * (applied[:2] - x[6:8]) - 8 * x[8:]]

    exact = solve_ivp(rate, (0, 0.1), state, rtol=1e-11, atol=1e-12).y[:, -1]
    theta = model.pack({"wind": wind}, model.prior.mean)
    np.testing.assert_allclose(model.step(0, state, applied, theta)[0], exact, atol=1e-8)


def test_an_episodes_figures_follow_from_its_states():
    setup = load("drone", {"seed": 1, "truth.wind": 3.5, "episodes": 1})
    (episode,) = run(setup)
    states, sites = episode.trace.states, np.array(setup.settings["sites"])
    information = setup.model.unpack(setup.truth())["information"]
    reward = information @ np.exp(-((states[-1, :3] - sites) ** 2).sum(axis=1) / 2.88)
    g = np.abs(states[:, [0, 1, 2, 6, 7]] - [0, 0, 2, 0, 0]) / [3.2, 3.2, 1.5, np.pi / 6, np.pi / 6]
    rho = np.maximum(g - 0.98, 0)
    assert episode.reward == pytest.approx(reward - 0.01 * (episode.trace.inputs**2).sum())
    assert episode.penalty == pytest.approx(100 * rho.sum() + 100 * (rho**2).sum())
    assert episode.unsafe and episode.margin == pytest.approx(1 - g.max())


@pytest.mark.parametrize(
    "name,solver", [("heater", "sparse"), pytest.param("rover", "acados", marks=pytest.mark.slow)]
)
def test_each_example_checks_learns_and_stays_safe(name, solver):
    path = ROOT / "examples" / f"{name}.yaml"
    checked = cbmpc_here_json("check", path)
    assert checked["solver"] == solver and checked["warnings"] == []
    episodes = list(run(load(path, {"episodes": 8})))
    best = list(run(load(path, {"episodes": 8, "method": "oracle"})))
    regret = [a.value - b.value for a, b in zip(best, episodes, strict=True)]
    assert not any(e.unsafe or e.summary()["solver_failures"] for e in episodes)
    assert np.mean(regret[-2:]) < regret[0] / 3
    if name == "rover":
        path = episodes[-1].trace.states[:, :2]
        assert np.linalg.norm(path - [2, 0.1], axis=1).min() > 0.7 and path[-1, 0] > 3.5


def test_the_task_in_the_docs_runs_from_another_folder(tmp_path, domain):
    page = (ROOT / "docs" / "tasks.md").read_text()
    for name, content in re.findall(r"```\w+\n# (\w+\.\w+)\n(.*?)```", page, flags=re.S):
        (tmp_path / name).write_text(content)
    printed = cbmpc_json("run", "crane.yaml", "--episodes", 4, cwd=tmp_path, fresh=True)
    episodes = printed["episodes"]
    assert [e["unsafe"] for e in episodes] == [False] * 4
    assert episodes[-1]["reward"] > episodes[0]["reward"]


def test_a_task_is_found_by_its_entry_point(tmp_path, monkeypatch):
    info = tmp_path / "mine-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[cbmpc_ros.tasks]\nmy_cart = toys:cart\n")
    (tmp_path / "c.yaml").write_text("task: my_cart\nsettings: {steps: 7}\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert load(tmp_path / "c.yaml").model.steps == 7


@pytest.mark.parametrize(
    "code,expected",
    [
        ("def build(:\n", r"mine.py, line 1: "),
        ("def build():\n    return 1 / 0\n", r"mine.py, line 2: ZeroDivisionError"),
        ("def make(): ...\n", "has no function `build`"),
        ("def build(): ...\n", "must end with `return task`"),
        (
            "from toys import Task\ndef build():\n    Task("
            "'t', states='x', inputs=['u'], dt=1, steps=3)\n",
            "mine.py, line 3: `states` must be a list",
        ),
    ],
)
def test_an_error_in_a_users_file_is_reported_by_its_line(tmp_path, code, expected):
    (tmp_path / "mine.py").write_text(code)
    (tmp_path / "c.yaml").write_text("task: mine.py\n")
    with pytest.raises(InputError, match=expected):
        load(tmp_path / "c.yaml")


def test_the_sparse_solver_is_refused_for_a_nonlinear_task():
    done = cbmpc_here("check", "drone", "--set", "solver=sparse")
    assert done.returncode == 2 and "needs linear dynamics" in done.stderr


@pytest.mark.slow
def test_check_warns_of_a_step_too_long_for_the_uncertainty():
    found = cbmpc_here_json(
        "check", ROOT / "examples" / "rover.yaml", "--set", "prior.friction.std=6"
    )
    assert found["integrator"] == "explicit"
    assert "misses the continuous dynamics of 'speed'" in found["warnings"][0]


def test_a_task_with_an_array_as_a_default_runs_and_is_rebuilt_for_a_study(tmp_path):
    code = "import numpy, toys\ndef build(Q=numpy.eye(2)):\n return toys.cart(reward=Q.trace())"
    (tmp_path / "mine.py").write_text(code)
    (tmp_path / "c.yaml").write_text("task: mine.py\nepisodes: 1\n")
    setup = load(tmp_path / "c.yaml")
    assert setup.settings == {"Q": [[1, 0], [0, 1]]}
    study = run_study(setup, tmp_path, 1, ["thompson"], workers=1)
    assert study.figures["thompson"]["reward"][0, 0] == next(run(setup)).reward


@pytest.mark.parametrize(
    ("states", "settings", "message"),
    [
        (4000, {"A": {"mean": 0.1, "std": 0.1}}, "over 100000 parameters"),
        (4000, {"A": {"mean": 0.1}}, "16,000,000 entries"),
        (200, {"A": {"std": 0.1}, "continuous": True}, "too many to integrate"),
        (1, {"cost": None}, "Add a `cost` or a `reward`"),
    ],
)
def test_a_linear_task_is_refused_before_it_takes_the_memory(tmp_path, states, settings, message):
    stated = {
        "states": [f"x{index}" for index in range(states)],
        **{"inputs": ["u"], "dt": 0.1, "steps": 3, "noise": 0.1, "start": 0},
        **{"A": {}, "B": {}, "bounds": {}, "cost": {"stage": {"u": {"weight": 1}}}},
    }
    (tmp_path / "c.yaml").write_text(json.dumps({"task": "linear", "settings": stated | settings}))
    with pytest.raises(InputError, match=message):
        load(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    "lookup",
    [
        "table[task.t]",
        "ca.DM(table)[task.t]",
    ],
)
def test_a_table_that_is_indexed_by_the_step_is_pointed_to_signals(tmp_path, lookup):
    code = "from toys import ca, cart, np\ndef build():\n task, table = cart(), np.arange(12.)\n "
    (tmp_path / "mine.py").write_text(code + lookup)
    (tmp_path / "c.yaml").write_text("task: mine.py\n")
    with pytest.raises(InputError, match=r"mine.py, line 4: .* write task.signal"):
        load(tmp_path / "c.yaml")


def test_check_speaks_of_c1_only_where_a_plan_may_buy_slack():
    def remarks(*values):
        return (
            "c1"
            in cbmpc_here(
                "check", ROOT / "examples/heater.yaml", *(f"--set={v}" for v in values)
            ).stdout
        )

    assert remarks("method=thompson") and not remarks("method=guarded")
    unbounded = "settings.bounds={office_heat: &b {lower: 0, upper: 1}, lab_heat: *b}"
    assert not remarks("method=thompson", unbounded, "settings.constraints=[]")
