"""Twins in C of the functions that run at each step.

The Python function is the statement of the mathematics. Its twin takes the same arguments, and
gives the same results but for rounding, which the tests check on each call of whole runs. The
statement runs where the twin declines, as for matrices that BLAS is faster on, and where no twin
can be built.
"""

import importlib.util
import logging
import os
import platform
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.native.compiler import cached, shared_library

Statement = TypeVar("Statement", bound=Callable[..., Any])

# Set this to 0 to run the statements alone.
SWITCH = "CBMPC_TWINS"
# By name, each statement, and the function that is called first in its place.
STATEMENTS: dict[str, Callable[..., Any]] = {}
CALLED: dict[str, Callable[..., Any]] = {}

_SOURCES = Path(__file__).parent
_log = logging.getLogger(__name__)


def twin(name: str) -> Callable[[Statement], Statement]:
    """Have calls of a function go to the C function of this name. Arguments go by position."""

    def decorate(statement: Statement) -> Statement:
        def first_call(*arguments: Any) -> Any:
            CALLED[name] = find(name) or statement
            return CALLED[name](*arguments)

        @wraps(statement)
        def call(*arguments: Any) -> Any:
            result = CALLED[name](*arguments)
            return statement(*arguments) if result is NotImplemented else result

        STATEMENTS[name] = statement
        CALLED[name] = first_call
        return cast(Statement, call)

    return decorate


def find(name: str) -> Callable[..., Any] | None:
    """Return the C function of this name, or None if there is no C code to be had."""
    library = _library_if_any()
    return library and getattr(library, name)


def is_switched_off() -> bool:
    """Say whether the user has asked for the statements alone."""
    return os.environ.get(SWITCH) == "0"


def load() -> Any:
    """Return the module of the C functions, which is compiled the first time."""
    headers = Path(sysconfig.get_path("include"))
    sources = sorted(_SOURCES.glob("*.[ch]"))
    # With no fused multiply-add, the width of a processor's vectors changes no number.
    flags = ["-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden", "-ftree-vectorize"]
    if platform.machine() == "x86_64":
        flags.append("-march=native")

    def build(work: Path) -> bytes:
        if not (headers / "Python.h").is_file():
            raise CbmpcError(
                f"There is no Python.h in {headers}. Install it (`sudo apt install python3-dev`)."
            )
        included = [f"-I{headers}", f"-I{np.get_include()}"]
        compiled = [path for path in sources if path.suffix == ".c"]
        return shared_library(compiled, flags + included, [], work)

    key = [sysconfig.get_config_var("SOABI"), np.__version__, _processor(), *flags]
    key += [path.read_text(encoding="utf-8") for path in sources]
    path = cached("twins", key, "the package's C code, once for this machine", build)
    specification = importlib.util.spec_from_file_location("cbmpc_twins", path)
    assert specification
    try:
        return importlib.util.module_from_spec(specification)
    except ImportError as error:
        raise CbmpcError(f"Cannot load the package's C code: {error}.") from error


@cache
def _library_if_any() -> Any:
    if is_switched_off():
        return None
    try:
        return load()
    except CbmpcError as error:
        _log.warning("Each step will take several times as long as it needs to. %s", error)
        return None


def _processor() -> str:
    """Return its features, since machines that share a cache may not run each other's code."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next((line for line in lines if line.startswith("flags")), "")
    return platform.node()
