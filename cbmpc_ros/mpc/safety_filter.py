"""Plans whose whole aim is to begin with another controller's input, and to stay safe after it.

This is a predictive safety filter (Wabersich and Zeilinger). The plan after its first input is the
way out. It is never used, since the next step has a proposal and a way out of its own.
"""

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.records import changed
from cbmpc_ros.model.signals import Signal
from cbmpc_ros.mpc.binding import Binding
from cbmpc_ros.mpc.command import Intervention
from cbmpc_ros.mpc.problem import INPUT_TOLERANCE, Backend, Plan, Problem

# The way out is the calmest one, so that it is unique. Its inputs weigh this part of the first's.
_WAY_OUT = 1e-3
# That weight pulls the first input too, by a few times its size, in half ranges. So a first input
# that is this near the proposal may be off for no other reason.
_NEAR = 0.05
# A gap that is no more than the solvers' tolerance, in half ranges.
_SAME = 1e-4
# One that is well above it.
_A_LITTLE = 10 * _SAME


def filtering(model: Model) -> Model:
    """Return a copy whose cost is weight·‖u − target‖², in half ranges. Both are new signals."""
    target = ca.SX.sym("p", model.nu)
    weight = ca.SX.sym("w")
    other = model.uncompiled()
    for cached in ("is_convex", "_first_timeline"):
        vars(other).pop(cached, None)
    symbols = [*ca.vertsplit(target), weight]
    values = np.r_[_calm(model), 1.0]
    added = [Signal(symbol, value) for symbol, value in zip(symbols, values[:, None], strict=True)]
    other.signals = {str(index): own for index, own in enumerate([*model.signals.values(), *added])}
    other.context = ca.vertcat(model.context, target, weight)
    other.has_move_cost = False
    other.stage_cost = weight * ca.sumsqr((model.u - target) / _half_range(model))
    other.stage_reward = other.terminal_reward = other.terminal_cost = ca.SX(0)
    other.search_targets = []
    return other


class FilterBackend:
    """Hands a back end of the `filtering` model each problem, with its proposal in the contexts."""

    def __init__(self, model: Model, inner: Backend) -> None:
        self._calm = _calm(model)
        self._inner = inner

    def search(self, problem: Problem, hint: Array | None = None) -> Plan | None:
        return self._inner.search(self._posed(problem))

    def hint(self) -> Array:
        return np.empty(0)

    def prepare(self, problem: Problem, guess: Plan) -> None:
        """Nothing can be done, since the proposal comes with the state."""

    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        return self._inner.improve(self._posed(problem), guess, converge)

    def costates(self, plan: Plan) -> Array:
        return self._inner.costates(plan)

    def reset(self) -> None:
        self._inner.reset()

    def _posed(self, problem: Problem) -> Problem:
        assert problem.proposal is not None
        added = np.tile(np.r_[self._calm, _WAY_OUT], (len(problem.contexts), 1))
        added[0] = np.r_[problem.proposal, 1.0]
        means = problem.tail_contexts
        if means is not None:
            long = added[problem.fine : -1].copy()
            # A long stage counts once, or holding the plant for ever would outweigh the proposal.
            long[:, -1] /= problem.tail
            means = np.hstack([means, long])
        return changed(problem, contexts=np.hstack([problem.contexts, added]), tail_contexts=means)


def passed_on(model: Model, backend: Backend, problem: Problem, plan: Plan) -> Plan:
    """Return a plan that begins with the very proposal, if one is as safe as a near solution."""
    proposal = problem.proposal
    assert proposal is not None
    half = _half_range(model)
    gap = np.abs((plan.inputs[0] - proposal) / half).max()
    if gap > _NEAR:
        return plan
    if gap > _SAME:
        lower, upper = problem.input_bounds(model)
        if problem.overdue or (proposal < lower[0]).any() or (proposal > upper[0]).any():
            return plan
        around = np.array([proposal - model.input_lower, model.input_upper - proposal])
        pinned = changed(
            problem, reserves=np.array([lower - model.input_lower, model.input_upper - upper])
        )
        found = backend.improve(pinned.with_first_reserves(around - _SAME * half / 2), plan)
        if found is None:
            backend.reset()
        if found is None or found.max_slack > plan.max_slack + INPUT_TOLERANCE:
            return plan
        plan = found
    exact = changed(plan, inputs=np.vstack([proposal, plan.inputs[1:]]))
    return plan if problem.input_excess(model, exact, 1) > INPUT_TOLERANCE else exact


def intervention(
    model: Model, given: Array, sent: Array, problem: Problem | None, binding: Binding | None
) -> Intervention | None:
    """Say why an input is not the proposal.

    Args:
        model: The task's.
        given: The proposal, as it came.
        sent: The input.
        problem: The one that the input solves, if any.
        binding: The first limit that its plan came up to, if any.
    """
    if not np.isfinite(given).all():
        safe = problem.proposal if problem else None
        found = None if safe is None else intervention(model, safe, sent, problem, binding)
        return Intervention.stale(found)
    if np.array_equal(given, sent):
        return None
    wanted = model.clip(given)
    if np.array_equal(wanted, sent):
        return Intervention("bounds")
    if problem is None:
        return Intervention("no plan")
    allowed = np.clip(wanted, *(side[0] for side in problem.input_bounds(model)))
    if (
        np.abs((allowed - sent) / _half_range(model)).max()
        <= _SAME
        < np.abs(allowed - wanted).max()
    ):
        return Intervention("untried")
    # The inputs' own limits are the reason if they allow not even a little more of the proposal.
    gap = np.abs((wanted - sent) / _half_range(model)).max()
    nearer = sent + min(_A_LITTLE / gap, 1.0) * (wanted - sent)
    h = model.input_constraints(
        problem.state[None], nearer[None], problem.parameters, problem.contexts[:1]
    )
    if binding is None or h.max(initial=0.0) > INPUT_TOLERANCE:
        return Intervention("inputs" if model.nh else "no plan")
    return Intervention(binding.cause, binding.limit)


def _half_range(model: Model) -> Array:
    return (model.input_upper - model.input_lower) / 2


def _calm(model: Model) -> Array:
    """Return the safe input at a state of zeros, which for a brake is none."""
    return model.safe_input(np.zeros(model.nx))
