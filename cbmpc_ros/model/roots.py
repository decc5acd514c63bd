"""Algebraic equations within a task, which `Task.solve` states."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.errors import InputError
from cbmpc_ros.model.calls import HAS_CALLS, frozen, loop, symbols_in
from cbmpc_ros.model.expressions import column, is_polynomial
from cbmpc_ros.model.poles import crosses_a_pole

# Equations count as solved if a further Newton step would move the solution by less than this part.
SOLVED = 1e-4
# A Newton step is written out, so its size grows with the cube of this.
_MOST_UNKNOWNS = 20
# From a solution, these steps move nothing, and have its first and second derivatives.
_LAST_STEPS = 2
# With those, they reach full precision from a guess that is within a factor of two. They stand in
# for the search where an expression cannot call it, and in a model's signature.
_PLAIN_STEPS = 4
# The search has 4⁴ trials. A step from a flat stretch may need halving fifty times.
_DEPTH = 4
# The search ends at a step of this part of the solution, which the last steps square twice.
_NEAR = 1e-6
# Or at one below this that gains nothing, since a solution of zero has no size of its own.
_ROUNDING = 1e-10
# A step is slow if it leaves this part of itself to go. One down an exponential leaves 1/e.
_SLOW = 1 / 3


@dataclass(frozen=True)
class Root:
    """The solution of some equations.

    Attributes:
        place: What messages call the equations.
        solution: z, which is NaN where none is found.
        remainder: A further Newton step, as a part of z.
        plain: By the name of the search that `solution` calls, what may stand in for it.
    """

    place: str
    solution: ca.SX
    remainder: ca.SX
    plain: dict[str, ca.Function]


def root(equations: Callable[[ca.SX], Any], guess: Any, earlier: list[Root]) -> Root:
    """Solve equations(z) = 0. `earlier` are the task's, to which the equations may add."""
    first = column(guess, None, "guess")
    if first.numel() > _MOST_UNKNOWNS:
        raise InputError(f"solve() takes up to {_MOST_UNKNOWNS} unknowns. Solve them in groups.")
    z = ca.SX.sym("z", first.numel())
    try:
        residual = column(equations(z), z.numel(), "equations, one for each entry of the guess,")
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"The equations fail for {z.numel()} unknowns. Give a guess with an entry for each."
        ) from error
    number = len(earlier) + 1
    slopes = ca.jacobian(residual, z)
    if ca.sprank(slopes.sparsity()) < z.numel():
        raise InputError("The equations do not determine each unknown. Give one for each.")
    newton = ca.solve(slopes, residual)

    def stepped(start: ca.SX, steps: int) -> ca.SX:
        for _ in range(steps):
            start = start - ca.substitute(newton, z, start)
        return start

    plain = {}
    if is_polynomial(residual, z, 1):
        solution = stepped(first, 1)
    elif not HAS_CALLS:
        solution = stepped(first, _PLAIN_STEPS + _LAST_STEPS)
    else:
        others = [own for own in ca.vertsplit(symbols_in(residual)) if not ca.depends_on(own, z)]
        arguments = ca.vertcat(z, *others)
        search = _search(f"cbmpc_solve_{number}", residual, slopes, z, arguments)
        found = search(ca.vertcat(first, *others))[: z.numel()]
        solution = stepped(frozen(found), _LAST_STEPS)
        plain[search.name()] = ca.Function("plain", [arguments], [stepped(z, _PLAIN_STEPS)])
    size = ca.fabs(solution) + _ROUNDING / SOLVED
    remainder = ca.substitute(newton, z, solution) / size
    return Root(_place(equations, number), solution, remainder, plain)


def _search(name: str, residual: ca.SX, slopes: ca.SX, z: ca.SX, arguments: ca.SX) -> ca.Function:
    """Return the damped Newton method, as a function of the guess and the other symbols.

    A trial is taken if it leaves a shorter step to go, by the same slopes. That is Deuflhard's
    test, which the equations' units do not change.
    """
    size = z.numel()
    state = ca.SX.sym("s", 2 * size + 2)
    _, point, share, _ = ca.vertsplit(state, [0, size, 2 * size, 2 * size + 1, 2 * size + 2])
    here = ca.substitute(slopes, z, point)
    value = ca.substitute(residual, z, point)
    step = ca.solve(here, value)
    trial = point - share * step
    remaining = ca.solve(here, ca.substitute(residual, z, trial))
    weights = 1 / ca.fmax(ca.fabs(point), ca.fabs(step) + 1e-100)
    left = ca.sumsqr(weights * remaining) / ca.sumsqr(weights * step)
    is_better = (left <= 1) * ca.logic_not(crosses_a_pole(residual, z, point, trial))
    # An infinite slope, as of √z at 0, gives a step of 0 wherever the root is.
    is_steep = ca.logic_not(ca.logic_all(ca.fabs(ca.vec(ca.densify(here))) < np.inf))
    is_regular = ca.logic_all(ca.fabs(step) < np.inf) * ca.logic_not(is_steep * ca.norm_1(value))
    # Near a root of zero, rounding ends the progress before a step is small beside z.
    least = ca.if_else(left < 1, 1e-30, _ROUNDING)
    is_done = is_regular * ca.logic_all(ca.fabs(step) <= _NEAR * ca.fabs(point) + least)
    following = ca.if_else(is_better, trial, point)
    # Far up an exponential, a whole step gains little, and so longer ones are tried.
    falls_short = ca.dot(weights * remaining, weights * step) > 0
    is_slow = falls_short * ca.logic_or(left > _SLOW**2, share > 1)
    longer = ca.if_else(is_slow, 2 * share, ca.fmin(4 * share, 1))
    next_share = ca.if_else(is_better, longer, share / ca.if_else(left < np.inf, 2, 16))
    # Where the slopes are singular, as those of q·|q| are at 0, any other point is a better start.
    nearby = ca.if_else(point == 0, 0.01, point) * np.linspace(0.7, 0.6, size)
    later = ca.vertcat(
        ca.if_else(is_done, point, np.nan),
        ca.if_else(is_regular, following, nearby),
        # A shorter step does not lead back to the same place.
        ca.if_else(is_regular, next_share, share / 2),
        is_done,
    )
    # Within the arguments, z stands for the guess.
    first = ca.Function("first", [arguments], [ca.vertcat(z, z, 1, 0)])
    return loop(name, first, ca.Function("trial", [state, arguments], [ca.cse(later)]), _DEPTH)


def _place(equations: Callable[[ca.SX], Any], number: int) -> str:
    code = getattr(equations, "__code__", None)
    where = f" ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else ""
    return f"call {number} of solve(){where}"
