import json
import logging
import runpy
import signal
import sys
from subprocess import CompletedProcess

import pytest


@pytest.fixture
def cbmpc(capfd, monkeypatch):
    """Runs the command in the test's own process, which saves the seconds of starting Python.

    Not for a run over ROS, whose nodes must be forked from a process that has never touched DDS.
    """
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    logger = logging.getLogger("cbmpc_ros")
    level = logger.level

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["cbmpc", *map(str, arguments)])
        capfd.readouterr()
        with pytest.raises(SystemExit) as end:
            runpy.run_module("cbmpc_ros.cli", run_name="__main__")
        return CompletedProcess(arguments, end.value.code, *capfd.readouterr())

    yield command
    logger.setLevel(level)
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def cbmpc_json(cbmpc):
    """Returns the JSON document of a command that must succeed."""

    def command(*arguments):
        done = cbmpc(*arguments, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return command
