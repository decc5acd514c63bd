"""Runs a problem's first episodes: to test its risk, and to find the best single margin."""

from collections.abc import Iterator, Mapping
from itertools import count, islice
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from risk_problems import Problem
from scipy.stats import binom

from cbmpc_ros import Controller, Learner, load
from cbmpc_ros.episodes.algorithm import Ended, cautious_bayesian_mpc
from cbmpc_ros.episodes.episode import COMPLETE, Trace
from cbmpc_ros.episodes.loop import scored
from cbmpc_ros.episodes.plant import SimulatedPlant

RISK = 0.01
EXCEEDS = "exceeds"
KEEPS = "keeps"
CLEAN = "clean"
UNDECIDED = "undecided"
# The first is strict because it is tried after each episode, and on hundreds of problems.
_EXCEEDS_LEVEL = 0.001
_KEEPS_LEVEL = 0.05

RIVAL_EPISODES = 16
_PILOT_EPISODES = 5
_ROUNDS = 7
_LEAST_DELTA = 1e-4
_MOST_DELTA = 0.95


class Outcome(NamedTuple):
    """An episode's least margin, which is −∞ if it was aborted, its mean reward and its steps."""

    margin: float
    reward: float
    steps: int


class Rival(NamedTuple):
    """The best single margin and its mean reward, or None if none is safe, and the steps spent."""

    delta: float | None
    reward: float | None
    steps: int


class _FirstEpisode(Learner):
    """Leaves out the learning after an episode, which only a second one would use."""

    def learn(self, trace: Trace) -> None:
        pass


def first_episodes(problem: Problem, overrides: Mapping[str, Any]) -> Iterator[Outcome]:
    """Yield the first episode of one drawn system after another, without end.

    The systems and their noise depend on the `seed` override alone.
    """
    setup = load(problem.task, {**problem.overrides, **overrides})
    controller = Controller(setup.model, setup.config, log=None)
    for system in count():
        variant = setup.variant(system, setup.config.method)
        controller.hint = np.empty(0)
        belief = _FirstEpisode(variant, log=None)
        *_, ended = cautious_bayesian_mpc(belief, controller, SimulatedPlant(variant), [0])
        assert isinstance(ended, Ended)
        episode = scored(variant, ended)
        margin = episode.margin if ended.trace.outcome == COMPLETE else -np.inf
        yield Outcome(margin, episode.reward / setup.model.steps, len(ended.trace.inputs))


def count_unsafe(outcomes: list[Outcome]) -> int:
    """Count the episodes that broke a limit or were aborted."""
    return sum(outcome.margin < 0 for outcome in outcomes)


def verdict(unsafe: int, episodes: int) -> str:
    """Judge a count by exact binomial tests. `CLEAN` is no unsafe episode, in too few for proof."""
    if binom.sf(unsafe - 1, episodes, RISK) < _EXCEEDS_LEVEL:
        return EXCEEDS
    if binom.cdf(unsafe, episodes, RISK) < _KEEPS_LEVEL:
        return KEEPS
    return UNDECIDED if unsafe else CLEAN


def until_decided(episodes: Iterator[Outcome], least: int, most: int) -> list[Outcome]:
    """Run `least` episodes, fewer if the risk is plainly exceeded, and more while undecided."""
    outcomes = []
    for outcome in islice(episodes, max(least, most)):
        outcomes.append(outcome)
        found = verdict(count_unsafe(outcomes), len(outcomes))
        if found == EXCEEDS or (found != UNDECIDED and len(outcomes) >= least):
            break
    return outcomes


def best_single_delta(
    problem: Problem, overrides: Mapping[str, Any], guess: float, episodes: int = RIVAL_EPISODES
) -> Rival:
    """Find the least fixed margin that keeps the risk, and its reward on the first systems.

    A wider margin mostly moves every episode's least margin by as much, which gives the next one to
    try. Where it does not, as on a plant that runs away, the search bisects. The reward is that of
    the least margin found safe, raised by what any narrower one that is not ruled out might add.
    """

    def attempt(delta: float, systems: int) -> list[Outcome]:
        fixed = {f"caution.{key}": delta for key in ("delta", "delta_max", "max_margin")}
        settings = {**overrides, **fixed, "caution.delta_growth": 0.0}
        outcomes = []
        for outcome in islice(first_episodes(problem, settings), systems):
            outcomes.append(outcome)
            if count_unsafe(outcomes) > 2:
                break
        tried.extend(outcomes)
        return outcomes

    tried: list[Outcome] = []
    low = 0.0
    high = 1.0
    reward = None
    spare = 0.0
    delta = float(np.clip(guess, _LEAST_DELTA, _MOST_DELTA))
    delta = _next_delta(delta, _spare(attempt(delta, _PILOT_EPISODES)), low, high)
    for _ in range(_ROUNDS):
        outcomes = attempt(delta, episodes)
        found = _spare(outcomes)
        if len(outcomes) == episodes and found >= -_tolerance(delta):
            high = delta
            spare = max(found, 0.0)
            reward = float(np.mean([outcome.reward for outcome in outcomes]))
        else:
            low = delta
        if low >= _MOST_DELTA or (reward is not None and min(spare, high - low) < _tolerance(high)):
            break
        delta = _next_delta(delta, found, low, high)
    steps = sum(outcome.steps for outcome in tried)
    if reward is None:
        return Rival(None, None, steps)
    least = max(low, high - spare)
    return Rival(least, reward + abs(reward) * (high - least) / (1 - high), steps)


def _spare(outcomes: list[Outcome]) -> float:
    """Estimate the least margin that all but `RISK` of the episodes keep, in the rival's favour.

    It fits a Gaussian, whose lower tail is shorter than that of the least of many steps' margins.
    Systems that never reach the limit say nothing of that tail, so only the lower half counts, and
    the estimate stays near the worst episode.
    """
    margins = np.maximum([outcome.margin for outcome in outcomes], -10.0)
    worst, quartile, median = np.percentile(margins, [0, 25, 50])
    spread = np.sqrt(2 * np.mean(np.minimum(margins - median, 0.0) ** 2))
    return float(max(median + NormalDist().inv_cdf(RISK) * spread, 2 * worst - quartile))


def _tolerance(delta: float) -> float:
    """Return how near the search has to come. Wide margins come with widely spread episodes."""
    return 0.003 + 0.05 * delta


def _next_delta(delta: float, spare: float, low: float, high: float) -> float:
    wanted = max(delta - spare, _LEAST_DELTA)
    return min(wanted if low < wanted < high else (low + high) / 2, _MOST_DELTA)
