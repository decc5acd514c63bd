"""The paper's bound on the number of unsafe episodes, as numbers for a given config."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.sampling import RandomStream
from cbmpc_ros.model.kernel import Kernel, depends

# A Gaussian reward has no bound, so this many standard deviations stand in for one.
SIGMAS = 3.0


@dataclass(frozen=True)
class PenaltyCheck:
    """`open_states` are states that the reward depends on and no bounds enclose."""

    reward_bound: float
    required_c1: float
    c1: float
    met: bool
    open_states: list[str]

    def sentence(self) -> str:
        text = (
            f"The bound on unsafe episodes needs c1 >= (2*T*c_R + c_delta)/delta = "
            f"{self.required_c1:.4g}, with c_R = {self.reward_bound:.4g}. c1 is {self.c1:g}, so "
            + ("this is met." if self.met else "this is not met.")
        )
        if self.open_states:
            text += (
                f" The reward depends on '{self.open_states[0]}', which lacks a bound, so the true "
                "c_R may be larger: set `caution.reward_bound`."
            )
        return text


def check_penalty(setup: Setup) -> PenaltyCheck:
    """Compare c₁ with (2·T·c_R + c_δ)/δ₀."""
    model = setup.model
    caution = setup.config.caution
    bound = caution.reward_bound
    open_states = []
    if bound is None:
        bound = _reward_bound(setup)
        values = ca.vertcat(model.stage_value, model.terminal_value)
        if depends(values, model.x):
            unbounded = np.flatnonzero(~np.isfinite(model.state_upper - model.state_lower))
            open_states = [
                model.state_names[i] for i in unbounded if depends(values, model.x[int(i)])
            ]
    required = (2 * model.steps * bound + caution.c_delta) / caution.delta
    return PenaltyCheck(bound, required, caution.c1, caution.c1 >= required, open_states)


def _reward_bound(setup: Setup) -> float:
    """Maximise |mean| + SIGMAS·std of a step's reward under the prior, within the bounds.

    A state's missing bound is replaced by its start. The search is local, from many points.
    """
    model = setup.model
    prior = setup.prior
    start = model.draw_start(setup.generator(RandomStream.START))
    lower = np.r_[
        0, np.where(np.isfinite(model.state_lower), model.state_lower, start), model.input_lower
    ]
    upper = np.r_[
        model.steps - 2,
        np.where(np.isfinite(model.state_upper), model.state_upper, start),
        model.input_upper,
    ]
    lower, upper = np.minimum(lower, upper), np.maximum(lower, upper)
    points = np.vstack(
        [lower, upper, np.random.default_rng(0).uniform(lower, upper, (500, lower.size))]
    )
    point = ca.vertcat(model.context, model.x, model.u)
    largest = 0.0
    theta = model.ranges.clip(prior.mean)
    timeline = model.timeline()
    first = timeline.min(axis=0)[1:]
    last = timeline.max(axis=0)[1:]
    lower = np.insert(lower, 1, first)
    upper = np.insert(upper, 1, last)
    points = np.insert(points, [1] * first.size, timeline[points[:, 0].astype(int), 1:], axis=1)
    for value in (model.stage_value, model.terminal_value):
        features = ca.jacobian(value, model.theta).T
        variance = (
            ca.dot(features, ca.DM(prior.covariance.tocsc()) @ features) if prior.mean.size else 0
        )
        size = ca.fabs(value) + SIGMAS * ca.sqrt(variance + 1e-300)
        kernel = Kernel(
            [point, model.theta], [ca.densify(-size), ca.densify(ca.gradient(-size, point))]
        )
        found = np.nan_to_num(kernel.batch(len(points), points, theta)[0][:, 0])
        for index in np.argsort(found)[:8]:
            result = minimize(
                kernel, points[index], args=(theta,), jac=True, bounds=np.c_[lower, upper]
            )
            largest = max(largest, -found[index], float(np.nan_to_num(-result.fun)))
    return float(largest)
