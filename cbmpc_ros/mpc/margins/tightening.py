"""What a tightening is, the paper's own δₖ, and the penalty on what is left of it."""

from typing import NamedTuple

import numpy as np

from cbmpc_ros.config.schema import Caution
from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.model import Model
from cbmpc_ros.native.twins import twin

# What may have set a margin, in the order of `Tightening.causes`.
CAUSES = "delta", "noise", "parameters"
# The part of a margin that is not worth another solve.
NEGLIGIBLE = 0.25


class Tightening(NamedTuple):
    """How far a plan of N steps keeps from its limits. All but the margins are the guard's.

    Attributes:
        margins: By step ahead and state constraint, in parts of the constraint's scale.
        priorities: Factors on c₁ and c₂, of the same shape.
        reserves: How far each input keeps from its lower and from its upper bound, in its own
            unit. The shape is (2, N, inputs).
        input_margins: By step, how far each other input constraint h keeps below 0.
        causes: Which of `CAUSES` takes the largest part of each margin.
        least_input_margins: The part of `input_margins` that the limits' own uncertainty takes.
    """

    margins: Array
    priorities: Array | None = None
    reserves: Array | None = None
    input_margins: Array | None = None
    causes: Indices | None = None
    least_input_margins: Array | None = None


class Needed(NamedTuple):
    """Margins by step and constraint.

    Attributes:
        margins: Those that cover all errors.
        for_noise: What the noise alone would take.
        for_parameters: What all other errors would take by themselves.
    """

    margins: Array
    for_noise: Array
    for_parameters: Array


@twin("capped")
def capped(needed: Needed, delta: Array, widest: float) -> tuple[Array, Array, Indices]:
    """Return a tightening's margins, from δ to the `widest`, with their priorities and causes.

    A priority is 1 or more, and largest where a margin is least inflated. Without them, a plan
    would break a limit now to honour a wide margin far ahead.
    """
    # fmin also turns the NaN of an overflow into the cap.
    margins = np.maximum(np.fmin(needed.margins, widest), delta)
    least = np.maximum(delta, np.fmin(needed.for_noise[0], margins))
    inflation = (margins / least) ** 2
    causes = np.argmax([delta, needed.for_noise, needed.for_parameters], axis=0)
    return margins, inflation.max() / inflation, causes


def schedule(caution: Caution, horizon: int, episode: int) -> Array:
    """Return δₖ for k = 1 … horizon, with the early episodes' extra tightening."""
    offsets = np.arange(1, horizon + 1)
    delta = np.minimum(caution.delta + caution.delta_growth * offsets, caution.delta_max)
    extra = caution.early_delta * max(0.0, 1 - episode / caution.early_episodes)
    return np.minimum(delta + extra, 1.0)


def risk_steps(model: Model, caution: Caution) -> int:
    """Return the steps that `caution.risk` is stated for: an episode's, or so many seconds'."""
    if caution.risk_seconds is None:
        return model.steps - 1
    return max(round(caution.risk_seconds / model.dt), 1)


def for_clearance(model: Model, states: Array, distances: Array, at: Array) -> Array:
    """Return how much each constraint could rise, if each state is off by its distance."""
    g = model.constraints(states, at=at)
    squares = np.zeros((len(states), model.ng))
    for offset in np.diag(distances)[distances > 0]:
        above = model.constraints(states + offset, at=at)
        below = model.constraints(states - offset, at=at)
        squares += np.fmax(np.maximum(above, below) - g, 0.0) ** 2
    return np.sqrt(squares)


def within(taken: Array, margins: Array) -> Array:
    """Return margins that are parts of the room which is left, once a part of it is `taken`."""
    return taken + (1 - taken) * margins


def slack(g: Array, margins: Array | float) -> Array:
    """Return ρ = max(0, g − (1 − δ))."""
    return np.maximum(g - 1 + margins, 0.0)


@twin("penalty")
def penalty(g: Array, margins: Array, priorities: Array | None, c1: float, c2: float) -> float:
    """Return Σ priority·(c₁·ρ + c₂·ρ²)."""
    rho = slack(g, margins)
    return float(np.vdot((1.0 if priorities is None else priorities) * (c1 + c2 * rho), rho))
