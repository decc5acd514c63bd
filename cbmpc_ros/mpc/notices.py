"""What a controller has to tell its user about the plans of an episode."""

from collections.abc import Callable

import numpy as np

from cbmpc_ros.learning.checks.findings import listed
from cbmpc_ros.learning.checks.review import Verdict
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.signals import STEP
from cbmpc_ros.mpc.problem import Plan, Problem

# A solve may fall short after a surprise, and the next ones finish its work. So many are a pattern,
# or this part of a longer episode's steps.
_PATTERN = 3
_UNCONVERGED_SHARE = 0.1
# So many steps take a tape hardly longer to evaluate than one does.
_AT_ONCE = 8
UNCONVERGED_MEND = (
    "Look for a kink or a sharp bend in the cost or the dynamics, such as a norm, abs() or max(), "
    "and square or smooth it. For large dynamics, try `acados.hessian: exact`."
)


class Notices:
    """Says each thing once an episode, and that solves do not converge only once.

    Args:
        model: The one that plans are made on.
        stated: The task's own.
        warn: Takes each text.
    """

    def __init__(self, model: Model, stated: Model, warn: Callable[[str], object]) -> None:
        self._watched = stated if stated.is_watched else None
        if self._watched:
            # A step would have no time to build it.
            stated.watch  # noqa: B018
        # The context, the state and the input of each step that is still to be looked at.
        self._unwatched: list[tuple[Array, Array, Array]] = []
        self._model = model
        self._warn = warn
        self._warn_at = max(_PATTERN, round(_UNCONVERGED_SHARE * model.steps))
        self._unconverged = 0
        self._shortened = 0
        self._episode = 0
        self._said: set[str] = set()

    def begin(self, episode: int) -> None:
        """Start the episode with this number."""
        self._episode = episode
        self._shortened = 0
        self._said = set()
        self._unwatched = []
        # Once the count has reached the warning, it stays past it.
        if self._unconverged < self._warn_at:
            self._unconverged = 0

    def solved(self, problem: Problem, plan: Plan, least: bool) -> None:
        """Look at a step's plan. With `least`, it is known to take no slack that it could avoid."""
        if not plan.settled:
            self._count_unconverged(problem)
        if plan.max_slack > 0 and "violation" not in self._said:
            self._look_for_violation(problem, plan, least)

    def commanded(
        self, problem: Problem, plan: Plan | None, applied: Array, is_sound: bool
    ) -> None:
        """Say, once, if the model's own arithmetic fails at a step or where the plan leads.

        The plan is looked at once in its length, and whenever it is not `sound`: one that keeps
        clear of such a failure never brings the plant there.
        """
        model = self._watched
        if model is None:
            return
        step = problem.step
        steps = self._unwatched
        steps.append((problem.contexts[0], problem.state, applied.copy()))
        if plan and plan.step == step and not (is_sound and step % plan.fine):
            steps += zip(
                problem.contexts[1:], plan.states[1:], plan.inputs[1 : plan.fine], strict=False
            )
        elif is_sound and len(steps) < _AT_ONCE and step + 1 < model.last_step:
            return
        self._unwatched = []
        contexts, states, inputs = map(np.array, zip(*steps, strict=True))
        theta = problem.parameters[: model.prior.mean.size]
        if failure := model.watch.failure(contexts, states, inputs, theta):
            self._watched = None
            row, text = failure
            ahead = int(contexts[row, STEP]) - step
            where = f"{ahead} steps on in the plan, " * (ahead > 0)
            self._say("numerics", step + min(ahead, 0), f"{where}{text}")

    def no_plan(self, step: int, state: Array) -> None:
        """Say that a step gets the safe input."""
        cause = "the solver finds no plan" if np.isfinite(state).all() else "a reading is missing"
        sent = "the task's safe input is sent."
        if not self._model.states_safe_input:
            sent = "the input is zero, or the nearest to it. State a safe input, if that is unsafe."
        self._say("no plan", step, f"{cause}, so {sent}")

    def found(self, verdict: Verdict) -> None:
        """Say what a review of the latest steps has found."""
        account = verdict.account
        steps = account.readings.steps.astype(int)
        text = ""
        if verdict.change and not verdict.no_effect:
            names = listed(account.stream.regression.names, verdict.change.outputs)
            text = (
                f"the plant has changed, or the model fails here: {names} now followed other "
                "parameters. The belief is reopened, and the margins with it."
            )
        elif verdict.no_effect:
            names = listed(self._model.input_names, verdict.no_effect.inputs)
            onset = self._within(steps[verdict.no_effect.onset])
            text = (
                f"the input {names} has had no effect since about step "
                f"{onset}. Check that the drive is on and obeys."
            )
        self._say("no effect" if verdict.no_effect else "change", steps[-1] + 1, text)

    def shortened(self, plan: Plan) -> None:
        """Count a plan that is only the first part of what was to be planned."""
        self._shortened += 1
        if self._shortened == _PATTERN:
            steps = plan.length
            text = (
                f"the solver keeps failing on the whole plan, so it sees only {steps} steps ahead."
            )
            self._say("shortened", plan.step, text)

    def _say(self, kind: str, step: int, text: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            self._warn(f"Episode {self._episode + 1}, step {self._within(step)}: {text}")

    def _within(self, step: int) -> int:
        """Count from the stretch's start, as the stored run does."""
        return step % (self._model.steps - 1) if self._model.endless else step

    def _look_for_violation(self, problem: Problem, plan: Plan, least: bool) -> None:
        model = self._model
        broken = problem.broken(model, plan)
        if not broken.any():
            return
        ahead, row = np.argwhere(broken)[0].tolist()
        step = int(problem.contexts[ahead + 1, STEP]) - problem.step + self._within(problem.step)
        where = f"'{model.constraint_names[row]}' at step {step}"
        text = (
            f"no plan keeps the limits. The input is that of the one which violates least: {where}."
        )
        if not least:
            text = f"the best plan violates {where}. No plan keeps it, or `caution.c1` is too low."
        self._say("violation", problem.step, text)

    def _count_unconverged(self, problem: Problem) -> None:
        self._unconverged += 1
        if self._unconverged == self._warn_at:
            mend = (
                "The last ran out of time. Shorten `horizon`, lengthen `dt`, or set `ros.priority`."
                if problem.overdue
                else UNCONVERGED_MEND
            )
            self._warn(
                f"{self._warn_at} solves of an episode did not converge, so the inputs may be poor "
                f"or chatter. {mend}"
            )
