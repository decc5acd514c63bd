"""The guarded method's margins: the posterior's uncertainty along a plan, under feedback.

The error e between the true and the planned state follows, to first order,

    e₀ = 0,    eₖ₊₁ = (Aₖ + BₖKₖ)·eₖ + Φₖ·(θ − θ̃),    θ − θ̃ ~ N(mean − θ̃, D·Dᵀ),

so each constraint's error ∇g·eₖ + ∂g/∂θ·(θ − θ̃) is Gaussian, with a mean b and a variance σ².
δₖ is the allowance for the process noise, which is independent of θ, so the margin is
b + √(δₖ² + z²σ²).

The feedback Kₖ·eₖ is Gaussian too, and the plan holds that much of each input in reserve, and
more if the input may be weaker than planned. Where even the largest reserve falls short, Kₖ is
cut to what fits, and the margins grow.

A filtered state is off by an error of covariance P, which the feedback cannot see. Taking P as
steady, that adds ∇g·Vₖ·∇gᵀ to σ², with

    V₀ = P,    Vₖ₊₁ = (Aₖ + BₖKₖ)·(Vₖ − P)·(Aₖ + BₖKₖ)ᵀ + Aₖ·P·Aₖᵀ + Q.

Noise that the data show beyond the stated one is outside δₖ, and is added to each Vₖ₊₁ likewise.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from cbmpc_ros.config.schema import Caution
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import At, Model
from cbmpc_ros.mpc.margins.feedback import Designer, Feedback
from cbmpc_ros.mpc.margins.sensitivity import Sensitivity

# The largest reserve on each side, as a part of an input's range. It leaves the plan half.
_MOST_RESERVE = 0.25
# An input is taken to keep at least this much of its planned effect, or nothing could be planned.
_WEAKEST = 0.2
# How many times stronger than planned the mean may have an input. Any more would overshoot.
_STRONGEST = 2.0
# The part of the largest margin that one input's error may take at a terminal set.
_LATE_SHARE = 0.25
# The least that an input may swing about its mean, as a part of its range.
_LEAST_SWING = 0.05


class Guard:
    """Turns a sample's uncertainty into a margin for each constraint at each step ahead.

    After `margins`, `reserves` says how far the plan's inputs should keep from their bounds, and
    `input_margins` how far from their other constraints.
    """

    def __init__(self, model: Model, caution: Caution) -> None:
        self._model = model
        self._caution = caution
        # Boole's inequality shares an episode's risk among its constraints and steps.
        chances = max(model.ng, 1) * (model.steps - 1)
        self.quantile = -NormalDist().inv_cdf(caution.risk / chances)
        self._weakness = -NormalDist().inv_cdf(caution.risk / model.nu)
        self._design = Designer(model, caution.delta_max)
        self._causes, self._soft, self._hard = (
            Sensitivity(model, part) for part in (model.dynamics, model.g, model.h)
        )
        self.input_margins: Array | None = None
        self._most = _MOST_RESERVE * (model.input_upper - model.input_lower)

    def begin(self, sample: Sample) -> None:
        """Take a new episode's sample."""
        self._feedback: Feedback | None = None
        self._swings: Array | None = None
        self.follow(sample)

    def follow(self, sample: Sample) -> None:
        """Take what the sample has become within the episode."""
        self._sample = sample
        self._theta = sample.parameters
        self._excess = sample.excess_noise
        self._errors = np.column_stack([sample.mean - sample.parameters, sample.spread])
        self._demand: Array | None = None
        self._late: dict[int, Array] = {}

    def margins(
        self, at: At, states: Array, inputs: Array, delta: Array, covariance: Array | None = None
    ) -> Array:
        """Return the tightening at offsets 1 … N of a plan, given its contexts.

        `covariance` is that of the state's error, if the state is filtered.
        """
        model = self._model
        count = len(inputs)
        feedback = self._feedback
        at = model.rows(at, count + 1)
        step = int(at[0, 0])
        if feedback is None or not 0 <= step - feedback.first <= len(feedback.loops) - count:
            feedback = self._feedback = self._design(at, states, inputs, self._theta)
            self._demand = None
        first = step - feedback.first
        along = (at[:-1], states[:-1], inputs)
        causes = self._causes(self._sample, self._errors, *along)
        errors = self._propagate(feedback, first, inputs, causes)
        normals, moved = self._effect(errors, at[1:], states[1:], inputs)
        if model.nh:
            self.input_margins = self._input_margins(feedback, first, errors, along)
        variance = np.einsum("kgi,kgi->kg", moved[..., 1:], moved[..., 1:])
        if covariance is not None or self._excess is not None:
            unseen = self._state_errors(feedback, range(first, first + count), covariance)
            variance += np.maximum(((normals @ unseen) * normals).sum(axis=-1), 0.0)
        needed = moved[..., 0] + np.sqrt(delta**2 + self.quantile**2 * variance)
        if rows := self._design.curvature.rows:
            bent = self._design.curvature(at[1:], states[1:], self._theta) @ errors[:, None]
            sizes = np.linalg.norm(bent[..., 0], axis=2), np.linalg.norm(bent[..., 1:], axis=(2, 3))
            needed[:, rows] += (sizes[0] + self.quantile * sizes[1]) ** 2
        if model.ends.any():
            over = model.ends & (needed[-1] > self._caution.max_margin)
            self._move_early(feedback, first, normals[-1][over], causes, along)
        # A belief that is updated at each step narrows before such a plan is carried out.
        if not self._sample.method.adapts:
            if (needed[:, ~model.ends] > self._caution.max_margin).any():
                self._narrow_swings(feedback, first, normals, causes, along)
            self._reserve_swings(inputs)
        # fmin also turns the NaN of an overflow into the cap.
        return np.maximum(np.fmin(needed, self._caution.max_margin), delta)

    def _narrow_swings(
        self,
        feedback: Feedback,
        first: int,
        normals: Array,
        causes: Array,
        along: tuple[Array, ...],
    ) -> None:
        """Halve how far the inputs may be from their mean, if that is what fills the margins.

        A plan meets wider margins with larger inputs, whose errors widen them again.
        """
        model = self._model
        inputs = along[-1]
        middle = inputs.mean(axis=0)
        steady = self._causes(self._sample, self._errors, *along[:-1], 0 * inputs + middle)
        effect = normals @ feedback.loops[first]
        if np.linalg.norm(effect @ (causes - steady)) > np.linalg.norm(effect @ steady):
            widest = np.abs(inputs - middle).max(axis=0)
            widest = widest if self._swings is None else np.fmin(widest, self._swings)
            least = _LEAST_SWING * (model.input_upper - model.input_lower)
            self._swings = np.fmax(widest / 2, least)

    def _reserve_swings(self, inputs: Array) -> None:
        """The present input stays free, for the feedback."""
        if self._swings is not None:
            model = self._model
            middle = inputs.mean(axis=0)
            room = np.array([middle - model.input_lower, model.input_upper - middle])
            self.reserves[:, 1:] = np.maximum(self.reserves[:, 1:], (room - self._swings)[:, None])

    def _move_early(
        self,
        feedback: Feedback,
        first: int,
        normals: Array,
        causes: Array,
        along: tuple[Array, ...],
    ) -> None:
        """Keep large inputs away from the plan's end, if their errors would miss a terminal set.

        No margin can do that, since it is the same whichever inputs the plan chooses. The limits
        are kept by the number of steps that follow, and never bind the present input.
        """
        model = self._model
        inputs = along[-1]
        calm = model.clip(np.zeros(model.nu))
        most = _LATE_SHARE * self._caution.max_margin
        idle = self._causes(self._sample, self._errors, *along[:-1], 0 * inputs + calm)
        for k in range(len(inputs) - 1, 0 if normals.size else len(inputs), -1):
            moved = normals @ (causes[k] - idle[k])
            size = (
                np.abs(moved[:, 0]) + self.quantile * np.linalg.norm(moved[:, 1:], axis=1)
            ).max()
            if size > most:
                self._late[len(inputs) - k] = np.abs(inputs[k] - calm) * most / size
            normals = normals @ feedback.loops[first + k]
        ends = np.array([calm - model.input_lower, model.input_upper - calm])
        for back, limit in self._late.items():
            if back < len(inputs):
                self.reserves[:, -back] = np.maximum(
                    np.minimum(self.reserves[:, -back], ends), ends - limit
                )

    def tempered(self) -> Sample | None:
        """Return the sample moved towards the mean, if it is far off on what an input does.

        The MPC's feedback on a draw with an input far too weak, or reversed, is unstable. Call this
        after `margins`.
        """
        assert self._feedback
        change = self._feedback.strength @ self._errors
        ratio = 1 + change[:, 0]
        spread = np.linalg.norm(change[:, 1:], axis=1)
        # Where even the sign is open, any draw is as good as another.
        wrong = ((ratio < 0) | (ratio > _STRONGEST)) & (np.abs(ratio) > spread)
        if not wrong.any():
            return None
        share = ((ratio[wrong] / _STRONGEST - 1) / change[wrong, 0]).max()
        return replace(self._sample, parameters=self._theta + share * self._errors[:, 0])

    def shortfall(
        self, at: Array, states: Array, inputs: Array, margins: Array, delta: Array
    ) -> Array:
        """Return what each constraint lacks at a plan's first step, beyond what `margins` asked.

        They were taken along an earlier plan, and a larger input makes for a larger error.
        """
        causes = self._causes(self._sample, self._errors, at[:1], states[:1], inputs[:1])
        (moved,) = self._effect(causes, at[1:2], states[1:2], inputs[:1])[1]
        variance = np.einsum("gi,gi->g", moved[:, 1:], moved[:, 1:])
        needed = moved[:, 0] + np.sqrt(delta[0] ** 2 + self.quantile**2 * variance)
        kept = np.maximum(
            1 - self._model.constraints(states[1:2], self._theta, at[1])[0], margins[0]
        )
        return np.maximum(np.fmin(needed, self._caution.max_margin) - kept, 0.0)

    def _effect(
        self, errors: Array, at: Array, states: Array, inputs: Array
    ) -> tuple[Array, Array]:
        """Return ∇g, and how far errors of the states and the parameters move the constraints."""
        if self._feedback and self._design.normals.constant and not self._soft.acts:
            return self._feedback.normals[0], self._feedback.normals[0] @ errors
        normals = self._design.normals(at, states, inputs, self._theta)
        direct = (
            self._soft(self._sample, self._errors, at, states, inputs) if self._soft.acts else 0.0
        )
        return normals, normals @ errors + direct

    def _input_margins(
        self, feedback: Feedback, first: int, errors: Array, along: tuple[Array, ...]
    ) -> Array:
        """Allow in full for an uncertain limit, and for the feedback with up to half the room."""
        stages = slice(first, first + len(errors))
        direct = self._hard(self._sample, self._errors, *along)
        both = direct.copy()
        both[1:] += feedback.pressure[stages][1:] @ errors[:-1]
        own, needed = (
            np.fmax(moved[..., 0] + self.quantile * np.linalg.norm(moved[..., 1:], axis=-1), 0.0)
            for moved in (direct, both)
        )
        return np.fmin(needed, np.maximum(own, 2 * _MOST_RESERVE * feedback.room[stages]))

    def _propagate(self, feedback: Feedback, first: int, inputs: Array, causes: Array) -> Array:
        """Return e₁ … e_N, given each Φₖ·(θ − θ̃), and set `reserves`."""
        model = self._model
        count = len(inputs)
        loops = feedback.loops[first:]
        gains = feedback.gains[first : first + count]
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
            wanted = gains[k] @ errors[k - 1]
            limit = room[:, k, None]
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
        bias = wanted[..., 0]
        spread = wanted[..., 1:]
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
        noise = excess + np.diag(self._model.prior.state_noise**2)
        errors = [covariance]
        for k in stages:
            a = feedback.jacobians[k, :, : self._model.nx]
            loop = feedback.loops[k]
            errors.append(loop @ (errors[-1] - covariance) @ loop.T + a @ covariance @ a.T + noise)
        return np.array(errors[1:])


def priorities(margins: Array, delta: Array) -> Array:
    """Return factors of 1 or more for c₁, largest where a margin is least inflated.

    Without them, a plan would break a limit now to honour a wide margin far ahead.
    """
    inflation = (margins / delta) ** 2
    return inflation.max() / inflation
