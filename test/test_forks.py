"""The tests' forks must pass for new interpreters, or they would hide what they are to show."""

import signal
import sys

import psutil
import pytest
from support import Processes, wait_until

pytestmark = pytest.mark.slow
SURROUNDINGS = """
import atexit, os, sys
atexit.register(print, "left")
print(__name__, sys.argv, os.getcwd(), os.getsid(0) == os.getpid())
print(os.environ.get("ADDED"), "HOME" in os.environ)
"""


@pytest.mark.parametrize(
    ("end", "status"),
    [
        ("", 0),
        ("sys.exit(3)", 3),
        ("1 / 0", 1),
        ("sys.stdout.flush(); os.kill(os.getpid(), 9)", -signal.SIGKILL),
    ],
)
def test_a_fork_has_the_surroundings_and_the_end_of_an_interpreter(
    tmp_path, monkeypatch, end, status
):
    monkeypatch.setenv("ADDED", "ü")
    monkeypatch.delenv("HOME", raising=False)
    command = [sys.executable, "-c", SURROUNDINGS + end, "one"]
    with Processes() as processes:
        said = []
        for fresh in (True, False):
            process = processes.start(command, cwd=tmp_path, fresh=fresh)
            wait_until(lambda process=process: process.poll() is not None)
            assert process.returncode == status
            said.append([line for line in process.output.splitlines() if line[0] != " "])
    assert said[0] == said[1] and "ü False" in said[1]


def test_python_is_forked_unless_it_would_start_in_another_way(monkeypatch):
    command = [sys.executable, "-c", "import sys; sys.exit('casadi' in sys.modules)"]
    with Processes() as processes:
        assert processes.start(command).wait(60) == 1
        assert processes.start(command, fresh=True).wait(60) == 0
        monkeypatch.setenv("PYTHONHASHSEED", "17")
        assert processes.start(command).wait(60) == 0


def test_the_server_has_no_thread_for_a_fork_to_lose():
    with Processes() as processes:
        fork = processes.start([sys.executable, "-c", "import time; time.sleep(60)"])
        _, server, *_ = psutil.Process(fork.pid).parents()
        assert server.cmdline()[1].endswith("forks.py") and server.num_threads() == 1
