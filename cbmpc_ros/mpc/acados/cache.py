"""Builds solvers, and keeps them by content in the user's cache folder."""

import ctypes
import fcntl
import hashlib
import json
import logging
import os
import platform
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.mpc.acados.formulation import Formulation
from cbmpc_ros.mpc.acados.toolchain import Acados, find_acados, find_compiler
from cbmpc_ros.system import cache_folder, write_whole

_OWN = sorted(Path(__file__).parent.glob("*.[ch]"))
_GENERATOR = Path(__file__).with_name("generate.py")
_log = logging.getLogger(__name__)


def load_solver(formulation: Formulation) -> ctypes.CDLL:
    """Return the formulation's compiled solver, built first if it is absent or damaged."""
    acados = find_acados()
    parts = [
        formulation.function.serialize(),
        formulation.rate.serialize() if formulation.rate else "",
        formulation.stretch.serialize() if formulation.stretch else "",
        json.dumps(formulation.description),
        acados.identity,
        platform.machine(),
        *(path.read_text() for path in _OWN),
        _GENERATOR.read_text(),
    ]
    folder = cache_folder() / "solvers" / _digest("\n".join(parts).encode())
    try:
        library = _intact(folder)
        if library is None:
            folder.mkdir(parents=True, exist_ok=True)
            with (folder / "lock").open("w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                library = _intact(folder) or _build(formulation, acados, folder)
    except OSError as error:
        raise CbmpcError(
            f"Cannot build a solver for the cache in {folder.parent}: {error.strerror}. Free some "
            "space, or set XDG_CACHE_HOME to a folder that can be written."
        ) from error
    try:
        _load_dependencies(acados)
        return ctypes.CDLL(str(library))
    except OSError as error:
        raise CbmpcError(f"Cannot load the solver: {error}. Run `cbmpc doctor`.") from error


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _intact(folder: Path) -> Path | None:
    """A library is named by its own digest: loading a damaged one could crash the process."""
    for library in folder.glob("*.so"):
        with suppress(FileNotFoundError):
            if _digest(library.read_bytes()) == library.stem:
                return library
    return None


def _build(formulation: Formulation, acados: Acados, folder: Path) -> Path:
    compiler = find_compiler()
    _log.info("Generating and compiling the solver, once for this model")
    # acados puts this path into shell commands, so it must not be one that users choose.
    plain = all(letter.isalnum() or letter in "/._-" for letter in tempfile.gettempdir())
    with tempfile.TemporaryDirectory(prefix="cbmpc-", dir=None if plain else "/tmp") as name:
        work = Path(name)
        code = _generate(formulation, acados, work)
        content = _compile(code, compiler, acados, work)
    for damaged in folder.glob("*.so"):
        damaged.unlink()
    library = folder / f"{_digest(content)}.so"
    write_whole(library, content)
    return library


def _generate(formulation: Formulation, acados: Acados, work: Path) -> Path:
    """Have acados write the solver's C code within `work`, and return the folder of that code."""
    formulation.function.save(str(work / "ocp.casadi"))
    if formulation.rate:
        formulation.rate.save(str(work / "rate.casadi"))
    if formulation.stretch:
        formulation.stretch.save(str(work / "stretch.casadi"))
    (work / "ocp.json").write_text(json.dumps(formulation.description))
    # acados leaves the renderer's path unquoted, which a space in it would break.
    (work / "renderer").symlink_to(acados.renderer.absolute())
    (work / "generate.py").write_bytes(_GENERATOR.read_bytes())
    environment = {
        **acados.environment,
        "TERA_PATH": str(work / "renderer"),
        "MPLBACKEND": "Agg",
    }
    _run([sys.executable, "generate.py", acados.module], work, environment)
    return next(work.rglob("acados_solver_cbmpc.c")).parent


def _compile(code: Path, compiler: list[str], acados: Acados, work: Path) -> bytes:
    """Return the shared library of the generated code and the bridge."""
    own = [path for path in _OWN if path.suffix == ".c"]
    sources = [code / "acados_solver_cbmpc.c", *own, *sorted(code.glob("cbmpc_*/*.c"))]
    flags = ["-c", "-O2", "-fPIC", "-w", f"-I{code}", *acados.compiler_flags]
    objects = [f"{index}.o" for index in range(len(sources))]

    def compile_one(source: Path, target: str) -> None:
        _run([*compiler, *flags, str(source), "-o", target], work, {})

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compile_one, sources, objects))
    # Every solver has the same symbols; -Bsymbolic keeps each to its own.
    link = ["-shared", "-Wl,-Bsymbolic", f"-L{acados.libraries}", "-lacados", "-lblasfeo", "-lm"]
    _run([*compiler, *objects, *link, "-o", "solver.so"], work, {})
    return (work / "solver.so").read_bytes()


def _run(command: list[str], folder: Path, environment: dict[str, str]) -> None:
    done = subprocess.run(
        command,
        cwd=folder,
        env={**os.environ, **environment},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if done.returncode:
        tail = "\n".join(done.stdout.strip().splitlines()[-8:])
        raise CbmpcError(f"Building the solver failed. `cbmpc doctor` checks the tools.\n{tail}")


def _load_dependencies(acados: Acados) -> None:
    """Load acados' libraries by path, those that need others last, so no search path is needed."""
    waiting = sorted(acados.libraries.glob("lib*.so"))
    for _ in range(len(waiting)):
        for path in waiting.copy():
            with suppress(OSError):
                ctypes.CDLL(str(path))
                waiting.remove(path)
