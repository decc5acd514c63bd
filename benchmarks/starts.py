"""Start and stop many graphs, and count how they end.

    python benchmarks/starts.py [--runs 1000] [--jobs 4] [--minutes 30] [--finalise] [--keep DIR]

Each run is `cbmpc run`, forked from this process so that the imports are paid for once. It ends by
itself, or by one or two signals at a random moment. The runs are each other's load. The exit status
is 1 if a run or one of its nodes hangs or fails. On a starved machine a slow run can pass
for one that hangs, which its stacks show.
"""

import argparse
import ctypes
import json
import multiprocessing
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout, suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from cbmpc_ros.system import die_with_parent, limit_blas_threads

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
limit_blas_threads()

import psutil  # noqa: E402

from cbmpc_ros.cli import main as command  # noqa: E402
from cbmpc_ros.cli import processes  # noqa: E402
from cbmpc_ros.nodes import executables  # noqa: E402

# The tests use the domains from 20 up.
DOMAINS = range(2, 16)
# In place of a time limit of the product's, which would end a hang before its stacks are taken.
NEVER = 300
RUN = ["run", "thermal", "--set=settings.size=1", f"--set=ros.node_timeout={NEVER}"]
NODES = "controller", "estimator", "plant", "episode_manager", "visualiser"
ENDS = {
    "natural": (),
    "SIGINT": (signal.SIGINT,),
    "SIGTERM": (signal.SIGTERM,),
    "double": (signal.SIGINT, signal.SIGTERM),
    # The next run on its domain then starts among Fast DDS's stale files.
    "SIGKILL": (signal.SIGKILL,),
}
SEGMENT_LOCK = r"(/dev/shm/fast(?:dds|rtps)_[0-9a-f]+)_el"
GOOD = "finished", "stopped"
# The shared memory of killed nodes, to be removed at the end.
segments: set[Path] = set()


class Run:
    """One run in a process group of its own, which gets SIGINT as it would from a terminal."""

    def __init__(self, folder: Path, domain: int, end: str, chance: random.Random) -> None:
        self.folder, self.domain, self.end, self._chance = folder, domain, end, chance
        self._signals = list(ENDS[end])
        self.began = time.monotonic()
        self.first_episode: float | None = None
        # A third of the signals fall in the start, and the rest around the run's own end.
        self._due = self.began + chance.uniform(0.1, 2) if chance.random() < 1 / 3 else None
        self._signalled = self._signalled_early = False
        self._hang: tuple[str, subprocess.Popen[bytes] | None] | None = None
        folder.mkdir()
        self._log = folder / "output.txt"
        self._log.touch()
        self.process = multiprocessing.get_context("fork").Process(
            target=self._run, args=(os.getpid(),)
        )
        signal.pthread_sigmask(signal.SIG_BLOCK, ENDS["double"])
        self.process.start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, ENDS["double"])
        os.setpgid(self.process.pid, self.process.pid)

    def _run(self, parent: int) -> None:
        # Until the command has its own handlers, a signal just ends it.
        for number in ENDS["double"]:
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, ENDS["double"])
        die_with_parent(parent)
        os.environ["ROS_DOMAIN_ID"] = str(self.domain)
        log = os.open(self._log, os.O_WRONLY | os.O_APPEND)
        os.dup2(log, 1)
        os.dup2(log, 2)
        stop = processes._stop

        # The command does not say how the nodes that it stops have ended.
        def stop_and_tell(nodes: list[BaseProcess]) -> None:
            stop(nodes)
            (self.folder / "statuses.json").write_text(json.dumps([n.exitcode for n in nodes]))

        processes._stop = stop_and_tell
        sys.exit(command.main([*RUN, "--episodes=2", f"--out={self.folder / 'run'}"]))

    def outcome(self, patience: float) -> str | None:
        """Send any signal that is due. Return how the run has ended, if it has."""
        if self._hang:
            verdict, gdb = self._hang
            return None if gdb and gdb.poll() is None else verdict
        now, output = time.monotonic(), self._log.read_text(errors="replace")
        if self.first_episode is None and " 1/2 " in output:
            self.first_episode = now - self.began
            self._due = self._due or now + self._chance.uniform(0, 0.5)
        if (status := self.process.exitcode) is not None:
            return self._verdict(status)
        if self._signals and self._due and now >= self._due:
            number = self._signals.pop(0)
            if number == signal.SIGKILL:
                self._note_segments()
            send = os.kill if self.end == "SIGTERM" else os.killpg
            send(self.process.pid, number)
            self._signalled_early |= self.first_episode is None
            self._signalled, self._due = True, now + self._chance.uniform(0, 0.2)
        if now - self.began > patience:
            verdict = "hung at the end" if self._signalled or self.first_episode else "never began"
            self._hang = verdict, self._take_stacks()
        return None

    def _verdict(self, status: int) -> str:
        told = self.folder / "statuses.json"
        statuses = set(json.loads(told.read_text() or "[]")) if told.exists() else set()
        if statuses - {0, -signal.SIGKILL}:
            return "a node failed"
        if -signal.SIGKILL in statuses:
            return "a node outlasted its grace"
        if status == 0:
            return "signal lost" if self._signalled_early else "finished"
        stopped = command.INTERRUPTED, *(-number for number in ENDS[self.end])
        return "stopped" if self._signalled and status in stopped else f"exit status {status}"

    def _note_segments(self) -> None:
        for node in psutil.Process(self.process.pid).children():
            with suppress(OSError):
                files = Path(f"/proc/{node.pid}/fd").iterdir()
                locks = [re.fullmatch(SEGMENT_LOCK, os.readlink(each)) for each in files]
                segments.update(Path(lock[part]) for lock in locks if lock for part in (0, 1))

    def _take_stacks(self) -> subprocess.Popen[bytes] | None:
        if not shutil.which("gdb"):
            return None
        steps = [
            f"-ex={step}"
            for node in psutil.Process(self.process.pid).children()
            for step in (f"attach {node.pid}", "thread apply all bt", "detach")
        ]
        with (self.folder / "stacks.txt").open("w") as file:
            return subprocess.Popen(["gdb", "-batch", *steps], stdout=file, stderr=file)

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.join()


def finalise_nodes() -> None:
    """Have each node leave through Python's own exit, as an executable does and a fork does not."""
    node = processes._node

    def node_and_exit(*arguments: Any) -> None:
        node(*arguments)
        ctypes.pythonapi.Py_Exit(0)

    processes._node = node_and_exit


def hunt(options: argparse.Namespace, scratch: Path) -> tuple[Counter[str], list[float]]:
    """Return the count of each outcome, and the seconds that each run took to store an episode."""
    chance, counts, starts = random.Random(options.seed), Counter[str](), []
    deadline = time.monotonic() + 60 * options.minutes
    numbers, free = list(range(options.runs)), [d for d in DOMAINS if d >= options.domain]
    free, running = free[: options.jobs], list[Run]()
    try:
        while running or (numbers and time.monotonic() < deadline):
            if free and numbers and time.monotonic() < deadline:
                folder = scratch / str(numbers.pop(0))
                running.append(Run(folder, free.pop(), chance.choice(options.ends), chance))
            time.sleep(0.02)
            for run in list(running):
                if (outcome := run.outcome(options.patience)) is None:
                    continue
                run.kill()
                running.remove(run)
                free.append(run.domain)
                counts[outcome] += 1
                starts += [run.first_episode] if run.first_episode else []
                if outcome not in GOOD:
                    print(f"Run {run.folder.name} ({run.end}): {outcome}", file=sys.stderr)
                    if options.keep:
                        shutil.copytree(run.folder, options.keep / run.folder.name)
                shutil.rmtree(run.folder)
    finally:
        for run in running:
            run.kill()
    return counts, sorted(starts)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=30, help="start no run after this long")
    parser.add_argument("--jobs", type=int, default=4, choices=range(1, len(DOMAINS) + 1))
    parser.add_argument("--domain", type=int, default=2, choices=DOMAINS, help="the first job's")
    parser.add_argument("--ends", nargs="+", default=list(ENDS), choices=ENDS)
    parser.add_argument("--patience", type=float, default=60, help="seconds that make a hang")
    parser.add_argument("--finalise", action="store_true", help="nodes exit as executables do")
    parser.add_argument("--unbounded", action="store_true", help="let a stuck teardown hang")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder for bad runs, with gdb's stacks")
    options = parser.parse_args()
    if options.keep:
        options.keep.mkdir(parents=True)
    if options.finalise:
        finalise_nodes()
    if options.unbounded:
        processes.GRACE_SECONDS = executables._TEARDOWN_SECONDS = NEVER

    # Not a TemporaryDirectory, which the first node to be finalised would remove.
    scratch = tempfile.mkdtemp()
    try:
        # Loads all that a run needs, and leaves DDS untouched.
        for executable in NODES:
            executables.node_class(executable)
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
            command.main([*RUN, "--episodes=1", "--no-ros", f"--out={scratch}/first"])
        counts, starts = hunt(options, Path(scratch))
    finally:
        shutil.rmtree(scratch)
        for segment in segments:
            segment.unlink(missing_ok=True)
    shares = {"median": 0.5, "99th percentile": 0.99, "longest": 1.0} if starts else {}
    seconds = {name: round(starts[int(at * (len(starts) - 1))], 2) for name, at in shares.items()}
    print(json.dumps({"outcomes": counts, "seconds to the first episode": seconds}))
    return 0 if set(counts) <= set(GOOD) else 1


if __name__ == "__main__":
    sys.exit(main())
