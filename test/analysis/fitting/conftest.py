import pytest
from analysis.fitting.recordings import tank_config

from cbmpc_ros.episodes.setup import load
from cbmpc_ros.tasks.drone_logs import rules_for


@pytest.fixture
def tank_rules(tmp_path):
    return rules_for(load(tank_config(tmp_path)).model)
