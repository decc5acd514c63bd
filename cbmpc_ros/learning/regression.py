"""A model's measurements as linear regressions, split into independent blocks."""

from copy import copy
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cbmpc_ros.errors import InputError
from cbmpc_ros.model import limits
from cbmpc_ros.model.arrays import Array, Indices, Mask
from cbmpc_ros.model.kernel import Kernel, pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.model.sensing import Sensors


@dataclass(frozen=True)
class Transitions:
    """Measured steps, a row each. NaN marks what was not measured.

    `rewards` has two columns: the stage reward, and the terminal reward at the next state.
    """

    steps: Array
    states: Array
    inputs: Array
    next_states: Array
    rewards: Array


@dataclass(frozen=True)
class Batch:
    """Blocks of similar size, padded to one shape so that one operation serves them all.

    Padding points one past the last parameter, output or feature, where callers put a zero.
    """

    parameters: Indices  # (blocks, parameters)
    outputs: Indices  # (blocks, outputs)
    features: Indices  # (blocks, outputs, parameters), into the features' nonzeros


class Regression:
    """y = ŷ + Φ·(θ − θ₀) + noise, for y = (next state, stage reward, terminal reward).

    θ₀ is the prior mean. Outputs and uncertain parameters that share no feature and no prior
    correlation fall into separate blocks, whose posteriors stay independent.

    `rows` and `columns` place the nonzeros of Φ, and `noise` is that of each output. For a task
    with measurements, the outputs begin with a filter's innovations in place of the next state,
    and each depends on every parameter that the dynamics connect it with. `states_known`
    keeps the states as outputs even then.
    """

    def __init__(self, model: Model, prior: Prior, states_known: bool = False) -> None:
        following = ca.SX.sym("y", model.nx)
        terminal = ca.substitute(model.terminal_reward, model.x, following)
        outputs = ca.vertcat(model.dynamics, model.stage_reward, terminal)
        # Apart, because a dense reward row would defeat the sparse differentiation of the rest.
        features = ca.vertcat(
            *(ca.jacobian(part, model.theta) for part in (model.dynamics, outputs[-2], outputs[-1]))
        )
        symbols = [model.t, model.x, model.u, following, model.theta]
        self._kernel = Kernel(symbols, [ca.densify(outputs), features])
        self._mean = prior.mean
        self.rows, self.columns = pattern(features)
        uncertain = prior.std > 0
        self.dynamic = np.isin(np.arange(uncertain.size), self.columns[self.rows < model.nx])
        self.noise, self.names = prior.noise, model.output_names
        # Which of the features that `evaluate` returns are the rewards'.
        self.reward_features = self.rows >= model.nx
        self.filtered = model.sensors is not None and not states_known
        if model.sensors and self.filtered:
            self._observe(model, model.sensors, uncertain)
        for row in [] if states_known else np.unique(self.rows[uncertain[self.columns]]):
            if self.noise[row] == 0:
                raise InputError(
                    f"'{self.names[row]}' depends on unknown parameters but has no noise. "
                    "Give it a noise level above 0."
                )
        self.batches, self._layout = self._split(prior, uncertain), _layout(prior)

    def about(self, belief: Prior) -> "Regression":
        """Return the regression on known states for another prior, without compiling it again."""
        other = copy(self)
        other._mean, other.noise, other._layout = belief.mean, belief.noise, _layout(belief)
        if other._layout != self._layout:
            other.batches = other._split(belief, belief.std > 0)
        return other

    def evaluate(self, data: Transitions) -> tuple[Array, Array]:
        """Return y − ŷ and the nonzeros of Φ, for states that are known."""
        predicted, features = self._kernel.batch(
            len(data.steps),
            data.steps[:, None],
            data.states,
            data.inputs,
            data.next_states,
            self._mean,
        )
        with np.errstate(invalid="ignore", over="ignore"):
            return np.hstack([data.next_states, data.rewards]) - predicted, features

    def _observe(self, model: Model, sensors: Sensors, uncertain: Mask) -> None:
        """Put the measurements in the place of the states."""
        nx, rewards = model.nx, self.reward_features
        moved, moving = pattern(ca.jacobian(model.dynamics, model.x))
        readings, read = pattern(ca.jacobian(sensors.expression, model.x))
        ends = np.r_[moved, nx + readings], np.r_[moving, read]
        graph = sparse.coo_matrix((np.ones(ends[0].size), ends), shape=(nx + model.ny,) * 2)
        labels = connected_components(graph, directed=False)[1]
        acts = np.zeros((labels.max() + 1, uncertain.size), bool)
        acts[labels[self.rows[~rewards]], self.columns[~rewards]] = True
        rows, columns = np.nonzero(acts[labels[nx:]] & uncertain)
        self.rows = np.r_[rows, self.rows[rewards] - nx + model.ny]
        self.columns = np.r_[columns, self.columns[rewards]]
        self.noise, self.names = (
            np.r_[sensors.noise, self.noise[-2:]],
            sensors.names + self.names[-2:],
        )

    def _split(self, prior: Prior, uncertain: Mask) -> list[Batch]:
        count, outputs = prior.mean.size, self.noise.size
        used = np.flatnonzero(uncertain[self.columns])
        tied_from, tied_to = prior.covariance.nonzero()
        ends = np.r_[self.columns[used], tied_from], np.r_[count + self.rows[used], tied_to]
        graph = sparse.coo_matrix((np.ones(ends[0].size), ends), shape=(count + outputs,) * 2)
        labels = connected_components(graph, directed=False)[1]
        members: dict[int, tuple[list[int], list[int]]] = {}
        for index in np.flatnonzero(uncertain):
            members.setdefault(labels[index], ([], []))[0].append(int(index))
        for index in np.flatnonzero(self.noise > 0):
            members.setdefault(labels[count + index], ([], []))[1].append(int(index))

        by_size: dict[int, list[tuple[list[int], list[int]]]] = {}
        for block in members.values():
            if len(block[0]) > limits.JOINT_PARAMETERS:
                raise InputError(
                    f"{len(block[0])} parameters share one posterior, above the limit of "
                    f"{limits.JOINT_PARAMETERS}. Make some of them known."
                )
            by_size.setdefault(max(len(block[0]) - 1, 7).bit_length(), []).append(block)

        position = {(int(self.rows[i]), int(self.columns[i])): int(i) for i in used}
        batches = []
        for blocks in by_size.values():
            parameters = _padded([block[0] for block in blocks], count)
            rows = _padded([block[1] for block in blocks], outputs)
            features = [
                [[position.get((row, column), self.rows.size) for column in columns] for row in own]
                for own, columns in zip(rows.tolist(), parameters.tolist(), strict=True)
            ]
            batches.append(Batch(parameters, rows, np.array(features, dtype=np.intp)))
        return batches


def _layout(prior: Prior) -> bytes:
    """Return all that the split into blocks takes from a prior."""
    return np.concatenate([*prior.covariance.nonzero(), prior.noise > 0]).tobytes()


def _padded(lists: list[list[int]], filler: int) -> Indices:
    width = max(1, *map(len, lists))
    return np.array([items + [filler] * (width - len(items)) for items in lists], dtype=np.intp)
