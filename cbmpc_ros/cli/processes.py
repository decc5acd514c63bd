"""Starts a graph's nodes as processes, watches them, and leaves none behind."""

import json
import multiprocessing
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from cbmpc_ros.cli import interrupts
from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.nodes.executables import node_class, serve
from cbmpc_ros.nodes.launching.graph import Graph
from cbmpc_ros.nodes.launching.orders import GRACE_SECONDS, MANAGER, NETWORKED
from cbmpc_ros.system import die_with_parent, signals_blocked


def supervise(graph: Graph, tick: Callable[[], None]) -> None:
    """Run the graph to its end, calling `tick` now and then. Raise the cause of any failure.

    The nodes are forked, before any of them touches DDS, so the imports and the model are paid
    for once and not once each.
    """
    for executable in graph.executables:
        if executable not in graph.optional:
            node_class(executable)
    # A signal must cut short neither a fork, nor the wait for a node, nor the stopping of all.
    with interrupts.Deferred() as signals:
        _supervise(graph, lambda: signals.allow(tick))


def _supervise(graph: Graph, tick: Callable[[], None]) -> None:
    context = multiprocessing.get_context("fork")
    processes: dict[str, BaseProcess] = {}
    causes: dict[str, Connection] = {}
    try:
        for executable in graph.executables:
            interrupts.check()
            causes[executable], sender = context.Pipe(duplex=False)
            process: BaseProcess = context.Process(
                target=_node, args=(graph, executable, sender, os.getpid())
            )
            with signals_blocked():
                process.start()
            processes[executable] = process
            sender.close()
        running = dict(processes)
        while MANAGER in running:
            wait([process.sentinel for process in running.values()], timeout=0.1)
            tick()
            ended = {name: each for name, each in running.items() if each.exitcode is not None}
            # Second, since a manager that Ctrl-C has ended looks like one that has finished.
            interrupts.check()
            for executable, process in ended.items():
                del running[executable]
                if process.exitcode and executable in graph.optional:
                    print(
                        f"{_failure(executable, process, causes[executable])} The run goes on.",
                        file=sys.stderr,
                    )
                elif process.exitcode:
                    failure = _failure(executable, process, causes[executable])
                    raise type(failure)(
                        f"{failure}{graph.aftermath(executable) * (process.exitcode < 0)}"
                    )
    finally:
        _stop(list(processes.values()))


def _node(graph: Graph, executable: str, cause: Connection, parent: int) -> None:
    die_with_parent(parent)
    # Keeps /proc/PID/environ readable, at the price of a title no longer than the command line.
    os.environ["SPT_NOENV"] = "1"
    from setproctitle import setproctitle

    setproctitle(f"{executable} (cbmpc_ros)")
    os.environ.update(graph.environment, **{NETWORKED: str(int(graph.setup.config.ros.network))})
    # Standard output belongs to the command's result.
    os.dup2(2, 1)
    arguments = [
        executable,
        "--ros-args",
        "--disable-external-lib-logs",
        "-r",
        f"__ns:={graph.namespace}",
    ]
    # The command prints the episodes itself, from the run's file.
    arguments += ["--log-level", "warn" if executable == MANAGER else "info"]
    for name, value in graph.parameters.items():
        arguments += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]

    def report(error: Exception) -> None:
        text = str(error)
        if not isinstance(error, CbmpcError):
            traceback.print_exception(error)
            text = f"{type(error).__name__}: {error}"
        cause.send_bytes(text.encode(errors="replace")[:4000])

    try:
        from cbmpc_ros.nodes.executables.parameters import inherited
    except ImportError as error:
        report(error)
        sys.exit(1)
    inherited.append(graph.setup)
    if status := serve(executable, arguments, report):
        sys.exit(status)


def _failure(executable: str, process: BaseProcess, cause: Connection) -> CbmpcError:
    status = process.exitcode or 0
    if status < 0:
        return CbmpcError(f"The {executable} node was killed by {signal.Signals(-status).name}.")
    try:
        reason = cause.recv_bytes().decode(errors="replace")
    except EOFError:
        reason = f"it exited with status {status}."
    kind = InputError if status == InputError.exit_status else CbmpcError
    return kind(f"The {executable} node failed: {reason}")


def _stop(processes: list[BaseProcess]) -> None:
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + GRACE_SECONDS
    for process in processes:
        process.join(max(0.0, deadline - time.monotonic()))
        process.kill()
        process.join()
