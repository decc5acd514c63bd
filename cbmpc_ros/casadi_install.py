"""Whether the CasADi that Python finds is a whole one, and the command that makes it so.

The acados wheel has a copy of CasADi 3.6 without plugins, which pip writes over PyPI's. And
removing the wheel removes files that were PyPI's. This imports no CasADi, since that may fail.
"""

import hashlib
import importlib.util
from base64 import urlsafe_b64encode
from importlib import metadata
from pathlib import Path

from cbmpc_ros.libraries import CASADI, older, pip_install, version

# Every CasADi has this file, and each has its own.
_TELLING = "casadi/casadi.py"


def repair() -> str:
    """Return the sentence with the command. That keeps the user's version, if it will do."""
    number = version("casadi")
    wanted = f"casadi=={number}" if number and not older(number, CASADI) else f"casadi>={CASADI}"
    return f"Run `{pip_install('--force-reinstall', '--no-deps', wanted)}`."


def fault() -> str:
    """Say what is wrong with CasADi's files, with the mend; or nothing."""
    spec = importlib.util.find_spec("casadi")
    if spec is None or spec.origin is None:
        return f"CasADi is missing, in whole or in part. {repair()}"
    file = Path(spec.origin).parents[1] / _TELLING
    if _is_from("comma-deps-acados", file):
        return (
            "CasADi is the acados wheel's copy, which has no plugins. So splines, stiff models, "
            f"saved functions, IPOPT and do-mpc fail. {repair()}"
        )
    return ""


def _is_from(distribution: str, file: Path) -> bool:
    try:
        record = metadata.distribution(distribution).read_text("RECORD") or ""
        digest = urlsafe_b64encode(hashlib.sha256(file.read_bytes()).digest())
    except (metadata.PackageNotFoundError, OSError):
        return False
    return f"{_TELLING},sha256={digest.decode().rstrip('=')}," in record
