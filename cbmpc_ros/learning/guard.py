"""The guarded method's margins: the posterior's uncertainty along a plan, under feedback.

The error e between the true and the planned state follows, to first order,

    e₀ = 0,    eₖ₊₁ = (Aₖ + BₖKₖ)·eₖ + Φₖ·(θ − θ̃),    θ − θ̃ ~ N(mean − θ̃, D·Dᵀ),

so each constraint's error ∇g·eₖ is Gaussian, with a mean b and a variance σ². δₖ is the
allowance for the process noise, which is independent of θ, so the margin is b + √(δₖ² + z²σ²).

The feedback Kₖ·eₖ is Gaussian too, and the plan holds that much of each input in reserve, and
more if the input may be weaker than planned. Where even the largest reserve falls short, Kₖ is
cut to what fits, and the margins grow.

A filtered state is off by an error of covariance P, which the feedback cannot see. Taking P as
steady, that adds ∇g·Vₖ·∇gᵀ to σ², with

    V₀ = P,    Vₖ₊₁ = (Aₖ + BₖKₖ)·(Vₖ − P)·(Aₖ + BₖKₖ)ᵀ + Aₖ·P·Aₖᵀ + Q.

Noise that the data show beyond the stated one is outside δₖ, and is added to each Vₖ₊₁ likewise.
"""

from statistics import NormalDist

import casadi as ca
import numpy as np
from scipy import sparse

from cbmpc_ros.learning.feedback import Designer, Feedback
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.config import Caution
from cbmpc_ros.model.kernel import Kernel
from cbmpc_ros.model.model import Model

# The largest reserve on each side, as a part of an input's range. It leaves the plan half.
_MOST_RESERVE = 0.25
# An input is taken to keep at least this much of its planned effect, or nothing could be planned.
_WEAKEST = 0.2


class Guard:
    """Turns a sample's uncertainty into a margin for each constraint at each step ahead.

    After `margins`, `reserves` says how far the plan's inputs should keep from their bounds.
    """

    def __init__(self, model: Model, caution: Caution) -> None:
        self._model, self._caution = model, caution
        # Boole's inequality shares an episode's risk among its constraints and steps.
        chances = max(model.ng, 1) * (model.steps - 1)
        self.quantile = -NormalDist().inv_cdf(caution.risk / chances)
        self._weakness = -NormalDist().inv_cdf(caution.risk / model.nu)
        self._design = Designer(model, caution.delta_max)
        transposed = ca.jacobian(model.dynamics, model.theta).T
        self._features = Kernel([model.x, model.u], [transposed])
        self._layout = transposed.sparsity()
        self._stacks: dict[int, sparse.csr_matrix] = {}
        self._most = _MOST_RESERVE * (model.input_upper - model.input_lower)

    def begin(self, sample: Sample) -> None:
        """Take a new episode's sample."""
        self._feedback: Feedback | None = None
        self.follow(sample)

    def follow(self, sample: Sample) -> None:
        """Take what the sample has become within the episode."""
        self._theta, self._excess = sample.parameters, sample.excess_noise
        self._errors = np.column_stack([sample.mean - sample.parameters, sample.spread])
        self._demand: Array | None = None

    def margins(
        self, step: int, states: Array, inputs: Array, delta: Array, covariance: Array | None = None
    ) -> Array:
        """Return the tightening at offsets 1 … N of a plan that starts at `step`.

        `covariance` is that of the state's error, if the state is filtered.
        """
        model, count, feedback = self._model, len(inputs), self._feedback
        if feedback is None or not 0 <= step - feedback.first <= len(feedback.loops) - count:
            feedback = self._feedback = self._design(step, states, inputs, self._theta)
            self._demand = None
        features, first = self._stack(count), step - feedback.first
        features.data[:] = self._features.batch(count, states[:-1], inputs)[0].ravel()
        causes = (features @ self._errors).reshape(count, model.nx, -1)
        normals = feedback.normals[0]
        if not self._design.normals.constant:
            normals = self._design.normals(states[1:], inputs, self._theta)
        moved = normals @ self._propagate(feedback, first, inputs, causes)
        variance = np.einsum("kgi,kgi->kg", moved[..., 1:], moved[..., 1:])
        if covariance is not None or self._excess is not None:
            unseen = self._state_errors(feedback, range(first, first + count), covariance)
            variance += np.maximum(((normals @ unseen) * normals).sum(axis=-1), 0.0)
        needed = moved[..., 0] + np.sqrt(delta**2 + self.quantile**2 * variance)
        # fmin also turns the NaN of an overflow into the cap.
        return np.maximum(np.fmin(needed, self._caution.max_margin), delta)

    def shortfall(self, states: Array, inputs: Array, margins: Array, delta: Array) -> Array:
        """Return what each constraint lacks at a plan's first step, beyond what `margins` asked.

        They were taken along an earlier plan, and a larger input makes for a larger error.
        """
        model, features = self._model, self._stack(1)
        features.data[:] = self._features(states[0], inputs[0])[0]
        normals = self._design.normals
        if self._feedback and normals.constant:
            gradient = self._feedback.normals[0]
        else:
            gradient = normals(states[1:2], inputs[:1], self._theta)[0]
        moved = gradient @ (features @ self._errors)
        variance = np.einsum("gi,gi->g", moved[:, 1:], moved[:, 1:])
        needed = moved[:, 0] + np.sqrt(delta[0] ** 2 + self.quantile**2 * variance)
        kept = np.maximum(1 - model.constraints(states[1:2])[0], margins[0])
        return np.maximum(np.fmin(needed, self._caution.max_margin) - kept, 0.0)

    def _propagate(self, feedback: Feedback, first: int, inputs: Array, causes: Array) -> Array:
        """Return e₁ … e_N, given each Φₖ·(θ − θ̃), and set `reserves`."""
        model, count = self._model, len(inputs)
        loops, gains = feedback.loops[first:], feedback.gains[first : first + count]
        errors = causes.copy()
        for k in range(1, count):
            errors[k] += loops[k] @ errors[k - 1]
        needed = np.zeros((2, count, model.nu))
        needed[:, 1:] = self._needed(feedback, gains[1:] @ errors[:-1])
        self.reserves = np.fmin(needed, self._most)
        if not (needed > self._most).any():
            return errors
        room = np.maximum([inputs - model.input_lower, model.input_upper - inputs], self._most)
        saturated = np.flatnonzero((needed > room).any(axis=(0, 2)))
        for k in range(saturated[0] if saturated.size else count, count):
            wanted, limit = gains[k] @ errors[k - 1], room[:, k, None]
            share = (limit / np.maximum(self._needed(feedback, wanted[None]), limit)).min(axis=0)
            moved = np.concatenate([errors[k - 1], share.T * wanted])
            errors[k] = causes[k] + feedback.jacobians[first + k] @ moved
        return errors

    def _needed(self, feedback: Feedback, wanted: Array) -> Array:
        """Return how far below and above the plan the feedback may take each input."""
        if self._demand is None:
            change = feedback.strength @ self._errors
            weakest = 1 + change[:, 0] - self._weakness * np.linalg.norm(change[:, 1:], axis=1)
            self._demand = feedback.sides / np.fmin(np.fmax(weakest, _WEAKEST), 1.0)
        bias, spread = wanted[..., 0], wanted[..., 1:]
        width = self.quantile * np.sqrt(np.einsum("kui,kui->ku", spread, spread))
        return np.maximum([width - bias, width + bias], 0.0) * self._demand

    def _state_errors(self, feedback: Feedback, stages: range, covariance: Array | None) -> Array:
        """Return V₁ … V_N."""
        excess = np.diag(np.zeros(self._model.nx) if self._excess is None else self._excess**2)
        if covariance is None:
            errors = [excess]
            for loop in feedback.loops[stages.start + 1 : stages.stop]:
                errors.append(loop @ errors[-1] @ loop.T + excess)
            return np.array(errors)
        noise, errors = excess + np.diag(self._model.prior.noise[:-2] ** 2), [covariance]
        for k in stages:
            a, loop = feedback.jacobians[k, :, : self._model.nx], feedback.loops[k]
            errors.append(loop @ (errors[-1] - covariance) @ loop.T + a @ covariance @ a.T + noise)
        return np.array(errors[1:])

    def _stack(self, count: int) -> sparse.csr_matrix:
        """Return a matrix with the pattern of Φ₀ … Φ_{count−1}, one below the other."""
        if count not in self._stacks:
            layout = self._layout
            one = sparse.csr_matrix(
                (np.ones(layout.nnz()), layout.row(), layout.colind()), shape=layout.shape[::-1]
            )
            self._stacks[count] = sparse.vstack([one] * count, format="csr")
        return self._stacks[count]


def priorities(margins: Array, delta: Array) -> Array:
    """Return factors of 1 or more for c₁, largest where a margin is least inflated.

    Without them, a plan would break a limit now to honour a wide margin far ahead.
    """
    inflation = (margins / delta) ** 2
    return inflation.max() / inflation
