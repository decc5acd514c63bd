"""The adaptive method's parameters: learnt at each step, and offset to explore."""

from dataclasses import replace

import casadi as ca
import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.regression import Regression, Transitions
from cbmpc_ros.learning.running import RunningBelief
from cbmpc_ros.learning.sampling import Exploration, Sample
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARDS, STATES
from cbmpc_ros.model.signals import SIGNALS
from cbmpc_ros.mpc.exploration import Explorer, Groups, optimism
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

# A probe's distance from the mean, in standard deviations for each of κ, over all directions and
# then the limits along one. Any change of the inputs that stands out from the noise gives a new
# equation, so among many unknowns a small probe learns as fast as a full draw, for less.
_PROBE_RADIUS = 1.6
_LEAST_PROBE = 0.22
_MOST_PROBE = 0.36


class Adaptation:
    """Call `begin`, `explore` for the first plan, and then `note` and `learn` at each step.

    An offset towards a trial is chosen once an episode, since a plan needs time to get anywhere.
    It shrinks as the steps measure it. Only rewards that a single step can test are probed with a
    new draw at each step, and on a vehicle none are.
    """

    def __init__(self, model: Model, backend: Backend, config: Config) -> None:
        self._model = model
        self._backend = backend
        self._vehicle = config.on_vehicle
        self._explorer = Explorer(model, backend)
        self._regression: Regression | None = None
        self._testable = _testable(model) & (config.learning.probe and not config.on_vehicle)

    def begin(self, sample: Sample, exploration: Exploration) -> None:
        self._sample = sample
        self._exploration = exploration
        belief = exploration.belief
        if sample.excess_noise is not None:
            belief = replace(belief, noise=np.hypot(belief.noise, np.r_[sample.excess_noise, 0, 0]))
        if self._model.sensors:
            # The filter learns the dynamics. Only a trial's worth is judged as if states were read.
            belief = replace(
                belief, noise=np.r_[np.maximum(belief.state_noise, 1e-6), belief.noise[REWARDS]]
            )
        known = self._regression or Regression(self._model, belief, states_known=True)
        self._regression = known.about(belief)
        self._noise = belief.noise
        self._belief = RunningBelief(self._model, belief, self._regression)
        uncertain = belief.std > 0
        dynamic = self._regression.dynamic
        self._probed = uncertain & ~dynamic & self._testable
        self._groups = Groups(uncertain & ~dynamic & ~self._probed, uncertain & dynamic)
        stated = self._model.prior.std
        self._units = self._probed / np.where(
            stated > 0, stated, np.where(uncertain, sample.std, 1)
        )
        self._standard = np.zeros(uncertain.size)
        self._filtered: tuple[Array, Array] | None = None
        self._noted: list[Transitions] = []

    def explore(self, problem: Problem, plan: Plan) -> Plan:
        """Choose the episode's trial, given the plan on the mean. Return the plan to start from."""
        trial = self._explorer.best_trial(
            problem, plan, self._belief, self._exploration, self._groups
        )
        if trial is None:
            return plan
        self._standard = trial.standard
        return trial.plan

    def note(self, observer: Observer, reward: float) -> None:
        """Keep what the observer has just seen for `learn`, which takes longer."""
        if self._model.sensors:
            self._filtered = observer.parameters
        if move := observer.last_move():
            parts = *move, (reward, np.nan), observer.timeline[move.step : move.step + 2, SIGNALS]
            self._noted.append(Transitions(*(np.array([part]) for part in parts)))

    def learn(self, step: int) -> Sample:
        """Learn what was noted, and return the sample to plan on from a step."""
        belief = self._belief
        offset = np.zeros(self._standard.size)
        with np.errstate(over="ignore", invalid="ignore"):
            for transition in self._noted:
                belief.update(transition)
        self._noted = []
        if self._standard.any():
            offset += belief.offset(self._standard)
        if self._probed.any():
            offset += self._probed * belief.offset(self._probe(step))
        if self._filtered is None:
            mean = belief.mean
            spread = belief.spread
        else:
            (theta, spread) = self._filtered
            own = self._groups.dynamics
            mean = np.where(own, theta, belief.mean)
            offset[own] *= np.linalg.norm(spread[own], axis=1) / self._sample.std[own]
        return replace(
            self._sample,
            parameters=self._model.ranges.towards(mean, mean + offset),
            mean=mean,
            spread=spread,
            excess_noise=self._excess_noise(),
        )

    def _probe(self, step: int) -> Array:
        """Return a step's ξ. The more directions are still unknown, the less each needs."""
        exploration = self._exploration
        inputs = self._model.steps - 1
        kappa = optimism(exploration.episodes_ahead * inputs + inputs - 1 - step)
        share = _PROBE_RADIUS / np.sqrt(self._belief.dimension(self._units))
        # A step's draw must not depend on which steps were planned before it.
        rng = np.random.default_rng([exploration.seed, step])
        scale = kappa * min(max(share, _LEAST_PROBE), _MOST_PROBE)
        return np.asarray(scale * rng.standard_normal(self._probed.size))

    def _excess_noise(self) -> Array | None:
        before = self._sample.excess_noise
        ratios = self._belief.variance_ratios
        if self._vehicle or ratios is None or (ratios[STATES] == 1).all():
            return before
        more = self._noise[STATES] * np.sqrt(ratios[STATES] - 1)
        return more if before is None else np.hypot(before, more)


def _testable(model: Model) -> Mask:
    """Mark the parameters of the stage reward that need no journey to be measured.

    Those are the ones that multiply an input and, where there is no local optimum to leave, all.
    """
    features = ca.jacobian(model.stage_reward, model.theta).T
    moved = ca.jacobian(features, ca.vertcat(model.x, model.u) if model.is_convex else model.u)
    return np.isin(np.arange(model.theta.numel()), pattern(moved)[0])
