"""Compiles C code, and keeps each library by its content in the user's cache folder."""

import fcntl
import hashlib
import logging
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.system import cache_folder, write_whole

# A call that does not match its declaration is undefined, and C compilers only warn of it.
STRICT = [
    "-Werror=implicit-function-declaration",
    "-Werror=incompatible-pointer-types",
    "-Werror=int-conversion",
]
_log = logging.getLogger(__name__)


def find_compiler() -> list[str]:
    """Return the command of a C compiler."""
    try:
        given = shlex.split(os.environ.get("CC", ""))
    except ValueError as error:
        raise CbmpcError(f"The variable CC is no command: {error}. Mend or unset it.") from error
    for name in given[:1] or ["cc", "gcc", "clang"]:
        if path := shutil.which(name):
            return [path, *given[1:]]
    raise CbmpcError(
        "No C compiler was found. Install one (`sudo apt install build-essential`), or set CC to "
        "one that exists."
    )


def cached(kind: str, key: Sequence[str], what: str, build: Callable[[Path], bytes]) -> Path:
    """Return a library from the cache. It is built first if it is absent or damaged.

    Args:
        kind: Its folder in the cache.
        key: All that it depends on.
        what: Its description, for the user who has to wait.
        build: Returns its content, given an empty folder to work in.
    """
    folder = cache_folder() / kind / _digest("\n".join(key).encode())
    try:
        if library := _intact(folder):
            return library
        find_compiler()
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return _intact(folder) or _built(folder, what, build)
    except OSError as error:
        raise CbmpcError(
            f"Cannot build a library for the cache in {folder.parent}: {error.strerror}. Free some "
            "space, or set XDG_CACHE_HOME to a folder that can be written."
        ) from error


def shared_library(
    sources: Sequence[Path], flags: Sequence[str], link: Sequence[str], work: Path
) -> bytes:
    """Compile some files side by side in the folder `work`, and return them linked."""
    compiler = find_compiler()
    objects = [f"{index}.o" for index in range(len(sources))]

    def compile_one(source: Path, target: str) -> None:
        run([*compiler, "-c", "-O2", "-fPIC", *STRICT, *flags, str(source), "-o", target], work)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compile_one, sources, objects))
    # Libraries of one kind have the same symbols, and -Bsymbolic keeps each to its own.
    run([*compiler, *objects, "-shared", "-Wl,-Bsymbolic", *link, "-lm", "-o", "built.so"], work)
    return (work / "built.so").read_bytes()


def run(command: list[str], folder: Path, environment: Mapping[str, str] | None = None) -> None:
    """Run a step of a build. If it fails, the error has what it printed."""
    done = subprocess.run(
        command,
        cwd=folder,
        env={**os.environ, **(environment or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if done.returncode:
        lines = done.stdout.strip().splitlines()
        # A compiler's last lines are mostly notes on its errors.
        telling = [line for line in lines if "error:" in line][:4] or lines[-8:]
        raise CbmpcError("\n".join(["A build failed. `cbmpc doctor` checks the tools.", *telling]))


def _built(folder: Path, what: str, build: Callable[[Path], bytes]) -> Path:
    _tell(f"Now compiling {what}.")
    started = time.monotonic()
    # acados puts this path into shell commands, so it must not be one that users choose.
    plain = all(letter.isalnum() or letter in "/._-" for letter in tempfile.gettempdir())
    with tempfile.TemporaryDirectory(prefix="cbmpc-", dir=None if plain else "/tmp") as name:
        content = build(Path(name))
    for damaged in folder.glob("*.so"):
        damaged.unlink()
    library = folder / f"{_digest(content)}.so"
    write_whole(library, content)
    _tell(f"That took {time.monotonic() - started:.1f} s. It is cached for later runs.")
    return library


def _tell(text: str) -> None:
    """A program that has not set logging up would show nothing, and seem to hang."""
    if _log.hasHandlers() or _log.getEffectiveLevel() > logging.WARNING:
        _log.info(text)
    else:
        print(text, file=sys.stderr, flush=True)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _intact(folder: Path) -> Path | None:
    """A library is named by its own digest: loading a damaged one could crash the process."""
    for library in folder.glob("*.so"):
        with suppress(FileNotFoundError):
            if _digest(library.read_bytes()) == library.stem:
                return library
    return None
