"""Chooses the solver for a task, and builds it."""

from collections.abc import Callable
from functools import partial

from cbmpc_ros.config.schema import Config
from cbmpc_ros.errors import InputError
from cbmpc_ros.learning.methods import METHODS, Method
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import find_scales
from cbmpc_ros.mpc.problem import Backend
from cbmpc_ros.mpc.scaled import ScaledBackend
from cbmpc_ros.mpc.tail.backend import TailBackend


def backend_name(model: Model, config: Config) -> str:
    """Return the back end that a config asks for, with `auto` decided."""
    if config.solver == "sparse" and not model.is_convex:
        raise InputError(
            "'solver' is `sparse`, which needs linear dynamics, linear constraints and a linear "
            "or concave quadratic reward. Set it to `auto` or `acados`."
        )
    return "sparse" if config.solver != "acados" and model.is_convex else "acados"


def has_tail(model: Model, config: Config, method: Method) -> bool:
    """Say whether a method's plans go on past the config's horizon, to end somewhere safe."""
    is_short = config.horizon is not None and config.horizon < model.steps - 1
    return method.guards and config.caution.safe_end and is_short and model.ng > 0


def make_backend(model: Model, config: Config, method: Method | None = None) -> Backend:
    """Return that back end, working in units in which the task's numbers are near 1.

    It is for the config's method, unless another is given.
    """
    # Imported here so that a run pays only for the one it uses.
    make: Callable[[Model], Backend]
    if backend_name(model, config) == "sparse":
        from cbmpc_ros.mpc.sparse.backend import SparseBackend as make
    else:
        from cbmpc_ros.mpc.acados.backend import AcadosBackend as make
    if has_tail(model, config, method or METHODS[config.method]):
        make = partial(TailBackend, make=make)
    scales = find_scales(model)
    return make(model) if scales.are_one else ScaledBackend(model, scales, make)
