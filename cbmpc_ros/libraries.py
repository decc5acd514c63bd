"""The libraries that cbmpc_ros needs, for setup.py, `cbmpc doctor` and `make floors`.

It imports the standard library alone, since it is read where the others are missing.
"""

import re
import shlex
import sys
from collections.abc import Mapping
from importlib import metadata

# From this version on, an SX expression can call any function.
CASADI = "3.7"
# The oldest version of each that is tested. Those that apt provides are Ubuntu 22.04's.
FLOORS = {
    "casadi": CASADI,
    "cloudpickle": "2.0",
    "highspy": "1.13",
    "jinja2": "3.0.3",
    "matplotlib": "3.5.1",
    "numpy": "1.21.5",
    "osqp": "1.0",
    "piqp": "0.6",
    "pydantic": "2.6",
    "python-dateutil": "2.8.1",
    "pyyaml": "5.4.1",
    "scipy": "1.8",
    "setproctitle": "1.2.2",
}
# The first releases that load beside NumPy 2, whose binary interface differs from NumPy 1's.
_FOR_NUMPY_2 = {"matplotlib": "3.8.4", "scipy": "1.13"}


def version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def installed() -> dict[str, str | None]:
    """Return their versions. CasADi's is left out, since its files may be of another."""
    return {name: version(name) for name in FLOORS if name != "casadi"}


def older(found: str, floor: str) -> bool:
    def numbers(text: str) -> list[int]:
        return [int(part) for part in re.findall(r"\d+", text)[:3]]

    return numbers(found) < numbers(floor)


def pip_install(*requirements: str) -> str:
    """Return the command that installs into this very Python."""
    return shlex.join([sys.executable, "-m", "pip", "install", *requirements])


def faults(versions: Mapping[str, str | None]) -> str:
    """Say what is missing, too old or at odds among these versions, and the mend; or nothing."""
    numpy = versions["numpy"]
    second = numpy is not None and not older(numpy, "2")
    found = []
    wanted = []
    for name, have in versions.items():
        floor = FLOORS[name]
        least = _FOR_NUMPY_2.get(name, floor) if second else floor
        if have is None:
            found.append(f"{name} is missing")
        elif older(have, floor):
            found.append(f"{name} {have} is older than {floor}")
        elif older(have, least):
            found.append(f"{name} {have} does not work with NumPy {numpy}")
        else:
            continue
        wanted.append(f"{name}>={least}")
    if not found:
        return ""
    # Left to itself, pip may bring NumPy 2, which breaks all that was built for NumPy 1.
    if numpy and not second:
        wanted.append("numpy<2")
    return f"{'; '.join(found)}. Run `{pip_install(*wanted)}`."


if __name__ == "__main__":
    print("\n".join(f"{name}=={floor}" for name, floor in FLOORS.items()))
