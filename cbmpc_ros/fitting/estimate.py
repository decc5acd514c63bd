"""The posterior and the noise levels, from data whose residuals are correlated."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cbmpc_ros.config.schema import Learning
from cbmpc_ros.fitting.steps import select, spread_over
from cbmpc_ros.learning.blocks import centre_of
from cbmpc_ros.learning.checks.misfit import doubts
from cbmpc_ros.learning.gauss_newton import GaussNewton
from cbmpc_ros.learning.odds import WILD
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.regression import UNPADDED, Regression, Transitions
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior

_CHUNK = 1000
# A jump is twice as far off as a wild reading, since the prior that judges it may be wrong.
_GLITCH = 2 * WILD
# A nonlinear model is linearised at the estimate from so many steps, and then fitted to all.
_MOST_SEARCHED = 5000
_PLAIN = Learning.model_validate({})


@dataclass(frozen=True)
class FitEstimate:
    """A belief, and the measurements that it rests on.

    Attributes:
        prior: The belief, with the noise levels that the residuals show.
        counts: The number of measurements, of shape (outputs,).
        redundancy: How many of them were worth one, of shape (outputs,).
    """

    prior: Prior
    counts: Array
    redundancy: Array


class FitProblem:
    """Transitions as a regression about a prior's mean.

    A model that is not linear in θ is evaluated anew for each θ that `residuals` is asked about.
    """

    def __init__(self, regression: Regression, prior: Prior, data: Transitions) -> None:
        self.regression = regression
        self.prior = prior
        self.data = data
        self._tangent = prior.mean
        self._residuals, self.features = self._evaluated(prior.mean)
        self._by_output = [np.flatnonzero(regression.rows == i) for i in range(prior.noise.size)]

    def _evaluated(self, theta: Array) -> tuple[Array, Array]:
        parts = [self.regression.evaluate(chunk, theta) for chunk in _chunks(self.data)]
        residuals, features = zip(*parts, strict=True)
        return np.concatenate(residuals), np.concatenate(features)

    def residuals(self, theta: Array) -> Array:
        """Return measured less predicted, by step and output. NaN where either is unknown."""
        if not self.regression.is_linear and theta is not self._tangent:
            self._tangent = theta
            self._residuals, self.features = self._evaluated(theta)
        change = (theta - self.prior.mean)[self.regression.columns]
        moved = [self.features[:, own] @ change[own] for own in self._by_output]
        return self._residuals - np.column_stack(moved)

    def variances(self, belief: Prior) -> Array:
        """Return the variance of each prediction that is due to the parameters alone."""
        result = np.zeros_like(self._residuals)
        for output, own in enumerate(self._by_output):
            if own.size:
                features = self.features[:, own]
                covariance = belief.block(self.regression.columns[own])
                result[:, output] = np.einsum("ni,ni->n", features @ covariance, features)
        return np.maximum(result, 0.0)

    def glitches(self) -> Mask:
        """Mark steps far beyond what both the prior and the other steps allow, and the next ones.

        The prior's residuals serve, because a fit would bend towards a glitch and hide it.
        """
        residuals = self.residuals(self.prior.mean)
        allowed = np.sqrt(self.variances(self.prior) + self.prior.noise**2)
        wild = np.zeros(len(residuals), bool)
        for output in np.flatnonzero(np.isfinite(residuals).any(axis=0) & (self.prior.noise > 0)):
            off = np.abs(residuals[:, output] - np.nanmedian(residuals[:, output]))
            wild |= off > _GLITCH * np.maximum(1.4826 * np.nanmedian(off), allowed[:, output])
        return wild | np.r_[False, wild[:-1]]

    def refutes(self, model: Model, suspects: Mask) -> bool:
        """Say whether some of these steps are far from what a fit of the others predicts."""
        if suspects.all() or not suspects.any():
            return False
        prior = self.prior
        others = select(self.data, np.flatnonzero(~suspects))
        belief = update(model, self.regression, prior, others).as_prior()
        squares = np.nan_to_num(self.residuals(belief.mean) ** 2, posinf=np.inf)
        noise = np.maximum(squares[~suspects].mean(axis=0), prior.noise**2)
        wild = squares > WILD**2 * (noise + self.variances(belief))
        return bool(wild[suspects][:, prior.noise > 0].any())


def update(
    model: Model, regression: Regression, prior: Prior, data: Transitions, thorough: bool = False
) -> Posterior:
    """Return the posterior of data whose states are known, with no check of them.

    Args:
        model: The task's model.
        regression: One of that model, whose compiled functions are used again.
        prior: The belief before the data, with the noise levels that weigh them.
        data: The steps.
        thorough: Whether a nonlinear fit tries other starts than the prior's mean.
    """
    regression = regression.about(prior)
    posterior = Posterior(model, prior, _PLAIN, regression)
    if not model.is_linear and posterior.blocks and len(data.steps):
        some = select(data, spread_over(len(data.steps), _MOST_SEARCHED))
        theta = GaussNewton(
            posterior,
            posterior.triangles,
            lambda at: posterior.rows(*regression.evaluate(some, at)),
            np.ones(prior.noise.size),
        ).estimate(thorough, None if thorough else list(map(centre_of, posterior.triangles)))
        posterior.regression = regression.at(theta)
    for chunk in _chunks(data):
        posterior.update(chunk)
    return posterior


def estimate(
    model: Model, problem: FitProblem, correct: bool = True, lasting: Array | float = 0.0
) -> FitEstimate:
    """Alternate between the posterior and the noise levels.

    With `correct`, each block's data are discounted by their redundancy, as if the noise were
    that much larger. The noise levels returned stay those of one step. `lasting` is the variance of
    each output's errors that do not average out, for which the belief is widened.
    """
    prior = problem.prior
    stated = prior.noise

    def fitted(noise: Array) -> Posterior:
        weighed = replace(prior, noise=noise)
        return update(model, problem.regression, weighed, problem.data, thorough=True)

    noise = stated
    for _ in range(3):
        belief = fitted(noise).as_prior()
        residuals = problem.residuals(belief.mean)
        counts = np.isfinite(residuals).sum(axis=0) * (stated > 0)
        # What the fit took out of the residuals is added back, as the predictions' variance.
        squares = np.nansum(residuals**2 + problem.variances(belief), axis=0)
        # The stated level steadies the estimate from a few measurements, and keeps it above zero.
        weight = 10 / (10 + counts)
        noise = np.where(
            counts > 0, np.sqrt((squares + weight * stated**2) / (counts + weight)), stated
        )
    # Judged once, on the undiscounted fit: a discount leaves errors that would ask for more of it.
    redundancy = _redundancy(problem, residuals, noise) if correct else np.ones(stated.size)
    posterior = fitted(noise * np.sqrt(redundancy))
    shares = lasting / np.where(noise > 0, noise**2 * redundancy, np.inf)
    for blocks, doubt in zip(posterior.blocks, doubts(posterior, shares), strict=True):
        blocks.report(doubt, 0 * blocks.shift)
    return FitEstimate(replace(posterior.as_prior(), noise=noise), counts, redundancy)


def with_drift(fitted: Prior, before: Prior, drift: Array) -> Prior:
    """Add the change expected by the next recording, but never more than the data took away."""
    learnt = before.std**2 - fitted.std**2
    added = np.minimum(drift**2, np.where(learnt > 1e-9 * before.std**2, learnt, 0.0))
    return replace(fitted, covariance=(fitted.covariance + sparse.diags(added)).tocsr())


def long_run_variance(values: Array) -> float:
    """Return the variance of a stationary series' sum, per term.

    Autocovariances are summed in pairs while those stay positive and falling (Geyer, 1992).
    """
    count = values.size
    spectrum = np.fft.rfft(values - values.mean(), 1 << (2 * count).bit_length())
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[: count - count % 2] / count
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(axis=1))
    return float(2 * pairs[pairs > 0].sum() - covariances[0]) if count > 1 else 0.0


def _redundancy(problem: FitProblem, residuals: Array, noise: Array) -> Array:
    """Compare the variance of each parameter's score with what independent noise would give.

    This sees correlation in time, between the outputs, and noise that grows with a feature.
    A block takes the worst ratio among the parameters that its data inform.
    """
    regression = problem.regression
    variances = problem.prior.std**2
    weights = np.divide(1.0, noise, out=np.zeros_like(noise), where=noise > 0)
    ratios = np.ones(variances.size + 1)
    for parameter in np.flatnonzero(variances):
        own = np.flatnonzero(regression.columns == parameter)
        outputs = regression.rows[own]
        scaled = residuals[:, outputs] * weights[outputs]
        measured = np.isfinite(scaled)
        features = np.where(measured, problem.features[:, own] * weights[outputs], 0.0)
        information = np.sum(features**2)
        if information * variances[parameter] > 1:
            scores = (features * np.nan_to_num(scaled)).sum(axis=1)[measured.any(axis=1)]
            ratios[parameter] = max(1.0, scores.size * long_run_variance(scores) / information)
    result = np.ones(noise.size + 1)
    for batch in regression.batches:
        result[batch.outputs] = ratios[batch.parameters].max(axis=1)[:, None]
    return result[UNPADDED]


def _chunks(data: Transitions) -> list[Transitions]:
    return [select(data, slice(i, i + _CHUNK)) for i in range(0, len(data.steps), _CHUNK)]
