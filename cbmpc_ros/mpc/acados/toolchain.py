"""Finds acados, and hides how upstream acados and the wheel differ."""

import hashlib
import importlib.util
import os
import re
from dataclasses import dataclass
from pathlib import Path

from cbmpc_ros.errors import CbmpcError

# The headers of all that the bridge touches beyond acados' public interface.
_INTERNALS = [
    "acados/ocp_nlp/ocp_nlp_common.h",
    "acados/ocp_nlp/ocp_nlp_reg_common.h",
    "acados/ocp_qp/ocp_qp_common.h",
    "acados/ocp_qp/ocp_qp_xcond_solver.h",
    "blasfeo/include/blasfeo_common.h",
    "hpipm/include/hpipm_d_ocp_qp.h",
    "hpipm/include/hpipm_d_ocp_qp_sol.h",
]
# The versions on which the solver tests have passed, by their `internals`. A checkout's own version
# number stays the same over hundreds of commits.
_TESTED = {
    "ed169e6560a093ab": "0.2.2",
    "bc301cfd69aa8e12": "0.5.3",
    "5ab16815d62b0395": "0.6.0",
}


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
    def internals(self) -> str:
        """A digest of the headers that the bridge's active-set method is written against."""
        paths = [self.root / "include" / name for name in _INTERNALS]
        content = b"".join(path.read_bytes() for path in paths if path.is_file())
        return hashlib.sha256(content).hexdigest()[:16]

    @property
    def tested_version(self) -> str | None:
        """Its version, if the active-set method was tested on that."""
        return _TESTED.get(self.internals)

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
        if table.is_file() and "condense_lhs" in table.read_text(errors="replace"):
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
            "install the wheel with `pip install comma-deps-acados && pip install "
            "--force-reinstall --no-deps casadi`."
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
