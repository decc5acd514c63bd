"""The MPC policy: plans on an episode's sample, and always has a usable input."""

import math
import time
from dataclasses import dataclass, replace
from enum import IntEnum
from numbers import Real

import numpy as np

from cbmpc_ros.errors import CbmpcError, InputError
from cbmpc_ros.learning.guard import Guard, priorities
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.learning.tightening import for_clearance, schedule
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.config import Config
from cbmpc_ros.model.limits import LARGEST
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.adaptation import Adaptation
from cbmpc_ros.mpc.exact_penalty import ExactPenalty
from cbmpc_ros.mpc.problem import Backend, Plan, Problem
from cbmpc_ros.mpc.two_stage import least_slack_first

# The guard's margins depend on the plan, and the plan on the margins.
_GUARD_ROUNDS = 2


class Status(IntEnum):
    """Where an applied input came from. The numbers are stored and sent."""

    SOLVED = 0
    RETRIED = 1  # the first solve failed, and the one after a reset did not
    FALLBACK = 2  # both failed: the last good plan's input
    SAFE = 3  # no plan is left: the task's safe input
    MISSED = 4  # no command reached the plant in time: the task's safe input


@dataclass(frozen=True)
class Command:
    """An input, with the seconds that it took to find and the largest slack of its plan."""

    input: Array
    status: Status = Status.SOLVED
    solve_time: float = 0.0
    slack: float = 0.0


def backend_name(model: Model, config: Config) -> str:
    """Return the back end that a config asks for, with `auto` decided."""
    if config.solver == "sparse" and not model.is_convex:
        raise InputError(
            "'solver' is `sparse`, which needs linear dynamics, linear constraints and a linear "
            "or concave quadratic reward. Set it to `auto` or `acados`."
        )
    return "sparse" if config.solver != "acados" and model.is_convex else "acados"


def make_backend(model: Model, config: Config) -> Backend:
    # Imported here so that a run pays only for the one it uses.
    if backend_name(model, config) == "sparse":
        from cbmpc_ros.mpc.sparse.backend import SparseBackend

        return SparseBackend(model)
    from cbmpc_ros.mpc.acados.backend import AcadosBackend

    return AcadosBackend(model)


class Controller:
    """Call `begin` once an episode, then `command` at each step.

    Both take what the plant reports: its state, or the task's measurements. `estimate` is the state
    made of that. `plan` is the last good plan, and `problem` the last problem posed. `clearance`
    may say how far off each measured state can be, and the constraints are tightened by that too.
    """

    def __init__(self, model: Model, config: Config, backend: Backend | None = None) -> None:
        self._model, self._caution = model, config.caution
        self._horizon = min(config.horizon or model.steps, model.steps - 1)
        self._backend = backend or make_backend(model, config)
        self._observer = Observer(model, vehicle=config.rough)
        self._covariance: Array | None = None
        self.estimate: Array | None = None
        self._guard: Guard | None = None
        self._guarded, self._vehicle = False, config.rough
        self._penalty = ExactPenalty(model, self._backend, config.caution.delta)
        self._adaptation: Adaptation | None = None
        self._adapting: Adaptation | None = None
        self._deltas: list[Array] = []
        self._next: tuple[Problem, Plan] | None = None
        self._fresh = False
        self.plan: Plan | None = None
        self.problem: Problem | None = None
        self.hint: Array = np.empty(0)
        self.clearance: Array | None = None

    def begin(
        self,
        sample: Sample,
        state: Array,
        episode: int = 0,
        *,
        step: int = 0,
        hint: Array | None = None,
    ) -> None:
        """Take an episode's sample and search for its first plan.

        `hint` is the `hint` attribute after an earlier `begin`, and only saves time. Nothing else
        carries over between episodes, which is what makes a resumed run exact.
        """
        estimate = self._observer.begin(sample, step, self._checked(step, state))
        self._covariance = self._observer.covariance
        self.plan_from(sample, self._observer.ahead(), episode, step=step, hint=hint)
        self.estimate = estimate

    def plan_from(
        self,
        sample: Sample,
        state: Array,
        episode: int,
        *,
        step: int = 0,
        hint: Array | None = None,
    ) -> None:
        """Search for a plan from the model's whole state, whatever a plant would report of it."""
        model, caution, self.estimate = self._model, self._caution, state
        delta = np.tile(schedule(caution, self._horizon, episode)[:, None], model.ng)
        # A back end that meets the very same array again has nothing to load.
        if not self._deltas or not np.array_equal(delta, self._deltas[-1]):
            self._deltas = [delta[:count] for count in range(self._horizon + 1)]
        self._guarded = bool(sample.spread.shape[1] and model.ng)
        if self._guarded:
            self._guard = self._guard or Guard(model, caution)
            self._guard.begin(sample)
        self._adapting = None
        if sample.outlook:
            self._adaptation = self._adaptation or Adaptation(model, self._backend, self._vehicle)
            self._adapting = self._adaptation
            self._adapting.begin(sample, sample.outlook)
        self._penalty.begin()
        self.plan, self._next, self._reserving = None, None, True
        self._parameters = sample.parameters
        self.problem = self._problem(step, state)
        self._fresh = self._solve(self.problem, None, hint, explore=not step) is not None

    def prepare(self) -> None:
        """Use the time before the next state arrives. Optional: it never changes a result."""
        if self.plan is None or self.problem is None:
            return
        step = self.problem.step + 1
        if not self._fresh and step < self._model.steps - 1:
            self._next = self._ahead(step, self.plan)
            self._backend.prepare(*self._next)

    def command(
        self, step: int, state: Array, applied: Array | None = None, reward: float | None = None
    ) -> Command:
        """Return the input for a step. It is finite and within bounds, whatever the solver does.

        `applied` is the input that the plant took at the last step, if that was not the command.
        `reward` is the stage reward measured for that step, from which `adaptive` learns at once.
        """
        started, model = time.perf_counter(), self._model
        if applied is not None and np.shape(applied) != (model.nu,):
            raise InputError(f"`applied` has shape {np.shape(applied)}. Give {model.nu} numbers.")
        if reward is not None and not isinstance(reward, Real):
            raise InputError(f"`reward` is {reward!r:.40}. Give one number, or None.")
        if self.problem is None:
            raise CbmpcError("The controller has no sample. Call begin() first.")
        self.estimate = self._observer.state(step, self._checked(step, state), applied)
        state = self._observer.ahead()
        fresh, self._fresh = self._fresh, False
        prepared, self._next = self._next, None
        if not np.abs(state).max() < LARGEST:
            status = None
        elif fresh and step == self.problem.step and np.array_equal(state, self.problem.state):
            status = Status.SOLVED
        elif self.plan is None or step < self.plan.step:
            status = self._solve(self._problem(step, state), None)
        else:
            if prepared is None or prepared[0].step != step:
                prepared = self._ahead(step, self.plan)
            status = self._solve(prepared[0].at(state), prepared[1])

        # Taken only now, so that the next problem is the same with and without `prepare`.
        self._covariance = self._observer.covariance
        if self._adapting:
            self._adapting.note(self._observer, math.nan if reward is None else reward)
        if self.plan is None or not 0 <= step - self.plan.step < len(self.plan.inputs):
            self._observer.sent = model.safe_input(state)
            return Command(self._observer.sent.copy(), Status.SAFE, time.perf_counter() - started)
        self._observer.sent = self.plan.inputs[step - self.plan.step].copy()
        return Command(
            self._observer.sent.copy(),
            Status.FALLBACK if status is None else status,
            time.perf_counter() - started,
            self.plan.max_slack,
        )

    def _checked(self, step: int, state: Array) -> Array:
        model, state = self._model, np.array(state, dtype=float)
        if state.shape != (model.ny,):
            what = "measurement" if model.sensors else "state"
            raise InputError(f"The {what} has shape {state.shape}. Give {model.ny} numbers.")
        if not 0 <= step < model.steps - 1:
            raise InputError(f"The step is {step}. Inputs are for steps 0 to {model.steps - 2}.")
        return state

    def _problem(self, step: int, state: Array, around: Plan | None = None) -> Problem:
        """Pose a step's problem. The guard's margins are taken along the plan `around`."""
        delta = self._deltas[min(self._horizon, self._model.steps - 1 - step)]
        margins, factors, reserves = delta, None, None
        if self._guarded and self._guard and around:
            margins = self._guard.margins(
                step, around.states, around.inputs, delta, self._covariance
            )
            factors = priorities(margins, delta)
            reserves = self._guard.reserves if self._reserving else None
        if self.clearance is not None and self.clearance.any():
            along = around.states[1:] if around else state[None]
            taken = np.minimum(for_clearance(self._model, along, self.clearance), 1.0)
            # The constraints move inwards, and the margins are parts of the room that is left.
            margins = taken + (1 - taken) * margins
        return Problem(
            step=step,
            state=state,
            parameters=self._parameters,
            margins=margins,
            c1=self._caution.c1 * self._penalty.factor,
            c2=self._caution.c2 * self._penalty.factor,
            priorities=factors,
            reserves=reserves,
        )

    def _ahead(self, step: int, plan: Plan) -> tuple[Problem, Plan]:
        self._adapt(step)
        guess = plan.shifted(step, min(self._horizon, self._model.steps - 1 - step))
        return self._problem(step, guess.states[0], guess), guess

    def _adapt(self, step: int) -> None:
        if self._adapting:
            sample = self._adapting.learn(step)
            self._parameters = sample.parameters
            if self._guarded and self._guard:
                self._guard.follow(sample)

    def _solve(
        self, problem: Problem, guess: Plan | None, hint: Array | None = None, explore: bool = False
    ) -> Status | None:
        """Solve; failing that, reset and solve again. Only a usable plan is kept."""
        self.problem = problem
        for status in (Status.SOLVED, Status.RETRIED):
            if guess is None:
                plan = self._first_plan(problem, hint if status is Status.SOLVED else None, explore)
            else:
                plan = self._improve(problem, guess, converge=status is Status.RETRIED)
            if plan is not None and self._caution.two_stage:
                plan = least_slack_first(self._model, self._backend, self.problem, plan)
            elif plan is not None and self._guarded:
                self.problem, plan = self._penalty.enforce(self.problem, plan)
            if plan is not None and math.isfinite(plan.inputs.sum()):
                self.plan = plan
                return status
            self._backend.reset()
        return None

    def _improve(self, problem: Problem, guess: Plan, converge: bool = False) -> Plan | None:
        plan = self._backend.improve(problem, guess, converge)
        if plan is None and problem.reserves is not None and self._model.nh:
            # The hard input constraints may leave no room for the reserves.
            self._backend.reset()
            self.problem, self._reserving = replace(problem, reserves=None), False
            return self._backend.improve(self.problem, guess, converge)
        return plan

    def _first_plan(self, problem: Problem, hint: Array | None, explore: bool) -> Plan | None:
        if not np.abs(np.r_[problem.state, problem.parameters]).max() < LARGEST:
            return None
        plan = self._backend.search(problem, hint)
        self.hint = self._backend.hint()
        if plan and self._guarded and not self._caution.two_stage:
            problem, plan = self._penalty.search(problem, plan)
            self.problem = problem
        if plan and self._adapting and explore:
            plan = self._adapting.explore(problem, plan)
            self._adapt(problem.step)
            if not np.array_equal(self._parameters, problem.parameters):
                self.problem = replace(problem, parameters=self._parameters)
                plan = self._backend.improve(self.problem, plan, converge=True)
        for _ in range(_GUARD_ROUNDS if self._guarded else 0):
            if plan is None:
                break
            self.problem = self._problem(problem.step, problem.state, plan)
            plan = self._improve(self.problem, plan)
        return plan
