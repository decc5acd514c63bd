"""Moves a guess off the points at which the model has no derivative, such as √x at 0."""

from dataclasses import replace

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.problem import Plan, Problem

# The moves that are tried, in units in which states and inputs are near 1. A smaller one would
# leave a slope so steep that its tangent says nothing of the next step.
_MOVES = 0.01, -0.01, 0.1, -0.1, 1.0, -1.0


class Singularities:
    """Only the point of linearisation moves. The plan still starts from the true state."""

    def __init__(self, model: Model) -> None:
        stage = ca.vertcat(model.dynamics, model.stage_value, model.g, model.h)
        final = ca.vertcat(model.terminal_value, model.g)
        point = ca.vertcat(model.x, model.u)
        self._model = model
        self._stage = model.kernel(ca.gradient(ca.sum1(stage), point)).fast()
        self._final = model.kernel(ca.gradient(ca.sum1(final), point)).fast()

    def avoided(self, problem: Problem, guess: Plan) -> Plan | None:
        """Return the guess with its singular stages moved, or None if it has none."""
        # A row (x, u) for each state. The last has no input of its own.
        points = np.hstack([guess.states, np.vstack([guess.inputs, guess.inputs[-1]])])
        singular = self._singular(problem, points, np.ones(len(points), bool))
        if not singular.any():
            return None
        # Unequal, so that a difference of two states moves too.
        direction = np.linspace(1.0, 0.5, points.shape[1])
        moved = points.copy()
        for move in _MOVES:
            moved[singular] = points[singular] + move * direction
            singular = self._singular(problem, moved, singular)
        states, inputs = np.hsplit(moved, [self._model.nx])
        return replace(guess, states=states, inputs=inputs[:-1])

    def _singular(self, problem: Problem, points: Array, among: Mask) -> Mask:
        """Mark those among the marked points at which some derivative is not finite."""
        states, inputs = np.hsplit(points, [self._model.nx])
        contexts = problem.contexts
        theta = problem.parameters
        rows = np.flatnonzero(among[:-1])
        (stages,) = self._stage.batch(rows.size, contexts[rows], states[rows], inputs[rows], theta)
        (final,) = self._final(contexts[-1], states[-1], inputs[-1], theta)
        singular = np.zeros(len(points), bool)
        singular[rows] = ~np.isfinite(stages.sum(axis=1))
        singular[-1] = not np.isfinite(final.sum())
        return singular
