"""Where files live on this machine, and how they are written safely."""

import ctypes
import fcntl
import gc
import os
import re
import secrets
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cbmpc_ros.errors import CbmpcError, InputError

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


def share_folder() -> Path:
    """Return the folder that holds config/ and launch/, in a checkout or any kind of install."""
    package = Path(__file__).resolve().parent
    for folder in (package.parent, *(parent / "share" / "cbmpc_ros" for parent in package.parents)):
        if (folder / "package.xml").is_file() and (folder / "config").is_dir():
            return folder
    raise CbmpcError(f"The shipped configs are missing from {package}. Reinstall cbmpc_ros.")


def package_version() -> str:
    """Return the version in package.xml, which is the one place that states it."""
    try:
        manifest = (share_folder() / "package.xml").read_text(encoding="utf-8")
    except CbmpcError:
        # Every command asks, and `cbmpc doctor` must still start on a broken installation.
        return "unknown"
    return manifest.partition("<version>")[2].partition("</version>")[0]


def cache_folder() -> Path:
    """Return the folder for generated solvers, which may be deleted at any time."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cbmpc_ros"


def new_results_folder(kind: str, name: str) -> Path:
    """Name a folder for a run or a study that was given none."""
    state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    plain = re.sub(r"[^\w-]", "_", name)[:40]
    return (
        state
        / "cbmpc_ros"
        / kind
        / f"{plain}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    )


class FolderLock:
    """Creates a folder and keeps other writers out of it. A killed process lets go by itself."""

    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(folder, os.O_RDONLY)
        except OSError as error:
            raise InputError(
                f"Cannot use {folder} as a folder: {error.strerror}. Choose another."
            ) from None
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
            raise InputError(
                f"Another process is writing to {folder}. Wait for it, or choose another folder."
            ) from None

    def release(self) -> None:
        os.close(self._descriptor)


def limit_blas_threads() -> None:
    """Ask for one BLAS thread; call before NumPy loads.

    The matrices are small, the processes share cores, and threads change the rounding.
    """
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def write_whole(path: Path, content: bytes) -> None:
    """Write a file so that a reader, even after a kill, sees all of it or none of it."""
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as folder:
            draft = Path(folder) / "draft"
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:
        raise CbmpcError(f"Cannot write {path}: {error.strerror}.") from error


@contextmanager
def signals_blocked() -> Iterator[None]:
    """Have a process that is forked here keep its stop signals pending, until it unblocks them."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def die_with_parent(parent: int) -> None:
    """Have Linux send this process SIGTERM when its parent ends, even by SIGKILL."""
    set_parent_death_signal = 1
    ctypes.CDLL(None).prctl(set_parent_death_signal, int(signal.SIGTERM))
    if os.getppid() != parent:
        os._exit(1)


def exit_within(seconds: int, status: int) -> Callable[[], object]:
    """End this process with `status` by then, whatever it is stuck in. Return how to call it off.

    A Python thread could not, since a stuck library may hold the GIL, and a signal would replace
    the status. So a POSIX timer calls C's `_exit`, on a thread of its own.
    """

    class Event(ctypes.Structure):
        _fields_ = (
            ("argument", ctypes.c_long),
            ("signal", ctypes.c_int),
            ("notify", ctypes.c_int),
            ("function", ctypes.c_void_p),
            ("rest", ctypes.c_char * 64),
        )

    by_thread = 2
    timer = ctypes.c_void_p()
    c = ctypes.CDLL("librt.so.1")
    event = Event(status, 0, by_thread, ctypes.cast(c["_exit"], ctypes.c_void_p))
    once = (ctypes.c_long * 4)(0, 0, seconds, 0)
    if c.timer_create(time.CLOCK_MONOTONIC, ctypes.byref(event), ctypes.byref(timer)):
        signal.alarm(seconds)
        return lambda: signal.alarm(0)
    c.timer_settime(timer, 0, once, None)
    return lambda: c.timer_delete(timer)


def hurry(priority: int) -> None:
    """Keep this process from pausing. Raise PermissionError if it may not have the priority.

    What exists by now is set aside from garbage collection, which would else go through all of it
    at once. With a priority above 0, every thread gets it, those of DDS too, and later ones.
    """
    gc.collect()
    gc.freeze()
    for thread in os.listdir("/proc/self/task") if priority else ():
        with suppress(ProcessLookupError):
            os.sched_setscheduler(int(thread), os.SCHED_RR, os.sched_param(priority))
