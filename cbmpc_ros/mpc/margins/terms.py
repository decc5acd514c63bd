"""The error terms: each is one reason why a constraint may come out higher than planned.

The guard sums a list of them, so a further source of error is a further class with one method.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.curvature import Curvature
from cbmpc_ros.mpc.margins.feedback import Feedback
from cbmpc_ros.mpc.margins.sensitivity import BIAS, SPREAD, Deviation, Sensitivity, Stages


@dataclass(frozen=True)
class Prediction:
    """How the true state is expected to differ from a plan of N steps.

    Attributes:
        reached: The N states that the plan leads to, each with the input that led there.
        deviation: How far the true parameters may be from those of the plan.
        errors: e₁ … e_N, the states' errors that this causes under the feedback, in the states'
            units. By step and state, it has the columns of `deviation`.
        normals: ∇g at those states, by step, constraint and state. One matrix may serve all steps.
        feedback: That of the plan's steps, or None for a single step, in which none can act.
        covariance: That of the present state's error, or None if the state is read directly.
    """

    reached: Stages
    deviation: Deviation
    errors: Array
    normals: Array
    feedback: Feedback | None = None
    covariance: Array | None = None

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
    """

    mean: Array | float = 0.0
    variance: Array | float = 0.0
    bound: Array | float = 0.0


class ErrorTerm(Protocol):
    """One source of error."""

    def error(self, prediction: Prediction) -> Contribution | None:
        """Return its effect on each constraint at each step, or None if it has none just now."""


def needed_margins(
    terms: Iterable[ErrorTerm], prediction: Prediction, delta: Array, quantile: float
) -> Array:
    """Return Σ mean + √(δ² + z²·Σ variance) + Σ bound, by step and constraint.

    δ is the allowance for the stated process noise, which is independent of the terms.

    Args:
        terms: The sources of error.
        prediction: What they are evaluated on.
        delta: δₖ, by step and constraint.
        quantile: z, the standard deviations that a Gaussian error is allowed.
    """
    errors = [error for term in terms if (error := term.error(prediction)) is not None]
    mean, variance, bound = map(sum, zip(Contribution(), *errors, strict=True))
    return mean + np.sqrt(delta**2 + quantile**2 * variance) + bound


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
        moved = prediction.normals @ prediction.errors
        if self.direct:
            moved = moved + self._sensitivity(prediction.deviation, prediction.reached)
        spread = moved[SPREAD]
        return Contribution(moved[BIAS], np.einsum("kgi,kgi->kg", spread, spread))


class StateTerm:
    """Errors of the state that are not due to the parameters add ∇g·Vₖ·∇gᵀ to the variance.

    A filtered state is off by an error of covariance P, which the feedback cannot see. Taking P as
    steady,

        V₀ = P,    Vₖ₊₁ = (Aₖ + BₖKₖ)·(Vₖ − P)·(Aₖ + BₖKₖ)ᵀ + Aₖ·P·Aₖᵀ + Q.

    Noise beyond the stated one is outside δₖ, so what the data show of it is added to each Vₖ₊₁.
    """

    def __init__(self, model: Model) -> None:
        self._nx = model.nx
        self._stated_noise = model.prior.state_noise

    def error(self, prediction: Prediction) -> Contribution | None:
        """Return that variance, if the state is filtered or noisier than stated."""
        feedback = prediction.feedback
        covariance = prediction.covariance
        excess_noise = prediction.deviation.sample.excess_noise
        if feedback is None or (covariance is None and excess_noise is None):
            return None
        excess = np.diag(np.zeros(self._nx) if excess_noise is None else excess_noise**2)
        if covariance is None:
            covariances = self._read_directly(feedback, excess)
        else:
            covariances = self._filtered(feedback, excess, covariance)
        normals = prediction.normals
        variance = ((normals @ covariances) * normals).sum(axis=-1)
        return Contribution(variance=np.maximum(variance, 0.0))

    @staticmethod
    def _read_directly(feedback: Feedback, excess: Array) -> Array:
        """Return V₁ … V_N for P = 0, where δₖ covers Q."""
        covariances = [excess]
        for loop in feedback.loops[1:]:
            covariances.append(loop @ covariances[-1] @ loop.T + excess)
        return np.array(covariances)

    def _filtered(self, feedback: Feedback, excess: Array, unseen: Array) -> Array:
        """Return V₁ … V_N for P = `unseen`."""
        noise = excess + np.diag(self._stated_noise**2)
        covariances = [unseen]
        for jacobian, loop in zip(feedback.jacobians, feedback.loops, strict=True):
            a = jacobian[:, : self._nx]
            seen = covariances[-1] - unseen
            covariances.append(loop @ seen @ loop.T + a @ unseen @ a.T + noise)
        return np.array(covariances[1:])


class CurvatureTerm:
    """A constraint that curves towards the plan rises by ‖L·eₖ‖², whatever its gradient.

    With eₖ = b + D·ξ, that is taken to stay below (‖L·b‖ + z·‖L·D‖)².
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
        bent = factors @ prediction.errors[:, None]
        bias = np.linalg.norm(bent[BIAS], axis=2)
        spread = np.linalg.norm(bent[SPREAD], axis=(2, 3))
        bound = np.zeros(prediction.shape)
        bound[:, rows] = (bias + self._quantile * spread) ** 2
        return Contribution(bound=bound)
