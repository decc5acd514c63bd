"""Helpers for tests that start real processes and talk to them over real DDS."""

import ctypes
import io
import json
import logging
import os
import random
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import (
    ExitStack,
    closing,
    contextmanager,
    redirect_stderr,
    redirect_stdout,
    suppress,
)
from pathlib import Path

import numpy as np
import psutil
import pytest
import watchdog
from forks import Fork, can_fork

ROOT = Path(__file__).resolve().parent.parent
ROLES = ["episode_manager", "plant", "controller", "estimator"]
CBMPC = [sys.executable, "-m", "cbmpc_ros.cli"]


def shared_file(name):
    """Return a public data file from beside the checkout, or skip."""
    path = Path(os.environ.get("CBMPC_TEST_DATA", ROOT.parent / "shared")) / name
    if not path.exists():
        pytest.skip(f"the data file {name} is not there; CBMPC_TEST_DATA names its folder")
    return path


@contextmanager
def free_domain():
    for number in random.SystemRandom().sample(range(20, 101), 81):
        with socket.socket(socket.AF_UNIX) as claim:
            try:
                claim.bind(f"\0cbmpc-test-domain-{number}")
            except OSError:
                continue
            yield number
            return
    raise RuntimeError("no free ROS domain")


def start(command, stdout, stderr, fresh=False, **options):
    """Start a command in a session of its own.

    Python is forked, which is faster, unless the test is about a `fresh` interpreter.
    """
    command = list(map(str, command))
    if not fresh and options.keys() <= {"cwd"} and can_fork(command):
        return Fork(command, stdout, stderr, **options)
    return subprocess.Popen(
        command, stdout=stdout, stderr=stderr, start_new_session=True, **options
    )


def cbmpc(*arguments, timeout=180, **options):
    """Run the command to its end."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        process = start([*CBMPC, *arguments], out, errors, **options)
        try:
            status = process.wait(timeout)
        finally:
            process.kill()
        out.seek(0)
        errors.seek(0)
        return subprocess.CompletedProcess(process.args, status, out.read(), errors.read())


def cbmpc_json(*arguments, **options):
    return _printed(cbmpc(*arguments, "--json", **options))


def cbmpc_here(*arguments):
    """As `cbmpc`, but in this process, where it is faster still and a debugger reaches it.

    It is for commands that fork nothing: a run needs `--no-ros`, and a study `--workers 1`.
    """
    from cbmpc_ros.cli.main import main

    command = list(map(str, arguments))
    out = io.StringIO()
    errors = io.StringIO()
    with ExitStack() as restore:
        # The command sets up the process as its own, and pytest's handlers would take its log.
        for number in (signal.SIGINT, signal.SIGTERM):
            restore.callback(signal.signal, number, signal.getsignal(number))
        log = logging.getLogger("cbmpc_ros")
        handler = logging.StreamHandler(errors)
        log.addHandler(handler)
        restore.callback(log.removeHandler, handler)
        restore.callback(log.setLevel, log.level)
        with _nothing_printed_by_c(), redirect_stdout(out), redirect_stderr(errors):
            try:
                status = main(command)
            except SystemExit as stop:
                status = stop.code
    return subprocess.CompletedProcess(command, status, out.getvalue(), errors.getvalue())


@contextmanager
def _nothing_printed_by_c():
    """What a solver prints would spoil a command's result, and Python's `sys.stdout` misses it."""
    flush_c = ctypes.CDLL(None).fflush
    flush_c(None)
    with tempfile.TemporaryFile() as printed:
        original = os.dup(1)
        os.dup2(printed.fileno(), 1)
        try:
            yield
        finally:
            flush_c(None)
            os.dup2(original, 1)
            os.close(original)
        printed.seek(0)
        assert not printed.read()


def cbmpc_here_json(*arguments):
    return _printed(cbmpc_here(*arguments, "--json"))


def _printed(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def wait_until(condition, seconds=60, pause=lambda: time.sleep(0.01)):
    """Return the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        pause()
    return value


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_same_episodes(first, second):
    """Equal to the last bit, in all but the timings."""
    assert [e.index for e in first] == [e.index for e in second]
    for a, b in zip(first, second, strict=True):
        assert a.summary() == b.summary()
        np.testing.assert_array_equal(a.sample.parameters, b.sample.parameters)
        for name in ("states", "inputs", "rewards"):
            np.testing.assert_array_equal(getattr(a.trace, name), getattr(b.trace, name))


class Process:
    """A process from `start`, with its output kept in a file."""

    def __init__(self, command, **options):
        with tempfile.NamedTemporaryFile(delete=False) as file:
            self.log = Path(file.name)
            self._process = start(command, file, file, **options)

    def __getattr__(self, name):
        return getattr(self._process, name)

    @property
    def output(self):
        return self.log.read_text(errors="replace")


class Processes:
    def __init__(self):
        self.started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)
        for process in self.started:
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            print(process.args[-8:], process.output[-3000:])
            process.log.unlink()
        watchdog.ended()

    def start(self, command, **options):
        self.started.append(Process(command, **options))
        watchdog.started(self.started[-1].pid)
        return self.started[-1]

    def cbmpc(self, *arguments, **options):
        return self.start([*CBMPC, *arguments], **options)

    def node(self, executable, config, overrides=None, ros_arguments=(), **options):
        """Start one node by its own entry point, as `ros2 run` does."""
        code = f"import sys, cbmpc_ros.nodes.executables as e; sys.exit(e.{executable}())"
        values = {"config": str(config), "overrides": json.dumps(overrides or {}, default=str)}
        parameters = [part for k, v in values.items() for part in ("-p", f"{k}:={json.dumps(v)}")]
        command = [sys.executable, "-c", code, "--ros-args", *parameters, *ros_arguments]
        return self.start(command, **options)


class Probe:
    def __init__(self, domain):
        import rclpy
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.signals import SignalHandlerOptions

        self.context = rclpy.Context()
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("FASTDDS_DEFAULT_PROFILES_FILE", str(ROOT / "test" / "probe.xml"))
            rclpy.init(
                args=[],
                context=self.context,
                domain_id=domain,
                signal_handler_options=SignalHandlerOptions.NO,
            )
            self.node = rclpy.create_node("probe", context=self.context)
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.executor.shutdown()
        self.node.destroy_node()
        self.context.shutdown()

    def collect(self, kind, topic, qos):
        """Return a list that fills with a topic's messages while the probe spins."""
        messages = []
        self.node.create_subscription(kind, topic, lambda message: messages.append(message), qos)
        return messages

    def spin_until(self, condition, seconds=60):
        return wait_until(condition, seconds, lambda: self.executor.spin_once(0.01))

    def spin_for(self, seconds):
        end = time.monotonic() + seconds
        self.spin_until(lambda: time.monotonic() > end, seconds + 60)

    def call(self, kind, name, request=None):
        """Call once, from a new client, as an operator's `ros2 service call` does."""
        client = self.node.create_client(kind, name)
        self.spin_until(client.service_is_ready)
        future = client.call_async(request or kind.Request())
        self.spin_until(future.done)
        self.node.destroy_client(client)
        return future.result()


def _count(folder, query):
    try:
        with closing(
            sqlite3.connect(f"{(folder / 'run.sqlite').as_uri()}?mode=ro", uri=True)
        ) as db:
            return db.execute(query).fetchone()[0]
    except sqlite3.OperationalError:
        return 0


def finished(folder):
    """Return how many episodes a live run has stored."""
    return _count(folder, "SELECT count(*) FROM episodes WHERE outcome IS NOT NULL")


def steps_stored(folder):
    return _count(folder, "SELECT count(*) FROM steps")
