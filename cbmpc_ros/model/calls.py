"""Functions that stay calls within an SX expression: a user's spline, or a loop of this package's.

An expression cannot loop, so Newton's method and the implicit integrator run in such a function.
CasADi is kept from differentiating those. Their users add the derivatives themselves.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca

from cbmpc_ros.casadi_install import repair
from cbmpc_ros.errors import InputError

# Before version 3.7, an SX expression holds no calls.
HAS_CALLS = hasattr(ca.SX, "is_call")
# Times this, every double above 1e-165 is a whole number, and none below 1e127 overflows.
_WHOLE = 2.0**600
# A loop is nested calls, of so many turns each.
_TURNS = 4


def frozen(value: ca.SX) -> ca.SX:
    """Return the same numbers, with derivatives of zero.

    CasADi's own option for that, `is_diff_in`, gives wrong derivatives within SX.
    """
    return ca.floor(value * _WHOLE) / _WHOLE


def has_calls(expression: ca.SX) -> bool:
    """Say whether an expression calls any function."""
    return HAS_CALLS and bool(_function_of(expression).find_functions(0))


def called(function: Any, arguments: Sequence[Any]) -> Any:
    """Return a user's function of some arguments: written out if it can be, and else as a call."""
    if not isinstance(function, ca.Function):
        raise InputError(f"call() was given a {type(function).__name__}. Give a casadi.Function.")
    try:
        columns = (ca.vertcat(*own) if isinstance(own, list | tuple) else own for own in arguments)
        given = list(map(ca.SX, columns))
    except (NotImplementedError, RuntimeError, TypeError):
        raise InputError("call() takes numbers, and expressions of the task's symbols.") from None
    wanted = [function.numel_in(index) for index in range(function.n_in())]
    # CasADi would repeat a scalar, or call the function once for each column.
    if (sizes := [own.numel() for own in given]) != wanted:
        raise InputError(f"'{function.name()}' takes arguments of the sizes {wanted}, not {sizes}.")
    try:
        results = function.call(given)
    except RuntimeError:
        if not HAS_CALLS:
            raise InputError(f"'{function.name()}' needs a newer CasADi. {repair()}") from None
        results = function.call(given, False, True)
    return results[0] if len(results) == 1 else tuple(results)


def loop(name: str, first: ca.Function, turn: ca.Function, depth: int) -> ca.Function:
    """Return a function that repeats a turn until that says it is done, or 4^depth times.

    Args:
        name: The function's, by which `with_calls_replaced` finds it.
        first: Gives the first state for the arguments, which are one column.
        turn: Gives the next state for a state and those arguments. Its last entry says "done".
        depth: As above.

    Returns:
        A function from the arguments to the last state. Its derivatives are zero.
    """
    state = ca.MX.sym("s", turn.size1_in(0))
    arguments = ca.MX.sym("p", turn.size1_in(1))
    stay = ca.Function("stay", [state, arguments], [state])
    for _ in range(depth):
        # Unlike if_else() in an expression, this evaluates only the branch that is taken.
        unless_done = ca.Function.if_else("unless_done", stay, turn)
        later = turn(state, arguments)
        for _ in range(_TURNS - 1):
            later = unless_done(later[-1], later, arguments)
        turn = ca.Function("turns", [state, arguments], [later])
    last = turn(first(arguments), arguments)
    constant = {"is_diff_in": [False], "is_diff_out": [False], "never_inline": True}
    inner = ca.Function("loop", [arguments], [last], constant)
    return ca.Function(name, [arguments], [inner(arguments)], {"never_inline": True})


def with_calls_replaced(expression: ca.SX, others: Mapping[str, ca.Function | None]) -> ca.SX:
    """Put other functions, of one column each way, in the place of those of some names.

    None stands for a function that returns zeros.
    """
    if not (others and HAS_CALLS):
        return expression
    function = _function_of(expression)
    if not others.keys() & {own.name() for own in function.find_functions(0)}:
        return expression
    symbols = function.sx_in(0)
    nodes = function.instructions_sx()
    work: dict[int, ca.SX] = {}
    result = ca.SX(expression)
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        targets = function.instruction_output(k)
        if operation == ca.OP_CONST:
            work[targets[0]] = ca.SX(function.instruction_constant(k))
            continue
        sources = function.instruction_input(k)
        if operation == ca.OP_INPUT:
            work[targets[0]] = symbols[sources[1]]
            continue
        values = [work[source] for source in sources]
        if operation == ca.OP_OUTPUT:
            result.nz[targets[1]] = values[0]
        elif operation == ca.OP_CALL:
            results = _called_anew(nodes[k].which_function(), ca.vertcat(*values), others)
            work.update(zip(targets, results, strict=True))
        else:
            apply = ca.SX.unary if len(values) == 1 else ca.SX.binary
            work[targets[0]] = apply(operation, *values)
    # What has been put in may have such calls of its own.
    return with_calls_replaced(result, others)


def _called_anew(
    function: ca.Function, entries: ca.SX, others: Mapping[str, ca.Function | None]
) -> list[ca.SX]:
    """Return the nonzeros of a call's results, given those of its arguments."""
    if function.name() in others:
        other = others[function.name()]
        results = other(entries) if other else ca.SX(0, 1)
        return [*results.nonzeros(), *[ca.SX(0)] * (function.nnz_out() - results.nnz())]
    arguments = []
    first = 0
    for index in range(function.n_in()):
        last = first + function.nnz_in(index)
        arguments.append(ca.SX(function.sparsity_in(index), entries[first:last, 0]))
        first = last
    return [entry for own in function.call(arguments, False, True) for entry in own.nonzeros()]


def symbols_in(*expressions: ca.SX) -> ca.SX:
    """Return a column of the symbols that some expressions depend on."""
    return ca.vertcat(ca.SX(0, 1), *ca.symvar(ca.veccat(*expressions)))


def _function_of(expression: ca.SX) -> ca.Function:
    return ca.Function("whole", [symbols_in(expression)], [expression])
