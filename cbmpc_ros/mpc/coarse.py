"""A model whose stages may each last many steps, for plans with a tail.

Such a stage holds its input for n steps, and ends at

    x⁺ = x + (I + A + … + Aⁿ⁻¹)·(f(x, u) − x),

where A = ∂f/∂x is taken on an earlier plan. This is the exponential Euler method for a map. It is
exact for a linear plant, and for any plant at rest. The sum is a number in the stage's context, so
one solver serves every length, and with the sum I the stage is an ordinary step.
"""

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.scales import wander
from cbmpc_ros.model.signals import STEP
from cbmpc_ros.model.tangents import Tangent, Tangents
from cbmpc_ros.native.twins import twin

# The sum is dense even where A is sparse. With more entries than 40 states have, a long stage
# would cost more than the ordinary ones that it saves.
_MOST_ENTRIES = 1600
# Where a terminal value says what the time after the horizon is worth, the tail must not count it
# again. It then earns this part of its stage values, only so that its inputs are not arbitrary.
_TIE_BREAK = 1e-3
# Enough for an input to move every state.
_STEPS = 10


def coupled_states(model: Model) -> tuple[Indices, Indices] | None:
    """Return the entries in which a power of A may not be zero, or None if they are too many.

    If need be, the states that never reach a limit are left out. They then move by a single step in
    a long stage, which only the tail's reward notices.
    """
    rows, columns = pattern(ca.jacobian(model.dynamics, model.x))
    links = sparse.csr_matrix((np.ones(rows.size), (rows, columns)), shape=(model.nx, model.nx))
    limited = np.unique(pattern(ca.jacobian(model.g, model.x))[1])
    choices = [np.arange(model.nx)]
    if limited.size:
        distances = dijkstra(links, indices=limited, unweighted=True, min_only=True)
        choices.append(np.flatnonzero(np.isfinite(distances)))
    for states in choices:
        if states.size <= _MOST_ENTRIES:
            reached = dijkstra(links, indices=states, unweighted=True)
            rows, columns = np.nonzero(np.isfinite(reached))
            if rows.size <= _MOST_ENTRIES:
                return states[rows], columns
    return None


def _values_the_future(model: Model) -> bool:
    """Say whether the terminal value differs between states by more than one step's value does."""
    states = np.nan_to_num(wander(model, min(_STEPS, model.steps - 1))[0]).reshape(-1, model.nx)
    # A reward may be zero at the prior's mean.
    theta = model.ranges.clip(model.prior.mean + model.prior.std)
    values = model.kernel(ca.densify(ca.vertcat(model.stage_value, model.terminal_value)))
    (both,) = values.batch(len(states), model.rows(0, 1), states, model.input_lower, theta)
    stage, terminal = np.ptp(np.nan_to_num(both), axis=0)
    return bool(terminal > (1 + 1e-6) * stage)


class CoarseModel(Model):
    """A copy of a model for a back end, which is told all about a stage through a wider context.

    Attributes:
        total: The sum, as symbols of the context. It is I for a model that is too large, whose
            stages must all be single steps.
    """

    def __init__(self, model: Model) -> None:
        vars(self).update(vars(model.uncompiled()))
        vars(self).pop("_first_timeline", None)
        # The new weights are never negative, and the sums are constants to a solver.
        vars(self)["is_convex"] = model.is_convex
        self._plain = model
        self._entries = coupled_states(model) or (np.empty(0, np.intp), np.empty(0, np.intp))
        self._tail_weight = _TIE_BREAK if model.has_move_cost or _values_the_future(model) else 1.0

        # In the order of `widened`.
        mean_context = ca.SX.sym("c", model.context.numel())
        weight = ca.SX.sym("w")
        is_end = ca.SX.sym("e")
        span = ca.SX.sym("n")
        sums = ca.SX.sym("s", self._entries[0].size)
        self.context = ca.vertcat(model.context, mean_context, weight, is_end, span, sums)

        def over_stage(expression: ca.SX) -> ca.SX:
            return ca.substitute(expression, model.context, mean_context)

        def gradual(expression: ca.SX) -> ca.SX:
            """The held inputs stand for a ramp, so a change is spread over `span` steps."""
            if not model.delay.remembers:
                return over_stage(expression)
            memory = slice(model.nx_task, model.nx_task + model.nu)
            last = model.x[memory]
            # The input, in the unit of the state that remembers it.
            present = model.dynamics[memory]
            return over_stage(ca.substitute(expression, last, present - (present - last) / span))

        self.rate = None
        self.total = ca.SX.eye(model.nx)
        for row, column, entry in zip(*self._entries, ca.vertsplit(sums), strict=False):
            self.total[int(row), int(column)] = entry
        self.dynamics = over_stage(model.dynamics)
        if sums.numel():
            self.dynamics = self.x + self.total @ (self.dynamics - self.x)
        self.tangents = _StretchedTangents(model.tangents, model.context.numel(), self._entries)
        self.h = gradual(model.h)
        # The terminal value stays at the horizon's end, which need not be the plan's.
        self.terminal_reward = ca.if_else(is_end, model.terminal_reward, 0)
        self.terminal_cost = ca.if_else(is_end, model.terminal_cost, 0)
        self.stage_reward = weight * gradual(model.stage_reward) + self.terminal_reward
        self.stage_cost = weight * gradual(model.stage_cost) + self.terminal_cost

    def widened(self, contexts: Array, means: Array, totals: Array) -> Array:
        """Return a plan's contexts as this model takes them.

        Args:
            contexts: Those of the plan's states.
            means: The mean context over each stage of the tail, which may have none.
            totals: The sum of each such stage.
        """
        return _widened(contexts, means, totals, self._entries, self._tail_weight)

    def timeline(self, episode: int = 0, first: int = 0) -> Array:
        """Return the contexts of some of an episode's states, for a back end to find its scales."""
        contexts = self._plain.timeline(episode, first)
        chosen = np.unique(np.linspace(0, self.steps - 1, 1000).astype(int))
        return self.widened(contexts[chosen], contexts[:0], np.empty((0, self.nx, self.nx)))


@twin("widened")
def _widened(
    contexts: Array,
    means: Array,
    totals: Array,
    entries: tuple[Indices, Indices],
    tail_weight: float,
) -> Array:
    count = len(contexts)
    fine = count - 1 - len(means)
    tail = slice(fine, count - 1)
    lengths = np.ones(count)
    lengths[tail] = np.diff(contexts[fine:, STEP])
    mean_contexts = contexts.copy()
    mean_contexts[tail] = means
    weights = lengths.copy()
    weights[tail] *= tail_weight
    # A ramp through the stage before reaches an input in time, so the tail errs towards late.
    spans = np.r_[1.0, lengths[:-1]]
    rows, columns = entries
    sums = np.tile((rows == columns).astype(float), (count, 1))
    sums[tail] = totals[:, rows, columns]
    is_end = np.arange(count) == fine
    return np.column_stack([contexts, mean_contexts, weights, is_end, spans, sums])


class _StretchedTangents:
    """The `Tangents` of whole stages, from those of their first steps."""

    def __init__(self, steps: Tangents, width: int, entries: tuple[Indices, Indices]) -> None:
        self.constant = steps.constant and not entries[0].size
        self.operations = steps.operations
        self._steps = steps
        self._entries = entries
        self._means = slice(width, 2 * width)

    def along(self, contexts: Array, states: Array, inputs: Array, theta: Array) -> Tangent:
        step = self._steps.along(contexts[:, self._means], states, inputs, theta)
        if not (count := self._entries[0].size):
            return step
        stage = _stretched(states, step, contexts[:, -count:], self._entries)
        return Tangent(*stage, step.is_finite)


@twin("stretched_tangent")
def _stretched(
    states: Array, step: Tangent, sums: Array, entries: tuple[Indices, Indices]
) -> tuple[Array, Array]:
    """Return x + sum·(f − x) and its Jacobian, by stage."""
    count, nx, size = step.jacobians.shape
    totals = np.tile(np.eye(nx), (count, 1, 1))
    totals[:, entries[0], entries[1]] = sums
    following = states + (totals @ (step.following - states)[..., None])[..., 0]
    still = np.eye(nx, size)
    return following, still + totals @ (step.jacobians - still)
