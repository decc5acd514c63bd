"""The checks of a task as a whole."""

from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.expressions import MOST_SUBSTEPS, require_smooth
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.statement import Statement

if TYPE_CHECKING:
    from cbmpc_ros.model.model import Model


def check_statement(model: "Model", said: Statement, previous: ca.SX) -> None:
    """Refuse, with the mend, what would otherwise fail later or give a wrong answer."""
    for name in (name for name, signal in model.signals.items() if signal.values is None):
        raise InputError(f"The signal '{name}' has no values. Give them under the key `signals`.")
    groups = {"inputs": model.u, "input changes": previous, "parameters": model.theta}
    for what, expression, allowed in (
        ("dynamics", model.dynamics, ["inputs", "parameters"]),
        ("stage reward", model.stage_reward, list(groups)),
        ("terminal reward", model.terminal_reward, ["parameters"]),
        ("stage cost", model.stage_cost, list(groups)),
        ("terminal cost", model.terminal_cost, ["parameters"]),
        ("state constraints", model.g, ["parameters"]),
        ("input constraints", model.h, list(groups)),
        ("safe input", model.safe, []),
        ("measurements", model.reading, ["parameters"]),
    ):
        own = [model.context, model.x, *(groups[name] for name in allowed)]
        if ca.Function("check", own, [expression], {"allow_free": True}).has_free():
            used = [n for n in groups if n not in allowed and depends(expression, groups[n])]
            wrong = " and ".join(used) or "symbols made outside the task"
            raise InputError(
                f"The {what} may use only the task's {', '.join(['states', *allowed])}, t and "
                f"signals. Remove the use of {wrong}."
            )
    for name, row in zip(model.reading_names, ca.vertsplit(model.reading), strict=True):
        if not depends(row, model.x):
            raise InputError(
                f"The measurement '{name}' depends on no state, so it tells nothing. Write it in "
                f"the task's states, such as task['{model.state_names[0]}'] or `terms` in YAML, "
                "or remove it."
            )
    if not model.is_linear:
        measured = model.dynamics, model.stage_reward, model.terminal_reward, model.reading
        parameters = {name: parameter.symbols for name, parameter in said.parameters.items()}
        require_smooth(ca.vertcat(*measured), parameters, "model")
    for name, low, high in zip(
        model.input_names, model.input_lower, model.input_upper, strict=True
    ):
        if not np.isfinite(high - low):
            raise InputError(f"The input '{name}' needs a lower and an upper bound. Add them.")
    if (model.prior.noise < 0).any():
        raise InputError("A noise level is negative. Give standard deviations of 0 or more.")


def check_at_start(model: "Model", said: Statement) -> None:
    """Evaluate the finished model once."""
    if model.sensors and model.nx > limits.FILTERED_STATES:
        raise InputError(
            f"A filter can estimate up to {limits.FILTERED_STATES} states, and the task has "
            f"{model.nx}. Remove its measurements, or use a coarser model."
        )
    start = model.draw_start(np.random.default_rng(0))
    middle = (model.input_lower + model.input_upper) / 2
    point = model.rows(0, 1), start, middle, model.prior.mean
    results = {
        "dynamics": model.step(0, start, middle, model.prior.mean)[0],
        "reward": model.values(np.array([start, start]), middle[None], model.prior.mean),
        "constraints": model.constraints(start[None]),
        "safe input": model.kernel(model.safe)(*point)[0],
        "measurements": model.read(start),
    }
    for what, numbers in results.items():
        if not np.isfinite(numbers).all():
            raise InputError(
                f"At the start state, NaN or infinity comes out of the {what}. Look for a "
                "division by zero, as by a parameter without a `mean`, or for math.sin() and "
                "the like in place of casadi.sin()."
            )
    for residual in said.residuals:
        if not (np.abs(model.kernel(residual)(*point)[0]) < 1e-4).all():
            raise InputError(
                "At the start state, solve() does not reach a solution of its equations. Give a "
                "nearer guess, which may be an expression of the states."
            )
    if model.rate is not None:
        _check_stiffness(model, point, said.substeps)


def check_initial_input(model: "Model", needed: float, initial: Array | None) -> None:
    """Refuse an input for the time before a delay ends that could never act."""
    if initial is None:
        return
    key = "The initial input (set_initial_input(), or `initial_input` in YAML)"
    if not needed:
        raise InputError(
            f"{key} acts only during a delay, which is 0, or through an input's change, which is "
            "not used. Give one, or remove it."
        )
    for index in np.flatnonzero(initial != model.clip(initial)):
        raise InputError(
            f"{key} is {initial[index]:g} for '{model.input_names[index]}'. Give a value within "
            f"its bounds, {model.input_lower[index]:g} to {model.input_upper[index]:g}."
        )


def _check_stiffness(model: "Model", point: tuple[Array, ...], substeps: int) -> None:
    """Runge-Kutta turns a fast, stable mode into an unstable one once |λ|·h passes 2.8."""
    jacobian = ca.densify(ca.jacobian(model.rate, model.x))
    entries = np.nan_to_num(model.kernel(jacobian)(*point)[0], posinf=0.0, neginf=0.0)
    fastest = np.abs(np.linalg.eigvals(entries.reshape(model.nx, model.nx))).max()
    if (turns := fastest * model.dt) > 2 * substeps:
        # A few more substeps cost nothing, and many do.
        needed = np.ceil(min(turns, 4 + turns / 2))
        more = f"Set `substeps` to {needed:.0f}, shorten" if needed <= MOST_SUBSTEPS else "Shorten"
        raise InputError(
            f"The continuous dynamics have a mode of {fastest:.3g} per unit of time, too fast to "
            f"integrate in {substeps} substeps. {more} dt, or put the fast state at its steady "
            "value with solve()."
        )
