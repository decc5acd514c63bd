"""The adaptive method's parameters: the belief's mean at each step, offset to explore."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from cbmpc_ros.config.schema import Config
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.learning.running import RunningBelief
from cbmpc_ros.learning.sampling import Exploration, Sample
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.kernel import pattern
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import STATES
from cbmpc_ros.model.prior import Prior
from cbmpc_ros.mpc.exploration import Explorer, Groups, optimism
from cbmpc_ros.mpc.foresight import Foresight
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
    """What an episode began with, and the trial that it has chosen.

    Attributes:
        exploration: The episode's.
        belief: The posterior, with the episode's steps so far.
        probed: The parameters that get a new draw at each step.
        probe_weights: One over the prior's standard deviation for those, and else 0.
        groups: The other uncertain parameters.
        trial: The ξ that puts the episode's trial at mean + F·ξ, or 0 if there is none.
    """

    exploration: Exploration
    belief: Foresight
    probed: Mask
    probe_weights: Array
    groups: Groups
    trial: Array


class Adaptation:
    """Call `begin`, `explore` for the first plan, and then `parameters` at each step.

    An offset towards a trial is chosen once an episode, since a plan needs time to get anywhere.
    It shrinks as the steps measure it. Only rewards that a single step can test are probed with a
    new draw at each step, and on a vehicle none are.
    """

    def __init__(self, model: Model, backend: Backend, config: Config) -> None:
        self._model = model
        self._explorer = Explorer(model, backend)
        self._testable = _testable(model) & (config.learning.probe and not config.on_vehicle)
        self._regression: Regression | None = None
        self._progress: _Progress | None = None

    def begin(self, sample: Sample, belief: RunningBelief) -> None:
        """Take an episode's sample, which must have an `exploration`, and its belief."""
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
            exploration=sample.exploration,
            belief=Foresight(model, belief, prior, self._regression),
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

    def draw_trial(self) -> None:
        """Take a draw of the rewards for the trial, where there is no time to search for one."""
        now = self._now
        rng = np.random.default_rng(now.exploration.seed)
        now.trial = now.groups.rewards * rng.standard_normal(now.trial.size)

    def parameters(self, step: int, is_wary: bool) -> Array:
        """Return those to plan on from a step. After a change, it `is_wary` of trying dynamics."""
        now = self._now
        belief = now.belief
        offset = np.zeros(now.trial.size)
        if np.count_nonzero(now.trial):
            offset += belief.offset(now.trial) * ~(is_wary & now.groups.dynamics)
        if np.count_nonzero(now.probed):
            offset += now.probed * belief.offset(self._probe(step))
        return self._model.ranges.towards(belief.mean, belief.mean + offset)

    @property
    def _now(self) -> _Progress:
        assert self._progress, "begin() comes first"
        return self._progress

    def _with_noise_as_seen(self, belief: Prior, excess_noise: Array | None) -> Prior:
        noise = belief.noise.copy()
        if excess_noise is not None:
            noise[STATES] = np.hypot(noise[STATES], excess_noise)
        if self._model.sensors:
            # A trial's worth is judged as if the states were read.
            noise[STATES] = np.maximum(noise[STATES], _LEAST_NOISE)
        return replace(belief, noise=noise)

    def _probe(self, step: int) -> Array:
        """Return a step's ξ. The more directions are still unknown, the less each needs."""
        now = self._now
        inputs = self._model.steps - 1
        kappa = optimism(now.exploration.episodes_ahead * inputs + inputs - 1 - step % inputs)
        share = _PROBE_RADIUS / np.sqrt(now.belief.dimension(now.probe_weights))
        # A step's draw must not depend on which steps were planned before it.
        rng = np.random.default_rng([now.exploration.seed, step])
        scale = kappa * min(max(share, _LEAST_PROBE), _MOST_PROBE)
        return np.asarray(scale * rng.standard_normal(now.probed.size))


def _testable(model: Model) -> Mask:
    """Mark the parameters of the stage reward that need no journey to be measured.

    Those are the ones that multiply an input and, where there is no local optimum to leave, all.
    """
    features = ca.jacobian(model.stage_reward, model.theta).T
    moved = ca.jacobian(features, ca.vertcat(model.x, model.u) if model.is_convex else model.u)
    return np.isin(np.arange(model.theta.numel()), pattern(moved)[0])
