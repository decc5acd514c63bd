"""The paper's problem (4) as data, and what a back end must offer to solve it."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, chain
from typing import Any, Protocol

import numpy as np

from cbmpc_ros.model.arrays import Array, Indices, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.records import changed
from cbmpc_ros.model.signals import STEP
from cbmpc_ros.mpc.margins.tightening import penalty, slack
from cbmpc_ros.native.twins import twin

# By how much a plan may break a hard input constraint, or seem to break a limit.
INPUT_TOLERANCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Maximise reward_weight·(reward − cost) − c₁·Σρ − c₂·ρᵀρ over `horizon` inputs.

    The present state cannot be changed, so its slack ρ is left out.

    Attributes:
        contexts: A row for each state of the plan, the present one first.
        state: The present state.
        parameters: The θ̃ that the plan is made on.
        margins: By step ahead and state constraint, in parts of the constraint's scale.
        c1: The weight of the slack.
        c2: The weight of its square.
        reward_weight: 1, or 0 to plan for safety alone.
        priorities: Factors on c₁ and c₂, shaped like `margins`.
        reserves: How far each input keeps from its lower and from its upper bound, in its own
            unit. The shape is (2, horizon, inputs).
        input_margins: By step, how far each other input constraint keeps below 0.
        deadline: A time of `time.perf_counter`. After it no further work begins, and a plan that
            had work left is not `settled`.
        tail: The steps that each of the last stages lasts, if those are a short horizon's tail.
            All that is by step above is then by stage.
        tail_contexts: The mean context over each of those.
        causes: What set each margin, as in `Tightening`.
        least_input_margins: The part of `input_margins` that is no reserve for the feedback.
        proposal: Another controller's input. With one, the plan's whole aim is to begin near it.
        starts: The `optima` of a search on parameters near these, for this one to start from.
    """

    contexts: Array
    state: Array
    parameters: Array
    margins: Array
    c1: float
    c2: float
    reward_weight: float = 1.0
    priorities: Array | None = None
    reserves: Array | None = None
    input_margins: Array | None = None
    deadline: float = math.inf
    tail: tuple[int, ...] = ()
    tail_contexts: Array | None = None
    causes: Indices | None = None
    least_input_margins: Array | None = None
    proposal: Array | None = None
    starts: Any = None

    @property
    def overdue(self) -> bool:
        """Whether the deadline has passed."""
        return time.perf_counter() >= self.deadline

    @property
    def step(self) -> int:
        """The step of the episode at which the plan begins."""
        return int(self.contexts[0, STEP])

    @property
    def horizon(self) -> int:
        """The number of stages that are planned."""
        return len(self.margins)

    @property
    def fine(self) -> int:
        """The number of stages before the tail."""
        return self.horizon - len(self.tail)

    def first(self, count: int) -> "Problem":
        """Return the problem of the first stages alone."""
        long = max(count - self.fine, 0)

        def cut(rows: Any) -> Any:
            return None if rows is None else rows[:count]

        return changed(
            self,
            contexts=self.contexts[: count + 1],
            margins=self.margins[:count],
            priorities=cut(self.priorities),
            reserves=None if self.reserves is None else self.reserves[:, :count],
            input_margins=cut(self.input_margins),
            tail=self.tail[:long],
            tail_contexts=cut(self.tail_contexts)[:long] if long else None,
            causes=cut(self.causes),
            least_input_margins=cut(self.least_input_margins),
        )

    def at(self, state: Array) -> "Problem":
        """Return the same problem from another state."""
        return changed(self, state=state)

    def holding_back(self, share: float) -> "Problem":
        """Return the problem with only this part of the inputs' reserves."""
        reserves = self.reserves
        margins = self.input_margins
        least = self.least_input_margins
        if margins is not None and least is not None:
            margins = least + share * (margins - least)
        return changed(
            self, reserves=None if reserves is None else share * reserves, input_margins=margins
        )

    def with_first_reserves(self, least: Array) -> "Problem":
        """Return the problem whose present input keeps at least this far from its bounds."""
        assert self.reserves is not None
        reserves = self.reserves.copy()
        reserves[:, 0] = np.maximum(reserves[:, 0], least)
        return changed(self, reserves=reserves)

    def input_bounds(self, model: Model) -> tuple[Array, Array]:
        """Return the lower and the upper bounds, with a row for each input of the plan."""
        reserves = np.zeros((2, self.horizon, model.nu)) if self.reserves is None else self.reserves
        below, above = reserves
        return model.input_lower + below, model.input_upper - above

    def same_penalty(self, other: "Problem") -> bool:
        """Say whether a back end that has loaded the other's slack weights can keep them."""
        return (self.c1, self.c2) == (other.c1, other.c2) and self.priorities is other.priorities

    def slack(self, model: Model, states: Array) -> Array:
        """Return ρ along the states of a plan."""
        g = model.constraints(states[1:], self.parameters, self.contexts[1:])
        return slack(g, self.margins)

    def early_ends(self, model: Model) -> Mask:
        """Mark, by stage, the terminal constraints that do not stand at the episode's end.

        A short horizon may be unable to reach them yet, and that breaks no limit.
        """
        return np.outer(self.contexts[1:, STEP] < model.last_step, model.ends)

    def broken(self, model: Model, plan: "Plan") -> Mask:
        """Mark, by stage, the limits themselves that a plan passes."""
        if plan.max_slack <= 0:
            return np.zeros(self.margins.shape, bool)
        g = model.constraints(plan.states[1:], self.parameters, self.contexts[1:])
        return np.asarray((g > 1 + INPUT_TOLERANCE) & ~self.early_ends(model))

    def rollout(self, model: Model, inputs: Array) -> Array:
        """Return the states that these inputs lead to, the present one first."""
        return model.rollout(self.state, inputs, self.parameters, self.contexts)

    def input_excess(self, model: Model, plan: "Plan", count: int | None = None) -> float:
        """Return by how much a plan's first inputs break their constraints, beyond plain bounds."""
        if not model.nh:
            return 0.0
        h = model.input_constraints(
            plan.states[:-1], plan.inputs, self.parameters, self.contexts[:-1]
        )
        return float(h[:count].max(initial=0.0))

    def objective(self, model: Model, states: Array, inputs: Array) -> float:
        """Return what is maximised, for a plan's states and inputs."""
        value = model.values(states, inputs, self.parameters, self.contexts).sum()
        g = model.constraints(states[1:], self.parameters, self.contexts[1:])
        paid = penalty(g, self.margins, self.priorities, self.c1, self.c2)
        return float(self.reward_weight * value) - paid


@dataclass(frozen=True)
class Plan:
    """A solution of a problem.

    Attributes:
        step: That of the first input.
        states: The present state and those that the inputs lead to, a row each.
        inputs: A row for each step.
        max_slack: The largest ρ, in parts of a constraint's scale.
        converged: Whether the solver met its tolerance.
        multipliers: The back end's own, a row for each step, to start the next solve from.
        settled: Whether further iterations would change little, converged or not.
        stride: The last iteration's largest change of an input, as a part of half its range.
        tail: The steps that each of the last inputs is held for, if those are a tail's.
        optima: The back end's own record of where a search's starts have led, if it keeps one.
    """

    step: int
    states: Array
    inputs: Array
    max_slack: float = 0.0
    converged: bool = True
    multipliers: Any = None
    settled: bool = True
    stride: float = 0.0
    tail: tuple[int, ...] = ()
    optima: Any = None

    @property
    def fine(self) -> int:
        """The number of inputs before the tail."""
        return len(self.inputs) - len(self.tail)

    @property
    def length(self) -> int:
        """The number of steps that it has an input for."""
        return self.fine + sum(self.tail)

    def input_at(self, step: int) -> Array:
        """Return the input of one of those steps of the episode."""
        stage = step - self.step
        if stage >= self.fine:
            stage = int(np.searchsorted(stage_ends(self.fine, self.tail), stage, side="right")) - 1
        return self.inputs[stage]

    def memory(self) -> dict[str, Array]:
        """Return what a later step needs of it, as arrays."""
        kept = {
            "plan scalars": np.array([self.step, self.max_slack, *self.tail], dtype=float),
            "plan states": self.states,
            "plan inputs": self.inputs,
        }
        return kept if self.multipliers is None else kept | {"plan multipliers": self.multipliers}

    @classmethod
    def recalled(cls, kept: Mapping[str, Array]) -> "Plan | None":
        """Return the plan of a `memory`, if it has one."""
        if "plan scalars" not in kept:
            return None
        step, max_slack, *tail = kept["plan scalars"].tolist()
        return cls(
            int(step),
            kept["plan states"],
            kept["plan inputs"],
            max_slack,
            multipliers=kept.get("plan multipliers"),
            tail=tuple(map(int, tail)),
        )

    def unfinished(self) -> "Plan":
        """Return the plan, marked as one that the time did not suffice for."""
        return changed(self, converged=False, settled=False)

    def shifted(self, step: int, horizon: int, tail: tuple[int, ...] = ()) -> "Plan":
        """Return the rest of the plan from a later step, its end repeated to fill the horizon.

        With a `tail`, stages of those lengths follow the horizon's.
        """
        skip = step - self.step
        if tail or self.tail or skip + horizon > len(self.inputs):
            own = stage_ends(self.fine, self.tail)
            states, inputs, multipliers = self._resampled(own, skip + stage_ends(horizon, tail))
        elif skip or horizon < len(self.inputs):
            stages = slice(skip, skip + horizon)
            states = self.states[skip : skip + horizon + 1]
            inputs = self.inputs[stages]
            multipliers = None if self.multipliers is None else self.multipliers[stages]
        else:
            return self
        return changed(
            self, step=step, states=states, inputs=inputs, multipliers=multipliers, tail=tail
        )

    @twin("resampled")
    def _resampled(self, own: Indices, offsets: Indices) -> tuple[Array, Array, Any]:
        """Return its states, interpolated, and its inputs and multipliers at other offsets."""
        stages = np.minimum(np.searchsorted(own, offsets, side="right") - 1, len(self.inputs) - 1)
        shares = np.minimum((offsets - own[stages]) / np.diff(own)[stages], 1.0)[:, None]
        states = (1 - shares) * self.states[stages] + shares * self.states[stages + 1]
        held = stages[:-1]
        multipliers = None if self.multipliers is None else self.multipliers[held]
        return states, self.inputs[held], multipliers


@lru_cache(maxsize=16)
def stage_ends(fine: int, tail: tuple[int, ...]) -> Indices:
    """Return how many steps after its start each state of a plan stands."""
    ends = np.fromiter(chain(range(fine), accumulate(tail, initial=fine)), np.intp)
    ends.flags.writeable = False
    return ends


class Backend(Protocol):
    """A solver of problems for one model. A plan is finite, and a failed solve returns None."""

    def search(self, problem: Problem, hint: Array | None = None) -> Plan | None:
        """Find the best plan. The result depends on the arguments alone."""

    def hint(self) -> Array:
        """Return numbers from the latest solve that speed up a later `search`."""

    def prepare(self, problem: Problem, guess: Plan) -> None:
        """Do what can be done before the state is known; `problem.state` is a prediction."""

    def improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        """Solve from a nearby plan: to full accuracy, or well enough for the next input."""

    def costates(self, plan: Plan) -> Array:
        """Return the objective's gradient by each next state, for the plan found last."""

    def reset(self) -> None:
        """Drop all that a failed solve may have spoilt."""
