"""How errors spread through the states, and what the feedback needs to hold them.

The error e between the true and the planned state follows, to first order,

    e₀ = 0,    eₖ₊₁ = (Aₖ + BₖKₖ)·eₖ + Φₖ·(θ − θ̃) + wₖ.

The feedback Kₖ·eₖ is Gaussian too, and the plan holds that much of each input in reserve, and
more if the input may be weaker than planned. Where an input has less room than that, it takes the
strongest gain that fits, and the errors grow.
"""

from statistics import NormalDist
from typing import NamedTuple

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.alarm import EVEN_SHARE, RunawayAlarm
from cbmpc_ros.mpc.margins.feedback import Feedback
from cbmpc_ros.mpc.margins.powers import Powers, Repeated
from cbmpc_ros.mpc.margins.sensitivity import (
    BIAS,
    SPREAD,
    Deviation,
    Sensitivity,
    Stages,
    standard_deviation,
    variance_along,
)
from cbmpc_ros.native.twins import twin

# An input is taken to keep at least this much of its planned effect, or nothing could be planned.
_WEAKEST = 0.2


class Propagated(NamedTuple):
    """The errors along a plan of N stages.

    Attributes:
        errors: e₁ … e_N as far as the parameters cause them, by stage and state, each as [b, D].
        covariances: Those of the part that the noise causes and the feedback sees, by stage.
        gains: The Kₖ that they passed through.
        needed: How far below and above the plan the full feedback would take each input, in its
            own unit. The shape is (2, N, inputs).
        unlimited: The errors under that feedback, if the inputs lacked the room for it.
    """

    errors: Array
    covariances: Array
    gains: Array
    needed: Array
    unlimited: "Propagated | None" = None


class _Room(NamedTuple):
    """What the feedback may take: of each input by side and stage, and of each h by stage."""

    inputs: Array
    limits: Array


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
        self._weakest = _WEAKEST
        self._half_range = (model.input_upper - model.input_lower) / 2
        self._input_constraints = Sensitivity(model, model.h)
        # Which inputs appear in each input constraint.
        self._limited = np.zeros((model.nh, model.nu), bool)
        self._limited[pattern(ca.jacobian(model.h, model.u))] = True

    @twin("reserves")
    def reserves(self, feedback: Feedback, found: Propagated, alarm: RunawayAlarm) -> Array:
        """Return how far each input should keep from its bounds, in the shape of `found.needed`."""
        most = self._most(feedback, alarm.share)
        least = alarm.level * most * feedback.sides * feedback.unstable[:, None]
        least[:, 0] = 0.0
        return np.asarray(np.maximum(np.fmin(found.needed, most), least))

    @twin("demand")
    def demand(self, feedback: Feedback, deviation: Deviation) -> Array:
        """Return how many times the feedback's own move each side of each input has to allow.

        That is more than once where the input may be weaker than planned.
        """
        change = feedback.strength @ deviation.error
        weakest = 1 + change[BIAS] - self._weakness * standard_deviation(change)
        return np.asarray(feedback.sides / np.fmin(np.fmax(weakest, self._weakest), 1.0))

    def propagate(
        self,
        feedback: Feedback,
        demand: Array,
        stages: Stages,
        theta: Array,
        causes: Array,
        noise: Array,
        share: float,
    ) -> Propagated:
        """Return the errors along a plan.

        Args:
            feedback: That of the plan's stages.
            demand: What `demand` returned for it.
            stages: The plan's.
            theta: The parameters that it is made on.
            causes: Φₖ·(θ − θ̃), by stage.
            noise: The covariance of wₖ, by stage or for all stages.
            share: The part of each input's room that the feedback may claim.
        """
        model = self._model
        errors, covariances = spread(feedback, causes, noise)
        spare = feedback.room
        if model.nh:
            h = model.input_constraints(stages.states, stages.inputs, theta, stages.contexts)
            spare = np.fmax(-h, EVEN_SHARE * feedback.room)
        room = _Room(self._input_room(feedback, stages.inputs, share), spare)
        needed, first = self._needed_by(feedback, demand, errors, covariances, room)
        found = Propagated(errors, covariances, feedback.gains, needed)
        if first == len(causes):
            return found
        ladder = feedback.ladder()
        limited = self._within(feedback, ladder, demand, found, causes, noise, room, first)
        return Propagated(*limited, needed, found)

    def input_margins(
        self,
        feedback: Feedback,
        deviation: Deviation,
        stages: Stages,
        found: Propagated,
    ) -> tuple[Array, Array]:
        """Return how far to keep from each input constraint h by stage, and that without feedback.

        An uncertain limit is allowed for in full, and the feedback with up to half the room.
        """
        direct = self._input_constraints(deviation, stages)
        pressure = self._pressure(feedback.limits[1:], found.gains[1:])
        with_feedback = direct.copy()
        with_feedback[1:] += pressure @ found.errors[:-1]
        variance = np.zeros(direct.shape[:2])
        variance[1:] = variance_along(pressure, found.covariances[:-1])
        least = np.fmax(self._rise(direct, 0.0), 0.0)
        most = np.maximum(least, EVEN_SHARE * feedback.room)
        return np.fmin(self._rise(with_feedback, variance), most), least

    def _most(self, feedback: Feedback, share: float) -> Array:
        """Return the largest reserve below and above each input."""
        return np.asarray(share * np.minimum(feedback.authority, self._half_range)[:, None])

    @twin("input_room")
    def _input_room(self, feedback: Feedback, inputs: Array, share: float) -> Array:
        """Return what the plan leaves of each input, or else what may be held back for it."""
        unplanned = [inputs - self._model.input_lower, self._model.input_upper - inputs]
        return np.asarray(np.maximum(unplanned, self._most(feedback, share)))

    @twin("needed_by")
    def _needed_by(
        self, feedback: Feedback, demand: Array, errors: Array, covariances: Array, room: _Room
    ) -> tuple[Array, int]:
        """Return what the full feedback needs, and the first stage that lacks the room, or N."""
        count = len(errors)
        needed = np.zeros((2, count, self._model.nu))
        needed[:, 1:] = self._reach(feedback.gains[1:], errors[:-1], covariances[:-1], demand)
        pressure = self._pressure(feedback.limits[1:], feedback.gains[1:])
        rise = self._rise(pressure @ errors[:-1], variance_along(pressure, covariances[:-1]))
        fits = np.asarray((needed <= room.inputs)[:, 1:].all(axis=(0, 2)))
        fits &= (rise <= room.limits[1:]).all(axis=1)
        return needed, count if fits.all() else 1 + int(fits.argmin())

    @twin("limited")
    def _within(
        self,
        feedback: Feedback,
        ladder: Array,
        demand: Array,
        found: Propagated,
        causes: Array,
        noise: Array,
        room: _Room,
        first: int,
    ) -> tuple[Array, Array, Array]:
        """Return the errors, covariances and gains, with gains that fit from the stage `first`."""
        nx = self._model.nx
        noise = np.broadcast_to(noise, feedback.loops.shape)
        errors = found.errors.copy()
        covariances = found.covariances.copy()
        gains = found.gains.copy()
        for k in range(first, len(causes)):
            own = _Room(room.inputs[:, k], room.limits[k])
            before = errors[k - 1], covariances[k - 1]
            gains[k] = self._fitting(ladder[:, k], feedback.limits[k], demand, own, *before)
            loop = feedback.jacobians[k, :, :nx] + feedback.jacobians[k, :, nx:] @ gains[k]
            if k < feedback.fine:
                errors[k] = causes[k] + loop @ errors[k - 1]
                covariances[k] = noise[k] + loop @ covariances[k - 1] @ loop.T
            else:
                steps = Powers(loop, noise[k])(feedback.tail[k - feedback.fine])
                _advance(errors, covariances, k, steps, causes[k])
        return errors, covariances, gains

    def _fitting(
        self,
        ladder: Array,
        limits: Array,
        demand: Array,
        room: _Room,
        error: Array,
        covariance: Array,
    ) -> Array:
        """Return each input's strongest gain that fits a stage's room, given the error before."""
        reach = self._reach(ladder, error, covariance, demand)
        # By rung and input, the largest part of any room that the gain would take.
        load = _load(reach, room.inputs[:, None]).max(axis=0)
        if len(limits):
            pressure = self._pressure(limits, ladder)
            rise = self._rise(pressure @ error, variance_along(pressure, covariance))
            by_limit = _load(rise, room.limits)[..., None] * self._limited
            load = np.maximum(load, by_limit.max(axis=1))
        load[-1] = 0.0
        # The load is convex in the gain, so a mix of two rungs takes no more than its chord says.
        inputs = np.arange(load.shape[1])
        fits = (load <= 1).argmax(axis=0)
        stronger = np.maximum(fits - 1, 0)
        below = load[fits, inputs]
        mix = (1 - below) / np.maximum(load[stronger, inputs] - below, 1e-12)
        gain = ladder[fits, inputs]
        return np.asarray(gain + mix[:, None] * (ladder[stronger, inputs] - gain))

    def _pressure(self, limits: Array, gains: Array) -> Array:
        """Return how a state's error moves each input constraint through the feedback."""
        nx = self._model.nx
        return np.asarray(limits[..., :nx] + limits[..., nx:] @ gains)

    def _rise(self, error: Array, variance: Array | float) -> Array:
        return np.asarray(np.maximum(error[BIAS] + self._width(error, variance), 0.0))

    def _width(self, error: Array, variance: Array | float) -> Array:
        spread = error[SPREAD]
        return np.asarray(self._quantile * np.sqrt((spread * spread).sum(axis=-1) + variance))

    def _reach(self, gains: Array, errors: Array, covariances: Array, demand: Array) -> Array:
        """Return how far below and above the plan each of some gains may take each input."""
        moves = gains @ errors
        bias = moves[BIAS]
        width = self._width(moves, variance_along(gains, covariances))
        return np.asarray(np.maximum([width - bias, width + bias], 0.0) * demand)


@twin("carried")
def carried(loops: Array, causes: Array) -> Array:
    """Return the errors after each single step, where only the first steps have causes."""
    errors = np.zeros((len(loops), *causes.shape[1:]))
    errors[: len(causes)] = causes
    for k in range(1, len(loops)):
        errors[k] += loops[k] @ errors[k - 1]
    return errors


@twin("spread")
def spread(feedback: Feedback, causes: Array, noise: Array) -> tuple[Array, Array]:
    """Return the errors and the covariances after each stage, if the inputs had no bounds."""
    noise = np.broadcast_to(noise, feedback.loops.shape)
    errors = causes.copy()
    covariances = noise.copy()
    for k in range(1, feedback.fine):
        loop = feedback.loops[k]
        errors[k] += loop @ errors[k - 1]
        covariances[k] += loop @ covariances[k - 1] @ loop.T
    if feedback.tail:
        powers = Powers(feedback.loops[-1], noise[feedback.fine])
        for k, length in enumerate(feedback.tail, feedback.fine):
            _advance(errors, covariances, k, powers(length), causes[k])
    return errors, covariances


def _advance(errors: Array, covariances: Array, k: int, steps: Repeated, cause: Array) -> None:
    """Write the errors after stage k, which is one of several steps."""
    errors[k] = steps.power @ errors[k - 1] + steps.total @ cause
    covariances[k] = steps.power @ covariances[k - 1] @ steps.power.T + steps.noise


def _load(needed: Array, room: Array) -> Array:
    """Return needed/room: finite, and vast where there is no room or the errors have overflowed."""
    return np.asarray(np.fmin(needed / (room + 1e-100), 1e100))
