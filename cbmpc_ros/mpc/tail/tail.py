"""The stages that follow a short horizon in one step's problem."""

import casadi as ca
import numpy as np

from cbmpc_ros.config.schema import Caution
from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.kernel import depends
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.records import changed
from cbmpc_ros.model.signals import LAST, STEP
from cbmpc_ros.model.timeline import EndlessTimeline, Timeline
from cbmpc_ros.mpc.margins.sensitivity import Stages
from cbmpc_ros.mpc.problem import Plan, Problem, stage_ends
from cbmpc_ros.mpc.tail.lengths import Lengths
from cbmpc_ros.mpc.tail.signals import for_moving_limits, mean_contexts, signal_drift


class Tail:
    """A plan that keeps the limits to its last step may still be too fast to stop after it.

    So it goes on, in steps that grow longer, towards the episode's end. It need not come to rest:
    where no limit is near, the tail forbids nothing.

    Attributes:
        rule: What sets the lengths of its stages.
    """

    def __init__(self, model: Model, caution: Caution) -> None:
        self._model = model
        self.rule = Lengths(model, caution.delta_max)
        own = [index for index in range(model.context.numel()) if index != LAST]
        self._limits_move = depends(model.g, model.context[own])
        self._uses_time = depends(ca.vertcat(model.dynamics, model.g), model.t)
        # f, if it varies in time.
        self._steps = None
        if depends(model.dynamics, model.context):
            self._steps = model.kernel(ca.densify(model.dynamics)).fast()

    def forget(self) -> None:
        """Begin an episode, whose search may never give a plan to `begin` with."""
        self.rule.forget()

    def begin(self, problem: Problem, plan: Plan) -> None:
        """Take a plan that a search has found, which has no tail yet."""
        stages = Stages(problem.contexts[:-1], plan.states[:-1], plan.inputs)
        self.rule.begin(stages, problem.parameters)

    def lengths(
        self, contexts: Array, plan: Plan, theta: Array, filters: bool = False
    ) -> tuple[int, ...]:
        """Return those of the stages after a horizon with these contexts, given an earlier plan."""
        return self.rule.after(contexts[-1], plan, theta, swings_back=filters)

    @staticmethod
    def contexts(timeline: Timeline, horizon: Array, lengths: tuple[int, ...]) -> Array:
        """Return the contexts of a horizon's states, and then those of its tail's."""
        return np.concatenate([horizon, timeline[_ends(horizon[-1], lengths)[1:]]])

    def completed(self, problem: Problem, timeline: Timeline, around: Plan) -> Problem:
        """Return a problem that has a tail, with what happens within that tail's stages."""
        ends = _ends(problem.contexts[problem.fine], problem.tail)
        is_level = isinstance(timeline, EndlessTimeline) and timeline.is_level(ends[0])
        means = mean_contexts(timeline, ends, is_level)
        if is_level and not self._uses_time:
            return changed(problem, tail_contexts=means)
        theta = problem.parameters
        margins = problem.margins
        drift = None
        if self._steps:
            stages = Stages(means, around.states[problem.fine : -1], around.inputs[problem.fine :])
            # The solver asks for the same points.
            contexts = np.concatenate([problem.contexts[: problem.fine], means])
            tangent = self._model.tangents.along(contexts, around.states[:-1], around.inputs, theta)
            slope = tangent.jacobians[problem.fine, :, : self._model.nx]
            drift = signal_drift(self._steps, timeline, ends, stages, theta, slope)
        if self._limits_move or self._steps:
            states = around.states[problem.fine + 1 :]
            margins = margins.copy()
            margins[problem.fine - 1 :] += for_moving_limits(
                self._model, timeline, ends, states, theta, drift
            )
        return changed(problem, margins=margins, tail_contexts=means)


def _ends(first: Array, lengths: tuple[int, ...]) -> Indices:
    return int(first[STEP]) + stage_ends(0, lengths)
