"""Guesses from which the search for an episode's first plan starts."""

from dataclasses import dataclass

import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Plan, Problem

# Random places are cheap to score, and each start that is kept costs a whole descent.
_CANDIDATES = 256
_TARGETS = 6
_DETOURS = 6
# Two targets differ in some state by over this part of its range.
_APART = 0.3


@dataclass(frozen=True)
class Start:
    """A guess, with the value of resting at its target all along, if it has a target."""

    guess: Plan
    estimated_value: float = np.inf


def starts(model: Model, problem: Problem) -> list[Start]:
    """Return guesses for a problem. They need not obey the dynamics.

    Each runs straight to one of the task's targets. A task that names none gets the best places
    within its bounds, and the paths of some constant inputs, which pass obstacles on either side
    and move a vehicle that cannot steer at rest.
    """
    state = problem.state
    count = problem.horizon
    rest = np.tile(model.clip(np.zeros(model.nu)), (count, 1))
    fractions = np.linspace(0, 1, count + 1)[:, None]

    def straight(target: Array) -> Plan:
        return Plan(problem.step, state + fractions * (target - state), rest)

    if model.search_targets:
        ends = np.tile(state, (len(model.search_targets), 1))
        for end, target in zip(ends, model.search_targets, strict=True):
            end[list(target)] = list(target.values())
        values = _values(model, problem, ends)
        return [Start(straight(end), value) for end, value in zip(ends, values, strict=True)]

    rng = np.random.default_rng(0)
    guesses = [straight(state), *map(straight, _best_places(model, problem, rng))]
    levels = rng.uniform(model.input_lower, model.input_upper, (2, _CANDIDATES // 4, model.nu))
    inputs = np.where(fractions[:-1] < 0.5, levels[0, :, None], levels[1, :, None])
    states, objectives = _simulated(model, problem, inputs)
    real = np.flatnonzero(np.abs(states).max(axis=(1, 2)) < 1e6)
    best = real[np.argsort(-objectives[real], kind="stable")[:_DETOURS]]
    detours = [Plan(problem.step, states[path], inputs[path]) for path in best]
    return [Start(guess) for guess in guesses + detours]


@np.errstate(over="ignore", invalid="ignore")
def _simulated(model: Model, problem: Problem, inputs: Array) -> tuple[Array, Array]:
    """Return the states and the objective of each path, given its inputs by step."""
    paths, count, _ = inputs.shape
    theta = problem.parameters
    contexts = problem.contexts
    states = np.empty((paths, count + 1, model.nx))
    states[:, 0] = problem.state
    for k in range(count):
        states[:, k + 1] = model.steps_from(contexts[k], states[:, k], inputs[:, k], theta)
    pairs = zip(states, inputs, strict=True)
    objectives = np.array([problem.objective(model, *pair) for pair in pairs])
    return states, np.where(np.isnan(objectives), -np.inf, objectives)


def _values(model: Model, problem: Problem, places: Array) -> Array:
    """Return the value of resting at each place through the horizon, at its best step's rate."""
    rest = model.clip(np.zeros(model.nu))
    theta = problem.parameters
    count = len(places)
    steps = problem.step + np.array([0, 0.5, 1]) * (problem.horizon - 1)
    contexts = problem.contexts[steps.round().astype(int) - problem.step]
    stages = []
    for context in contexts:
        rewards, costs = model.stage.batch(count, context, places, rest, theta)
        stages.append(rewards - costs)
    rewards, costs = model.terminal.batch(count, problem.contexts[-1], places, theta)
    terminal = rewards - costs
    values = problem.reward_weight * (terminal + problem.horizon * np.max(stages, axis=0))[:, 0]
    return np.where(np.isnan(values), -np.inf, values)


def _best_places(model: Model, problem: Problem, rng: np.random.Generator) -> list[Array]:
    """Return allowed states of high reward, each well away from the better ones."""
    widths = model.state_upper - model.state_lower
    boxed = np.isfinite(widths)
    if not boxed.any():
        return []
    unit = rng.uniform(size=(_CANDIDATES, boxed.sum()))
    places = np.tile(problem.state, (_CANDIDATES, 1))
    places[:, boxed] = model.state_lower[boxed] + unit * widths[boxed]
    scores = _values(model, problem, places)
    g = model.constraints(places, problem.parameters, problem.contexts[-1])
    allowed = (g <= 1).all(axis=1) & np.isfinite(scores)
    left = np.flatnonzero(allowed)[np.argsort(-scores[allowed], kind="stable")]
    chosen: list[int] = []
    while left.size and len(chosen) < _TARGETS:
        chosen.append(left[0])
        left = left[np.abs(unit[left] - unit[left[0]]).max(axis=1) > _APART]
    return list(places[chosen])
