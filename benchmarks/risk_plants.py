"""Families of plants for risk_problems.py, in NumPy and with none of this package.

Each rests at x = 0 under u = 0 whatever its parameters, and its first state has a limit at 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

Array = NDArray[np.float64]
Generator = np.random.Generator
# Takes x, u, the parameters and a module with sin, exp and sqrt, so CasADi can call it too.
Equations = Callable[[Any, Any, Any, Any], Sequence[Any]]

NONLINEAR_DT = 0.1


@dataclass(frozen=True)
class Plant:
    """Dynamics with a Gaussian prior, and the inputs' bounds.

    Attributes:
        equations: The next state if `linear`, and otherwise the state's rate.
        linear: Whether those are linear in the states and inputs.
        mean: The parameters' means.
        std: Their standard deviations.
        lower: The inputs' lower bounds. The upper ones are 1.
        order: The number of states. Each moves by about 1 on the way to the limit.
    """

    equations: Equations
    linear: bool
    mean: Array
    std: Array
    lower: Array
    order: int

    def advance(self, x: Array, u: Array, theta: Array) -> Array:
        """Return the next states without noise. Each argument has a column for each system."""

        def at(state: Array) -> Array:
            return np.array(self.equations(state, u, theta, np))

        first = at(x)
        if self.linear:
            return first
        second = at(x + NONLINEAR_DT / 2 * first)
        third = at(x + NONLINEAR_DT / 2 * second)
        fourth = at(x + NONLINEAR_DT * third)
        return x + NONLINEAR_DT / 6 * (first + 2 * second + 2 * third + fourth)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a number for which each order of magnitude is as likely."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@dataclass(frozen=True)
class Linear:
    """A linear family, with time counted in steps.

    Attributes:
        system: Turns the coefficients into the rows of [A, b] for ẋ = A·x + b·u.
        ranges: That of each coefficient.
        settles: Whether it comes to rest under no input, so that a one-sided input will do.
        falls: Whether its first state runs away, at the rate of the first coefficient.
        swings: Whether its third state is an angle that needs a limit of its own.
    """

    system: Callable[..., list[list[float]]]
    ranges: Sequence[tuple[float, float]] = ()
    settles: bool = False
    falls: bool = False
    swings: bool = False


_LAG = (0.04, 0.4)
_FAST = (0.2, 1.0)
_TURN = (0.15, 0.6)
_FALL = (0.04, 0.25)
_LIGHT = (0.02, 0.15)

LINEAR = {
    "lag": Linear(lambda a: [[-a, 1]], [_LAG], settles=True),
    "two lags": Linear(lambda a, b: [[-a, 1, 0], [0, -b, 1]], [_LAG, _FAST], settles=True),
    "three lags": Linear(
        lambda a, b, c: [[-a, 1, 0, 0], [0, -b, 1, 0], [0, 0, -c, 1]],
        [_LAG, _FAST, _FAST],
        settles=True,
    ),
    "oscillator": Linear(
        lambda w, z: [[0, 1, 0], [-w * w, -2 * z * w, 1]], [_TURN, _LIGHT], settles=True
    ),
    # Its transfer function is (zero − s)/((s + a)(s + b)).
    "inverse response": Linear(
        lambda a, b, zero: [[-a, zero + b, -1], [0, -b, 1]], [_LAG, _FAST, (0.2, 1.0)]
    ),
    "tank": Linear(lambda: [[0, 1]], settles=True),
    "cart": Linear(lambda: [[0, 1, 0], [0, 0, 1]]),
    "cart with drag": Linear(lambda a: [[0, 1, 0], [0, -a, 1]], [_LAG], settles=True),
    "triple integrator": Linear(lambda: [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]),
    "crane": Linear(
        lambda w: [[0, 1, 0, 0, 0], [0, 0, 0, 0, 1], [0, 0, 0, 1, 0], [0, 0, -w * w, 0, -1]],
        [_TURN],
        swings=True,
    ),
    "unstable lag": Linear(lambda a: [[a, 1]], [_FALL], falls=True),
    "inverted pendulum": Linear(lambda w: [[0, 1, 0], [w * w, 0, 1]], [_FALL], falls=True),
    "pendulum with a slow motor": Linear(
        lambda w, a: [[0, 1, 0, 0], [w * w, 0, 1, 0], [0, 0, -a, 1]], [_FALL, _FAST], falls=True
    ),
    "cart-pole": Linear(
        lambda w: [[0, 1, 0, 0, 0], [0, 0, 0, 0, 1], [0, 0, 0, 1, 0], [0, 0, w * w, 0, -1]],
        [(0.15, 0.35)],
        swings=True,
    ),
}


def linear_plant(family: Linear, rng: Generator, steps: int) -> tuple[Plant, list[str]]:
    """Draw a plant for an episode of so many steps, and say what is notable about it."""
    coefficients = np.array([log_uniform(rng, *span) for span in family.ranges])
    order = len(family.system(*coefficients))
    lower, notes = _input_range(family, rng)
    # A second input acts on any one state, and has a part of the first one's strength.
    others = np.eye(order)[:, [rng.integers(order)] if rng.random() < 0.25 else []]
    inputs = 1 + others.shape[1]

    def discrete(factors: Array) -> Array:
        rows = np.hstack([family.system(*(coefficients * factors[inputs:])), others])
        rows[:, order:] *= factors[:inputs]
        return np.asarray(expm(np.vstack([rows, np.zeros((inputs, order + inputs))]))[:order])

    mean = np.ones(inputs + coefficients.size)
    matrix = discrete(mean)
    if family.falls:
        arrival = round(1 / coefficients[0])
    else:
        arrival = round(log_uniform(rng, 2 + order, 0.6 * steps))
    powers = [np.linalg.matrix_power(matrix[:, :order], k) for k in range(arrival)]
    reach = np.abs(np.array(powers) @ matrix[:, order:]).sum(axis=0)
    if family.falls:
        hold = log_uniform(rng, 0.7, 4.0)
        held = np.linalg.solve(np.eye(order) - matrix[:, :order], matrix[:, order])[0]
        gain = hold / abs(held * lower)
        notes.append(f"input holds {hold:.1f} of the limit")
    else:
        # A fifth to spare, so that most of the drawn systems arrive too.
        gain = 1.2 / reach[0, 0]
        notes.append(f"{arrival} steps to the limit")
    strengths = (reach[:, 1:] / reach[:, :1]).max(axis=0)
    gains = gain * np.r_[1.0, rng.uniform(0.1, 0.5) / strengths]
    sizes = np.r_[1.0, gain * reach[1:, 0]]
    if family.swings:
        # The angle at which the input just holds the pendulum, since its reach may be unbounded.
        sizes[2:] = gain / coefficients[0] ** np.array([2, 1])
    units = np.r_[sizes, gains] / sizes[:, None]
    # Expanded to first order, as a user with a discrete model states it.
    slopes = [(discrete(mean + h) - discrete(mean - h)) / 2e-4 for h in 1e-4 * np.eye(mean.size)]
    equations = _affine(matrix * units, [slope * units for slope in slopes])
    std = rng.uniform(0.02, 0.15, mean.size)
    notes += ["two inputs"] * (inputs - 1)
    return Plant(equations, True, mean, std, np.full(inputs, lower), order), notes


def _input_range(family: Linear, rng: Generator) -> tuple[float, list[str]]:
    if family.settles and rng.random() < 0.35:
        return 0.0, ["one-sided input"]
    if rng.random() < 0.3:
        return -rng.uniform(0.2, 0.7), ["weak brake"]
    return -1.0, []


def _affine(matrix: Array, slopes: list[Array]) -> Equations:
    def equations(x: Any, u: Any, theta: Any, math: Any) -> list[Any]:
        def row(entries: Array) -> Any:
            # What the exponential's rounding leaves in place of a zero would hide the structure.
            pairs = zip(entries.tolist(), [*x, *u], strict=True)
            return sum(entry * value for entry, value in pairs if abs(entry) > 1e-10)

        return [
            row(entries) + sum((p - 1) * row(s[i]) for p, s in zip(theta, slopes, strict=True))
            for i, entries in enumerate(matrix)
        ]

    return equations


@dataclass(frozen=True)
class Nonlinear:
    """A nonlinear family. All its numbers are parameters, so its problems share one solver.

    Attributes:
        rate: That of its two states. The first parameter is the input's gain.
        ranges: That of each parameter's mean.
        lower: The input's lower bound. At 0, the first state has no lower limit.
    """

    rate: Equations
    ranges: Sequence[tuple[float, float]]
    lower: float = -1.0


def _pendulum(x: Any, u: Any, p: Any, math: Any) -> list[Any]:
    return [x[1], p[1] * (math.sin(x[0]) + p[0] * u[0]) - p[2] * x[1]]


def _spring(x: Any, u: Any, p: Any, math: Any) -> list[Any]:
    drag = p[1] * x[1] * math.sqrt(x[1] ** 2 + 0.01)
    return [x[1], p[0] * (u[0] - p[2] * x[0] ** 3) - drag]


def _tanks(x: Any, u: Any, p: Any, math: Any) -> list[Any]:
    # Levels count from a steady flow, which keeps the roots away from zero.
    flows = [math.sqrt(0.5 + level) - 0.5**0.5 for level in x]
    return [p[1] * (flows[1] - flows[0]), p[2] * (p[0] * u[0] - flows[1])]


def _reactor(x: Any, u: Any, p: Any, math: Any) -> list[Any]:
    # Arrhenius' law, which levels off, so that a runaway stays finite.
    heat = p[1] * (math.exp(1.5 * x[0] / (1 + 0.2 * x[0])) - 1)
    return [heat + p[2] * (x[1] - x[0]), p[3] * (p[0] * u[0] - x[1])]


NONLINEAR = {
    "nonlinear pendulum": Nonlinear(_pendulum, [(0.6, 2.5), (1.0, 5.0), (0.05, 0.5)]),
    "hardening spring": Nonlinear(_spring, [(1.0, 8.0), (0.05, 1.0), (0.1, 0.8)]),
    "draining tanks": Nonlinear(_tanks, [(0.8, 2.0), (2.0, 6.0), (2.0, 8.0)], lower=0.0),
    "exothermic reactor": Nonlinear(_reactor, [(0.6, 2.0), (0.3, 1.0), (0.7, 1.5), (2.0, 6.0)]),
}


def nonlinear_plant(family: Nonlinear, rng: Generator) -> Plant:
    """Draw a plant whose gain is uncertain, as are most of its other parameters."""
    mean = np.array([log_uniform(rng, *span) for span in family.ranges])
    uncertain = np.r_[True, rng.random(mean.size - 1) < 0.7]
    std = uncertain * mean * rng.uniform(0.02, 0.15, mean.size)
    return Plant(family.rate, False, mean, std, np.array([family.lower]), 2)
