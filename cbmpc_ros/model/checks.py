"""The checks of a task as a whole. Each raises an `InputError` that gives the mend."""

import casadi as ca
import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.equations import Equations
from cbmpc_ros.model.expressions import require_smooth
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.roots import SOLVED
from cbmpc_ros.model.sensing import Delay
from cbmpc_ros.model.statement import Statement


def check_complete(statement: Statement) -> None:
    """Refuse a task that lacks its dynamics, its start, or both an objective and a limit."""
    if "dynamics" not in statement.expressions:
        raise InputError("The task has no dynamics. Call set_dynamics().")
    if statement.start is None:
        raise InputError("The task has no start. Call set_start().")
    has_limits = statement.constraints.soft or statement.constraints.hard
    if not (has_limits or any(name.endswith(("reward", "cost")) for name in statement.expressions)):
        raise InputError(
            "The task has nothing to optimise. Call set_reward() or set_cost() or, for a safety "
            "filter, bound a state."
        )


def check_statement(model: Equations, statement: Statement, previous: ca.SX) -> None:
    """Refuse what would otherwise fail later or give a wrong answer, before anything is evaluated.

    Args:
        model: The equations as stated, in which no state remembers an input yet.
        statement: What they were gathered from.
        previous: The symbols of the last step's inputs.
    """
    for name, signal in model.signals.items():
        if signal.values is None:
            raise InputError(
                f"The signal '{name}' has no values. Give them under the key `signals`."
            )
    _check_symbols(model, previous)
    for name, row in zip(model.reading_names, ca.vertsplit(model.reading), strict=True):
        if not depends(row, model.x):
            raise InputError(
                f"The measurement '{name}' depends on no state, so it tells nothing. Write it in "
                f"the task's states, such as task['{model.state_names[0]}'] or `terms` in YAML, "
                "or remove it."
            )
    if not model.is_linear:
        measured = ca.vertcat(
            model.dynamics, model.stage_reward, model.terminal_reward, model.reading
        )
        parameters = {name: parameter.symbols for name, parameter in statement.parameters.items()}
        require_smooth(measured, parameters, "model")
    for name, low, high in zip(
        model.input_names, model.input_lower, model.input_upper, strict=True
    ):
        if not np.isfinite(high - low):
            raise InputError(f"The input '{name}' needs a lower and an upper bound. Add them.")
    if (model.prior.noise < 0).any():
        raise InputError("A noise level is negative. Give standard deviations of 0 or more.")


def check_initial_input(model: Equations, needed: bool, initial: Array | None) -> None:
    """Refuse an input for the time before an episode that could never act.

    Args:
        model: Gives the inputs' names and bounds.
        needed: Whether the task has a delay, or speaks of an input's change.
        initial: The stated input, if any.
    """
    if initial is None:
        return
    key = "The initial input (set_initial_input(), or `initial_input` in YAML)"
    if not needed:
        raise InputError(
            f"{key} acts only during a delay, which is 0, or through an input's change, which is "
            "not used. Give one, or remove it."
        )
    outside = np.flatnonzero(initial != model.clip(initial))
    if outside.size:
        index = outside[0]
        raise InputError(
            f"{key} is {initial[index]:g} for '{model.input_names[index]}'. Give a value within "
            f"its bounds, {model.input_lower[index]:g} to {model.input_upper[index]:g}."
        )


def check_delay(model: Equations, delay: Delay) -> None:
    """Refuse a delay that outlasts an episode, or that would add too many states to the model."""
    states = model.nx + delay.length * model.nu
    if np.ceil(delay.steps) >= model.last_step or states > limits.STATES:
        raise InputError(
            f"A delay of {delay.steps:g} steps is too long for {model.steps - 1} steps of "
            f"{model.nu} inputs. Give it in steps, not in milliseconds, or raise dt."
        )


def check_at_start(model: Equations) -> None:
    """Evaluate the finished model once, at its start and with each input in mid-range."""
    if model.sensors and model.nx > limits.FILTERED_STATES:
        raise InputError(
            f"A filter can estimate up to {limits.FILTERED_STATES} states, and the task has "
            f"{model.nx}. Remove its measurements, or use a coarser model."
        )
    start = model.draw_start(np.random.default_rng(0))
    middle = (model.input_lower + model.input_upper) / 2
    theta = model.prior.mean

    def at_start(expression: ca.SX) -> Array:
        return model.kernel(expression)(model.rows(0, 1), start, middle, theta)[0]

    for root in model.roots:
        if not (np.abs(at_start(root.remainder)) < SOLVED).all():
            raise InputError(
                f"At the start state, {root.place} does not reach a solution of its equations. "
                "Give a nearer guess, which may be an expression of the states."
            )
    results = {
        "dynamics": model.step(0, start, middle, theta)[0],
        "reward": model.values(np.array([start, start]), middle[None], theta),
        "constraints": model.constraints(start[None]),
        "safe input": at_start(model.safe),
        "measurements": model.read(start),
    }
    for what, numbers in results.items():
        if not np.isfinite(numbers).all():
            raise InputError(
                f"At the start state, NaN or infinity comes out of the {what}. Look for a "
                "division by zero, as by a parameter without a `mean`, or for math.sin() and "
                "the like in place of casadi.sin()."
            )


def _check_symbols(model: Equations, previous: ca.SX) -> None:
    """Refuse an expression that uses more than the states, the context and what it is allowed."""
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
        ("end's condition", ca.SX(0) if model.end is None else model.end, []),
        ("measurements", model.reading, ["parameters"]),
    ):
        own = [model.context, model.x] + [groups[name] for name in allowed]
        if ca.Function("check", own, [expression], {"allow_free": True}).has_free():
            forbidden = [name for name in groups if name not in allowed]
            used = [name for name in forbidden if depends(expression, groups[name])]
            wrong = " and ".join(used) or "symbols made outside the task"
            raise InputError(
                f"The {what} may use only the task's {', '.join(['states', *allowed])}, t and "
                f"signals. Remove the use of {wrong}."
            )
