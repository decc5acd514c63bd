"""Whether the data support the model that was fitted to them."""

from dataclasses import replace

import numpy as np

from cbmpc_ros.fitting.estimate import FitEstimate, long_run_variance
from cbmpc_ros.fitting.mistakes import Predictor
from cbmpc_ros.fitting.recordings import Log
from cbmpc_ros.fitting.resample import remembered_inputs, slow_readings
from cbmpc_ros.fitting.steps import spread_over
from cbmpc_ros.learning.regression import Regression, Transitions
from cbmpc_ros.logs.table import Concern, listing
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior

_MOST_ROWS = 2000
# A command must cut some state's one-step error by this much, as a logarithm.
_LEAST_GAIN = 0.05
# Or else its effect must be this many standard deviations, as a weak one's is in a long log.
_SIGNIFICANT = 4.0
# At rest, a command varies by under this share of its range, and errors are within this many times
# the stated noise.
_HARDLY = 0.01
_CALM = 1.5
# A parameter that keeps this share of its prior's standard deviation was hardly learnt.
_UNDETERMINED = 0.8
# Standard deviations of the prior. A long log of a sound Crazyflie reaches 12.
_FAR = 15


def idle_commands(judge: Predictor, log: Log, fitted: Prior) -> list[Concern]:
    """Find the inputs that predict no better than their mean does, fitted or not."""
    model = judge.model
    rows = log.steps.rows
    # One step says nothing of an input whose effect only a slow sensor sees.
    if log.channels is None or slow_readings(model, log.channels.converted):
        return []
    data = log.steps.transitions(rows[spread_over(rows.size, _MOST_ROWS)])
    thetas = judge.prior.mean, fitted.mean
    misfits = [judge.misfit(data, theta) for theta in thetas]
    idle = []
    for index in np.flatnonzero(np.isfinite(data.inputs).all(axis=0)).tolist():
        steady = _steady(model, data, index)
        gains = [judge.misfit(steady, t) - m for t, m in zip(thetas, misfits, strict=True)]
        if max(np.nansum(gain) for gain in gains) >= _LEAST_GAIN:
            continue
        whole = log.steps.transitions(rows[spread_over(rows.size, 10 * _MOST_ROWS)])
        if not (_is_resting(judge, data, index, fitted) or _acts(judge, whole, index, fitted)):
            idle.append(model.input_names[index])
    if not idle:
        return []
    message = (
        f"{log.path}: the commands do not explain the motion. A constant in place of "
        f"{listing(idle)} predicts as well. Check that these are the commands that acted, for the "
        "whole log and on the states' clock, and that they vary; or leave the log out."
    )
    return [Concern("commands", message)]


def _steady(model: Model, data: Transitions, index: int) -> Transitions:
    """Put an input's mean in its place, and in that of the states which remember it."""
    states = data.states.copy()
    inputs = data.inputs.copy()
    inputs[:, index] = inputs[:, index].mean()
    states[:, [i for i, j in remembered_inputs(model).items() if j == index]] = inputs[0, index]
    return replace(data, states=states, inputs=inputs)


def _is_resting(judge: Predictor, data: Transitions, index: int, fitted: Prior) -> bool:
    """Say whether an input hardly varies, and there is no motion to explain, as in hover."""
    model = judge.model
    width = model.input_upper[index] - model.input_lower[index]
    errors = np.nan_to_num(judge.errors(data, fitted.mean)).std(axis=0)
    calm = (errors <= _CALM * judge.prior.state_noise).all()
    return bool(calm and data.inputs[:, index].std() < _HARDLY * width)


def _acts(judge: Predictor, data: Transitions, index: int, fitted: Prior) -> bool:
    """Say whether an input's effect, however far below the noise, shows all through the log."""
    without = np.nan_to_num(judge.errors(_steady(judge.model, data, index), fitted.mean))
    effect = without - np.nan_to_num(judge.errors(data, fitted.mean))
    weighted = (effect - effect.mean(axis=0)) / np.maximum(without.var(axis=0), 1e-300)
    found, expected = ((weighted * (a - a.mean(axis=0))).sum(axis=1) for a in (without, effect))

    def score(values: Array) -> float:
        return float(values.sum() / np.sqrt(max(values.size * long_run_variance(values), 1e-300)))

    # Commands that are right for only part of a log show an effect too, but not in every third.
    thirds = np.array_split(found - expected / 2, 3)
    return found.size >= 30 and score(found) > _SIGNIFICANT and min(map(score, thirds)) > -2


def undetermined(
    model: Model, regression: Regression, before: Prior, result: FitEstimate
) -> list[str]:
    """Name the parameters that bear on what was measured, and were still hardly learnt."""
    bearing = np.zeros(before.mean.size, bool)
    bearing[regression.columns[result.counts[regression.rows] > 0]] = True
    open_ = bearing & (before.std > 0) & (result.prior.std > _UNDETERMINED * before.std)
    return [name for name, flag in zip(model.parameter_names, open_, strict=True) if flag]


def surprises(model: Model, before: Prior, fitted: Prior) -> list[Concern]:
    """Find parameters and noise levels that are far from what the task states."""
    distances = np.abs(fitted.mean - before.mean) / np.where(before.std > 0, before.std, np.inf)
    names = model.parameter_names
    far = [names[i] for i in np.argsort(-distances) if distances[i] > _FAR]
    noisy = [model.output_names[i] for i in np.flatnonzero(fitted.noise > 10 * before.noise)]
    found = []
    if far:
        found.append(
            f"The fit puts {listing(far)} up to {distances.max():.0f} standard deviations from the "
            "prior. Check the columns' units and the config's settings, or widen that prior."
        )
    if noisy:
        found.append(
            f"The noise of {listing(noisy)} comes out over ten times what the task states. Check "
            "the columns' units, and that the model suits this system."
        )
    return [Concern("prior", message) for message in found]
