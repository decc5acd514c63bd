"""The package under trial, as a process and its log."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cbmpc_ros import read_episodes
from sitl.isolation import Helpers
from sitl.job import UnmetError

CONFIG = "flight"
COMMAND = [sys.executable, "-m", "cbmpc_ros.cli", "run", CONFIG]
# Its title under `cbmpc run`, or its executable under `ros2 launch`.
_VEHICLE_NODE = re.compile(r"^vehicle \(cbmpc_ros\)|/cbmpc_ros/vehicle( |$)")


def as_assignments(settings: dict[str, Any]) -> list[str]:
    """`--set` reads a path as it stands, and any other value as YAML."""
    return [f"{k}={v if k == 'prior_file' else json.dumps(v)}" for k, v in settings.items()]


class Product:
    """`lines` are all that it has printed, with their times. `ros2` starts it by `ros2 launch`."""

    def __init__(self, folder: Path, helpers: Helpers, clock: Callable[[], float]) -> None:
        self._folder = folder
        self._helpers = helpers
        self._clock = clock
        self._run = folder / "run"
        # One pipe for all its lives, and for any process that outlives them.
        self.pipe, self._output = os.pipe()
        os.set_blocking(self.pipe, False)
        self._partial = b""
        self._process: subprocess.Popen[bytes] | None = None
        self.lines: list[tuple[float, str]] = []

    def start(self, settings: dict[str, Any], resume: bool, ros2: str | None) -> None:
        assignments = as_assignments(settings)
        if ros2:
            command = [*shlex.split(ros2), "launch", "cbmpc_ros", "vehicle.launch.py"]
            command += [f"out:={self._run}", f"set:={';'.join(assignments)}", "rviz:=false"]
            command += ["resume:=true"] * resume
        else:
            command = [*COMMAND, "--out", str(self._run), *["--resume"] * resume]
            command += [word for text in assignments for word in ("--set", text)]
        self.lines.append((self._clock(), f"$ {shlex.join(command)}"))
        # In the trial's folder, since `python -m` would prefer a package in the working one.
        self._process = subprocess.Popen(
            command,
            cwd=self._folder,
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=self._output,
        )

    @property
    def status(self) -> int | None:
        """The exit status, once it has one."""
        return self._process.poll() if self._process else None

    @property
    def ready(self) -> bool:
        """Whether its last word on the matter was `Ready:`."""
        return "Ready:" in self.last("Ready:", "Not ready:")

    def read(self) -> None:
        with suppress(BlockingIOError):
            *lines, self._partial = (self._partial + os.read(self.pipe, 65536)).split(b"\n")
            self.lines += [(self._clock(), line.decode(errors="replace")) for line in lines]

    def said(self, words: str, since: float = 0.0) -> list[str]:
        return [line for time, line in self.lines if time >= since and words in line]

    def last(self, *choices: str) -> str:
        """Return the last line that has any of these words."""
        found = (line for _, line in reversed(self.lines) if any(c in line for c in choices))
        return next(found, "")

    def episodes(self) -> list[Any]:
        return read_episodes(self._run)

    def signal_vehicle_node(self, number: signal.Signals) -> None:
        titles = self._helpers.others()
        found = [pid for pid, title in titles.items() if _VEHICLE_NODE.search(title)]
        if not found:
            raise UnmetError(f"no vehicle node is among {sorted(titles.values())}")
        # A child that it has forked may bear the same title.
        os.kill(min(found), number)

    def kill(self) -> None:
        """End all its processes at once, as a power cut would. None gets to see another die."""
        processes = self._helpers.others()
        for number in (signal.SIGSTOP, signal.SIGKILL):
            for pid in processes:
                with suppress(ProcessLookupError):
                    os.kill(pid, number)
        if self._process:
            self._process.wait()
        self._process = None
