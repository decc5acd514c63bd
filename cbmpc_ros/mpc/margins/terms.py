"""The error terms: each is one reason why a constraint may come out higher than planned.

The guard sums a list of them, so a further source of error is a further class with one method.
"""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.curvature import Curvature
from cbmpc_ros.mpc.margins.sensitivity import (
    BIAS,
    SPREAD,
    Deviation,
    Sensitivity,
    Stages,
    variance_along,
)
from cbmpc_ros.mpc.margins.tightening import Needed
from cbmpc_ros.native.twins import twin


class Prediction(NamedTuple):
    """How the true state is expected to differ from a plan of N steps.

    Attributes:
        reached: The N states that the plan leads to, each with the input that led there.
        deviation: How far the true parameters may be from those of the plan.
        errors: e₁ … e_N, the states' errors that this causes under the feedback, in the states'
            units. By step and state, it has the columns of `deviation`.
        normals: ∇g at those states, by step, constraint and state. One matrix may serve all steps.
        covariances: Those of the states' further errors, which the noise causes, by step.
    """

    reached: Stages
    deviation: Deviation
    errors: Array
    normals: Array
    covariances: Array

    @property
    def shape(self) -> tuple[int, int]:
        """That of a term's errors: the number of steps, and of constraints."""
        return len(self.errors), self.normals.shape[-2]


class Contribution(NamedTuple):
    """The error of each constraint g at each step ahead, in parts of the constraint's scale.

    Attributes:
        mean: That of a Gaussian error.
        variance: That of the same error, which is independent of the other terms' errors.
        bound: What an error that is not Gaussian stays below, at the guard's risk.
        noise: A further variance, of a kind that δ allows for already: only the larger counts.
    """

    mean: Array | float = 0.0
    variance: Array | float = 0.0
    bound: Array | float = 0.0
    noise: Array | float = 0.0


class ErrorTerm(Protocol):
    """One source of error."""

    def error(self, prediction: Prediction) -> Contribution | None:
        """Return its effect on each constraint at each step, or None if it has none just now."""


def needed_margins(
    terms: Iterable[ErrorTerm], prediction: Prediction, delta: Array, quantile: float
) -> Needed:
    """Return Σ mean + √(max(δ², z²·Σ noise) + z²·Σ variance) + Σ bound, and its parts.

    Args:
        terms: The sources of error.
        prediction: What they are evaluated on.
        delta: δₖ, by step and constraint. It is the least allowance for noise.
        quantile: z, the standard deviations that a Gaussian error is allowed.
    """
    errors = [error for term in terms if (error := term.error(prediction)) is not None]
    return Needed(*_combined(errors, delta, quantile))


@twin("combined")
def _combined(errors: list[Contribution], delta: Array, quantile: float) -> tuple[Array, ...]:
    mean, variance, bound, noise = map(sum, zip(Contribution(), *errors, strict=True))
    for_noise = quantile * np.sqrt(noise)
    width = quantile * np.sqrt(variance)
    margins = mean + np.sqrt(np.maximum(delta, for_noise) ** 2 + width**2) + bound
    return margins, for_noise, mean + width + bound


class ParameterTerm:
    """The plan is made on θ̃, and the plant has θ. To first order, a constraint is off by

        ∇g·eₖ + ∂g/∂θ·(θ − θ̃),

    which is Gaussian under the posterior.

    Attributes:
        direct: Whether any parameter appears in the constraints themselves.
    """

    def __init__(self, model: Model) -> None:
        self._sensitivity = Sensitivity(model, model.g)
        self.direct = self._sensitivity.acts

    def error(self, prediction: Prediction) -> Contribution:
        """Return that error's mean and variance."""
        direct = None
        if self.direct:
            direct = self._sensitivity(prediction.deviation, prediction.reached)
        return Contribution(*_constraint_error(prediction.normals, prediction.errors, direct))


@twin("constraint_error")
def _constraint_error(normals: Array, errors: Array, direct: Array | None) -> tuple[Array, Array]:
    moved = normals @ errors
    if direct is not None:
        moved = moved + direct
    spread = moved[SPREAD]
    return moved[BIAS], np.einsum("kgi,kgi->kg", spread, spread)


class NoiseTerm:
    """The process noise, and a filter's error, move a constraint with the variance ∇g·Vₖ·∇gᵀ."""

    def error(self, prediction: Prediction) -> Contribution:
        """Return that variance."""
        return Contribution(noise=variance_along(prediction.normals, prediction.covariances))


class CurvatureTerm:
    """A constraint that curves towards the plan rises by ‖L·eₖ‖², whatever its gradient.

    With eₖ = b + D·ξ, noise included, that is taken to stay below (‖L·b‖ + z·‖L·D‖)².
    """

    def __init__(self, curvature: Curvature, quantile: float) -> None:
        self._curvature = curvature
        self._quantile = quantile

    def error(self, prediction: Prediction) -> Contribution | None:
        """Return that bound, if any constraint curves."""
        rows = self._curvature.rows
        if not rows:
            return None
        reached = prediction.reached
        theta = prediction.deviation.sample.parameters
        factors = self._curvature(reached.contexts, reached.states, theta)
        bound = np.zeros(prediction.shape)
        bound[:, rows] = _curvature_bound(factors, prediction, self._quantile)
        return Contribution(bound=bound)


@twin("curvature_bound")
def _curvature_bound(factors: Array, prediction: Prediction, quantile: float) -> Array:
    bent = factors @ prediction.errors[:, None]
    bias = np.linalg.norm(bent[BIAS], axis=2)
    noise = variance_along(factors, prediction.covariances[:, None]).sum(axis=2)
    spread = np.sqrt(np.square(bent[SPREAD]).sum(axis=(2, 3)) + noise)
    return np.asarray((bias + quantile * spread) ** 2)
