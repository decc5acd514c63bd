"""The step of a stiff ODE, in which Runge-Kutta would turn a fast and stable mode unstable.

A rate that is linear in the states has a matrix exponential, which keeps the task convex. Any
other gets Rodas4, the linearly implicit method of Hairer and Wanner, with steps that adapt.
CasADi's own integrators would raise and print at the wild points that a search tries.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import dijkstra

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.calls import frozen, loop, symbols_in
from cbmpc_ros.model.elimination import Factors
from cbmpc_ros.model.expressions import is_polynomial, zero_unless_finite
from cbmpc_ros.model.poles import jumps_a_barrier

# The name of the call that gives a step's Jacobian. An expression for values alone needs none.
SLOPES = "cbmpc_slopes"
# Rodas4's tables. Its last increment is the difference between the orders 4 and 3.
_GAMMA = 0.25
_FIFTH = 1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950
_POINTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_COUPLINGS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
# A step has 4⁵ trials. The last quarter are spread over what is left of it, whatever their error.
_DEPTH = 5
_TRIALS = 4**_DEPTH
# The first trial lasts at most so many of the fastest time constants, and at least this part of
# the step. Near √x at 0 the slope is vast for an instant, and a long trial would not move at all.
_FIRST = 1e4
_SHORTEST = 1e-9
# The excess after which the next trial is half as long.
_HALVING = 10.0
# A trial's error is kept within this part of the noise, so that their sum stays well below it.
_OF_NOISE = 0.02
# It is within this part of a state without noise. A noisy one may have a hundred times that.
_RELATIVE = 1e-6
# A state near zero counts as this part of its usual size.
_LEAST_SIZE = 1e-3
# The trials that a step usually takes, for estimates of its cost.
_USUAL_TRIALS = 10
# The most products in a matrix exponential that is written out.
_MOST_PRODUCTS = 300_000


class ImplicitStep(NamedTuple):
    """The state after some time.

    Attributes:
        following: That state. Where it is a call, it has first derivatives, and no second ones.
        operations: About how many its Jacobian takes within that call, or 0 without one.
    """

    following: ca.SX
    operations: int = 0


def exponential_step(rate: ca.SX, x: ca.SX, dt: float, fastest: float) -> ImplicitStep | None:
    """Return x + ∫exp(A·t)dt·rate, or None unless the rate is A·x + b with an A of modest size.

    Args:
        rate: ẋ.
        x: The states.
        dt: The time.
        fastest: The largest |λ| that A is expected to have.
    """
    if not is_polynomial(rate, x, 1):
        return None
    slopes = ca.jacobian(rate, x)
    size = x.numel()
    if slopes.is_constant():
        identity = np.eye(size)
        both = np.block([[ca.evalf(slopes).full(), identity], [np.zeros((size, 2 * size))]])
        integral = expm(dt * both)[:size, size:] * _reached(slopes)
        return ImplicitStep(x + ca.sparsify(ca.DM(integral)) @ rate)
    # With |λ|·h below 1/8, Padé's approximant errs by (λ·h)⁴/720, or less than a millionth.
    squarings = int(np.ceil(np.log2(fastest * dt + 1))) + 3
    if 2 * squarings * size * _reached(slopes).sum() > _MOST_PRODUCTS:
        return None
    h = dt / 2**squarings
    identity = ca.SX.eye(size)
    scaled = h * slopes
    inverse = Factors(identity - scaled / 2 + scaled @ scaled / 12).solve(identity)
    # exp(A·h) − I, in which slow modes keep their digits, and what the rate adds over h.
    growth = ca.sparsify(inverse @ scaled)
    move = h * inverse @ rate
    for _ in range(squarings):
        move = 2 * move + growth @ move
        growth = 2 * growth + growth @ growth
    return ImplicitStep(x + move)


def adaptive_step(
    rate: ca.SX, point: ca.SX, dt: float, substeps: int, noise: Array, sizes: Array
) -> ImplicitStep:
    """Return the step by Rodas4.

    Args:
        rate: ẋ.
        point: The states, and then the other symbols that derivatives are wanted by.
        dt: The time.
        substeps: The fewest steps that are taken within it.
        noise: The standard deviation that a step adds to each state.
        sizes: Each state's usual size.
    """
    size = rate.numel()
    x = point[:size]
    others = [own for own in ca.vertsplit(symbols_in(rate)) if not ca.depends_on(own, x)]
    varied = [own for own in others if ca.depends_on(own, point)]
    arguments = ca.vertcat(x, *varied, *(own for own in others if not ca.depends_on(own, point)))
    columns = arguments[: size + len(varied)]
    trials = _Trials(rate, arguments, dt, substeps, noise, sizes)
    values, _ = trials.loop("cbmpc_step", columns[:0, 0])
    slopes, operations = trials.loop(SLOPES, columns)

    # To CasADi the calls depend on nothing. This shows it what each state does depend on.
    links = ca.DM(ca.jacobian_sparsity(rate, arguments), 1).full()
    acts = _reached(ca.jacobian(rate, x)) @ (links + np.eye(*links.shape)) > 0
    is_finite = ca.sparsify(ca.DM(acts.astype(float))) @ ca.fabs(arguments) < np.inf
    jacobian = ca.reshape(slopes(arguments)[size : size * (1 + columns.numel())], size, -1)
    jacobian = frozen(jacobian) * ca.sparsify(ca.DM(acts[:, : columns.numel()].astype(float)))
    # The Taylor expansion about the point itself adds nothing but the derivatives.
    following = frozen(values(arguments)[:size]) + jacobian @ (columns - frozen(columns))
    return ImplicitStep(following / is_finite, _USUAL_TRIALS * operations)


class _Trials:
    """Rodas4's loop. It carries x, any Jacobian, the time left, the step, the trials and done."""

    def __init__(
        self, rate: ca.SX, arguments: ca.SX, dt: float, substeps: int, noise: Array, sizes: Array
    ) -> None:
        self._arguments = arguments
        self._dt = dt
        self._longest = dt / substeps
        self._x = x = arguments[: rate.numel()]
        stiffest = ca.norm_inf(ca.densify(ca.diag(ca.jacobian(rate, x))))
        self._first = ca.fmin(ca.fmax(_FIRST / stiffest, _SHORTEST * dt), self._longest)
        self._h = ca.SX.sym("h")
        self._following, error = rodas(rate, x, self._h)
        size = ca.fmax(ca.fabs(x), ca.fabs(self._following)) + _LEAST_SIZE * sizes
        noisy = ca.fmin(_OF_NOISE * noise, 100 * _RELATIVE * size)
        tolerance = ca.if_else(ca.DM(1.0 * (noise > 0)), noisy, _RELATIVE * size)
        # No arithmetic is more exact than that.
        self._excess = ca.norm_2(error / ca.fmax(tolerance, 1e-12 * size))
        # A trial that is short enough may pass, since a rate such as sin(x)/x has no pole.
        jumps = jumps_a_barrier(rate, x, self._following, self._h, tolerance)
        self._excess += _HALVING * jumps * (self._h > _SHORTEST * dt)

    def loop(self, name: str, columns: ca.SX) -> tuple[ca.Function, int]:
        """Return the loop, with the Jacobian by some first arguments, and a trial's operations."""
        x = self._x
        size = x.numel()
        width = columns.numel()
        jacobian = ca.SX.sym("j", size, width)
        left, proposed, count, _ = ca.vertsplit(counters := ca.SX.sym("c", 4))
        carried = ca.SX(size, 0)
        if width:
            seeds = ca.vertcat(jacobian, ca.SX.eye(width)[size:, :])
            carried = ca.jtimes(self._following, columns, seeds)
        is_forced = count >= 3 * _TRIALS // 4
        # The slack keeps rounding from leaving a sliver of time.
        h = ca.if_else(is_forced, left / (_TRIALS - count), proposed)
        h = ca.if_else(h * (1 + 1e-9) >= left, left, h)
        following, carried, excess = ca.substitute(
            [self._following, carried, self._excess], [self._h], [h]
        )
        is_taken = ca.logic_or(excess <= 1, is_forced)
        # The usual rule for an error of the fourth order. fmax() takes NaN for a failure.
        factor = ca.fmin(ca.fmax(0.9 * excess**-0.25, 0.1), 6)
        # A rate with no value, even over a trillionth of the step, will not get one.
        is_lost = ca.logic_not(ca.logic_or(excess < np.inf, h > 1e-12 * self._dt))
        is_taken = ca.logic_or(is_taken, is_lost)
        later = ca.veccat(
            ca.if_else(is_taken, following, x),
            ca.if_else(is_taken, ca.densify(carried), jacobian),
            left - is_taken * h,
            ca.fmin(factor * h, self._longest),
            count + 1,
            ca.logic_or(is_lost, is_taken * (h >= left)),
        )
        rest = self._arguments[size:, 0]
        given = ca.vertcat(ca.SX.sym("x", size), rest)
        turn = ca.Function("trial", [ca.veccat(x, jacobian, counters), given], [ca.cse(later)])
        start = ca.veccat(x, ca.DM(np.eye(size, width)), self._dt, self._first, 0, 0)
        first = ca.Function("first", [self._arguments], [start])
        return loop(name, first, turn, _DEPTH), turn.n_instructions()


def rodas(rate: ca.SX, x: ca.SX, h: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return one step of Rodas4, and an estimate of its error."""
    slopes = zero_unless_finite(ca.jacobian(rate, x))
    factors = Factors(ca.SX.eye(x.numel()) / (_GAMMA * h) - slopes)
    increments: list[ca.SX] = []
    for weights, couplings in zip(_POINTS, _COUPLINGS, strict=True):
        point = x + sum(a * k for a, k in zip(weights, increments, strict=True))
        coupled = sum(c * k for c, k in zip(couplings, increments, strict=True))
        increments.append(factors.solve(ca.substitute(rate, x, point) + coupled / h))
    return point + increments[-1], increments[-1]


def _reached(slopes: ca.SX) -> Array:
    """Return 1 by row and column where a power of a square matrix may not be zero, and else 0."""
    links = ca.DM(slopes.sparsity(), 1).sparse()
    return np.isfinite(dijkstra(links.tocsr(), unweighted=True)).astype(float)
