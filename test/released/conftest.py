import json

import pytest
from support import cbmpc_here


@pytest.fixture
def cbmpc(capfd):
    """Runs the command in this process, and sees that no library writes past its result."""

    def command(*arguments):
        capfd.readouterr()
        done = cbmpc_here(*arguments)
        assert not capfd.readouterr().out
        return done

    return command


@pytest.fixture
def cbmpc_json(cbmpc):
    """Returns the JSON document of a command that must succeed."""

    def command(*arguments):
        done = cbmpc(*arguments, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return command
