"""`cbmpc doctor`. It imports nothing heavy, so that it works where something is broken."""

import os
import platform
import subprocess
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Callable
from importlib import util
from pathlib import Path

from cbmpc_ros.casadi_install import fault, repair
from cbmpc_ros.cli.common import Result
from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.libraries import CASADI, faults, installed, older, version
from cbmpc_ros.mpc.acados.toolchain import find_acados, package_folder
from cbmpc_ros.native.compiler import find_compiler
from cbmpc_ros.system import cache_folder

# The parts with compiled code, which is what a wrong mix of versions breaks.
_IMPORTS = "numpy, scipy.linalg, scipy.sparse, pydantic, highspy, osqp, piqp, matplotlib.figure"
# A spline takes a plugin.
_TRY_CASADI = "import casadi; casadi.load_interpolant('bspline'); print(casadi.__version__)"
_BUILD_TWINS = """
import sys
from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.native import twins
if twins.is_switched_off():
    print(f"switched off by {twins.SWITCH}=0")
    sys.exit()
try:
    print("the package's C code is at", twins.load().__file__)
except CbmpcError as error:
    sys.exit(" ".join(str(error).split()).rstrip("."))
"""
_EXTRAS = {
    "urdf": ["urdfdom-py", "xacro"],
    "cluster": ["distributed"],
    "vehicle": ["pymavlink"],
    "rotorpy": ["rotorpy"],
    "logs": ["pyulog", "rosbags", "mcap", "zstandard", "pymavlink"],
}


def main(options: Namespace) -> Result:
    checks: dict[str, Callable[[], str]] = {
        "python": lambda: f"{platform.python_version()} at {sys.executable}",
        "libraries": _libraries,
        "ros": _ros,
        "launch": _launch,
        "casadi": _casadi,
        "acados": _acados,
        "compiler": _compiler,
        "cache": _cache,
        "twins": _twins,
        "extras": _extras,
    }
    findings = {}
    for name, check in checks.items():
        try:
            findings[name] = {"ok": True, "message": check()}
        except CbmpcError as error:
            findings[name] = {"ok": False, "message": str(error)}
    lines = [
        f"{'ok  ' if f['ok'] else 'MEND'}  {name:<10} {f['message']}"
        for name, f in findings.items()
    ]
    return Result(findings, "\n".join(lines), 0 if all(f["ok"] for f in findings.values()) else 1)


def _probe(code: str, mend: str) -> str:
    """Run code in a process of its own, since a mixed-up install may crash on import."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        reason = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
        raise CbmpcError(f"{reason}. {mend}")
    return done.stdout.strip()


def _libraries() -> str:
    versions = installed()
    if found := faults(versions):
        # PEP 668: a distribution's own Python refuses pip.
        managed = Path(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED").exists()
        if managed and sys.prefix == sys.base_prefix:
            found += (
                " This Python refuses that, so first make a virtual environment with `python3 -m "
                "venv --system-site-packages .venv`, and use its Python for pip and for colcon."
            )
        raise CbmpcError(found)
    _probe(f"import {_IMPORTS}", "Install that library again, for this Python and this NumPy.")
    return ", ".join(f"{name} {number}" for name, number in versions.items())


def _ros() -> str:
    wheels = version("ros-wheels-bootstrapper")
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    sourced = [
        p
        for p in prefixes
        if (Path(p) / "lib" / "librcl.so").exists() and Path(p) != Path(sys.prefix)
    ]
    if wheels and sourced:
        raise CbmpcError(
            f"The ROS wheels are mixed with the ROS sourced from {sourced[0]}. Use a shell that "
            "has not sourced ROS, or an environment without the `standalone` extra."
        )
    mend = "Source your ROS 2, or install the `standalone` extra in a virtual environment."
    if wheels:
        mend = "Use a venv, and run `unset _ROS_WHEELS_BOOTSTRAP_COMPLETE LD_LIBRARY_PATH`."
    middleware = _probe(
        "import rclpy.node, rclpy.utilities, std_msgs.msg, std_srvs.srv;"
        "print(rclpy.utilities.get_rmw_implementation_identifier())",
        mend,
    )
    origin = "from wheels" if wheels else f"of {os.environ.get('ROS_DISTRO', 'a ROS installation')}"
    return f"rclpy {version('rclpy') or ''} {origin}, on {middleware}"


def _launch() -> str:
    if util.find_spec("launch_ros"):
        return "launch_ros is installed"
    return "not installed: `cbmpc run` starts the same nodes as `ros2 launch`"


def _casadi() -> str:
    if found := fault():
        raise CbmpcError(found)
    number = _probe(_TRY_CASADI, repair())
    if older(number, CASADI):
        raise CbmpcError(f"CasADi {number} is older than {CASADI}. {repair()}")
    return f"{number} at {package_folder('casadi')}"


def _acados() -> str:
    found = find_acados()
    _probe(f"import {found.module}", "Reinstall acados' Python interface with its dependencies.")
    number = version("comma-deps-acados" if found.kind == "wheel" else "acados_template")
    text = " ".join(filter(None, [found.kind, number, f"at {found.root}"]))
    if found.tested_version is None:
        text += ". The active-set method is not tested on this version, so HPIPM solves every QP"
    return text


def _compiler() -> str:
    command = find_compiler()
    done = subprocess.run([*command, "--version"], capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise CbmpcError(f"{command[0]} does not run. Set CC to a working C compiler.")
    return f"{command[0]}: {done.stdout.partition(chr(10))[0]}"


def _cache() -> str:
    folder = cache_folder()
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise CbmpcError(f"{folder} cannot be written. Set XDG_CACHE_HOME to a folder that can.")
    return f"{folder}, with {len(list(folder.glob('solvers/*/*.so')))} solvers"


def _twins() -> str:
    return _probe(_BUILD_TWINS, "Without the package's C code, each step is several times slower.")


def _extras() -> str:
    states = {extra: all(map(version, names)) for extra, names in _EXTRAS.items()}
    return ", ".join(
        f"{extra} {'installed' if there else 'not installed'}" for extra, there in states.items()
    )
