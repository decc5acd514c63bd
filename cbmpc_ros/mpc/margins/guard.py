"""The margins of `guarded` and `adaptive`: what is uncertain along a plan, under feedback.

`feedback.py` designs a feedback that stands in for the replanning, `propagation.py` passes the
parameters' error and the noise through it, and `terms.py` says what those do to each constraint.
"""

from collections.abc import Mapping
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from cbmpc_ros.config.schema import Caution
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import At, Model
from cbmpc_ros.model.signals import STEP
from cbmpc_ros.model.tangents import COSTLY
from cbmpc_ros.mpc.margins.alarm import RunawayAlarm
from cbmpc_ros.mpc.margins.feedback import Feedback, FeedbackDesigner
from cbmpc_ros.mpc.margins.first_moves import FirstMoves
from cbmpc_ros.mpc.margins.lags import lags
from cbmpc_ros.mpc.margins.late_inputs import LateInputLimit
from cbmpc_ros.mpc.margins.noise import NoiseModel
from cbmpc_ros.mpc.margins.propagation import Propagated, Propagation, carried
from cbmpc_ros.mpc.margins.reserves import hold_back, within_rates
from cbmpc_ros.mpc.margins.sensitivity import (
    BIAS,
    Deviation,
    Sensitivity,
    Stages,
    standard_deviation,
)
from cbmpc_ros.mpc.margins.terms import (
    CurvatureTerm,
    ErrorTerm,
    NoiseTerm,
    ParameterTerm,
    Prediction,
    needed_margins,
)
from cbmpc_ros.mpc.margins.tightening import Needed, Tightening, capped, risk_steps

# How many times stronger than planned the mean may have an input. Any more would overshoot.
_STRONGEST = 2.0
# The part of the risk that the margins are sized for. They are derived for one plan, and replanning
# up to them at each step gives the noise more chances. A risk that is kept with this much to spare
# can also be confirmed in about a thousand episodes.
_SPENT = 0.25
# The further steps in which an input's error peaks, if it passes through an actuator and a speed.
_AFTERMATH = 2


class Guard:
    """Turns a sample's uncertainty into a margin for each constraint at each step ahead.

    Call `begin` for each episode, and then `tighten` for each plan.

    Attributes:
        quantile: The standard deviations that each constraint's error is allowed.
        terms: The sources of error that the margins cover.
        first_step_terms: Those of them that `first_margins` judges again, for the chosen input.
    """

    def __init__(self, model: Model, caution: Caution) -> None:
        self._model = model
        self._max_margin = caution.max_margin
        self._holds_back = caution.safe_end
        self._reserve = caution.reserve
        # Boole's inequality shares an episode's risk among its constraints and steps.
        chances = max(model.ng, 1) * risk_steps(model, caution)
        self.quantile = -NormalDist().inv_cdf(_SPENT * caution.risk / chances)
        self._designer = FeedbackDesigner(model, caution.delta_max)
        shared = model.step_tangents if model.tangents.operations > COSTLY else None
        self._causes = Sensitivity(model, model.dynamics, shared)
        self._has_ends = bool(model.ends.any())
        self._noise = NoiseModel(model)
        self._propagation = Propagation(model, caution.risk, self.quantile)
        self._parameter_term = ParameterTerm(model)
        self.terms: list[ErrorTerm] = [
            self._parameter_term,
            NoiseTerm(),
            CurvatureTerm(self._designer.curvature, self.quantile),
        ]
        self.first_step_terms: list[ErrorTerm] = [self._parameter_term, NoiseTerm()]
        self._alarm = RunawayAlarm()
        self._late_inputs = LateInputLimit(model, caution.max_margin, self.quantile)
        self._first_moves = FirstMoves(
            model, self.quantile, _SPENT * caution.risk, caution.delta_max
        )
        self._deviation = Deviation(Sample.certain(model.prior.mean), np.empty((0, 0)))
        # Both are kept from step to step, for as long as they hold.
        self._feedback: Feedback | None = None
        self._demand: Array | None = None
        # The stages until the present input, and the next one that may have to undo it, have
        # reached every constraint.
        self._reach = int(lags(model).max(initial=1)) + 1
        # For the stages that `first_margins` judges, as the last `tighten` found them: the
        # covariances that the noise gives the states, and the feedback.
        self._first_covariances = np.zeros((1, model.nx, model.nx))
        self._first_feedback: Feedback | None = None

    def begin(self, sample: Sample) -> None:
        """Take a new episode's sample."""
        self._feedback = None
        self._designer.surveyor.forget()
        self._alarm = RunawayAlarm()
        self._first_moves.begin()
        self.follow(sample)

    def memory(self) -> dict[str, Array]:
        """Return what it keeps from plan to plan."""
        return {"alarm": np.array(self._alarm.level), **self._first_moves.memory()}

    def recall(self, kept: Mapping[str, Array]) -> None:
        """After `begin`, go on from a `memory`."""
        self._alarm.level = float(kept["alarm"])
        self._first_moves.recall(kept)

    def note(self, applied: Array) -> None:
        """Take the input of the step that has just ended."""
        self._first_moves.note(applied)

    def follow(self, sample: Sample) -> None:
        """Take what the sample has become within the episode."""
        self._deviation = Deviation.of(sample)
        self._demand = None
        self._late_inputs.forget()

    @np.errstate(over="ignore", invalid="ignore")
    def tighten(
        self,
        at: At,
        states: Array,
        inputs: Array,
        delta: Array,
        covariance: Array | None = None,
        tail: tuple[int, ...] = (),
    ) -> Tightening:
        """Return how far a plan near the given one has to keep from its limits.

        Args:
            at: The contexts of the plan's states, or the step at which it starts.
            states: The plan's N + 1 states, the present one first.
            inputs: Its N inputs.
            delta: δ₁ … δ_N by constraint, which are the least margins.
            covariance: That of the present state's error, if the state is filtered.
            tail: The lengths of the last stages, if those are a tail's.
        """
        model = self._model
        deviation = self._deviation
        theta = deviation.sample.parameters
        contexts = model.rows(at, len(states))
        stages = Stages(contexts[:-1], states[:-1], inputs)
        reached = Stages(contexts[1:], states[1:], inputs)

        feedback = self._feedback_along(stages, reached, tail)
        if self._demand is None:
            self._demand = self._propagation.demand(feedback, deviation)
        causes = self._causes(deviation, stages)
        noise = self._noise.along(stages, feedback, deviation, covariance)
        found = self._propagation.propagate(
            feedback, self._demand, stages, theta, causes, noise.seen, self._alarm.share
        )
        normals = self._normals(reached)

        def prediction_of(errors: Propagated) -> Prediction:
            covariances = errors.covariances + noise.unseen
            covariances[0] = noise.following
            return Prediction(reached, deviation, errors.errors, normals, covariances)

        prediction = prediction_of(found)
        self._first_feedback = feedback
        self._first_covariances = prediction.covariances[: self._reach + _AFTERMATH]
        needed = needed_margins(self.terms, prediction, delta, self.quantile)
        margins, priorities, largest = capped(needed, delta, self._max_margin)
        lost = False
        if found.unlimited and feedback.unstable.any():
            free = needed_margins(self.terms, prediction_of(found.unlimited), delta, self.quantile)
            is_capped = ~(needed.margins <= self._max_margin)
            lost = bool((free.margins[is_capped] <= self._max_margin).any())
        self._alarm.note(lost)
        reserves = self._propagation.reserves(feedback, found, self._alarm)

        if self._has_ends:
            self._limit_late_inputs(stages, feedback, normals, causes, needed)
            reserves[:, : feedback.fine] = self._late_inputs.reserves(reserves[:, : feedback.fine])
        input_margins = None
        own_margins = None
        if model.nh:
            input_margins, own_margins = self._propagation.input_margins(
                feedback, deviation, stages, found
            )
        if self._reserve:
            # No reaction makes up for a brake that weakens once the plan needs all of it.
            reserves[:, 1:] = np.maximum(
                reserves[:, 1:], self._reserve * feedback.authority[:, None]
            )
        if self._holds_back:
            hold_back(feedback, reserves, input_margins)
        if input_margins is not None and model.delay.remembers:
            reserves = np.minimum(reserves, within_rates(model, feedback, input_margins))
        return Tightening(margins, priorities, reserves, input_margins, largest, own_margins)

    def gentle_reserves(self, context: Array, state: Array) -> Array | None:
        """Return how far the present input keeps from its bounds, if it is to be tried gently."""
        sample = self._deviation.sample
        # A gentle move is of use only to a method that learns from it at once.
        if not (sample.method.adapts and self._first_feedback):
            return None
        feedback = self._first_feedback
        return self._first_moves.reserves(context, state, feedback, sample.mean, sample.spread)

    def first_margins(self, contexts: Array, states: Array, inputs: Array, delta: Array) -> Array:
        """Return the margins that a plan needs, by stage, while its first input takes effect.

        Those that it has were taken along an earlier plan, and a larger input makes for a larger
        error. The arguments are as for `tighten`.
        """
        feedback = self._first_feedback
        assert feedback, "tighten() comes first"
        deviation = self._deviation
        count = min(len(self._first_covariances), len(inputs))
        inputs = inputs[:count]
        own = slice(min(self._reach, count))
        causes = self._causes(deviation, Stages(contexts[own], states[own], inputs[own]))
        # The errors that arise in later stages are judged when their turn comes.
        errors = carried(feedback.loops[:count], causes)
        reached = Stages(contexts[1 : count + 1], states[1 : count + 1], inputs)
        covariances = self._first_covariances[:count]
        prediction = Prediction(reached, deviation, errors, self._normals(reached), covariances)
        terms = self.first_step_terms
        needed = needed_margins(terms, prediction, delta[:count], self.quantile).margins
        return np.asarray(np.fmin(needed, self._max_margin))

    def tempered(self) -> Sample | None:
        """Return the sample moved towards the mean, if it is far off on what an input does.

        The MPC's feedback on a draw with an input far too weak, or reversed, is unstable. Call this
        after `tighten`.
        """
        assert self._feedback
        sample, error = self._deviation
        change = self._feedback.strength @ error
        ratio = 1 + change[BIAS]
        # Where even the sign is open, any draw is as good as another.
        clear = np.abs(ratio) > standard_deviation(change)
        wrong = ((ratio < 0) | (ratio > _STRONGEST)) & clear
        if not wrong.any():
            return None
        share = ((ratio[wrong] / _STRONGEST - 1) / change[BIAS][wrong]).max()
        return replace(sample, parameters=sample.parameters + share * error[BIAS])

    def _feedback_along(self, stages: Stages, reached: Stages, tail: tuple[int, ...]) -> Feedback:
        """Return the feedback of a plan's stages. It is designed anew only if it has to be."""
        step = int(stages.contexts[0, STEP])
        count = len(stages.inputs)
        if self._feedback and not tail and self._feedback.covers(step, count):
            return self._feedback.during(step, count)
        theta = self._deviation.sample.parameters
        self._feedback = self._designer.design(stages, reached, theta, tail)
        self._demand = None
        return self._feedback

    def _normals(self, reached: Stages) -> Array:
        """Return ∇g at these states."""
        if self._feedback and self._designer.normals.constant and not self._parameter_term.direct:
            return self._feedback.normals[0]
        return self._designer.normals(reached, self._deviation.sample.parameters)

    def _limit_late_inputs(
        self, stages: Stages, feedback: Feedback, normals: Array, causes: Array, needed: Needed
    ) -> None:
        """Narrow the limits on the horizon's last inputs, if a terminal margin is capped."""
        last = feedback.fine - 1
        if (missed := self._model.ends & ~(needed.margins[last] <= self._max_margin)).any():
            calm = self._causes(self._deviation, stages.with_input(self._late_inputs.calm))
            inputs = stages.inputs[: feedback.fine]
            self._late_inputs.narrow(inputs, feedback, normals[last][missed], causes - calm)
