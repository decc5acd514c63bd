"""A stored run without an end must open whole and go on. Never regenerate it."""

import numpy as np
import pytest
from released.pins import meta
from released.test_stored_formats import restore
from support import cbmpc_here_json

from cbmpc_ros import Agent, load, read_episodes, run

# Those of an unbroken run of four stretches, of which the first two are stored.
REWARDS = [-2.6796410, -2.4263266, -0.7689576, -0.8257851]


def test_it_goes_on_from_its_last_state_and_its_checkpoint(tmp_path):
    config = restore("v4", tmp_path)
    belief = meta(tmp_path, "checkpoint")["value"]["mean"]
    list(run(load(config, {"out": tmp_path, "resume": True, "episodes": 4})))
    episodes = read_episodes(tmp_path)
    assert [episode.trace.first for episode in episodes] == [0, 10, 20, 30]
    assert [episode.reward for episode in episodes] == pytest.approx(REWARDS, abs=1e-3)
    np.testing.assert_allclose(episodes[2].sample.mean, belief, rtol=1e-12)


def test_it_is_reported_exported_and_started_from(tmp_path):
    config = restore("v4", tmp_path)
    assert cbmpc_here_json("export", tmp_path)["damaged_episodes"] == []
    cbmpc_here_json("report", tmp_path)
    assert "cannot be drawn" not in (tmp_path / "report.html").read_text()
    mean = Agent(load(config, {"start_from": tmp_path})).posterior.mean
    np.testing.assert_allclose(mean, meta(tmp_path, "checkpoint")["value"]["mean"], atol=1e-3)
