import pytest
from support import cbmpc_here, cbmpc_here_json


@pytest.fixture
def cbmpc():
    return cbmpc_here


@pytest.fixture
def cbmpc_json():
    return cbmpc_here_json
