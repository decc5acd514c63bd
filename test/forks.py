"""Starts Python processes as forks of one that has done the imports already.

A new interpreter spends about a second on SciPy and CasADi, and the tests start hundreds. A
fork has its own session, environment, folder and output, and ends as an interpreter does. Run as a
script, this file is the server that forks them. It never touches ROS itself.
"""

import atexit
import functools
import gc
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

# Not rclpy: its import starts threads, which a fork would lack and yet try to end at its exit.
IMPORTS = [
    "cbmpc_ros.cli.main",
    "cbmpc_ros.cli.run",
    "cbmpc_ros.cli.study",
    "cbmpc_ros.mpc.acados.backend",
    "cbmpc_ros.mpc.sparse.backend",
    "cbmpc_ros.mpc.sparse.quadratic",
    "cbmpc_ros.plants.vehicle.emulation.autopilot",
    "cbmpc_ros.plants.vehicle.mavlink",
    "rosidl_generator_py",
]
_LONGEST_REQUEST = 200_000
_ENDED = b"ended"
# setproctitle finds the command line from the first variable, so that one must never change.
_FIRST = {"CBMPC_TEST_FORK": "1"}
_ENVIRONMENT = _FIRST | os.environ


def can_fork(command):
    """Whether the command is `python -c` or `python -m`, and would start as the server does."""

    def read_at_the_start(environment):
        return {k: v for k, v in environment.items() if k.startswith(("PYTHON", "LD_"))}

    is_python = command[:2] in ([sys.executable, "-c"], [sys.executable, "-m"])
    return is_python and read_at_the_start(os.environ) == read_at_the_start(_ENVIRONMENT)


class Fork:
    """A forked command, with the methods of `subprocess.Popen` that wait and signal."""

    def __init__(self, command, stdout, stderr, cwd="."):
        self.args = command
        self.returncode = None
        request = {
            "arguments": command[1:],
            "environment": _FIRST | os.environ,
            "cwd": os.path.abspath(cwd),
        }
        self._news, theirs = _channel()
        with theirs:
            descriptors = [theirs.fileno(), stdout.fileno(), stderr.fileno()]
            socket.send_fds(_server(), [json.dumps(request).encode()], descriptors)
        self.pid = int(self._news.recv(16))

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._news], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._news:
                self._news.recv(len(_ENDED))
                self._news.shutdown(socket.SHUT_WR)
                self.returncode = int(self._news.recv(16))
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _channel():
    return socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)


@functools.cache
def _server():
    """Start the server, which ends when the socket that is returned is closed."""
    ours, theirs = _channel()
    with theirs:
        process = subprocess.Popen(
            [sys.executable, __file__, *IMPORTS],
            stdin=theirs,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd=Path(__file__).parents[1],
            env=_ENVIRONMENT,
            start_new_session=True,
        )
    atexit.register(process.wait)
    atexit.register(ours.shutdown, socket.SHUT_WR)
    return ours


def _await_request():
    """Fork for each request. Only the fork returns, with the request and its descriptors."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.socket(fileno=os.dup(0)) as requests:
        while True:
            text, descriptors, _, _ = socket.recv_fds(requests, _LONGEST_REQUEST, 3)
            if not text:
                os._exit(0)
            if not os.fork():
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return json.loads(text), descriptors
            for descriptor in descriptors:
                os.close(descriptor)


def _watch_a_child(news):
    """Fork again, since only a parent learns an exit status. Only the child returns."""
    if child := os.fork():
        os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
        with suppress(ConnectionError):
            os.write(news, _ENDED)
            # As with any child, its id stays its own until the test has waited for it.
            os.read(news, 1)
            _, status = os.waitpid(child, 0)
            os.write(news, b"%d" % os.waitstatus_to_exitcode(status))
        os._exit(0)
    os.setsid()
    os.write(news, b"%d" % os.getpid())
    os.close(news)


def _become(arguments, environment, cwd):
    """Do what `python` does with these arguments."""
    os.chdir(cwd)
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    os.environ.update(environment.items() - os.environ.items())
    option, program, *rest = arguments
    sys.argv = [option, *rest]
    if option == "-m":
        sys.path[0] = cwd
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    else:
        exec(program, {"__name__": "__main__"})


def _serve(modules):
    sys.path[0] = ""
    for module in modules:
        # A fork that needs the module meets the error itself, and shows it.
        with suppress(Exception):
            import_module(module)
    # Else each fork's collector would touch, and so copy, all of the server's memory.
    gc.freeze()
    request, (news, stdout, stderr) = _await_request()
    _watch_a_child(news)
    for stream, descriptor in enumerate([os.open(os.devnull, os.O_RDONLY), stdout, stderr]):
        os.dup2(descriptor, stream)
        os.close(descriptor)
    _become(**request)


if __name__ == "__main__":
    _serve(sys.argv[1:])
