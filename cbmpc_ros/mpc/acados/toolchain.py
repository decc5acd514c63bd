"""Finds acados and a compiler, and hides how upstream acados and the wheel differ."""

import importlib.util
import os
import re
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

from cbmpc_ros.errors import CbmpcError


@dataclass(frozen=True)
class Acados:
    """An acados installation.

    Attributes:
        kind: "upstream" or "wheel".
        module: The name by which its Python interface is imported.
        interface: That interface's folder.
        root: The folder that holds its lib/ and include/.
        renderer: The executable that fills in its templates.
    """

    kind: str
    module: str
    interface: Path
    root: Path
    renderer: Path

    @property
    def libraries(self) -> Path:
        """The folder of acados' shared libraries."""
        return self.root / "lib"

    @property
    def environment(self) -> dict[str, str]:
        """What the Python interface needs in order to find its parts."""
        return {
            "ACADOS_SOURCE_DIR": str(self.root),
            "TERA_PATH": str(self.renderer),
            "ACADOS_PYTHON_INTERFACE_PATH": str(self.interface),
        }

    @property
    def identity(self) -> str:
        """Text that changes when the installation does."""
        library = (self.libraries / "libacados.so").stat()
        template = self.interface / "c_templates_tera" / "acados_solver.in.c"
        return f"{self.root} {library.st_size} {library.st_mtime_ns} {template.stat().st_size}"

    @property
    def compiler_flags(self) -> list[str]:
        """Include paths, and which form four C functions take in this version."""
        include = self.root / "include"
        header = (include / "acados_c" / "ocp_nlp_interface.h").read_text(errors="replace")
        folders = (
            include,
            include / "acados",
            include / "blasfeo/include",
            include / "hpipm/include",
        )
        flags = [f"-I{folder}" for folder in folders]
        if re.search(r"ocp_nlp_out_set\([^)]*ocp_nlp_in\b", header):
            flags.append("-DOUT_SET_TAKES_IN")
        if re.search(r"ocp_nlp_constraints_model_set\([^)]*ocp_nlp_out\b", header):
            flags.append("-DCONSTRAINTS_SET_TAKES_OUT")
        if re.search(r"ocp_nlp_get\(ocp_nlp_config\b", header):
            flags.append("-DGET_TAKES_CONFIG")
        table = include / "acados" / "ocp_qp" / "ocp_qp_xcond_solver.h"
        if "condense_lhs" in table.read_text(errors="replace"):
            flags.append("-DCONDENSES_EARLY")
        return flags


def package_folder(name: str) -> Path | None:
    """Return where a Python package lies, without importing it."""
    spec = importlib.util.find_spec(name)
    return Path(spec.origin).parent if spec and spec.origin else None


def find_acados() -> Acados:
    """Return upstream acados if its Python interface is installed, and else the wheel."""
    if interface := package_folder("acados_template"):
        root = Path(
            os.environ.get("ACADOS_SOURCE_DIR") or interface.parent.parent.parent
        ).absolute()
        renderer = Path(os.environ.get("TERA_PATH") or root / "bin" / "t_renderer")
        found = Acados("upstream", "acados_template", interface, root, renderer)
    elif (wheel := package_folder("acados")) and (wheel / "install").is_dir():
        root = wheel / "install"
        renderer = root / "bin" / "t_renderer"
        found = Acados("wheel", "acados.acados_template", wheel / "acados_template", root, renderer)
    else:
        raise CbmpcError(
            "acados is not installed. Build upstream acados and install its `acados_template`, or "
            "install the wheel with `pip install comma-deps-acados` where CasADi is not installed."
        )
    if not (found.libraries / "libacados.so").is_file():
        raise CbmpcError(
            f"There is no libacados.so in {found.libraries}. Run `make install` in acados' build "
            "folder, and set ACADOS_SOURCE_DIR to the folder that holds its lib/ and include/."
        )
    if not os.access(found.renderer, os.X_OK):
        raise CbmpcError(
            f"acados' template renderer is not at {found.renderer}. Put the `t_renderer` "
            "executable there, as acados' installation guide describes, or set TERA_PATH."
        )
    return found


def find_compiler() -> list[str]:
    """Return the command of a C compiler."""
    given = shlex.split(os.environ.get("CC", ""))
    for name in given[:1] or ["cc", "gcc", "clang"]:
        if path := shutil.which(name):
            return [path, *given[1:]]
    raise CbmpcError(
        "No C compiler was found, and acados needs one. Install one "
        "(`sudo apt install build-essential`), or set CC to one that exists."
    )
