"""A model's measurements as linear regressions, split into independent blocks."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cbmpc_ros import limits
from cbmpc_ros.errors import InputError
from cbmpc_ros.model.arrays import Array, Indices, Mask
from cbmpc_ros.model.kernel import Kernel, pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARDS, STAGE_REWARD, STATES, TERMINAL_REWARD
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.model.sensing import Sensors
from cbmpc_ros.model.signals import LAST, contexts
from cbmpc_ros.native.twins import twin

# An array that a `Batch` indexes has one more entry, for the padding. This is the rest of it.
UNPADDED = slice(None, -1)
# What one operation takes over all the steps of a review, as measured on a six-joint arm.
_SECONDS_AN_OPERATION = 1e-8


@dataclass(frozen=True)
class Transitions:
    """Measured steps, a row each. NaN marks what was not measured.

    Attributes:
        steps: Each step's number in its episode, of shape (n,).
        states: The states before the steps, in the task's units, of shape (n, nx).
        inputs: The inputs that were applied, of shape (n, nu).
        next_states: The states after the steps, of shape (n, nx).
        rewards: The stage reward, and the terminal reward at the next state, of shape (n, 2).
        signals: Their values at each step and at the next state, of shape (n, 2, signals).
    """

    steps: Array
    states: Array
    inputs: Array
    next_states: Array
    rewards: Array
    signals: Array = field(default_factory=lambda: np.empty((0, 2, 0)))

    def __post_init__(self) -> None:
        if not self.signals.size and len(self.signals) != len(self.steps):
            object.__setattr__(
                self, "signals", np.empty((len(self.steps), 2, self.signals.shape[2]))
            )

    @property
    def contexts(self) -> Array:
        """The context in which each transition began."""
        return contexts(self.steps, self.signals[:, 0])

    @property
    def final_contexts(self) -> Array:
        """Those of the next states, each as if it ended an episode."""
        rows = contexts(self.steps + 1, self.signals[:, 1])
        rows[:, LAST] = 1.0
        return rows


def paired(signals: Array) -> Array:
    """Turn the signals at each state into those of `Transitions`."""
    return np.concatenate([signals[:-1, None], signals[1:, None]], axis=1)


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
    correlation fall into separate blocks, whose posteriors stay independent. A model that is not
    linear in θ is replaced by its tangent at the estimate that `evaluate` or `at` is given.

    `dynamic` marks the parameters of the dynamics and the measurements, and `critical` also those
    of the constraints. `learnt_dynamic` lists those of the former that are uncertain.

    `rows` and `columns` place the nonzeros of Φ, and `noise` is that of each output. For a task
    with measurements, the outputs begin with a filter's innovations in place of the next state,
    and each depends on every parameter that the dynamics connect it with. `states_known`
    keeps the states as outputs even then.

    `seconds_a_pass` is about what the steps of one review take to evaluate. It comes from a count,
    and so is the same on any machine.
    """

    def __init__(self, model: Model, prior: Prior, states_known: bool = False) -> None:
        own = ca.vertcat(model.context, model.x)
        following = ca.SX.sym("y", model.nx)
        end = ca.SX.sym("c", model.context.numel())
        terminal = ca.substitute(model.terminal_reward, own, ca.vertcat(end, following))
        outputs = ca.vertcat(model.dynamics, model.stage_reward, terminal)
        # Apart, because a dense reward row would defeat the sparse differentiation of the rest.
        features = ca.vertcat(
            *(
                ca.jacobian(part, model.theta)
                for part in (model.dynamics, outputs[STAGE_REWARD], outputs[TERMINAL_REWARD])
            )
        )
        symbols = [model.context, model.x, model.u, end, following, model.theta]
        self._kernel = Kernel(symbols, [ca.densify(outputs), features]).fast()
        operations = self._kernel.function.n_instructions() + model.hidden_operations
        self.seconds_a_pass: float = _SECONDS_AN_OPERATION * operations
        self._last: tuple[list[bytes], Sequence[Array]] = [], []
        self.mean = prior.mean
        self._estimate = prior.mean
        self.is_linear = model.is_linear
        self._ranges = model.ranges
        self._pattern = pattern(features)
        self.rows, self.columns = self._pattern
        uncertain = prior.std > 0
        self.dynamic = np.isin(np.arange(uncertain.size), self.columns[self.rows < model.nx])
        self.dynamic[pattern(ca.jacobian(model.reading, model.theta))[1]] = True
        self.learnt_dynamic = np.flatnonzero(self.dynamic & uncertain)
        self.critical = self.dynamic.copy()
        self.critical[pattern(ca.jacobian(ca.vertcat(model.g, model.h), model.theta))[1]] = True
        self.noise = prior.noise
        self.names = model.output_names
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
        self.batches = self._split(prior, uncertain)
        self._layout = _layout(prior)

    def about(self, belief: Prior) -> "Regression":
        """Return the regression for another prior, without compiling it again.

        With measurements, that prior must not doubt a parameter that the first one took as known.
        """
        other = copy(self)
        other.mean = belief.mean
        other.noise = belief.noise
        if self.filtered:
            other.noise = np.r_[self.noise[STATES], belief.noise[REWARDS]]
        other.learnt_dynamic = np.flatnonzero(self.dynamic & (belief.std > 0))
        other._layout = _layout(belief)
        if other._layout != self._layout:
            other.batches = other._split(belief, belief.std > 0)
        return other

    def at(self, estimate: Array) -> "Regression":
        """Return the regression that takes its tangent at this θ by default."""
        other = copy(self)
        other._estimate = estimate
        return other

    def evaluate(self, data: Transitions, estimate: Array | None = None) -> tuple[Array, Array]:
        """Return y − ŷ and the nonzeros of Φ, for states that are known."""
        theta = self.mean
        if not self.is_linear:
            theta = self._ranges.clip(self._estimate if estimate is None else estimate)
        ends = data.final_contexts, data.next_states
        arguments = data.contexts, data.states, data.inputs, *ends, theta
        # A review tries several explanations on the same steps.
        key = [argument.tobytes() for argument in arguments]
        if key != self._last[0]:
            self._last = key, self._kernel.batch(len(data.steps), *arguments)
        predicted, features = self._last[1]
        return self._residuals(data, predicted, features, theta), features

    @twin("residuals")
    @np.errstate(invalid="ignore", over="ignore")
    def _residuals(
        self, data: Transitions, predicted: Array, features: Array, theta: Array
    ) -> Array:
        """Return y − ŷ, where ŷ is what the tangent at θ gives at the prior's mean."""
        residuals = np.hstack([data.next_states, data.rewards]) - predicted
        if not self.is_linear:
            rows, columns = self._pattern
            np.add.at(residuals.T, rows, (features * (theta - self.mean)[columns]).T)
        return residuals

    def _observe(self, model: Model, sensors: Sensors, uncertain: Mask) -> None:
        """Put the measurements in the place of the states."""
        nx = model.nx
        rewards = self.reward_features
        moved, moving = pattern(ca.jacobian(model.dynamics, model.x))
        readings, read = pattern(ca.jacobian(sensors.expression, model.x))
        ends = np.r_[moved, nx + readings], np.r_[moving, read]
        graph = sparse.coo_matrix((np.ones(ends[0].size), ends), shape=(nx + model.ny,) * 2)
        labels = connected_components(graph, directed=False)[1]
        acts = np.zeros((labels.max() + 1, uncertain.size), bool)
        acts[labels[self.rows[~rewards]], self.columns[~rewards]] = True
        readings, calibrations = pattern(ca.jacobian(sensors.expression, model.theta))
        acts[labels[nx + readings], calibrations] = True
        rows, columns = np.nonzero(acts[labels[nx:]] & uncertain)
        self.rows = np.r_[rows, self.rows[rewards] - nx + model.ny]
        self.columns = np.r_[columns, self.columns[rewards]]
        self.noise = np.r_[sensors.noise, self.noise[REWARDS]]
        self.names = sensors.names + self.names[REWARDS]

    def _split(self, prior: Prior, uncertain: Mask) -> list[Batch]:
        count = prior.mean.size
        outputs = self.noise.size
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
