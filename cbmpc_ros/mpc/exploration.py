"""Whether an episode should try something other than what looks best, and what.

Draws from the posterior propose plans. Let a proposal be worth D more than the plan on the mean,
with D ~ N(−Δ, s²). Trying it costs Δ once, and gains E[D⁺] in each of the n episodes left. That
pays if Δ < κ(n)·s, which is Weitzman's reservation value, and the knowledge gradient of one trial.
Only what the plan on the mean would not reveal anyway counts towards s.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import casadi as ca
import numpy as np

from cbmpc_ros.learning.regression import Transitions
from cbmpc_ros.learning.running import RunningBelief
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.kernel import Kernel
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

# Each proposal costs a search, and comes with its mirror image. On a nine-armed bandit, more than
# these lower the regret by under 2%.
_REWARD_PAIRS, _DYNAMICS_PAIRS = 3, 1
_NEWTON_STEPS = 30
_NORMAL = NormalDist()


def optimism(trials: float) -> float:
    """Return the κ with n·E[(Z − κ)⁺] = κ: the most that a trial may cost, in units of s."""
    kappa = 0.0
    for _ in range(_NEWTON_STEPS):
        tail = _NORMAL.cdf(-kappa)
        move = (trials * (_NORMAL.pdf(kappa) - kappa * tail) - kappa) / (trials * tail + 1)
        kappa += move
        if move < 1e-9:
            break
    return kappa


class Trial(NamedTuple):
    """A plan worth trying, and the ξ for which the parameters mean + F·ξ prefer it."""

    plan: Plan
    standard: Array


class _Outline(NamedTuple):
    """A plan's value to first order in θ, and the steps that it would measure."""

    value_at_mean: float
    gradient: Array
    steps: Transitions


class Explorer:
    def __init__(self, model: Model, backend: Backend) -> None:
        self._model, self._backend = model, backend
        costate = ca.SX.sym("l", model.nx)
        stage = model.stage_value + ca.dot(costate, model.dynamics)
        self._stage, self._terminal = (
            Kernel([*symbols, model.theta], [ca.densify(ca.gradient(value, model.theta))])
            for symbols, value in (
                ([model.t, model.x, model.u, costate], stage),
                ([model.x], model.terminal_value),
            )
        )

    def best_trial(
        self,
        problem: Problem,
        plan: Plan,
        belief: RunningBelief,
        groups: tuple[Mask, Mask],
        episodes: float,
        rng: np.random.Generator,
    ) -> Trial | None:
        """Return the trial that pays best, if any does.

        `plan` solves `problem`, which is posed on the mean, and is the back end's last. `groups`
        mark the uncertain parameters of the reward alone, and those of the dynamics.
        """
        if not episodes:
            return None
        greedy, hint = self._outline(problem, plan, belief.mean), self._backend.hint()
        best, most = None, 0.0
        for group, offset in _proposals(belief, groups, optimism(episodes), rng):
            proposed = replace(problem, parameters=belief.mean + offset)
            if (found := self._backend.search(proposed, hint)) is None:
                continue
            outline = self._outline(proposed, found, belief.mean)
            difference = (outline.gradient - greedy.gradient) * group
            hidden = belief.unresolved(difference, greedy.steps)
            if not 0 < hidden < math.inf:
                continue
            # A trial that resolves a share of the question has to be repeated, or is pointless.
            share = max(1 - belief.unresolved(difference, outline.steps) / hidden, 0.0)
            kappa = optimism(episodes * share)
            # Where the value is concave in θ, its tangent makes a worse plan look better.
            gain = kappa * math.sqrt(hidden) - abs(greedy.value_at_mean - outline.value_at_mean)
            if gain > most:
                direction = belief.standardised(difference)
                best, most = Trial(found, kappa * direction / np.linalg.norm(direction)), gain
        return best

    def _outline(self, problem: Problem, plan: Plan, mean: Array) -> _Outline:
        """By the envelope theorem, the costates carry the dynamics' effect on the best value."""
        theta, count, states = problem.parameters, len(plan.inputs), plan.states
        steps = problem.step + np.arange(count, dtype=float)
        along = steps[:, None], states[:-1], plan.inputs, self._backend.costates(plan)
        gradient = self._stage.batch(count, *along, theta)[0].sum(axis=0)
        gradient += self._terminal(states[-1], theta)[0]
        value = problem.objective(self._model, states, plan.inputs) + gradient @ (mean - theta)
        rewards = np.zeros((count, 2))
        rewards[:-1, 1] = np.nan
        measured = Transitions(steps, states[:-1], plan.inputs, states[1:], rewards)
        return _Outline(float(value), gradient, measured)


def _proposals(
    belief: RunningBelief, groups: tuple[Mask, Mask], kappa: float, rng: np.random.Generator
) -> Iterator[tuple[Mask, Array]]:
    """Rewards are drawn widely enough to reach κ. Dynamics that far out are hard to plan on."""
    scales, pairs = (max(kappa, 1.0), 1.0), (_REWARD_PAIRS, _DYNAMICS_PAIRS)
    for group, scale, count in zip(groups, scales, pairs, strict=True):
        for _ in range(count if group.any() else 0):
            offset = scale * group * belief.offset(rng.standard_normal(group.size))
            yield group, offset
            yield group, -offset
