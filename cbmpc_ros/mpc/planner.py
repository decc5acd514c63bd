"""Poses each step's problem as the sample asks, and solves it."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import ending
from cbmpc_ros.mpc.adaptation import Adaptation
from cbmpc_ros.mpc.exact_penalty import ExactPenalty
from cbmpc_ros.mpc.margins.guard import Guard, priorities
from cbmpc_ros.mpc.margins.tightening import for_clearance, schedule
from cbmpc_ros.mpc.problem import Backend, Plan, Problem
from cbmpc_ros.mpc.two_stage import least_slack_first

# The guard's margins depend on the plan, and the plan on the margins.
_GUARD_ROUNDS = 2
# The part of δ that a margin may lack for that reason.
_SHORTFALL = 0.25
# A wider margin takes a larger input, which needs a wider margin. Each try gets further ahead.
_OVERSHOOTS = 0.5, 2.0, 8.0


class Planner:
    """Plain, with the guard's margins if the sample has a spread, and adaptive if its method is.

    `problem` is the one solved last, and `hint` speeds up a later episode's first plan.
    `covariance` and `clearance` say how far off the state may be. `timeline` has the episode's
    contexts, and `deadline` is that of the problems posed from now on.
    """

    def __init__(self, model: Model, config: Config, backend: Backend) -> None:
        self._model = model
        self._caution = config.caution
        self._backend = backend
        self._horizon = min(config.horizon or model.steps, model.steps - 1)
        self._config = config
        self.timeline = model.timeline()
        self._penalty = ExactPenalty(model, backend, config.caution.delta)
        self._ends = model.ends.any()
        self._deltas: list[Array] = []
        self._guarded = self._adaptive = False
        self.problem: Problem | None = None
        self.hint: Array = np.empty(0)
        self.covariance: Array | None = None
        self.clearance: Array | None = None
        self.deadline = math.inf

    @cached_property
    def _guard(self) -> Guard:
        return Guard(self._model, self._caution)

    @cached_property
    def _adaptation(self) -> Adaptation:
        return Adaptation(self._model, self._backend, self._config)

    def begin(self, sample: Sample, episode: int) -> None:
        delta = np.tile(schedule(self._caution, self._horizon, episode)[:, None], self._model.ng)
        # A back end that meets the very same array again has nothing to load.
        if not self._deltas or not np.array_equal(delta, self._deltas[-1]):
            self._deltas = [delta[:count] for count in range(self._horizon + 1)]
        self._parameters = sample.parameters
        self._reserving = True
        self._guarded = sample.method.guards and self._model.ng > 0
        self._adaptive = sample.method.adapts
        if self._guarded:
            self._guard.begin(sample)
        if sample.exploration:
            self._adaptation.begin(sample, sample.exploration)
        self._penalty.begin()

    def note(self, observer: Observer, reward: float) -> None:
        """Keep the step that the observer has just seen, for the next problem that is posed."""
        if self._adaptive:
            self._adaptation.note(observer, reward)

    def pose(self, step: int, state: Array, around: Plan | None = None) -> Problem:
        """Pose a step's problem. The guard's margins are taken along the plan `around`."""
        delta = self._deltas[min(self._horizon, self._model.steps - 1 - step)]
        at = self.contexts(step)
        margins = delta
        factors = None
        reserves = None
        kept = None
        if self._guarded and around:
            margins = self._guard.margins(at, around.states, around.inputs, delta, self.covariance)
            factors = priorities(margins, delta)
            if self._reserving:
                reserves = self._guard.reserves
                kept = self._guard.input_margins
        if self.clearance is not None and self.clearance.any():
            along = around.states[1:] if around else state[None]
            then = at[1:] if around else at[:1]
            taken = np.minimum(for_clearance(self._model, along, self.clearance, then), 1.0)
            # The constraints move inwards, and the margins are parts of the room that is left.
            margins = taken + (1 - taken) * margins
        return Problem(
            contexts=at,
            state=state,
            parameters=self._parameters,
            margins=margins,
            c1=self._caution.c1 * self._penalty.factor,
            c2=self._caution.c2 * self._penalty.factor,
            priorities=factors,
            reserves=reserves,
            input_margins=kept,
            deadline=self.deadline,
        )

    def contexts(self, step: int) -> Array:
        """Return those of a step's problem, which ends at its horizon."""
        rows = self.timeline[step : step + self._horizon + 1]
        return ending(rows) if self._ends else rows

    def ahead(self, step: int, plan: Plan) -> tuple[Problem, Plan]:
        """Pose a step's problem before its state is known, with the plan to start from."""
        self._adapt(step)
        guess = plan.shifted(step, min(self._horizon, self._model.steps - 1 - step))
        return self.pose(step, guess.states[0], guess), guess

    def _adapt(self, step: int) -> None:
        if self._adaptive:
            sample = self._adaptation.learn(step)
            self._parameters = sample.parameters
            if self._guarded:
                self._guard.follow(sample)

    def first_plan(self, problem: Problem, hint: Array | None, explore: bool) -> Plan | None:
        """Search for a plan from nothing. Only an episode's start has the time to `explore`."""
        self.problem = problem
        return self._finish(self._search(problem, hint, explore))

    def next_plan(self, problem: Problem, guess: Plan, converge: bool) -> Plan | None:
        self.problem = problem
        return self._finish(self._improve(problem, guess, converge))

    def _finish(self, plan: Plan | None) -> Plan | None:
        if plan is None:
            return None
        if self._guarded:
            plan = self._consistent(plan)
        assert self.problem
        if self._caution.two_stage:
            return least_slack_first(self._model, self._backend, self.problem, plan)
        if self._guarded:
            self.problem, plan = self._penalty.enforce(self.problem, plan)
        return plan

    def _improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        plan = self._backend.improve(problem, guess, converge)
        if plan is None and problem.reserves is not None and self._model.nh:
            # The hard input constraints may leave no room for the reserves.
            self._backend.reset()
            self.problem = replace(problem, reserves=None, input_margins=None)
            self._reserving = False
            return self._backend.improve(self.problem, guess, converge)
        return plan

    def _consistent(self, plan: Plan) -> Plan:
        """Plan again while the first input needs a wider margin than it was planned with."""
        assert self.problem
        delta = self._deltas[1]
        for overshoot in _OVERSHOOTS:
            posed = self.problem
            lack = self._guard.shortfall(
                posed.contexts, plan.states, plan.inputs, posed.margins, delta
            )
            if (lack <= _SHORTFALL * delta).all():
                break
            if posed.overdue:
                return plan.unfinished()
            # Something has surprised the plan, so the latest step is worth the wait.
            self._adapt(posed.step)
            wider = self.pose(posed.step, posed.state, plan)
            margins = wider.margins.copy()
            most = self._caution.max_margin
            margins[0] = np.maximum(margins[0], np.minimum(margins[0] + overshoot * lack, most))
            self.problem = replace(wider, margins=margins)
            plan = self._improve(self.problem, plan) or plan
        return plan

    def _search(self, problem: Problem, hint: Array | None, explore: bool) -> Plan | None:
        if not (
            np.abs(problem.state).max() < self._model.largest
            and np.isfinite(problem.parameters).all()
        ):
            return None
        plan = self._backend.search(problem, hint)
        self.hint = self._backend.hint()
        if plan and self._guarded and not self._caution.two_stage:
            problem, plan = self._penalty.search(problem, plan)
            self.problem = problem
        if plan and self._adaptive and explore:
            plan = self._adaptation.explore(problem, plan)
            self._adapt(problem.step)
            if not np.array_equal(self._parameters, problem.parameters):
                self.problem = replace(problem, parameters=self._parameters)
                plan = self._backend.improve(self.problem, plan, converge=True)
        for rounds in range(_GUARD_ROUNDS if self._guarded else 0):
            if plan is None:
                break
            if rounds and problem.overdue:
                return plan.unfinished()
            self.problem = self.pose(problem.step, problem.state, plan)
            if explore and not self._adaptive and (sample := self._guard.tempered()):
                self._parameters = sample.parameters
                self._guard.begin(sample)
                return self._search(self.pose(problem.step, problem.state), hint, explore=False)
            plan = self._improve(self.problem, plan)
        return plan
