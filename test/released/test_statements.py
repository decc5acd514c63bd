"""Signals, input rates, sensors, delays and unknown functions, in Python and in YAML.

All the tasks that are run are linear and concave, so that nothing is compiled.
"""

import math

import numpy as np
import pytest
from released.pins import write_csv, write_yaml

from cbmpc_ros import Learner, Task, load, run

HOUSE = {
    "states": ["room", "vane"],
    "inputs": ["heat"],
    "dt": 0.5,
    "steps": 9,
    "A": {"mean": [[0.9, 0], [0, 0.5]]},
    "B": {"mean": [[1], [0]], "std": [[0.01], [0]]},
    "disturbances": {"sun": {"mean": [0.1, 0], "std": [0.02, 0]}},
    "noise": 0.001,
    "start": 0,
    "cost": {
        "stage": {"room": {"weight": 1, "target": "comfort"}, "heat": {"price": "tariff"}},
        "change": {"heat": 0.01},
    },
    "bounds": {
        "room": {"upper": "limit", "scale": 1},
        "heat": {"lower": -2, "upper": 2, "change": 0.5},
    },
    "constraints": [
        {"terms": {"heat": "share"}, "upper": "supply"},
        {"terms": {"room": 1}, "upper": 1.5, "terminal": True},
    ],
    "measurements": {"vane": {"noise": 0.001}, "doubled": {"terms": {"room": 2}, "noise": 0.001}},
    "delay": 1,
    "initial_input": {"heat": 0.25},
    "angles": ["vane"],
}
HOUSE_SIGNALS = {"sun": 1, "comfort": 5, "tariff": 0.01, "limit": 2.5, "share": 2, "supply": 1.8}


def integrator(steps=9):
    """Return x⁺ = x + u, which is drawn towards 10."""
    task = Task("integrator", states=["x"], inputs=["u"], dt=0.5, steps=steps)
    task.set_dynamics(task["x"] + task["u"], noise=1e-4)
    task.set_cost(stage=(task["x"] - 10) ** 2, terminal=(task["x"] - 10) ** 2)
    task.bound("u", -1, 1)
    task.set_start(0)
    return task


def first_trace(task, **overrides):
    (episode,) = run(load(task, {"episodes": 1, **overrides}))
    return episode.trace


def test_an_inputs_change_is_limited_from_the_initial_input_and_may_cost():
    task = integrator()
    task.set_initial_input(-0.5)
    task.limit_change("u", 0.25)
    np.testing.assert_allclose(first_trace(task).inputs[:3, 0], [-0.25, 0, 0.25], atol=1e-4)

    task = integrator()
    task.set_initial_input({"u": 1})
    task.limit_change("u", 0.5, down=0.125)
    task.set_cost(stage=100 * task["u"], terminal=0)
    np.testing.assert_allclose(first_trace(task).inputs[:2, 0], [0.875, 0.75], atol=1e-4)

    task = integrator()
    task.set_cost(stage=1e5 * task.change("u") ** 2)
    assert 0 < first_trace(task).inputs.max() < 0.1


@pytest.mark.parametrize("call", ["bound", "constrain"])
def test_a_terminal_limit_holds_at_the_last_state_alone(call):
    task = integrator()
    if call == "bound":
        task.bound("x", upper=2, scale=1, terminal=True)
    else:
        task.constrain(task["x"], 2, terminal=True)
    states = first_trace(task, caution={"c1": 1e4}).states[:, 0]
    assert states.max() > 4 and 1.8 < states[-1] < 2


def test_a_delayed_task_with_sensors_has_their_readings_and_the_inputs_under_way():
    task = integrator()
    task.set_delay(2, initial=-0.5)
    task.set_measurements({"half": task["x"] / 2}, noise=1e-4)
    trace = first_trace(task)
    np.testing.assert_allclose(trace.states[:4, 0], [0, -0.5, -1, 0], atol=0.01)
    np.testing.assert_allclose(trace.measurements, trace.states[:, :1] / 2, atol=0.01)
    assert set(load(task).model.state_names) == {"x", "u[-1]", "u[-2]"}
    assert trace.states.shape == (9, 3)


def test_a_stated_angle_may_wrap():
    task = Task("wheel", states=["angle"], inputs=["u"], dt=0.1, steps=21)
    task.set_dynamics(task.x + task.parameter("gain", mean=0.4, std=0.2) * task.u, noise=0.01)
    task.set_cost(stage=task.x**2)
    task.bound("u", -1, 1)
    task.set_start(0)
    task.set_angles(["angle"])
    learner = Learner(load(task))
    angles = np.cumsum(np.random.default_rng(0).normal(0.5, 0.01, (21, 1)), axis=0)
    learner.observe((angles + math.pi) % math.tau - math.pi, np.ones((20, 1)))
    assert learner.posterior.mean == pytest.approx([0.5], abs=0.01) and not learner.warnings


def test_an_unknown_function_is_learnt_beside_an_algebraic_equation():
    task = Task("valve", states=["x"], inputs=["u"], dt=0.1, steps=41)
    leak = task.gaussian_process("leak", {"u": (-2, 2)}, std=0.5, length=1.0)
    flow = task.solve(lambda q: q + q**3 - task["u"], guess=task["u"] / 2)
    task.set_dynamics(flow + leak, noise=0.01)
    task.set_cost(stage=task.x**2)
    task.bound("u", -2, 2)
    task.set_start(0)
    learner = Learner(load(task))
    assert learner.function("leak", [[0.0]])[1] == pytest.approx([0.5], rel=0.05)

    rng = np.random.default_rng(0)
    flows = rng.uniform(-1, 1, (40, 1))
    inputs = flows + flows**3
    learner.observe([[0.0], *rng.normal(flows + 0.3 * np.sin(inputs), 0.01)], inputs)
    mean, std = learner.function("leak", [[-1.0], [1.0]])
    assert mean == pytest.approx(0.3 * np.sin([-1, 1]), abs=0.02) and std.max() < 0.02


def test_no_sample_lies_outside_a_parameters_bounds():
    task = integrator()
    ranged = task.parameter("ranged", mean=1, std=100, lower=0.75, upper=1.25)
    positive = task.parameter("positive", 20, mean=0.01, std=1, positive=True)
    task.set_dynamics(ranged * task["x"] + np.ones((1, 20)) @ positive * task["u"], noise=0.01)
    setup = load(task)
    sample = setup.model.unpack(Learner(setup).sample().parameters)
    assert 0.75 <= sample["ranged"] <= 1.25 and sample["positive"].min() >= 0


@pytest.mark.parametrize(
    ("source", "first", "second"),
    [
        (2, [2, 2, 2], [2, 2, 2]),
        ([1, 2, 3], [1, 2, 3], [1, 2, 3]),
        ({"values": 1.5, "topic": "news"}, [1.5, 1.5, 1.5], [1.5, 1.5, 1.5]),
        ({"file": "goals.csv", "advance": 1}, [1, 2, 3], [2, 3, 4]),
        ({"file": "goals.csv", "column": "other", "period": 1.0}, [5, 5, 7], [5, 5, 7]),
        ({"file": "goals.csv", "period": 1.0, "interpolate": True}, [1, 1.5, 2], [1, 1.5, 2]),
    ],
)
def test_a_configs_signal_takes_every_released_key(source, first, second, tmp_path):
    write_csv(tmp_path / "goals.csv", {"goal": [1, 2, 3, 4], "other": [5, 7, 9, 11]})
    settings = {key: HOUSE[key] for key in ("states", "inputs", "dt", "A", "B", "noise", "start")}
    settings["steps"] = 3
    settings["cost"] = {"stage": {"room": {"weight": 1, "target": "goal"}}}
    settings["bounds"] = {"heat": {"lower": -2, "upper": 2}}
    config = {"task": "linear", "settings": settings, "signals": {"goal": source}, "episodes": 2}
    episodes = run(load(write_yaml(tmp_path / "goal.yaml", config)))
    assert [episode.trace.signals[:, 0].tolist() for episode in episodes] == [first, second]


def test_a_linear_task_with_signals_rates_sensors_and_a_delay_runs_as_stated(tmp_path):
    config = {"task": "linear", "settings": HOUSE, "signals": HOUSE_SIGNALS, "episodes": 1}
    setup = load(write_yaml(tmp_path / "house.yaml", config), {"caution.c1": 1e4})
    (episode,) = run(setup)
    trace = episode.trace
    room = trace.states[:, 0]
    assert setup.model.unpack(episode.sample.std)["effect_sun"] == pytest.approx([0.02, 0])
    assert sorted(trace.signals[0]) == sorted(HOUSE_SIGNALS.values())
    # The initial input and the sun move the room first. The rate, then the supply, limit the heat.
    assert room[1] == pytest.approx(0.25 + 0.1, abs=0.06)
    np.testing.assert_allclose(trace.inputs[:2, 0], [0.75, 0.9], atol=1e-4)
    assert room.max() == pytest.approx(2.5, abs=0.15) and room[-1] == pytest.approx(1.5, abs=0.15)
    # The file has its keys in alphabetical order.
    np.testing.assert_allclose(trace.measurements, trace.states[:, :2] * [2, 1], atol=0.01)
