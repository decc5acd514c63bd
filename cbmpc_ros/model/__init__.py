"""What a task is: dynamics, reward, constraints and prior."""

import logging

from cbmpc_ros.casadi_install import fault, repair
from cbmpc_ros.errors import CbmpcError

try:
    from casadi import SX  # noqa: F401
except ImportError as error:
    raise CbmpcError(f"CasADi does not load: {error}. {repair()}") from None
# Most tasks run on it all the same. It is said now, since the user's own call may fail first.
if _fault := fault():
    logging.getLogger(__name__).warning(_fault)
