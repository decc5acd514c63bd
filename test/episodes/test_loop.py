import re

import numpy as np
import pytest
from support import ROOT

import cbmpc_ros
from cbmpc_ros import CbmpcError, load, read_episodes, run
from cbmpc_ros.episodes.plant import SimulatedPlant
from cbmpc_ros.mpc.command import Command, Status


def test_the_plant_reports_the_input_that_it_really_applied():
    step = SimulatedPlant(load("drone")).apply(Command(np.array([5.0, -5.0, 1.0])))
    np.testing.assert_array_equal(step.input, [0.61, -0.61, 1.0])


def test_every_method_meets_the_same_noise_of_the_stated_size():
    noises = []
    for method in ("thompson", "oracle"):
        setup = load("thermal", {"method": method, "episodes": 1})
        trace = next(run(setup)).trace
        means = [
            setup.model.step(0, x, u, setup.truth())[0]
            for x, u in zip(trace.states, trace.inputs, strict=False)
        ]
        noises.append(trace.states[1:] - means)
    np.testing.assert_allclose(*noises, atol=1e-10)
    assert noises[0].std() == pytest.approx(0.1, rel=0.1)


def test_nominal_plans_with_the_mean_and_the_oracle_with_the_truth():
    small = {"settings.size": 2, "episodes": 2}
    for episode in run(load("thermal", {**small, "method": "nominal"})):
        np.testing.assert_array_equal(episode.sample.parameters, episode.sample.mean)
    setup = load("thermal", {**small, "method": "oracle"})
    np.testing.assert_array_equal(next(run(setup)).sample.parameters, setup.truth())


def test_repeated_solver_failure_applies_the_safe_input_and_ends_the_run(tmp_path):
    # No input meets this hard constraint.
    impossible = [{"terms": {"office_heat": 1}, "upper": -1}]
    overrides = {
        "settings.constraints": impossible,
        "settings.safe_input": [0.25, 0.5],
        "out": tmp_path,
    }
    with pytest.raises(CbmpcError, match=r"3 episodes in a row were aborted.*solver failed"):
        list(run(load(ROOT / "examples/heater.yaml", overrides)))
    episodes = read_episodes(tmp_path)
    assert len(episodes) == 3
    np.testing.assert_array_equal(episodes[0].trace.statuses, [Status.SAFE] * 5)
    np.testing.assert_array_equal(episodes[0].trace.inputs, [[0.25, 0.5]] * 5)


def test_the_examples_of_the_api_page_run_and_it_lists_the_public_names(tmp_path, monkeypatch):
    page, names = (ROOT / "docs" / "python.md").read_text(), {}
    monkeypatch.chdir(tmp_path)
    for code in re.findall(r"```python\n(.*?)```", page, flags=re.S):
        exec(code, names)
    assert names["learner"].episodes == 3 and 0.9 < names["level"][0] < 1
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "filter.md").read_text(), re.S)
    exec(code, names)
    assert 0.8 < names["place"] < 1 and names["command"].intervention.limit == "place <= 1"
    for name in cbmpc_ros.__all__:
        assert name in dir(cbmpc_ros)
        assert getattr(cbmpc_ros, name) and f"`{name}" in page


def test_plain_arrays_teach_what_a_trace_does():
    setup = load("drone", {"episodes": 2})
    first, second = run(setup)
    learner, trace = cbmpc_ros.Learner(setup), first.trace
    with pytest.raises(cbmpc_ros.InputError, match=r"\(n \+ 1, 10\)"):
        learner.observe(trace.states[1:], trace.inputs)
    learner.observe(trace.states, trace.inputs, final_reward=trace.final_reward)
    np.testing.assert_array_equal(learner.sample().parameters, second.sample.parameters)
