"""Signals: where they come from, replacing them, and what a run keeps of them."""

import csv
import json

import numpy as np
import pytest
from rigs import follower_config
from support import assert_same_episodes, cbmpc_here, cbmpc_here_json

from cbmpc_ros import Controller, InputError, Learner, load, read_episodes, run
from cbmpc_ros.analysis.export import export_run
from cbmpc_ros.analysis.report.run import report_run
from cbmpc_ros.analysis.study import run_study

WIND = [0.5, -1.25, 2.0, 0.0, 1.0, 3.0, -2.0, 0.75, 1.5]


def from_file(tmp_path, content, **source):
    (tmp_path / "wind.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return follower_config(tmp_path, wind={"file": "wind.csv", **source})


@pytest.mark.parametrize(
    "content",
    [
        "hour,wind\n" + "".join(f"{k},{v}\n" for k, v in enumerate(WIND)),
        (
            "sep=;\r\nhour;wind\r\n"
            + "".join(f"{k};{v}\r\n".replace(".", ",") for k, v in enumerate(WIND))
            + ";\r\n"
        ).encode("utf-8-sig"),
        (
            '# forecast\nhour\t"wind"\n\n' + "".join(f"{k}\t {v}\n" for k, v in enumerate(WIND))
        ).encode("utf-16"),
        "Wind\n" + "\n".join(map(str, WIND)),
    ],
    ids=["plain", "spreadsheet", "utf-16 tabs", "one column"],
)
def test_a_column_is_read_as_people_save_it(tmp_path, content):
    assert next(run(load(from_file(tmp_path, content)))).trace.signals[:, 0].tolist() == WIND


@pytest.mark.parametrize(
    ("content", "source", "message"),
    [
        ("hour,wnid\n0,1\n", {}, "no columns called 'wind'. Did you mean 'wnid'"),
        ("wind\n1\n\n2\n", {}, "line 3 is empty"),
        ("wind\n1\n#N/A\n2\n", {}, "line 3: 'wind' is '#N/A'"),
        ("hour,wind\n0,1\n1,calm\n", {}, "line 3: 'wind' is 'calm'"),
        ("hour,wind\n0,1\n1,\n", {}, "line 3: 'wind' is ''"),
        ("hour,wind\n0,1,5\n", {}, "line 2: there are more cells than names"),
        ("wind\n1\n2\n", {}, "has 2 values. Give one number, or at least 8"),
        ("wind\n1\n2\n", {"period": 1e9}, "lasts over"),
        ("wind\n", {}, "no rows of values"),
        ("wind\n1\n", {"values": 1}, "both `values` and a `file`"),
    ],
)
def test_a_mistake_is_refused_with_its_place(tmp_path, content, source, message):
    with pytest.raises(InputError, match=message) as caught:
        load(from_file(tmp_path, content, **source))
    assert "follower.yaml" in str(caught.value)


def test_values_are_stretched_to_the_step_and_advance_by_episode(tmp_path):
    wind = {"values": [0, 4, 8, 12, 16], "period": 0.4, "interpolate": True, "advance": 8}
    goal = {"values": [1, 2, 3], "period": 0.3}
    episodes = list(run(load(follower_config(tmp_path, wind=wind, goal=goal), {"episodes": 3})))
    np.testing.assert_allclose(
        [e.trace.signals[[0, -1], 0] for e in episodes], [[0, 8], [8, 16], [0, 8]]
    )
    assert episodes[0].trace.signals[:, 1].tolist() == [1, 1, 1, 2, 2, 2, 3, 3, 3]


@pytest.mark.parametrize("solver", ["sparse", pytest.param("acados", marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", ["guarded", "adaptive"])
def test_replaced_signals_steer_and_teach_with_and_without_preparing(tmp_path, solver, method):
    setup, paths = load(follower_config(tmp_path), {"solver": solver, "method": method}), []
    for prepared in (False, True):
        learner, controller = Learner(setup), Controller(setup.model, setup.config)
        for episode in range(2):
            states, inputs = [np.zeros(1)], []
            controller.begin(learner.sample(), states[0], episode)
            for step in range(8):
                news = {"wind": WIND[step:], **({"goal": -1.0} if step == 4 else {})}
                inputs.append(controller.command(step, states[-1], signals=news).input)
                states.append(0.5 * states[-1] + inputs[-1] + 0.13 * WIND[step])
                if prepared:
                    controller.prepare()
            learner.observe(states, inputs, signals=controller.signals)
        paths.append(np.ravel(states))
    np.testing.assert_array_equal(*paths)
    np.testing.assert_allclose(paths[0][1:], [1] * 4 + [-1] * 4, atol=0.03)
    assert learner.posterior.mean[-1] == pytest.approx(0.13, abs=0.005) and not learner.warnings
    with pytest.raises(InputError, match=r"No signal is called 'gaol'\. Did you mean 'goal'"):
        controller.command(0, states[0], signals={"gaol": 1})


def test_a_run_keeps_its_signals_whatever_becomes_of_their_file(tmp_path):
    config, stored = (
        from_file(tmp_path, "wind\n" + "\n".join(map(str, WIND))),
        {"out": tmp_path / "run", "resume": True},
    )
    first = list(run(load(config, stored | {"episodes": 1})))
    (tmp_path / "wind.csv").write_text("wind\n" + "7\n" * 9)
    first += run(load(config, stored | {"episodes": 2}))
    (tmp_path / "wind.csv").unlink()
    assert_same_episodes(read_episodes(tmp_path / "run"), first)
    assert "No check found the data against" in report_run(tmp_path / "run")[0].read_text()
    export_run(tmp_path / "run", tmp_path)
    with (tmp_path / "steps.csv").open() as file:
        assert [float(row["wind"]) for row in csv.DictReader(file)] == WIND + [7] * 9


def test_a_study_is_not_extended_with_other_signals(tmp_path):
    config = follower_config(tmp_path)
    run_study(load(config, {"episodes": 1}), tmp_path / "study", 1, ["guarded"], workers=1)
    with pytest.raises(InputError, match="the signals changed"):
        run_study(load(config, {"signals.goal": 2}), tmp_path / "study", 2, ["guarded"], workers=1)


def test_plan_takes_signals_and_check_finds_a_sparse_task(tmp_path):
    config, query = follower_config(tmp_path), tmp_path / "query.json"
    query.write_text(json.dumps({"step": 5, "state": [0], "signals": {"goal": [0, 1.5, -0.5]}}))
    states = json.loads(cbmpc_here("plan", config, query).stdout)["states"]
    np.testing.assert_allclose(np.ravel(states), [0, 1.5, -0.5, -0.5], atol=1e-3)
    assert cbmpc_here_json("check", config)["solver"] == "sparse"
    with pytest.raises(InputError, match="The signal 'goal' has no values"):
        load(follower_config(tmp_path, goal=None))
