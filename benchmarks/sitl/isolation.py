"""Namespaces, processes and priorities.

A trial has its own network, in which there is only loopback, so that nothing it sends can reach a
real vehicle. It also has its own /dev/shm, where Fast DDS names files by port, and its own process
ids: when the trial ends, for whatever reason, the kernel ends everything that it started.
"""

import fcntl
import os
import shutil
import signal
import socket
import struct
import subprocess
from contextlib import suppress
from pathlib import Path

from sitl.job import SetupError

# In memory, so that the disk cannot stall a simulator.
SCRATCH = Path("/dev/shm")
# The world does not slow down for a busy computer, so both are above any sensible `ros.priority`.
SIMULATOR_PRIORITY = 90
PILOT_PRIORITY = 85
_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1


def unshare_command() -> list[str]:
    """Return the start of a command that runs in new namespaces."""
    command = ["unshare", "--net", "--ipc", "--mount", "--pid", "--mount-proc", "--kill-child"]
    return command + ["--map-root-user"] * (os.geteuid() != 0)


def require_namespaces() -> None:
    if not shutil.which("unshare"):
        raise SetupError("The trials need `unshare`, from util-linux, to stay off the network.")
    tried = subprocess.run([*unshare_command(), "true"], capture_output=True, text=True)
    if tried.returncode:
        raise SetupError(
            f"Firmware is run only in a network namespace, and none can be made here "
            f"({tried.stderr.strip()}). Allow user namespaces, or run as root."
        )


def furnish() -> None:
    """Make new namespaces usable, and refuse any others."""
    if os.getpid() != 1 or [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise SetupError("A trial runs only in namespaces of its own, with nothing but loopback.")
    os.setsid()
    with socket.socket(type=socket.SOCK_DGRAM) as control:
        fcntl.ioctl(control, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", str(SCRATCH)], check=True)


def hurry(pid: int, priority: int) -> bool:
    """Give a process's threads real-time priority, if permitted. Its children do not inherit it."""
    policy = os.SCHED_RR | os.SCHED_RESET_ON_FORK
    try:
        for thread in map(int, os.listdir(f"/proc/{pid}/task")):
            # PX4 ranks its own threads where it may.
            with suppress(ProcessLookupError):
                if os.sched_getscheduler(thread) == os.SCHED_OTHER:
                    os.sched_setscheduler(thread, policy, os.sched_param(priority))
    except (PermissionError, FileNotFoundError):
        return False
    return True


class Helpers:
    """The processes that are not the package's. Their children are known by their sessions."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._running: dict[str, subprocess.Popen[bytes]] = {}

    def start(
        self,
        name: str,
        command: list[str],
        cwd: Path,
        environment: dict[str, str] | None = None,
        rival: bool = False,
    ) -> int:
        """Linux shares processors between sessions first, so a `rival` is in the package's."""
        with (self._folder / f"{name}.log").open("ab") as log:
            self._running[name] = subprocess.Popen(
                command,
                cwd=cwd,
                env=os.environ | (environment or {}),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=not rival,
            )
        return self._running[name].pid

    def end(self, name: str) -> None:
        """End a helper, with its children."""
        process = self._running.pop(name)
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def ended(self) -> str:
        """Describe a helper that has ended, which none should."""
        for name, process in self._running.items():
            if process.poll() is not None:
                lines = (self._folder / f"{name}.log").read_text(errors="replace").splitlines()
                return f"{name} exited with status {process.returncode}: {' '.join(lines[-2:])}"
        return ""

    def others(self) -> dict[int, str]:
        """Return the command lines of this trial's other live processes, which are the package's.

        Descent would miss a process that has detached itself to outlive its parent.
        """
        helpers = {process.pid for process in self._running.values()}
        found = {}
        for pid in (int(name) for name in os.listdir("/proc") if name.isdecimal()):
            with suppress(OSError):
                title = Path(f"/proc/{pid}/cmdline").read_text(errors="replace")
                if title and pid != os.getpid() and not helpers & {pid, os.getsid(pid)}:
                    found[pid] = title.replace("\0", " ").strip()
        return found
