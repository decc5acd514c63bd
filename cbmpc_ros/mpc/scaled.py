"""Hands a back end its problems in units in which the numbers are near 1."""

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.records import changed
from cbmpc_ros.model.scales import Scales
from cbmpc_ros.model.tangents import Tangent
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

# A slack weight is not scaled up past this. Beside a reward near 1 it is exact by then, and the
# solvers' tolerances grow with it.
_STEEPEST = 1e5


def in_units(model: Model, scales: Scales) -> Model:
    """Return the model of x/scale and u/scale, with each input constraint over its scale too."""
    scaled = model.uncompiled()
    old = ca.vertcat(model.x, model.u)
    new = old * np.r_[scales.states, scales.inputs]
    scaled.substitute(old, new)
    scaled.dynamics = ca.substitute(model.dynamics, old, new) / scales.states
    scaled.rate = None
    scaled.tangents = _ScaledTangents(model, scales)
    scaled.constraint_sizes = scales.constraints
    scaled.h = scaled.h / scales.limits if model.nh else scaled.h
    scaled.state_lower = model.state_lower / scales.states
    scaled.state_upper = model.state_upper / scales.states
    scaled.input_lower = model.input_lower / scales.inputs
    scaled.input_upper = model.input_upper / scales.inputs
    scaled.search_targets = [
        {index: value / scales.states[index] for index, value in target.items()}
        for target in model.search_targets
    ]
    return scaled


class _ScaledTangents:
    """Gives the model's own `Tangents` in those units."""

    def __init__(self, model: Model, scales: Scales) -> None:
        self._model = model
        self._scales = scales
        self._are_one = bool((np.r_[scales.states, scales.inputs] == 1).all())

    @property
    def constant(self) -> bool:
        return self._model.tangents.constant

    @property
    def operations(self) -> int:
        return self._model.tangents.operations

    def along(self, contexts: Array, states: Array, inputs: Array, theta: Array) -> Tangent:
        scales = self._scales
        if self._are_one:
            return self._model.tangents.along(contexts, states, inputs, theta)
        point = states * scales.states, inputs * scales.inputs
        following, jacobians, is_finite, _ = self._model.tangents.along(contexts, *point, theta)
        if self.constant:
            jacobians = np.broadcast_to(jacobians[0] * self._factors, jacobians.shape)
            return Tangent(following, jacobians, is_finite)
        return Tangent(following / scales.states, jacobians * self._factors, is_finite)

    @cached_property
    def _factors(self) -> Array:
        scales = self._scales
        return np.asarray(np.r_[scales.states, scales.inputs] / scales.states[:, None])


class ScaledBackend:
    """The scales are powers of two, so nothing is lost on the way there and back."""

    def __init__(self, model: Model, scales: Scales, make: Callable[[Model], Backend]) -> None:
        self._scales = scales
        self._inner = make(in_units(model, scales))
        self._guess: tuple[Plan, Plan] | None = None

    def search(self, problem: Problem, hint: Array | None = None) -> Plan | None:
        return self._outside(self._inner.search(self._posed(problem), hint))

    def hint(self) -> Array:
        return self._inner.hint()

    def prepare(self, problem: Problem, guess: Plan) -> None:
        self._inner.prepare(self._posed(problem), self._inside(guess))

    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        return self._outside(
            self._inner.improve(self._posed(problem), self._inside(guess), converge)
        )

    def costates(self, plan: Plan) -> Array:
        return self._inner.costates(self._inside(plan)) * self._scales.value / self._scales.states

    def reset(self) -> None:
        self._inner.reset()

    def _posed(self, problem: Problem) -> Problem:
        scales = self._scales
        reserves = problem.reserves
        margins = problem.input_margins
        factor = 1 / scales.value if problem.reward_weight else 1.0
        steepness = min(factor, max(_STEEPEST / problem.c1, 1.0))
        return changed(
            problem,
            state=problem.state / scales.states,
            reward_weight=factor * problem.reward_weight,
            c1=steepness * problem.c1,
            c2=steepness * problem.c2,
            reserves=None if reserves is None else reserves / scales.inputs,
            input_margins=None if margins is None else margins / scales.limits,
        )

    def _inside(self, plan: Plan) -> Plan:
        """A back end knows the guess that it has prepared for by its identity."""
        if not self._guess or self._guess[0] is not plan:
            states = plan.states / self._scales.states
            inputs = plan.inputs / self._scales.inputs
            self._guess = plan, changed(plan, states=states, inputs=inputs)
        return self._guess[1]

    def _outside(self, plan: Plan | None) -> Plan | None:
        if plan is None:
            return None
        scales = self._scales
        return changed(plan, states=plan.states * scales.states, inputs=plan.inputs * scales.inputs)
