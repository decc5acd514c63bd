"""Builds a formulation's solver, or takes it from the cache."""

import ctypes
import json
import platform
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.mpc.acados.formulation import Formulation
from cbmpc_ros.mpc.acados.toolchain import Acados, find_acados
from cbmpc_ros.native.compiler import cached, run, shared_library

_FOLDER = Path(__file__).parent
_GENERATOR = _FOLDER / "generate.py"


def load_solver(formulation: Formulation, qp_solver: str = "auto") -> ctypes.CDLL:
    """Return the formulation's compiled solver, given the config's `acados.qp_solver`."""
    acados = find_acados()
    internals = qp_solver == "auto" and acados.tested_version is not None
    description = formulation.description | {"internals": internals}
    key = [
        formulation.function.serialize(),
        json.dumps(description),
        acados.identity,
        platform.machine(),
        *(path.read_text() for path in [*sorted(_FOLDER.glob("*.[ch]")), _GENERATOR]),
    ]

    def build(work: Path) -> bytes:
        code = _generate(formulation, description, acados, work)
        own = sorted(_FOLDER.glob("*.c")) if internals else [_FOLDER / "bridge.c"]
        sources = [code / "acados_solver_cbmpc.c", *own, *sorted(code.glob("cbmpc_*/*.c"))]
        flags = [f"-I{code}", *acados.compiler_flags, *["-DUSES_INTERNALS"] * internals]
        link = [f"-L{acados.libraries}", "-lacados", "-lblasfeo"]
        return shared_library(sources, flags, link, work)

    library = cached("solvers", key, _in_words(formulation, internals), build)
    try:
        _load_dependencies(acados)
        return ctypes.CDLL(str(library))
    except OSError as error:
        raise CbmpcError(f"Cannot load the solver: {error}. Run `cbmpc doctor`.") from error


def _in_words(formulation: Formulation, internals: bool) -> str:
    function = formulation.function
    hessian = formulation.hessian.value
    qp_solver = "active set" if internals and formulation.suits_active_set else "HPIPM"
    return (
        f"the acados solver, once for this model (states: {function.size1_in(0)}, inputs: "
        f"{function.size1_in(1)}, operations: {function.n_instructions():,}, Hessian: {hessian}, "
        f"QP solver: {qp_solver})"
    )


def _generate(
    formulation: Formulation, description: dict[str, Any], acados: Acados, work: Path
) -> Path:
    """Have acados write the solver's C code within `work`, and return the folder of that code."""
    formulation.function.save(str(work / "ocp.casadi"))
    (work / "ocp.json").write_text(json.dumps(description))
    # acados leaves the renderer's path unquoted, which a space in it would break.
    (work / "renderer").symlink_to(acados.renderer.absolute())
    (work / "generate.py").write_bytes(_GENERATOR.read_bytes())
    environment = {
        **acados.environment,
        "TERA_PATH": str(work / "renderer"),
        "MPLBACKEND": "Agg",
    }
    run([sys.executable, "generate.py", acados.module], work, environment)
    return next(work.rglob("acados_solver_cbmpc.c")).parent


def _load_dependencies(acados: Acados) -> None:
    """Load acados' libraries by path, those that need others last, so no search path is needed."""
    waiting = sorted(acados.libraries.glob("lib*.so"))
    for _ in range(len(waiting)):
        for path in waiting.copy():
            with suppress(OSError):
                ctypes.CDLL(str(path))
                waiting.remove(path)
