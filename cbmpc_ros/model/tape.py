"""A CasADi function's instructions, in the form that `native/tape.c` runs them."""

import casadi as ca
import numpy as np

from cbmpc_ros.native.twins import find


def tape_of(function: ca.Function) -> object | None:
    """Return a function's tape, or None if there is no C code, or an operation that it lacks."""
    names = find("tape_operations")
    make = find("tape_of")
    if not (names and make and function.is_a("SXFunction")):
        return None
    numbers = {getattr(ca, f"OP_{name}"): own for own, name in enumerate(names().split())}
    rows = []
    constants: list[float] = []
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        if operation not in numbers:
            return None
        targets = function.instruction_output(k)
        if operation == ca.OP_CONST:
            sources = [len(constants)]
            constants.append(function.instruction_constant(k))
        else:
            sources = function.instruction_input(k)
        # An output has the entry that it writes in the place of a second source.
        second = targets[1] if operation == ca.OP_OUTPUT else sources[-1]
        rows.append((numbers[operation], targets[0], sources[0], second))
    tape = make(
        np.array(rows, dtype=np.intp).reshape(-1, 4),
        np.array(constants),
        function.sz_w(),
        np.array([function.nnz_in(i) for i in range(function.n_in())], dtype=np.intp),
        np.array([function.nnz_out(i) for i in range(function.n_out())], dtype=np.intp),
    )
    return None if tape is NotImplemented else tape
