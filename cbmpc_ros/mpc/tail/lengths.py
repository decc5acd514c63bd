"""How long the steps of a tail may be, and so how far it reaches.

They double, so that a dozen cover thousands of steps, and nobody needs to know how long the plant
takes to stop. Four things keep them shorter: a mode that grows, one that rings, a long chain of
integrators, and dynamics that bend away from their tangent.
"""

import math
from typing import NamedTuple

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import STEP
from cbmpc_ros.mpc.coarse import coupled_states
from cbmpc_ros.mpc.margins.lags import lags
from cbmpc_ros.mpc.margins.powers import totals_of
from cbmpc_ros.mpc.margins.sensitivity import Stages
from cbmpc_ros.mpc.margins.survey import still_holds
from cbmpc_ros.mpc.problem import Plan
from cbmpc_ros.mpc.tail.growth import StepGrowth

# Twelve doublings reach 8,192 steps, which is nearly three minutes at 50 Hz.
REACH = 8192
# A tail begins with so many single steps, and each later stage is as long as all before it.
_SINGLE_STEPS = 2
# The most stages that are no longer than the one before; the others soon reach any end. The first
# so many resolve a mode that rings, which is time enough to calm it: two periods at the least.
_MOST_STAGES = 24
_RINGING_STAGES = 16
# A sine sampled at steps of this angle is seen to within 13% of its peak.
_MOST_TURN = math.pi / 3
# A mode rings if it keeps this part of its amplitude from a peak to the next trough.
_RINGS = 0.5
# What an unstable mode may grow by in a stage, and over the tail. By then a tiny part of the
# input's range decides the outcome, and the solvers could not tell a smaller one.
_STAGE_GROWTH = math.log(4.0)
_TAIL_GROWTH = math.log(1e5)
# The points of a plan from which long steps are tried out.
_PROBES = 4


class _Longest(NamedTuple):
    """The tail that was found at a step, for plans with this horizon and this kind of braking."""

    step: int
    kind: tuple[int, bool]
    lengths: tuple[int, ...]


class Lengths:
    """Call `begin` with an episode's first plan, and then `after` for each tail.

    Args:
        model: The task's.
        tolerance: The error in g that a long step may make.
    """

    def __init__(self, model: Model, tolerance: float) -> None:
        self._model = model
        self._tolerance = tolerance
        self._stretches = coupled_states(model) is not None
        self._lag = int(lags(model).max(initial=1))
        self._growth = StepGrowth(model, REACH)
        self.forget()

    def forget(self) -> None:
        """Drop what was found along an earlier episode's plan."""
        self._growth.forget()
        # The longest step that the dynamics' bend allows.
        self._accurate = REACH if self._stretches else 1
        self._longest: _Longest | None = None

    def begin(self, stages: Stages, theta: Array) -> None:
        """Try long steps out from the stages of an episode's first plan."""
        if not self._stretches:
            return
        chosen = np.unique(np.linspace(0, len(stages.inputs) - 1, _PROBES).astype(int))
        probes = Stages(*(part[chosen] for part in stages))
        self._growth.measure(probes, theta)
        self._longest = None
        if not self._model.tangents.constant:
            self._accurate = self._longest_accurate(probes, theta)

    @property
    def measured(self) -> Array:
        """All that `begin` has found. A plan that is taken over takes this along."""
        return np.r_[self._accurate, self._growth.orders]

    @measured.setter
    def measured(self, numbers: Array) -> None:
        self._accurate = int(numbers[0])
        self._growth.orders = numbers[1:].copy()
        self._longest = None

    def after(
        self, context: Array, plan: Plan, theta: Array, swings_back: bool = False
    ) -> tuple[int, ...]:
        """Return the lengths of the stages after a horizon that ends in this context.

        The plant's modes are taken along an earlier `plan`, from its horizon's end on, and are kept
        as long as a survey is. With `swings_back`, plans may brake as late as can be.
        """
        step = int(context[STEP])
        left = int(min(self._model.last_step - step, REACH))
        if not left:
            return ()
        known = self._longest
        kind = plan.fine, swings_back
        if not (known and known.kind == kind and still_holds(step - known.step, plan.fine)):
            lengths = self._found(context, plan, theta, swings_back, left)
            known = self._longest = _Longest(step, kind, lengths)
        # The episode's end may have come nearer since.
        lengths = known.lengths
        while (excess := sum(lengths) - left) > 0:
            *others, last = lengths
            lengths = (*others, last - excess) if last > excess else tuple(others)
        return lengths

    def _found(
        self, context: Array, plan: Plan, theta: Array, swings_back: bool, left: int
    ) -> tuple[int, ...]:
        """Return the lengths of a tail of at most so many steps."""
        growth, turn = self._modes(context, plan, theta) if self._stretches else (0, 0)
        left = min(left, _steps_for(_TAIL_GROWTH, growth))
        longest = min(self._accurate, _steps_for(_STAGE_GROWTH, growth))
        resolved = min(longest, _steps_for(_MOST_TURN, turn))
        # The present input must be judged where it first acts, and a step later.
        lengths = [1] * min(max(self._lag + 1 - plan.fine, _SINGLE_STEPS), left)
        left -= len(lengths)
        stalled = 0
        while left > 0 and stalled < _MOST_STAGES:
            allowed = resolved if stalled < _RINGING_STAGES else longest
            allowed = min(allowed, self._growth.longest(plan.fine + sum(lengths), swings_back))
            lengths.append(min(2 * lengths[-1], allowed, left))
            left -= lengths[-1]
            stalled += lengths[-1] <= lengths[-2]
        return tuple(lengths)

    def _slopes(self, stages: Stages, theta: Array) -> Array:
        return self._model.tangents.along(*stages, theta).jacobians[..., : self._model.nx]

    def _modes(self, context: Array, plan: Plan, theta: Array) -> tuple[float, float]:
        """Return the most that a mode grows in a step, and that one which rings turns by."""
        inputs = plan.inputs[plan.fine - 1 :]
        stages = Stages(np.tile(context, (len(inputs), 1)), plan.states[plan.fine :], inputs)
        slopes = self._slopes(stages, theta)
        modes = np.linalg.eigvals(slopes[:1] if self._model.tangents.constant else slopes).ravel()
        growth = np.log(np.maximum(np.abs(modes), 1e-9))
        turn = np.abs(np.angle(modes))
        rings = growth * math.pi > turn * math.log(_RINGS)
        return float(growth.max()), float(turn[rings].max(initial=0.0))

    @np.errstate(over="ignore", invalid="ignore")
    def _longest_accurate(self, probes: Stages, theta: Array) -> int:
        """Return the longest step that predicts g, on paths that stay within the limits.

        From each probe it tries that probe's input, and inputs all over their range.
        """
        model = self._model
        levels = np.random.default_rng(0).uniform(size=(_PROBES, model.nu))
        levels[:2] = [[0.0], [1.0]]
        held = model.input_lower + levels * (model.input_upper - model.input_lower)
        count = len(probes.inputs)
        starts = np.tile(probes.states, (_PROBES + 1, 1))
        inputs = np.vstack([probes.inputs, np.repeat(held, count, axis=0)])
        # One context serves throughout, since a tail takes the signals' means anyway.
        context = probes.contexts[:1]
        contexts = np.repeat(context, len(starts), axis=0)
        slopes = self._slopes(Stages(contexts, starts, inputs), theta)
        states = model.steps_from(context, starts, inputs, theta)
        moves = states - starts
        inside = np.ones(len(starts), bool)
        length = 1
        while length < min(model.last_step + 1, REACH) and inside.any():
            for _ in range(length):
                states = model.steps_from(context, states, inputs, theta)
            totals = totals_of(slopes, [2 * length] * len(slopes))
            guessed = starts + (totals @ moves[..., None])[..., 0]
            g = model.constraints(states, theta, contexts)
            inside &= (g <= 1).all(axis=1)
            errors = np.abs(model.constraints(guessed, theta, contexts) - g)
            if not (errors[inside] <= self._tolerance).all():
                return length
            length *= 2
        return REACH


def tail_warnings(model: Model, config: Config) -> list[str]:
    """Say if a model is too large for long steps, so that its tail ends early."""
    seen = (config.horizon or model.steps) + _SINGLE_STEPS + _MOST_STAGES
    if seen >= model.last_step or coupled_states(model) is not None:
        return []
    return [
        "The task has too many coupled states for a tail of long steps, so its limits are kept "
        f"only {seen} steps ahead. Raise `horizon` if the plant can take longer to stop."
    ]


def _steps_for(amount: float, rate: float) -> int:
    """Return the whole steps that stay within an amount at a rate, and at least one."""
    return max(int(amount / rate), 1) if rate * REACH > amount else REACH
