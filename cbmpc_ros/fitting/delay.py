"""The time from a logged command to its effect."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cbmpc_ros.fitting.estimate import FitProblem, update
from cbmpc_ros.fitting.recordings import Log
from cbmpc_ros.fitting.resample import remembered_inputs
from cbmpc_ros.fitting.steps import join, spread_over
from cbmpc_ros.learning.regression import Regression, Transitions
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.prior import Prior

LONGEST = 4  # steps
_MOST_ROWS = 2000
_FEWEST_ROWS = 20
# The gain in log-likelihood that a delay must bring. It is high, as the steps are not independent.
_EVIDENCE = 10.0
# Earlier commands may still explain as much of the errors as this many steps do by chance, and in a
# vehicle's approximate model this share of them too.
_CHANCE = 7.0
_LEFT_OVER = 0.05
# Errors below this share of the stated noise may be those of a control law, which has none.
_NOISELESS = 0.4


def estimate_delay(
    model: Model, regression: Regression, prior: Prior, logs: Sequence[Log], is_rough: bool = False
) -> float | None:
    """Return the shift of the commands, to a tenth of a step, at which the model fits best.

    It is negative if commands were logged after their effect, and None with nothing to shift.
    """
    stated = 10 * model.delay.steps
    longest = max(LONGEST, math.ceil(model.delay.steps))
    shifts = _Shifts(model, regression, prior, logs, range(1, longest + 1))
    if shifts.count < _FEWEST_ROWS:
        return None
    best = shifts.best(0, 10 * longest)
    if shifts.misfit(round(stated)) - shifts.misfit(best) <= _EVIDENCE:
        best = round(stated)
    # A search of its own, since it costs a short episode its last steps too.
    shifts = _Shifts(model, regression, prior, logs, (math.ceil(best / 10), -1, -2, -3, -LONGEST))
    if shifts.count >= _FEWEST_ROWS:
        late = shifts.best(-10 * LONGEST, 0)
        if shifts.misfit(best) - shifts.misfit(late) > _EVIDENCE and shifts.is_cause(
            late, best, is_rough
        ):
            best = late
    return best * model.dt / 10


def delay_held(model: Model) -> float:
    """Return the delay that the model can represent: as stated, or its memory of a step."""
    if model.indirect:
        return model.delay.steps * model.dt
    return model.dt if len(set(remembered_inputs(model).values())) == model.nu else 0.0


def shift_for(model: Model, delay: float) -> float:
    """Return the part of a delay by which the commands must be moved for the model to hold it."""
    if delay < (model.delay.steps - 0.25) * model.dt:
        return round(delay - model.delay.steps * model.dt, 9)
    if delay < 0:
        return round(delay, 9)
    return round(max(0.0, delay - delay_held(model)), 9)


class _Shifts:
    """Fits at shifts in tenths of a step, all judged on the steps that those in `reach` have.

    A model's own memory of the last input is switched off, since it would absorb any shift of up to
    a step.
    """

    def __init__(
        self,
        model: Model,
        regression: Regression,
        prior: Prior,
        logs: Sequence[Log],
        reach: Sequence[int],
    ) -> None:
        self._model = model
        self._regression = regression
        self._prior = prior
        self._noisy = prior.noise > 0
        self._chosen = []
        self._scores: dict[int, float] = {}
        for log in logs:
            if log.channels:
                rows = log.steps.rows
                for steps in reach:
                    rows = np.intersect1d(rows, log.channels.steps(steps * model.dt).rows)
                some = rows[spread_over(rows.size, 1 + _MOST_ROWS // len(logs))]
                self._chosen.append((log.channels, some))
        self.count = sum(rows.size for _, rows in self._chosen)

    def best(self, least: int, most: int) -> int:
        best = min(range(least, most + 1, 5), key=self.misfit)
        for reach in (2, 1, 1):
            near = (n for n in (best, best - reach, best + reach) if least <= n <= most)
            best = min(near, key=self.misfit)
        return best

    def misfit(self, tenths: int) -> float:
        if tenths not in self._scores:
            data = self._data(tenths)
            residuals = self._residuals(data, self._fitted(data))
            counts = np.isfinite(residuals).sum(axis=0)
            squares = np.nansum(residuals**2, axis=0) + 1e-6 * self._prior.noise[self._noisy] ** 2
            self._scores[tenths] = float(counts @ np.log(squares / np.maximum(counts, 1))) / 2
        return self._scores[tenths]

    def is_cause(self, late: int, early: int, is_rough: bool) -> bool:
        """Tell commands that were logged after their effect from a controller's answer to it.

        An answer predicts the state too. But it leaves something for the earlier commands to
        explain, and it opposes the motion. If the prior gives the commands no direction, a fit
        that is too good for the stated noise counts only if the earlier ones fit too poorly for it.
        """
        data = self._data(late)
        other = self._data(early)
        theta = self._fitted(data)
        noise = self._prior.noise[self._noisy]
        own = np.nan_to_num(self._residuals(data, theta))
        gap = own - np.nan_to_num(self._residuals(other, self._fitted(other)))
        squares = (own**2).sum(axis=0)
        tiny = 1e-12 * noise**2
        # The states that the later commands help count, by how much they do.
        weights = np.log((((own - gap) ** 2).sum(axis=0) + tiny) / (squares + tiny)).clip(0)
        explained = (own * gap).sum(axis=0) ** 2 / (
            (squares + tiny) * ((gap**2).sum(axis=0) + tiny)
        )
        allowed = _CHANCE / self.count + _LEFT_OVER * is_rough
        if weights @ explained > weights.sum() * allowed:
            return False
        steady = self._remembering(
            data, np.broadcast_to(data.inputs.mean(axis=0), data.inputs.shape)
        )
        stated, found = (
            np.nan_to_num(self._residuals(steady, t) - self._residuals(data, t))
            for t in (self._prior.mean, theta)
        )
        if agreement := weights @ np.sign((stated * found).sum(axis=0)):
            return bool(agreement > 0)
        poor = (own - gap).std(axis=0) > noise
        return bool((poor | (own.std(axis=0) > _NOISELESS * noise))[weights > 0].any())

    def _data(self, tenths: int) -> Transitions:
        shift = tenths * self._model.dt / 10
        data = join([channels.steps(shift).transitions(rows) for channels, rows in self._chosen])
        return self._remembering(data, data.inputs)

    def _remembering(self, data: Transitions, inputs: Array) -> Transitions:
        memory = remembered_inputs(self._model)
        states = data.states.copy()
        states[:, list(memory)] = inputs[:, list(memory.values())]
        return replace(data, states=states, inputs=np.array(inputs))

    def _fitted(self, data: Transitions) -> Array:
        return update(self._model, self._regression, self._prior, data).mean

    def _residuals(self, data: Transitions, theta: Array) -> Array:
        return FitProblem(self._regression, self._prior, data).residuals(theta)[:, self._noisy]
