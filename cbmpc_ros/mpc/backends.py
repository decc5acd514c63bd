"""Chooses the solver for a task, and builds it."""

from collections.abc import Callable

from cbmpc_ros.config.schema import Config
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import find_scales
from cbmpc_ros.mpc.problem import Backend
from cbmpc_ros.mpc.scaled import ScaledBackend


def backend_name(model: Model, config: Config) -> str:
    """Return the back end that a config asks for, with `auto` decided."""
    if config.solver == "sparse" and not model.is_convex:
        raise InputError(
            "'solver' is `sparse`, which needs linear dynamics, linear constraints and a linear "
            "or concave quadratic reward. Set it to `auto` or `acados`."
        )
    return "sparse" if config.solver != "acados" and model.is_convex else "acados"


def make_backend(model: Model, config: Config) -> Backend:
    """Return that back end, working in units in which the task's numbers are near 1."""
    # Imported here so that a run pays only for the one it uses.
    make: Callable[[Model], Backend]
    if backend_name(model, config) == "sparse":
        from cbmpc_ros.mpc.sparse.backend import SparseBackend as make
    else:
        from cbmpc_ros.mpc.acados.backend import AcadosBackend as make
    scales = find_scales(model)
    return make(model) if scales.are_one else ScaledBackend(model, scales, make)
