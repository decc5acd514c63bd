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

from cbmpc_ros.learning.regression import Transitions, paired
from cbmpc_ros.learning.sampling import Exploration
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.kernel import Kernel
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARD_COUNT, TERMINAL_REWARD
from cbmpc_ros.model.signals import SIGNALS, STEP
from cbmpc_ros.mpc.foresight import Foresight
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

# A draw and its mirror image cost two searches. Each such pair is made in this many episodes, and
# then with a chance of this over n, since what pays is mostly tried by then. The chances add up
# without bound, so the looking never ends. Any plan measures most of the dynamics.
_REWARD_EPISODES = (30, 15, 15)
_DYNAMICS_EPISODES = 4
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


class Groups(NamedTuple):
    """The uncertain parameters that only the reward has, and those of the dynamics."""

    rewards: Mask
    dynamics: Mask


class Trial(NamedTuple):
    """A plan worth trying, and the ξ for which the parameters mean + F·ξ prefer it."""

    plan: Plan
    standard: Array
    gain: float


class _Outline(NamedTuple):
    """A plan's value to first order in θ, and the steps that it would measure."""

    plan: Plan
    value_at_mean: float
    gradient: Array
    steps: Transitions


class Explorer:
    """Looks for a trial, with the back end that plans the episode."""

    def __init__(self, model: Model, backend: Backend) -> None:
        self._model = model
        self._backend = backend
        costate = ca.SX.sym("l", model.nx)
        stage = model.stage_value + ca.dot(costate, model.dynamics)
        stage_gradient = ca.densify(ca.gradient(stage, model.theta))
        terminal_gradient = ca.densify(ca.gradient(model.terminal_value, model.theta))
        self._stage = Kernel(
            [model.context, model.x, model.u, costate, model.theta], [stage_gradient]
        )
        self._terminal = Kernel([model.context, model.x, model.theta], [terminal_gradient])

    def best_trial(
        self,
        problem: Problem,
        plan: Plan,
        belief: Foresight,
        exploration: Exploration,
        groups: Groups,
    ) -> Trial | None:
        """Return a trial that pays, if one is found.

        Args:
            problem: The episode's first, posed on the mean.
            plan: Its solution, which is the back end's last.
            belief: The posterior at the episode's start.
            exploration: How many episodes could gain from a trial, and the seed of the draws.
            groups: The parameters that a trial may be about.
        """
        if not exploration.episodes_ahead:
            return None
        greedy = self._outline(problem, plan, belief.mean)
        hint = self._backend.hint()
        for group, offset in _proposals(belief, exploration, groups):
            # Other rewards lie in other places, but other dynamics only bend the ways there.
            starts = plan.optima if group is groups.dynamics else None
            trials = []
            for side in (offset, -offset):
                parameters = self._model.ranges.towards(belief.mean, belief.mean + side)
                loads = problem.parameters[parameters.size :]
                parameters = np.concatenate([parameters, loads])
                proposed = replace(problem, parameters=parameters, starts=starts)
                if found := self._backend.search(proposed, hint):
                    outline = self._outline(proposed, found, belief.mean)
                    trials.append(
                        _judge(outline, greedy, group, belief, exploration.episodes_ahead)
                    )
            if paying := [trial for trial in trials if trial]:
                return max(paying, key=lambda trial: trial.gain)
        return None

    def _outline(self, problem: Problem, plan: Plan, mean: Array) -> _Outline:
        """By the envelope theorem, the costates carry the dynamics' effect on the best value."""
        theta = problem.parameters[: mean.size]
        count = len(plan.inputs)
        states = plan.states
        at = problem.contexts
        along = at[:-1], states[:-1], plan.inputs, self._backend.costates(plan)
        gradient = self._stage.batch(count, *along, theta)[0].sum(axis=0)
        gradient += self._terminal(at[-1], states[-1], theta)[0]
        value = replace(problem, parameters=theta).objective(self._model, states, plan.inputs)
        value += gradient @ (mean - theta)
        # Only which rewards are measured matters here, and the terminal one is at the end alone.
        rewards = np.zeros((count, REWARD_COUNT))
        rewards[:-1, TERMINAL_REWARD] = np.nan
        measured = Transitions(
            at[:-1, STEP], states[:-1], plan.inputs, states[1:], rewards, paired(at[:, SIGNALS])
        )
        return _Outline(plan, float(value), gradient, measured)


def _judge(
    proposal: _Outline, greedy: _Outline, group: Mask, belief: Foresight, episodes: float
) -> Trial | None:
    """Return the proposal as a trial, if what it reveals of a group is worth what it costs."""
    difference = (proposal.gradient - greedy.gradient) * group
    hidden = belief.unresolved(difference, greedy.steps)
    if not 0 < hidden < math.inf:
        return None
    # A trial that resolves a share of the question has to be repeated, or is pointless.
    share = max(1 - belief.unresolved(difference, proposal.steps) / hidden, 0.0)
    kappa = optimism(episodes * share)
    # Where the value is concave in θ, its tangent makes a worse plan look better.
    gain = kappa * math.sqrt(hidden) - abs(greedy.value_at_mean - proposal.value_at_mean)
    if not gain > 0:
        return None
    direction = belief.standardised(difference)
    return Trial(proposal.plan, kappa * direction / np.linalg.norm(direction), gain)


def _proposals(
    belief: Foresight, exploration: Exploration, groups: Groups
) -> Iterator[tuple[Mask, Array]]:
    """Rewards are drawn widely enough to reach κ. Dynamics that far out are hard to plan on."""
    rng = np.random.default_rng(exploration.seed)
    wide = max(optimism(exploration.episodes_ahead), 1.0)
    kinds = [(groups.rewards, wide, early) for early in _REWARD_EPISODES]
    for group, scale, early in [*kinds, (groups.dynamics, 1.0, _DYNAMICS_EPISODES)]:
        if group.any() and rng.random() * (exploration.episodes_done + 1) < early:
            yield group, scale * group * belief.offset(rng.standard_normal(group.size))
