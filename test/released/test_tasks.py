import json

import numpy as np
import pytest
from released.pins import assert_has, meta, write_yaml
from support import cbmpc_here_json

from cbmpc_ros import Controller, Learner, load, run

# Linear and concave, so that nothing is compiled.
CART = """
import casadi as ca

from cbmpc_ros import Task


def build(goal: float = 1.0) -> Task:
    task = Task("cart", states=["place", "speed"], inputs=["push"], dt=0.5, steps=6)
    strength = task.parameter("strength", std=0.1)
    drift = task.parameter("drift", 2, mean=[0.0, 0.01], std=[0, 0.01])
    task.set_dynamics(
        {"place": task["speed"] + drift[0], "speed": (1 + strength) * task["push"] + drift[1]},
        noise={"place": 0.001, "speed": 0.002},
        continuous=True,
        substeps=3,
    )
    worth = task.parameter("worth", (1, 2), mean=0.1, covariance=[[0.01, 0.0], [0.0, 0.04]])
    task.set_reward(stage=worth @ task.x - 0.01 * task.t, terminal=task["place"], noise=0.1)
    task.set_cost(stage=0.05 * ca.sumsqr(task.u), terminal=10 * (task["place"] - goal) ** 2)
    task.bound("place", -3.0, 3.0, scale=2.0)
    task.bound("push", lower=-2.0, upper=2.0)
    task.constrain(task["speed"], upper=1.5, scale=1.5, name="speed limit")
    task.constrain(task.u - 0.5)
    task.set_start([0, 0], spread={"place": 0.1})
    task.set_safe_input(-2 * task["speed"])
    task.set_search_targets([{"place": goal}])
    return task


def other() -> Task:
    task = build(-1.0)
    task.set_start(lambda generator: [generator.uniform(0.4, 0.5), 0.0])
    task.set_safe_input({"push": 0.25})
    return task
"""
LINEAR = {
    "name": "rooms",
    "states": ["office", "lab"],
    "inputs": ["heat"],
    "dt": 0.25,
    "steps": 5,
    "A": {"mean": [[-0.4, 0.2], [0.2, -0.4]]},
    "B": {"mean": [[6], [3]], "std": [[0.3], [0]]},
    "offset": {"mean": 2.0, "covariance": [[0.01, 0], [0, 0.04]]},
    "continuous": True,
    "substeps": 3,
    "noise": [0.02, 0.03],
    "start": {"office": 18, "lab": 17},
    "start_spread": 0.5,
    "safe_input": {"heat": 0.25},
    "reward": {
        "stage": {"heat": {"mean": -0.5, "std": 0.2}, "lab": 0.01},
        "terminal": {"office": {"mean": 0.1, "std": 0.05}},
        "noise": 0.05,
    },
    "cost": {
        "stage": {"office": {"weight": 0.5, "target": 22}},
        "terminal": {"lab": {"weight": 0.25, "target": 20}},
    },
    "bounds": {"office": {"lower": 15, "upper": 25, "scale": 4}, "heat": {"lower": 0, "upper": 1}},
    "constraints": [
        {"terms": {"heat": 1}, "upper": 0.75},
        {"terms": {"office": 1, "lab": -1}, "upper": 8, "scale": 3},
    ],
}
BARE_LINEAR = {
    "states": ["level"],
    "inputs": ["valve"],
    "dt": 1.0,
    "steps": 3,
    "A": {"mean": 0.8, "std": 0.1},
    "B": {"mean": 0.4},
    "noise": 0.1,
    "start": [0],
    "cost": {"stage": {"level": {"weight": 1}}},
    "bounds": {"valve": {"lower": -1, "upper": 1}},
}
SEARCH = {"sites": [[1.0, 1.0, 2.0]], "wind_heights": [1.0, 2.0]}
SEARCH_DEFAULTS = {
    "site_width": 1.2,
    "wind_width": 0.5,
    "dt": 0.1,
    "box_lower": [-3.2, -3.2, 0.5],
    "box_upper": [3.2, 3.2, 3.5],
    "attitude_stiffness": 80.0,
    "attitude_damping": 8.0,
    "reward_noise": 0.3,
    "effort": 0.01,
}
REQUIRED = {"drone": SEARCH, "flight": SEARCH, "thermal": {}, "linear": BARE_LINEAR}
DEFAULTS = {
    "drone": {
        **SEARCH_DEFAULTS,
        "steps": 30,
        "start": [0.0, 0.0, 1.0],
        "max_tilt_degrees": 30.0,
        "max_tilt_command": 0.61,
        "max_vertical_acceleration": 4.0,
        "noise": [0.002, 0.02, 0.002, 0.02],
    },
    "flight": {
        **SEARCH_DEFAULTS,
        "steps": 50,
        "start": [0.0, 0.0, 1.5],
        "max_tilt_degrees": 20.0,
        "max_tilt_command": 0.3,
        "max_vertical_acceleration": 2.0,
        "delay": 0.0,
        "noise": [0.005, 0.03, 0.01, 0.2],
        "smoothness": 0.1,
        "rest_weight": 10.0,
    },
    "thermal": {
        "size": 10,
        "steps": 10,
        "dt": 0.5,
        "start": 95.0,
        "limit": 100.0,
        "max_cooling": 10.0,
        "retention": 0.99,
        "coupling": [0.2, 0.001],
        "cooling": [-1.0, 0.05],
        "load": [3.0, 0.2],
        "old_price": [1.3, 0.4],
        "noise": 0.1,
        "reward_noise": 0.5,
    },
    "linear": {
        "name": "linear",
        "offset": None,
        "continuous": False,
        "substeps": 2,
        "start_spread": 0.0,
        "safe_input": None,
        "reward": None,
        "constraints": None,
        "measurements": None,
        "delay": 0.0,
        "initial_input": None,
        "angles": None,
        "disturbances": None,
    },
}
# `prior`, `truth` and a plan's query name these.
PARAMETERS = {
    "drone": {"wind": (2, 2), "information": (1,)},
    "flight": {
        "wind": (2, 2),
        "information": (1,),
        "tilt_gain": (2,),
        "tilt_lead": (2,),
        "thrust_gain": (),
        "thrust_lag": (),
        "bias": (3,),
        "drag": (3,),
        "roll_response": (2, 6),
        "pitch_response": (2, 6),
    },
    "thermal": {"own": (81,), "cooling": (81,), "load": (81,), "coupling": (288,), "price": (81,)},
}


def safe_input(config, state):
    """Return the command past the plan's end, at a state that no solver takes."""
    setup = load(config, {"horizon": 1})
    controller = Controller(setup.model, setup.config)
    controller.begin(Learner(setup).sample(), np.array(state))
    command = controller.command(2, np.array([1e12, state[1]]))
    assert command.status == 3
    return command.input.tolist()


def test_a_task_file_that_uses_every_released_call_runs_as_stated(tmp_path):
    (tmp_path / "cart.py").write_text(CART)
    config = {"task": "cart.py", "episodes": 2, "settings": {"goal": 0.5}}
    setup = load(write_yaml(tmp_path / "cart.yaml", config))
    first, second = run(setup)
    std = setup.model.unpack(first.sample.std)
    assert std["strength"] == pytest.approx(0.1) and std["drift"] == pytest.approx([0, 0.01])
    np.testing.assert_allclose(std["worth"], [[0.1, 0.2]])
    assert 0 < abs(second.trace.states[0, 0]) <= 0.1 and second.trace.states[0, 1] == 0
    assert second.trace.states[-1, 0] == pytest.approx(0.5, abs=0.2)
    assert second.trace.inputs.max() == pytest.approx(0.5, abs=1e-4)
    assert safe_input(tmp_path / "cart.yaml", [0.0, 0.2]) == [-0.4]


def test_a_task_file_with_a_function_named_runs_that_function(tmp_path):
    (tmp_path / "cart.py").write_text(CART)
    setup = load(write_yaml(tmp_path / "cart.yaml", {"task": "cart.py:other", "episodes": 1}))
    (episode,) = run(setup)
    assert 0.4 <= episode.trace.states[0, 0] <= 0.5 and episode.trace.states[-1, 0] < 0
    assert safe_input(tmp_path / "cart.yaml", [0.0, 0.2]) == [0.25]


def test_a_task_in_the_entry_point_group_is_found_by_name(tmp_path, monkeypatch):
    (tmp_path / "released_cart.py").write_text(CART)
    info = tmp_path / "released_cart-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: released-cart\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[cbmpc_ros.tasks]\ntrolley = released_cart:build\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert load(write_yaml(tmp_path / "cart.yaml", {"task": "trolley"})).model.steps == 6


def test_a_linear_task_with_every_released_setting_runs_as_stated(tmp_path):
    config = write_yaml(tmp_path / "rooms.yaml", {"task": "linear", "settings": LINEAR})
    setup = load(config, {"episodes": 1})
    (episode,) = run(setup)
    std = setup.model.unpack(episode.sample.std)
    released = {"B": [[0.3], [0]], "offset": [0.1, 0.2], "stage_heat": 0.2, "terminal_office": 0.05}
    for name, values in released.items():
        np.testing.assert_allclose(std[name], values)
    np.testing.assert_allclose(Learner(setup).posterior.noise, [0.02, 0.03, 0.05, 0.05])
    assert 0 < np.abs(episode.trace.states[0] - [18, 17]).max() <= 0.5
    assert episode.trace.inputs.max() == pytest.approx(0.75, abs=1e-4)
    assert safe_input(config, [18.0, 17.0]) == [0.25]
    assert cbmpc_here_json("check", config)["task"] == "rooms"


@pytest.mark.slow
def test_a_setting_that_is_left_out_has_its_released_default(tmp_path, processes):
    # A manager alone stores the resolved settings, and compiles no solver.
    for task, settings in REQUIRED.items():
        config = write_yaml(tmp_path / f"{task}.yaml", {"task": task, "settings": settings})
        remap = ["-r", f"__ns:=/{task}"]
        processes.node("episode_manager", config, {"out": tmp_path / task}, remap)
    for task, released in DEFAULTS.items():
        found = meta(tmp_path / task, "setup")["settings"]
        assert_has(found, released)
        assert {key: json.dumps(found[key]) for key in released} == {
            key: json.dumps(value) for key, value in released.items()
        }


@pytest.mark.parametrize("task", PARAMETERS)
def test_every_setting_takes_another_value_and_the_parameters_keep_their_names(task, tmp_path):
    others = {
        key: value - 1 if isinstance(value, int) else (np.array(value) + 0.001).tolist()
        for key, value in DEFAULTS[task].items()
    }
    config = {"task": task, "settings": REQUIRED[task] | others}
    setup = load(write_yaml(tmp_path / "other.yaml", config))
    assert setup.model.steps == others["steps"]
    found = setup.model.unpack(Learner(setup).posterior.mean)
    assert {name: found[name].shape for name in PARAMETERS[task]} == PARAMETERS[task]
