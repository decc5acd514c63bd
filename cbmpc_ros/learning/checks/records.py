"""Episodes whose record is false: an input that did not act, or a start that was not as stated."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import chdtri

from cbmpc_ros.learning.checks.evidence import Evidence
from cbmpc_ros.learning.checks.outliers import runs_of
from cbmpc_ros.learning.checks.settings import FALSE_ALARM, WILD
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.trial_fit import TrialFit
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model

# A median of this many inputs passes over three spikes in a row.
_NEIGHBOURS = 7
# An input this many times the usual size has the weight of ten rows, a third of a short episode.
_LEVERAGE = 3.0
# Each suspect costs a fit of the episode, and a spike that matters is among the largest.
_MOST_SUSPECTS = 3
# A prior this much wider than stated stands for a plant that has changed to outside it.
_WIDE = 30.0
# How far off a start is tried, in the states' reach. Each suits any start up to the next.
_START_BREADTHS = (1.0, 30.0, 1000.0)
# A false start or input is looked for only where other checks would fire, and so at a stricter
# level: it should rename their alarms, and add none.
_CHANCE = FALSE_ALARM / 100
# It must explain this many times what it leaves. Freeing a step takes some of any misfit away.
_EXPLAINED = 4.0


def input_spikes(model: Model, inputs: Array, margin: float) -> tuple[Mask, list[Mask]]:
    """Return the inputs that stand out far beyond their bounds, and the next likeliest spikes.

    Far is `margin` times the bounds' width. These are only suspects: the plant's answer decides.
    """
    width = model.input_upper - model.input_lower
    known = np.where(np.isfinite(inputs), inputs, model.input_lower + width / 2)
    apart = (known - median_filter(known, (_NEIGHBOURS, 1), mode="mirror")) / width
    offsets = np.abs(known - np.median(known, axis=0))
    # The 90% quantile, rounded down. NumPy 1.21 names that option of `quantile` differently.
    usual = np.sort(offsets, axis=0)[int(0.9 * (len(offsets) - 1))]
    beyond = np.abs(known - model.clip(known)) > width * margin
    # Inputs in the wrong unit are all beyond their bounds, and none of them is a spike.
    gross = beyond & (np.abs(apart) * width > np.maximum(usual, width / 2))
    apart[gross | ~np.isfinite(inputs)] = 0.0
    if not model.sensors:
        # Its one wrong row shows as an outlier, unless it outweighs all the other rows.
        apart[offsets <= _LEVERAGE * usual] = 0.0
    others: list[Mask] = []
    while apart.any() and len(others) < _MOST_SUSPECTS:
        step, column = np.unravel_index(np.abs(apart).argmax(), apart.shape)
        runs = runs_of(apart[:, [column]] / apart[step, column] > 1 / 2, 1)
        spike = np.zeros_like(gross)
        spike[next(run for _, run in runs if run.start <= step < run.stop), column] = True
        others.append(spike)
        apart[spike] = 0.0
    return gross, others


@dataclass(frozen=True)
class ChiSquare:
    """An episode's χ² at the parameters that suit it best, and the number of its readings."""

    squares: float
    count: int

    @classmethod
    def of(cls, evidence: list[Evidence], wild: int) -> "ChiSquare":
        """`wild` readings were left out of the evidence, and count as residuals at the gate."""
        squares = wild * WILD**2
        count = wild
        for part in evidence:
            triangles = part.belief, part.prior, part.prior / _WIDE
            fits = [
                TrialFit(t, part.rows).solve(1 / part.floor[:, None, :] ** 2) for t in triangles
            ]
            best = np.argmin([fit.deviance for fit in fits], axis=0)
            squares += np.choose(best, [fit.deviance - fit.volume for fit in fits]).sum()
            count += int(part.rows.valid.sum())
        return cls(float(np.nan_to_num(squares, nan=np.inf)), count)

    @property
    def is_large(self) -> bool:
        """Whether there is enough to gain that a cause could be found."""
        # Of readings that fit, one episode in a hundred gets the closer look.
        return bool(self.squares > max(chdtri(max(self.count, 1), 0.01), chdtri(1, _CHANCE)))

    def beats(self, other: "ChiSquare", freed: int, alone: bool = True) -> bool:
        """Say whether freeing so many numbers paid. If `alone`, little else may be wrong."""
        left = _EXPLAINED * (self.squares - self.count) if alone else 0.0
        return bool(other.squares - self.squares > max(chdtri(freed, _CHANCE), left))


def find_false_record(
    model: Model,
    readings: Readings,
    suspects: list[Mask],
    chi_square: Callable[[Readings], ChiSquare],
) -> Readings:
    """Return the readings with one of the suspect inputs blanked, or a free start, if that pays."""
    stated = chi_square(readings)
    if not stated.is_large:
        return readings
    options = [(readings.without_inputs(spike), int(spike.sum())) for spike in suspects]
    if model.sensors:
        options += [
            (replace(readings, start_breadth=breadth), model.nx) for breadth in _START_BREADTHS
        ]
    best = readings
    least = np.inf
    for option, freed in options:
        found = chi_square(option)
        # A wider start is a vaguer claim, and pays for that as in a marginal likelihood.
        cost = found.squares + 2 * np.log(max(option.start_breadth, 1.0))
        if cost < least and found.beats(stated, freed):
            best = option
            least = cost
    return best
