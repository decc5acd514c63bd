"""The time from a logged command to its effect."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cbmpc_ros.fitting.estimate import Problem, update
from cbmpc_ros.fitting.recordings import Log
from cbmpc_ros.fitting.resample import remembered_inputs
from cbmpc_ros.fitting.steps import join, spread_over
from cbmpc_ros.learning.regression import Regression
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior

LONGEST = 4  # steps
_MOST_ROWS = 2000
# The gain in log-likelihood that a delay must bring. It is high, as the steps are not independent.
_EVIDENCE = 10.0


def estimate_delay(
    model: Model, regression: Regression, prior: Prior, logs: Sequence[Log]
) -> float | None:
    """Return the shift of the commands, to a tenth of a step, at which the model fits best.

    A model's own memory of the last input is switched off meanwhile, since it would absorb any
    shift of up to a step. Return None if there is nothing to shift.
    """
    chosen = []
    for log in logs:
        if log.signals:
            rows = log.steps.rows
            # Every shift is judged on the same steps.
            for steps in (1, 2, 3, LONGEST):
                rows = np.intersect1d(rows, log.signals.steps(steps * model.dt).rows)
            chosen.append((log.signals, rows[spread_over(rows.size, 1 + _MOST_ROWS // len(logs))]))
    if sum(rows.size for _, rows in chosen) < 20:
        return None
    memory, scores = remembered_inputs(model), {}

    def misfit(tenths: int) -> float:
        if tenths not in scores:
            data = join([s.steps(tenths * model.dt / 10).transitions(rows) for s, rows in chosen])
            states = data.states.copy()
            states[:, list(memory)] = data.inputs[:, list(memory.values())]
            data = replace(data, states=states)
            theta = update(model, prior, prior.noise, data).mean
            residuals = Problem(regression, prior, data).residuals(theta)[:, prior.noise > 0]
            counts = np.isfinite(residuals).sum(axis=0)
            squares = np.nansum(residuals**2, axis=0) + 1e-6 * prior.noise[prior.noise > 0] ** 2
            scores[tenths] = float(counts @ np.log(squares / np.maximum(counts, 1))) / 2
        return scores[tenths]

    best = min(range(0, 10 * LONGEST + 1, 5), key=misfit)
    for reach in (2, 1, 1):
        best = min(
            (n for n in (best, best - reach, best + reach) if 0 <= n <= 10 * LONGEST), key=misfit
        )
    return best * model.dt / 10 if misfit(0) - misfit(best) > _EVIDENCE else 0.0


def delay_held(model: Model) -> float:
    """Return the delay that the model can represent: as stated, or its memory of a step."""
    if model.indirect:
        return model.delay.steps * model.dt
    return model.dt if len(set(remembered_inputs(model).values())) == model.nu else 0.0
