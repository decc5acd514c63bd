"""The checks of a task as a whole."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.expressions import require_linear
from cbmpc_ros.model.kernel import Kernel, depends

if TYPE_CHECKING:
    from cbmpc_ros.model.model import Model


def check_model(model: "Model", parameters: Mapping[str, ca.SX], substeps: int) -> None:
    """Refuse, with the mend, what would otherwise fail later or give a wrong answer."""
    groups = {"states": model.x, "inputs": model.u, "t": model.t, "parameters": model.theta}
    for what, expression, allowed in (
        ("dynamics", model.dynamics, ["states", "inputs", "parameters"]),
        ("stage reward", model.stage_reward, ["states", "inputs", "t", "parameters"]),
        ("terminal reward", model.terminal_reward, ["states", "parameters"]),
        ("stage cost", model.stage_cost, ["states", "inputs", "t"]),
        ("terminal cost", model.terminal_cost, ["states"]),
        ("state constraints", model.g, ["states"]),
        ("input constraints", model.h, ["states", "inputs"]),
        ("safe input", model.safe, ["states"]),
        ("measurements", model.reading, ["states"]),
    ):
        own = [groups[name] for name in allowed]
        if ca.Function("check", own, [expression], {"allow_free": True}).has_free():
            used = [n for n in groups if n not in allowed and depends(expression, groups[n])]
            raise InputError(
                f"The {what} may use only the task's {', '.join(allowed)}. "
                f"Remove the use of {' and '.join(used) or 'symbols made outside the task'}."
            )
    for name, row in zip(model.reading_names, ca.vertsplit(model.reading), strict=True):
        if not depends(row, model.x):
            raise InputError(
                f"The measurement '{name}' depends on no state, so it tells nothing. Write it in "
                f"the task's states, such as task['{model.state_names[0]}'] or `terms` in YAML, "
                "or remove it."
            )
    require_linear(model.stage_reward, parameters, "stage reward")
    require_linear(model.terminal_reward, parameters, "terminal reward")
    for name, low, high in zip(
        model.input_names, model.input_lower, model.input_upper, strict=True
    ):
        if not np.isfinite(high - low):
            raise InputError(f"The input '{name}' needs a lower and an upper bound. Add them.")
    if (model.prior.noise < 0).any():
        raise InputError("A noise level is negative. Give standard deviations of 0 or more.")
    start = model.draw_start(np.random.default_rng(0))
    middle = (model.input_lower + model.input_upper) / 2
    results = {
        "dynamics": model.step(0, start, middle, model.prior.mean)[0],
        "reward": model.values(np.array([start, start]), middle[None], model.prior.mean),
        "constraints": model.constraints(start[None]),
        "safe input": Kernel([model.x], [model.safe])(start)[0],
        "measurements": model.read(start),
    }
    for what, numbers in results.items():
        if not np.isfinite(numbers).all():
            raise InputError(
                f"At the start state, NaN or infinity comes out of the {what}. Look for a "
                "division by zero, or for math.sin() and the like in place of casadi.sin()."
            )
    if model.rate is not None:
        _check_stiffness(model, start, middle, substeps)


def check_initial_input(model: "Model", steps: float, initial: Array | None) -> None:
    """Refuse an input for the time before a delay ends that could never act."""
    if initial is None:
        return
    key = "The initial input (`initial` of set_delay(), or `initial_input` in YAML)"
    if steps == 0:
        raise InputError(f"{key} acts only during a delay, which is 0. Give one, or remove it.")
    for index in np.flatnonzero(initial != model.clip(initial)):
        raise InputError(
            f"{key} is {initial[index]:g} for '{model.input_names[index]}'. Give a value within "
            f"its bounds, {model.input_lower[index]:g} to {model.input_upper[index]:g}."
        )


def _check_stiffness(model: "Model", state: Array, applied: Array, substeps: int) -> None:
    """Runge-Kutta turns a fast, stable mode into an unstable one once |λ|·h passes 2.8."""
    jacobian = ca.densify(ca.jacobian(model.rate, model.x))
    kernel = Kernel([model.x, model.u, model.theta], [jacobian])
    (entries,) = kernel(state, applied, model.prior.mean)
    fastest = np.abs(np.linalg.eigvals(np.nan_to_num(entries).reshape(model.nx, model.nx))).max()
    if fastest * model.dt > 2 * substeps:
        raise InputError(
            f"The continuous dynamics have a mode of {fastest:.3g} per second, too fast to "
            f"integrate in {substeps} substeps. Set `substeps` to "
            f"{np.ceil(fastest * model.dt):.0f}, or shorten dt."
        )
