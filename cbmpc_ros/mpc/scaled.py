"""Hands a back end its problems in units in which the numbers are near 1."""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import Scales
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
    if model.rate is not None:
        scaled.rate = ca.substitute(model.rate, old, new) / scales.states
    if model.load is not None:
        scaled.load = model.load / scales.states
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
        return replace(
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
            self._guess = plan, replace(plan, states=states, inputs=inputs)
        return self._guess[1]

    def _outside(self, plan: Plan | None) -> Plan | None:
        if plan is None:
            return None
        scales = self._scales
        return replace(plan, states=plan.states * scales.states, inputs=plan.inputs * scales.inputs)
