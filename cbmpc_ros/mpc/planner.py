"""Poses each step's problem as the sample's method asks, and solves it."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.learning.odds import WINDOW
from cbmpc_ros.learning.running import RunningBelief
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.records import changed
from cbmpc_ros.model.signals import ending
from cbmpc_ros.model.timeline import Timeline
from cbmpc_ros.mpc.adaptation import Adaptation
from cbmpc_ros.mpc.blend import Blend
from cbmpc_ros.mpc.exact_penalty import ExactPenalty
from cbmpc_ros.mpc.first_input import FirstInput, Solved, unguarded_limit
from cbmpc_ros.mpc.last_resort import shorter_plan
from cbmpc_ros.mpc.loaded import loaded_sample
from cbmpc_ros.mpc.margins.guard import Guard
from cbmpc_ros.mpc.margins.tightening import Tightening, for_clearance, schedule, within
from cbmpc_ros.mpc.problem import Backend, Plan, Problem, stage_ends
from cbmpc_ros.mpc.retreat import retreat
from cbmpc_ros.mpc.safety_filter import passed_on
from cbmpc_ros.mpc.tail.lengths import REACH
from cbmpc_ros.mpc.tail.tail import Tail
from cbmpc_ros.mpc.two_stage import least_slack_first

# The guard's margins depend on the plan, and the plan on the margins.
_GUARD_ROUNDS = 2


class Posed(NamedTuple):
    """A step's problem, with the plan that its solve starts from."""

    problem: Problem
    guess: Plan


class Planner:
    """The paper's MPC, with a guard and an adaptation in the episodes whose method has them.

    Args:
        task: The task's model.
        model: The one that the solver has, which may be that one with loads.
        config: The setup's.
        backend: The solver.
        has_tail: Whether a guarded plan goes on past the horizon, which the solver must allow for.

    Attributes:
        backend: That solver.
        problem: The one solved last.
        hint: Numbers that speed up a later episode's first plan.
        timeline: The episode's contexts.
        covariance: That of the state's error, if the state is filtered.
        clearance: How far off each state may be, in its own unit, if the plant says so.
        deadline: That of the problems posed from now on.
        proposal: Theirs too, if they are to filter one.
    """

    def __init__(
        self, task: Model, model: Model, config: Config, backend: Backend, has_tail: bool
    ) -> None:
        task.speed_up()
        model.speed_up()
        self._task = task
        self._model = model
        self._config = config
        self._caution = config.caution
        self.backend = backend
        self._horizon = int(min(config.horizon or model.steps, model.last_step))
        self._has_terminal_constraint = model.ends.any()
        self._penalty = ExactPenalty(model, backend, config.caution.delta)
        # δₖ, for each length of a plan.
        self._deltas: list[Array] = []
        # δₖ, as far as a tail may reach.
        self._far_deltas: Array = np.empty(0)
        self._episode = 0
        self._tail = Tail(model, config.caution) if has_tail else None
        self._parameters = model.prior.mean
        self._sample = Sample.certain(task.prior.mean)
        self._belief: RunningBelief | None = None
        self._guard: Guard | None = None
        self._adaptation: Adaptation | None = None
        self.problem: Problem | None = None
        self.hint: Array = np.empty(0)
        self.timeline: Timeline = model.planning_timeline()
        self.covariance: Array | None = None
        self.clearance: Array | None = None
        self.deadline = math.inf
        self.proposal: Array | None = None
        self._explores = True
        self._blend: Blend | None = None
        # The belief of a step holds for its whole plan, so it is taken to have drifted already:
        # for as long as the plan lasts, and at the least for as long as a change takes to show.
        self._drift = task.variation.spread(max(self._horizon, WINDOW))

    # Building either takes longer than an episode, so it is done once, and only if needed.
    @cached_property
    def _built_guard(self) -> Guard:
        return Guard(self._model, self._caution)

    @cached_property
    def _built_adaptation(self) -> Adaptation:
        return Adaptation(self._task, self.backend, self._config)

    def begin(self, sample: Sample, episode: int, belief: RunningBelief | None) -> None:
        """Take the sample of the episode with this number, and what it will become."""
        delta = np.tile(schedule(self._caution, self._horizon, episode)[:, None], self._model.ng)
        # A back end that meets the very same array again has nothing to load.
        if not self._deltas or not np.array_equal(delta, self._deltas[-1]):
            self._deltas = [delta[:count] for count in range(self._horizon + 1)]
        self._episode = episode
        self._belief = belief if sample.method.guards else None
        self._guard = self._built_guard if sample.method.guards and self._model.ng else None
        self._adaptation = self._built_adaptation if sample.method.adapts else None
        self._blend = None
        self._start_from(sample)
        if self._adaptation:
            assert belief
            self._adaptation.begin(sample, belief)
            if self._task.endless:
                self._adaptation.draw_trial()
        if self._tail:
            self._tail.forget()
            far = schedule(self._caution, self._horizon + REACH, episode)
            self._far_deltas = far[: far.argmax() + 1, None].repeat(self._model.ng, axis=1)
        self._penalty.begin()

    def memory(self) -> dict[str, Array]:
        """Return what it keeps from step to step, beside the sample and the plan."""
        kept = {"parameters": self._parameters[: self._sample.parameters.size]}
        kept["penalty"] = np.array(self._penalty.factor)
        if self._tail:
            kept["tail rule"] = self._tail.rule.measured
        return kept | (self._guard.memory() if self._guard else {})

    def go_on(self, kept: Mapping[str, Array], step: int, state: Array, plan: Plan | None) -> None:
        """After `begin`, go on from the `memory`, the state and the plan of a step."""
        self.backend.reset()
        # A weight that only ever rose would in the end hide the reward.
        self._penalty.factor = max(float(kept["penalty"]) / 10, 1.0)
        if self._tail and "tail rule" in kept:
            self._tail.rule.measured = kept["tail rule"]
        if self._guard and plan and self._sample.method.draws:
            self.pose(step, state, self._shifted(step, plan))
            self._temper()
        if self._guard and "alarm" in kept:
            self._guard.recall(kept)
        self._blend = Blend(kept["parameters"])
        self.problem = self.pose(step, state)

    def set_exploring(self, explores: bool) -> None:
        """Plan as the method has it, or else on the belief's mean."""
        if explores != self._explores and self.problem:
            self._blend = Blend(self._parameters[: self._sample.parameters.size])
        self._explores = explores

    def note(self, applied: Array) -> None:
        """Take the input of the step that has just ended."""
        if self._guard:
            self._guard.note(applied)

    def pose(self, step: int, state: Array, around: Plan | None = None) -> Problem:
        """Pose a step's problem. It has the stages of the plan `around`, and margins along it."""
        tail = around.tail if around else ()
        contexts = self._contexts(step, tail)
        tightening = self._tightening(contexts, self._delta(step, tail), around)
        margins = tightening.margins
        if (taken := self._taken(contexts, state, around)) is not None:
            margins = within(taken, margins)
        problem = Problem(
            contexts=contexts,
            state=state,
            parameters=self._parameters,
            margins=margins,
            c1=self._caution.c1 * self._penalty.factor,
            c2=self._caution.c2 * self._penalty.factor,
            priorities=tightening.priorities,
            reserves=tightening.reserves,
            input_margins=tightening.input_margins,
            deadline=self.deadline,
            tail=tail,
            causes=tightening.causes,
            least_input_margins=tightening.least_input_margins,
            proposal=self.proposal,
        )
        if self._tail and around and tail:
            return self._tail.completed(problem, self.timeline, around)
        return problem

    def ahead(self, step: int, plan: Plan) -> Posed:
        """Pose a step's problem before its state is known, with the plan to start from."""
        self._adapt(step)
        guess = self._shifted(step, plan)
        return Posed(self.pose(step, guess.states[0], guess), guess)

    def with_timeline(self, posed: Posed) -> Posed:
        """Return a problem that was posed before the `timeline` changed, in the new contexts."""
        problem, guess = posed
        if problem.tail:
            problem = self.pose(problem.step, problem.state, guess)
        else:
            problem = changed(problem, contexts=self._contexts(problem.step, ()))
        # The guess is copied, since a back end reuses its preparation for the very same object.
        return Posed(problem, changed(guess))

    def first_plan(self, problem: Problem, hint: Array | None, explore: bool) -> Plan | None:
        """Search for a plan from nothing. Only an episode's start has the time to `explore`."""
        self.problem = problem
        return self._finish(self._search(problem, hint, explore))

    def next_plan(self, problem: Problem, guess: Plan, converge: bool) -> Plan | None:
        """Solve from a nearby plan: with `converge` in full, and else well enough for one input."""
        self.problem = problem
        return self._finish(self._improve(problem, guess, converge), guess)

    def last_resort(self, last: Plan | None) -> Plan | None:
        """Solve as much as can be solved of the problem that has just failed."""
        assert self.problem
        found = shorter_plan(self._model, self.backend, self.problem, last)
        if found is None:
            return None
        self.problem, plan = found
        return plan

    def unguarded_limit(self, plan: Plan) -> int | None:
        """Return a limit from which the last plan's first input keeps less than the risk needs."""
        if not (self._guard and self.problem):
            return None
        return unguarded_limit(self._model, self._guard, self.problem, plan)

    def _contexts(self, step: int, tail: tuple[int, ...]) -> Array:
        """Return those of a step's problem. Terminal constraints hold at its horizon's end."""
        rows = self.timeline[step : step + self._horizon + 1]
        rows = ending(rows) if self._has_terminal_constraint else rows
        return Tail.contexts(self.timeline, rows, tail) if tail else rows

    def _shifted(self, step: int, plan: Plan) -> Plan:
        """Return an earlier plan on the stages of a step's problem."""
        tail: tuple[int, ...] = ()
        if self._tail:
            filters = self.proposal is not None
            tail = self._tail.lengths(self._contexts(step, ()), plan, self._parameters, filters)
        return plan.shifted(step, self._length(step), tail)

    def _delta(self, step: int, tail: tuple[int, ...]) -> Array:
        """Return δₖ by stage and constraint."""
        if not tail:
            return self._deltas[self._length(step)]
        offsets = stage_ends(self._length(step), tail)[1:]
        # From the step at which δₖ has stopped growing, the last row serves.
        return self._far_deltas.take(offsets - 1, axis=0, mode="clip")

    def _length(self, step: int) -> int:
        """Return the number of inputs in a step's plan, before any tail."""
        return int(min(self._horizon, self._model.last_step - step))

    def _taken(self, contexts: Array, state: Array, around: Plan | None) -> Array | None:
        """Return the part of each constraint's room that the `clearance` takes, if there is one."""
        if self.clearance is None or not self.clearance.any():
            return None
        if around:
            taken = for_clearance(self._model, around.states[1:], self.clearance, contexts[1:])
        else:
            taken = for_clearance(self._model, state[None], self.clearance, contexts[:1])
        return np.minimum(taken, 1.0)

    def _tightening(self, contexts: Array, delta: Array, around: Plan | None) -> Tightening:
        if self._guard is None or around is None:
            return Tightening(delta)
        return self._guard.tighten(
            contexts, around.states, around.inputs, delta, self.covariance, around.tail
        )

    def _adapt(self, step: int) -> None:
        """Follow the belief: at each step if the method adapts, and else once it finds a fault."""
        belief = self._belief
        if belief:
            belief.learn_latest()
        if not (self._adaptation or (belief and belief.has_departed)):
            belief = None
        if self._blend and self._blend.is_over(step):
            self._blend = None
        if not (belief or self._blend):
            return
        sample = self._as_asked(self._followed(step, belief) if belief else self._sample)
        if self._blend:
            blended = self._blend.parameters(step, sample.parameters)
            sample = changed(sample, parameters=self._task.ranges.clip(blended))
        sample = self._with_loads(sample, belief)
        self._parameters = sample.parameters
        if self._guard:
            self._guard.follow(sample)

    def _followed(self, step: int, belief: RunningBelief) -> Sample:
        """Return what the episode's sample has become."""
        mean = belief.mean
        parameters = self._sample.parameters
        if self._adaptation:
            parameters = self._adaptation.parameters(step, belief.has_reopened)
        else:
            # The draw was of a plant that is no more.
            gone = belief.has_reopened & belief.stream.regression.dynamic
            parameters = np.where(gone | (self._task.variation.rates > 0), mean, parameters)
        return changed(
            self._sample,
            parameters=parameters,
            mean=mean,
            spread=belief.spread,
            excess_noise=belief.excess_noise,
            delay=belief.stream.explanation.delay,
        )

    def _as_asked(self, sample: Sample) -> Sample:
        """Return a sample without exploration if that is off, and with the drift to come."""
        if not self._explores or self.proposal is not None:
            sample = changed(sample, parameters=sample.mean)
        if self._drift.size and sample.spread.size:
            sample = changed(sample, spread=np.hstack([sample.spread, self._drift]))
        return sample

    def _with_loads(self, sample: Sample, belief: RunningBelief | None) -> Sample:
        """Return a sample with the loads of a belief, or else those that earlier episodes bore."""
        if self._model.load is None:
            return sample
        if belief and belief.stream.explanation.load_rates is not None:
            planned, _ = belief.stream.load(sample.parameters)
            return loaded_sample(sample, planned, *belief.stream.load(sample.mean, sample.spread))
        load = None if belief else sample.explanation.load
        load = np.zeros(self._task.nx_task) if load is None else load
        return loaded_sample(sample, load, load)

    def _start_from(self, sample: Sample) -> None:
        """Plan on a sample as it stands."""
        self._sample = sample
        sample = self._with_loads(self._as_asked(sample), None)
        self._parameters = sample.parameters
        if self._guard:
            self._guard.begin(sample)

    def _temper(self) -> bool:
        """Move a draw towards the mean, if the guard's last feedback would be unstable on it."""
        sample = self._guard.tempered() if self._guard else None
        if sample:
            own = sample.parameters[: self._sample.parameters.size]
            self._start_from(changed(self._sample, parameters=own))
        return sample is not None

    def _finish(self, plan: Plan | None, guess: Plan | None = None) -> Plan | None:
        """Make sure that the plan takes no slack that it could do without."""
        if plan is None:
            return None
        if self._guard:
            self.problem, plan = self._with_first_input(self._guard, plan)
        assert self.problem
        if self._caution.two_stage:
            plan = least_slack_first(self._model, self.backend, self.problem, plan)
        elif self._guard:
            self.problem, plan = self._penalty.enforce(self.problem, plan)
        widest = self._caution.max_margin
        plan = plan and retreat(
            self._model, self.backend, self.problem, plan, guess or plan, widest
        )
        if plan and self.proposal is not None:
            return passed_on(self._model, self.backend, self.problem, plan)
        return plan

    def _improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        plan = self.backend.improve(problem, guess, converge)
        if plan or problem.reserves is None or not self._model.nh:
            return plan
        # The hard input constraints may leave no room for the reserves, or too little to hold an
        # unstable plant. They go by halves, since a plan spends on reward whatever it is given.
        hurried = problem.overdue
        tries = [] if hurried else [problem.holding_back(0.5)]
        # The margins for the limits' own uncertainty go last, even in a hurry.
        if np.any(problem.least_input_margins):
            tries.append(problem.holding_back(0.0))
        for freer in *tries, changed(problem, reserves=None, input_margins=None):
            self.backend.reset()
            self.problem = freer
            if plan := self.backend.improve(freer, guess, converge):
                return plan.unfinished() if hurried else plan
        return None

    def _solve_instead(self, problem: Problem, guess: Plan, strictly: bool) -> Solved | None:
        self.problem = problem
        plan = (self.backend.improve if strictly else self._improve)(problem, guess)
        if plan is None:
            self.backend.reset()
            return None
        return self.problem, plan

    def _with_first_input(self, guard: Guard, plan: Plan) -> Solved:
        """Plan again while the first input needs other margins than it was planned with."""
        problem = self.problem
        assert problem

        def learn() -> bool:
            if self._adaptation:
                self._adapt(problem.step)
            return not np.array_equal(self._parameters, problem.parameters)

        delta = self._delta(problem.step, problem.tail)
        taken = self._taken(problem.contexts, problem.state, plan)
        choice = FirstInput(
            self._model,
            guard,
            delta,
            taken,
            self._caution.max_margin,
            self._solve_instead,
            partial(self.pose, problem.step, problem.state),
            learn,
        )
        return choice.choose(problem, plan)

    def _search(self, problem: Problem, hint: Array | None, explore: bool) -> Plan | None:
        state_is_real = np.abs(problem.state).max() < self._model.largest
        if not (state_is_real and np.isfinite(problem.parameters).all()):
            return None
        plan = self.backend.search(problem, hint)
        self.hint = self.backend.hint()
        if plan and self._guard and not self._caution.two_stage:
            problem, plan = self._penalty.search(problem, plan)
            self.problem = problem
        if plan and self._adaptation and explore and self._explores and self.proposal is None:
            plan = self._explore(self._adaptation, problem, plan)
        if self._guard is None:
            return plan
        if plan and self._tail:
            self._tail.begin(problem, plan)
        for rounds_done in range(_GUARD_ROUNDS):
            if plan is None:
                break
            if rounds_done and problem.overdue:
                return plan.unfinished()
            plan = self._shifted(problem.step, plan)
            self.problem = self.pose(problem.step, problem.state, plan)
            if explore and not self._adaptation and self._temper():
                return self._search(self.pose(problem.step, problem.state), hint, explore=False)
            plan = self._improve(self.problem, plan, converge=bool(plan.tail))
        return plan

    def _explore(self, adaptation: Adaptation, problem: Problem, plan: Plan) -> Plan | None:
        """Return the plan on the parameters that the episode is to try, given that on the mean."""
        plan = adaptation.explore(problem, plan)
        self._adapt(problem.step)
        if np.array_equal(self._parameters, problem.parameters):
            return plan
        self.problem = changed(problem, parameters=self._parameters)
        return self.backend.improve(self.problem, plan, converge=True)
