"""What kind of plant a plan meets: where it is unstable, and what its inputs can do there.

Each of these is a rough figure, from one point of the plan or from most of its stages. They cost as
much as the rest of a step does, and change only as fast as the plan moves on. So they are kept
while it moves on by a part of its horizon.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.kernel import Kernel, pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import find_scales
from cbmpc_ros.model.signals import STEP
from cbmpc_ros.model.tangents import dense
from cbmpc_ros.mpc.margins.authority import Authority
from cbmpc_ros.mpc.margins.lqr import Regulated
from cbmpc_ros.mpc.margins.sensitivity import Stages

# The point that is surveyed is halfway along the horizon. After this part of the horizon it is
# still as far ahead of the plant, and what the horizon's end has come to is three times as far.
_LASTS = 1 / 4
# A side of an input that the feedback uses this much less than the other needs no reserve.
_ONE_SIDED = 0.1
# The feedback is watched for that after 1, 2, 4 … steps, so many times.
_DOUBLINGS = 6
# Enough steps for an input to reach a position through an actuator and a speed.
_PULSE_STEPS = 4
# The factor by which a mode must grow to count as unstable. An integrator whose drag is estimated
# a little below zero does not.
_RUNAWAY = 10.0
# Two rates of growth are alike within this part.
_ALIKE = 0.25
# The step of a finite difference, in parts of the point's size. It is well above the tolerance of
# the implicit integrator, which has no second derivatives of its own.
_NUDGE = 1e-3


def still_holds(age: int, horizon: int) -> bool:
    """Say whether what was found so many steps ago serves a plan with this horizon."""
    return 0 < age < int(_LASTS * horizon)


class Survey(NamedTuple):
    """The figures of one plan.

    Attributes:
        step: That at which the plan began whose figures these are.
        authority: How far each input can go below and above what holds the plant still.
        sides: For each input, whether keeping a constraint may take it down, and up.
        strength: The gradient by θ of each input's relative effect on the constraints.
        unstable: By stage, whether the plan holds the plant where its errors would run away.
    """

    step: int
    authority: Array
    sides: Mask
    strength: Array
    unstable: Mask


class Surveyor:
    """Makes the surveys of a model's plans, one after another."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._sizes = find_scales(model).states
        self._authority = Authority(model, self._sizes)
        point = ca.vertcat(model.x, model.u)
        pulse = ca.SX.sym("p", point.numel())
        adjoint = ca.SX.sym("a", model.nx)
        if model.hidden_operations:
            sizes = np.r_[self._sizes, model.input_upper - model.input_lower] + 1e-100
            nudge = _NUDGE / (ca.norm_2(pulse / sizes) + 1e-100)
            nudged = ca.substitute(model.dynamics, point, point + nudge * pulse)
            effect = ca.dot(adjoint, nudged - model.dynamics) / nudge
        else:
            effect = ca.dot(adjoint, ca.jtimes(model.dynamics, point, pulse))
        slopes = ca.jacobian(effect, model.theta)
        symbols = [model.context, model.x, model.u, model.theta, pulse, adjoint]
        self._effect_slopes = Kernel(symbols, [slopes]).fast()
        self._places = pattern(slopes)
        self._last: Survey | None = None

    def forget(self) -> None:
        """Drop what was found along earlier plans."""
        self._last = None

    def survey(
        self, stages: Stages, theta: Array, system: Regulated, gains: Array, loops: Array
    ) -> Survey:
        """Return that of a plan, given its feedback and what that was designed for."""
        last = self._last
        fine = len(gains) - len(system.tail)
        if not (last and still_holds(int(stages.contexts[0, STEP]) - last.step, fine)):
            self._last = self._anew(stages, theta, system, gains, loops)
        elif np.count_nonzero(last.unstable) in (0, last.unstable.size):
            self._last = last._replace(unstable=last.unstable[:1].repeat(len(gains)))
        else:
            # A plan that is unstable in part is passing into or out of that, from step to step.
            self._last = last._replace(unstable=self._unstable(system.jacobians, system.tail))
        return self._last

    def _anew(
        self, stages: Stages, theta: Array, system: Regulated, gains: Array, loops: Array
    ) -> Survey:
        fine = len(gains) - len(system.tail)
        # Halfway, since at rest a vehicle may be unable to steer.
        k = (fine - 1) // 2
        normals = system.normals
        # A terminal constraint has no gradient yet.
        probes = np.where(normals[k].any(axis=1, keepdims=True), normals[k], normals[fine - 1])
        halfway = stages.contexts[k], stages.states[k]
        jacobian = system.jacobians[k]
        return Survey(
            step=int(stages.contexts[0, STEP]),
            authority=self._authority.room(*halfway, theta, jacobian, probes),
            sides=self._sides(gains[k], loops[k], probes),
            strength=self._strength(jacobian, probes, *halfway, stages.inputs[k], theta),
            unstable=self._unstable(system.jacobians, system.tail),
        )

    def _unstable(self, jacobians: Array, tail: tuple[int, ...]) -> Mask:
        """Mark the stages at which the plan holds the plant where it is unstable.

        Errors grow there at about the rate that they do for most of the plan's steps. Those of a
        swing that only passes through grow at rates that change from step to step.
        """
        count = len(jacobians)
        fine = count - len(tail)
        distinct = 1 if self._model.tangents.constant else fine + bool(tail)
        slopes = jacobians[:distinct, :, : self._model.nx]
        lengths = np.array([*[1] * fine, *tail])

        def growth_of(radii: Array) -> Array:
            return np.log(np.maximum(radii, 1.0)).take(np.arange(count), mode="clip")

        # A norm bounds the eigenvalues, and spares a large plant that is plainly stable their cost.
        growth = growth_of(np.abs(slopes).sum(axis=2).max(axis=1))
        if growth @ lengths > np.log(_RUNAWAY):
            growth = growth_of(np.abs(np.linalg.eigvals(slopes)).max(axis=1))
        ordered = np.sort(np.repeat(growth, lengths))
        usual = (ordered[(ordered.size - 1) // 2] + ordered[ordered.size // 2]) / 2
        runs_away = usual * lengths.sum() > np.log(_RUNAWAY)
        return np.asarray(runs_away & (np.abs(growth - usual) <= _ALIKE * usual))

    def _sides(self, gain: Array, loop: Array, normals: Array) -> Mask:
        """Mark the directions in which the feedback moves each input to keep a constraint.

        It follows the least errors that each take a whole scale, as the feedback removes them.
        """
        # A bend is met by errors of either sign.
        normals = np.vstack([normals, -normals[self._model.ng :]]) * self._sizes
        squares = np.square(normals).sum(axis=1)
        errors = (normals * self._sizes).T / np.where(squares > 0, squares, np.inf)
        responses = [gain @ errors]
        for _ in range(_DOUBLINGS):
            responses.append(gain @ (loop @ errors))
            loop = loop @ loop
        moves = np.hstack(responses)
        largest = np.stack([-moves, moves]).max(axis=2, initial=0.0)
        return np.asarray(~(largest < _ONE_SIDED * largest.max(axis=0)))[:, None]

    def _strength(self, jacobian: Array, normals: Array, *point: Array) -> Array:
        """Differentiate ½·log‖∇g·Aᵐ·B‖², summed over a pulse's first steps, by the adjoint."""
        nx = self._model.nx
        nu = self._model.nu
        steps = _PULSE_STEPS + self._model.delay.length
        # By step after a pulse, and by the input that was pulsed: the states and the inputs.
        pulses = np.zeros((steps + 1, nu, nx + nu))
        pulses[0, :, nx:] = np.eye(nu)
        for m in range(steps):
            pulses[m + 1, :, :nx] = pulses[m] @ jacobian.T
        effects = pulses[1:, :, :nx] @ normals.T
        adjoints = effects @ normals
        for m in reversed(range(steps - 1)):
            adjoints[m] += adjoints[m + 1] @ jacobian[:, :nx]
        rows = pulses[:-1].reshape(steps * nu, -1), adjoints.reshape(steps * nu, -1)
        (values,) = self._effect_slopes.batch(steps * nu, *point, *rows)
        summed = values.reshape(steps, nu, -1).sum(axis=0)
        slopes, _ = dense(summed, self._places, (1, self._model.theta.numel()))
        size = np.square(effects).sum(axis=(0, 2))
        return np.asarray(slopes[:, 0] / np.where(size > 0, size, 1.0)[:, None])
