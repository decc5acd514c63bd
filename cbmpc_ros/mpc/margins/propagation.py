"""How the parameters' error spreads through the states, and what the feedback needs to hold it.

The error e between the true and the planned state follows, to first order,

    e₀ = 0,    eₖ₊₁ = (Aₖ + BₖKₖ)·eₖ + Φₖ·(θ − θ̃).

The feedback Kₖ·eₖ is Gaussian too, and the plan holds that much of each input in reserve, and
more if the input may be weaker than planned. Where even the largest reserve falls short, Kₖ is
cut to what fits, and the errors grow.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.feedback import Feedback
from cbmpc_ros.mpc.margins.sensitivity import (
    BIAS,
    SPREAD,
    Deviation,
    Sensitivity,
    Stages,
    standard_deviation,
)

# The largest reserve on each side, as a part of an input's range. It leaves the plan half.
_MOST_RESERVE = 0.25
# An input is taken to keep at least this much of its planned effect, or nothing could be planned.
_WEAKEST = 0.2


class Propagated(NamedTuple):
    """The errors along a plan of N steps.

    Attributes:
        errors: e₁ … e_N, by step and state, each as [b, D].
        reserves: How far each input should keep from its lower and from its upper bound, in its
            own unit. The shape is (2, N, inputs).
    """

    errors: Array
    reserves: Array


class Propagation:
    """Passes errors through a feedback whose inputs are bounded.

    Args:
        model: The task's.
        risk: The accepted chance of a violation in an episode.
        quantile: The standard deviations that an error is allowed.
    """

    def __init__(self, model: Model, risk: float, quantile: float) -> None:
        self._model = model
        self._quantile = quantile
        self._weakness = -NormalDist().inv_cdf(risk / model.nu)
        self._most = _MOST_RESERVE * (model.input_upper - model.input_lower)
        self._input_constraints = Sensitivity(model, model.h)

    def demand(self, feedback: Feedback, deviation: Deviation) -> Array:
        """Return how many times the feedback's own move each side of each input has to allow.

        That is more than once where the input may be weaker than planned.
        """
        change = feedback.strength @ deviation.error
        weakest = 1 + change[BIAS] - self._weakness * standard_deviation(change)
        return np.asarray(feedback.sides / np.fmin(np.fmax(weakest, _WEAKEST), 1.0))

    def propagate(
        self, feedback: Feedback, demand: Array, inputs: Array, causes: Array
    ) -> Propagated:
        """Return the errors and the reserves, given the plan's inputs and each Φₖ·(θ − θ̃)."""
        model = self._model
        count = len(inputs)
        loops = feedback.loops
        errors = causes.copy()
        for k in range(1, count):
            errors[k] += loops[k] @ errors[k - 1]
        needed = np.zeros((2, count, model.nu))
        needed[:, 1:] = self._reach(feedback.gains[1:] @ errors[:-1], demand)
        reserves = np.fmin(needed, self._most)
        if not (needed > self._most).any():
            return Propagated(errors, reserves)

        room = np.maximum([inputs - model.input_lower, model.input_upper - inputs], self._most)
        saturated = np.flatnonzero((needed > room).any(axis=(0, 2)))
        for k in range(saturated[0] if saturated.size else count, count):
            wanted = feedback.gains[k] @ errors[k - 1]
            limit = room[:, k, None]
            share = (limit / np.maximum(self._reach(wanted[None], demand), limit)).min(axis=0)
            moved = np.concatenate([errors[k - 1], share.T * wanted])
            errors[k] = causes[k] + feedback.jacobians[k] @ moved
        return Propagated(errors, reserves)

    def input_margins(
        self, feedback: Feedback, deviation: Deviation, stages: Stages, errors: Array
    ) -> Array:
        """Return how far to keep from each input constraint h, by step.

        An uncertain limit is allowed for in full, and the feedback with up to half the room.
        """
        direct = self._input_constraints(deviation, stages)
        with_feedback = direct.copy()
        with_feedback[1:] += feedback.pressure[1:] @ errors[:-1]
        most = np.maximum(self._rise(direct), 2 * _MOST_RESERVE * feedback.room)
        return np.asarray(np.fmin(self._rise(with_feedback), most))

    def _rise(self, error: Array) -> Array:
        return np.asarray(np.fmax(error[BIAS] + self._quantile * standard_deviation(error), 0.0))

    def _reach(self, moves: Array, demand: Array) -> Array:
        """Return how far below and above the plan the feedback may take each input."""
        bias = moves[BIAS]
        spread = moves[SPREAD]
        width = self._quantile * np.sqrt(np.einsum("kui,kui->ku", spread, spread))
        return np.asarray(np.maximum([width - bias, width + bias], 0.0) * demand)
