"""The adaptive method's parameters: learnt at each step, and offset to explore."""

from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.learning.checks.settings import settings_for
from cbmpc_ros.learning.observer import Observer
from cbmpc_ros.learning.regression import Regression, Transitions
from cbmpc_ros.learning.running import RunningBelief
from cbmpc_ros.learning.sampling import Exploration, Sample
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import STATES
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.model.signals import SIGNALS
from cbmpc_ros.mpc.exploration import Explorer, Groups, optimism
from cbmpc_ros.mpc.problem import Backend, Plan, Problem

# A probe's distance from the mean over all directions, in standard deviations for each of κ. Any
# change of the inputs that stands out from the noise gives a new equation, so among many unknowns a
# small probe learns as fast as a full draw, for less.
_PROBE_RADIUS = 1.6
# The limits of that distance along one direction.
_LEAST_PROBE = 0.22
_MOST_PROBE = 0.36
# The noise given to a filtered state that has none, so that a trial's worth can be judged.
_LEAST_NOISE = 1e-6


@dataclass
class _Progress:
    """What an episode began with, and what it has come to since.

    Attributes:
        sample: The episode's.
        exploration: That sample's.
        noise: The levels that the belief weighs its steps by.
        belief: The posterior, with the episode's steps so far.
        probed: The parameters that get a new draw at each step.
        probe_weights: One over the prior's standard deviation for those, and else 0.
        groups: The other uncertain parameters.
        trial: The ξ that puts the episode's trial at mean + F·ξ, or 0 if there is none.
        filtered: A filter's latest mean and spread of the parameters, if it has any.
        noted: The steps that are still to be learnt.
    """

    sample: Sample
    exploration: Exploration
    noise: Array
    belief: RunningBelief
    probed: Mask
    probe_weights: Array
    groups: Groups
    trial: Array
    filtered: tuple[Array, Array] | None = None
    noted: list[Transitions] = field(default_factory=list)


class Adaptation:
    """Call `begin`, `explore` for the first plan, and then `note` and `learn` at each step.

    An offset towards a trial is chosen once an episode, since a plan needs time to get anywhere.
    It shrinks as the steps measure it. Only rewards that a single step can test are probed with a
    new draw at each step, and on a vehicle none are.
    """

    def __init__(self, model: Model, backend: Backend, config: Config) -> None:
        self._model = model
        self._checks = settings_for(config.on_vehicle)
        self._explorer = Explorer(model, backend)
        self._testable = _testable(model) & (config.learning.probe and not config.on_vehicle)
        self._regression: Regression | None = None
        self._progress: _Progress | None = None

    def begin(self, sample: Sample) -> None:
        """Take an episode's sample, which must have an `exploration`."""
        assert sample.exploration
        model = self._model
        prior = self._with_noise_as_seen(sample.exploration.belief, sample.excess_noise)
        compiled = self._regression or Regression(model, prior, states_known=True)
        self._regression = compiled.about(prior)
        uncertain = prior.std > 0
        dynamic = self._regression.dynamic
        probed = uncertain & ~dynamic & self._testable
        stated = model.prior.std
        scales = np.where(stated > 0, stated, np.where(uncertain, sample.std, 1))
        self._progress = _Progress(
            sample=sample,
            exploration=sample.exploration,
            noise=prior.noise,
            belief=RunningBelief(model, prior, self._regression),
            probed=probed,
            probe_weights=probed / scales,
            groups=Groups(rewards=uncertain & ~dynamic & ~probed, dynamics=uncertain & dynamic),
            trial=np.zeros(uncertain.size),
        )

    def explore(self, problem: Problem, plan: Plan) -> Plan:
        """Choose the episode's trial, given the plan on the mean. Return the plan to start from."""
        now = self._now
        trial = self._explorer.best_trial(problem, plan, now.belief, now.exploration, now.groups)
        if trial is None:
            return plan
        now.trial = trial.standard
        return trial.plan

    def note(self, observer: Observer, reward: float) -> None:
        """Keep what the observer has just seen for `learn`, which takes longer."""
        if self._model.sensors:
            self._now.filtered = observer.parameters
        if move := observer.last_move():
            transition = Transitions(
                steps=np.array([move.step]),
                states=np.array([move.state]),
                inputs=np.array([move.applied]),
                next_states=np.array([move.next_state]),
                rewards=np.array([[reward, np.nan]]),
                signals=np.array([observer.timeline[move.step : move.step + 2, SIGNALS]]),
            )
            self._now.noted.append(transition)

    def learn(self, step: int) -> Sample:
        """Learn what was noted, and return the sample to plan on from a step."""
        now = self._now
        belief = now.belief
        with np.errstate(over="ignore", invalid="ignore"):
            for transition in now.noted:
                belief.update(transition)
        now.noted = []
        offset = np.zeros(now.trial.size)
        if now.trial.any():
            offset += belief.offset(now.trial)
        if now.probed.any():
            offset += now.probed * belief.offset(self._probe(step))
        if now.filtered is None:
            mean = belief.mean
            spread = belief.spread
        else:
            theta, spread = now.filtered
            own = now.groups.dynamics
            mean = np.where(own, theta, belief.mean)
            offset[own] *= np.linalg.norm(spread[own], axis=1) / now.sample.std[own]
        return replace(
            now.sample,
            parameters=self._model.ranges.towards(mean, mean + offset),
            mean=mean,
            spread=spread,
            excess_noise=self._excess_noise(),
        )

    @property
    def _now(self) -> _Progress:
        assert self._progress, "begin() comes first"
        return self._progress

    def _with_noise_as_seen(self, belief: Prior, excess_noise: Array | None) -> Prior:
        noise = belief.noise.copy()
        if excess_noise is not None:
            noise[STATES] = np.hypot(noise[STATES], excess_noise)
        if self._model.sensors:
            # The filter learns the dynamics. Only a trial's worth is judged as if states were read.
            noise[STATES] = np.maximum(noise[STATES], _LEAST_NOISE)
        return replace(belief, noise=noise)

    def _probe(self, step: int) -> Array:
        """Return a step's ξ. The more directions are still unknown, the less each needs."""
        now = self._now
        inputs = self._model.steps - 1
        kappa = optimism(now.exploration.episodes_ahead * inputs + inputs - 1 - step)
        share = _PROBE_RADIUS / np.sqrt(now.belief.dimension(now.probe_weights))
        # A step's draw must not depend on which steps were planned before it.
        rng = np.random.default_rng([now.exploration.seed, step])
        scale = kappa * min(max(share, _LEAST_PROBE), _MOST_PROBE)
        return np.asarray(scale * rng.standard_normal(now.probed.size))

    def _excess_noise(self) -> Array | None:
        """Return the sample's excess noise, with what this episode's steps have shown."""
        now = self._now
        before = now.sample.excess_noise
        ratios = now.belief.variance_ratios
        if not self._checks.widens_margins or ratios is None or (ratios[STATES] == 1).all():
            return before
        more = now.noise[STATES] * np.sqrt(ratios[STATES] - 1)
        return more if before is None else np.hypot(before, more)


def _testable(model: Model) -> Mask:
    """Mark the parameters of the stage reward that need no journey to be measured.

    Those are the ones that multiply an input and, where there is no local optimum to leave, all.
    """
    features = ca.jacobian(model.stage_reward, model.theta).T
    moved = ca.jacobian(features, ca.vertcat(model.x, model.u) if model.is_convex else model.u)
    return np.isin(np.arange(model.theta.numel()), pattern(moved)[0])
