"""Whether the data support the model that was fitted to them."""

from dataclasses import replace

import numpy as np

from cbmpc_ros.fitting.estimate import Estimate
from cbmpc_ros.fitting.mistakes import Judge
from cbmpc_ros.fitting.recordings import Log
from cbmpc_ros.fitting.resample import remembered_inputs
from cbmpc_ros.fitting.steps import spread_over
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.logs.table import Concern, listing
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior

_MOST_ROWS = 2000
# A command must cut some state's one-step error by this much, as a logarithm.
_LEAST_GAIN = 0.05
# A parameter that keeps this share of its prior's standard deviation was hardly learnt.
_UNDETERMINED = 0.8
# Standard deviations of the prior. A long log of a sound Crazyflie reaches 12.
_FAR = 15


def idle_commands(judge: Judge, log: Log, fitted: Prior) -> list[Concern]:
    """Find the inputs that predict no better than their mean does, fitted or not."""
    model, rows = judge.model, log.steps.rows
    if log.channels is None:
        return []
    data = log.steps.transitions(rows[spread_over(rows.size, _MOST_ROWS)])
    thetas, memory = (judge.prior.mean, fitted.mean), remembered_inputs(model)
    misfits = [judge.misfit(data, theta) for theta in thetas]
    idle = []
    for index in np.flatnonzero(np.isfinite(data.inputs).all(axis=0)):
        states, inputs = data.states.copy(), data.inputs.copy()
        inputs[:, index] = inputs[:, index].mean()
        states[:, [i for i, j in memory.items() if j == index]] = inputs[0, index]
        steady = replace(data, states=states, inputs=inputs)
        gains = [judge.misfit(steady, t) - m for t, m in zip(thetas, misfits, strict=True)]
        if max(np.nansum(gain) for gain in gains) < _LEAST_GAIN:
            idle.append(model.input_names[index])
    if not idle:
        return []
    message = (
        f"{log.path}: the commands do not explain the motion. A constant in place of "
        f"{listing(idle)} predicts as well. Check that these are the commands that acted, for the "
        "whole log, and that they vary; or leave the log out."
    )
    return [Concern("commands", message)]


def undetermined(
    model: Model, regression: Regression, before: Prior, result: Estimate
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
    loud = [model.output_names[i] for i in np.flatnonzero(fitted.noise > 10 * before.noise)]
    found = []
    if far:
        found.append(
            f"The fit puts {listing(far)} up to {distances.max():.0f} standard deviations from the "
            "prior. Check the columns' units and the config's settings, or widen that prior."
        )
    if loud:
        found.append(
            f"The noise of {listing(loud)} comes out over ten times what the task states. Check "
            "the columns' units, and that the model suits this system."
        )
    return [Concern("prior", message) for message in found]
