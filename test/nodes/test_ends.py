"""Signals at awkward moments, and teardowns that do not end."""

import sys

import pytest

# Each prelude has the signal arrive where a KeyboardInterrupt is dropped or becomes another error.
COMMAND = """
import os, signal, sys
from cbmpc_ros.cli import main, run

{prelude}
sys.exit(main.main(sys.argv[1:]))
"""
IN_A_FORK = "os.register_at_fork(after_in_parent=lambda: os.killpg(0, signal.SIGINT))"
IN_A_LIBRARY = """
def make_backend(*_):
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt:
        raise SystemError("returned a result with an exception set") from None

run.make_backend = make_backend
"""


@pytest.mark.parametrize("prelude", [IN_A_FORK, IN_A_LIBRARY], ids=["a fork", "a library"])
def test_a_signal_ends_the_command_cleanly_even_inside(tmp_path, processes, prelude):
    arguments = "run", "thermal", "--set=settings.size=1", "--episodes=100000", "--out", tmp_path
    process = processes.start([sys.executable, "-c", COMMAND.format(prelude=prelude), *arguments])
    assert process.wait(60) == 130
    assert "Traceback" not in process.output
