"""Names the cause of a misfit: a delay, a false start or input, a differenced rate, or noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtri, ndtr

from cbmpc_ros.learning.audit import Evidence
from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.kalman import WILD, StateSpace
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.regression import Transitions
from cbmpc_ros.learning.residuals import FALSE_ALARM, ResidualStatistics
from cbmpc_ros.learning.robust import Trial, robust_fit
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.sensing import Delay

DELAYS = (0.5, 1.0, 2.0, 3.0, 4.0)
# What a delay must gain in −2·log likelihood: a little more than explaining one outlier would.
_DELAY_GAIN = 35.0
# A delay shows in any few blocks that have it.
_MOST_BLOCKS = 8
# Standard errors by which the correlation must speak for sensor noise, at first and to go on.
_ENTER = 2.5
_STAY = 1.0
# The chance of calling louder noise a misfit. Either way the model is known to be wrong by then.
_DEPENDENCE = 1e-3
# The steps at which the dynamics are linearised.
_PROBES = 8
# A prior this much wider than stated stands for a plant that has changed to outside it.
_WIDE = 30.0
# How far off a start is tried, in the states' reach. Each suits any start up to the next.
_ASTRAY = (1.0, 30.0, 1000.0)
# A false start or input is looked for only where other checks would fire, and so at a stricter
# level: it should rename their alarms, and add none.
_CHANCE = FALSE_ALARM / 100
# It must explain this many times what it leaves. Freeing a step takes some of any misfit away.
_EXPLAINED = 4.0


def delayed(readings: Readings, model: Model, steps: float) -> Readings:
    """Return the readings with the inputs as they would act this many steps later."""
    delay = Delay(steps, model.delay.initial)
    history = np.hstack([readings.inputs, delay.memory(readings.inputs)[:-1]])
    return replace(readings, inputs=delay.acting(history))


def find_delay(
    rows_at: Callable[[float], list[Rows]],
    evidence: list[Evidence],
    suspects: list[Mask],
    limit: float,
) -> float:
    """Return the delay in steps that explains the suspect blocks' rows far better, or else 0."""
    chosen = [which & (np.cumsum(which) <= _MOST_BLOCKS) for which in suspects]
    pairs = list(zip(evidence, chosen, strict=True))
    count = sum(part.rows.valid[which].sum() for part, which in pairs)
    if not count:
        return 0.0

    def cost(batches: list[Rows]) -> float:
        fits = [
            robust_fit(part.prior[which], rows.of(which), np.ones_like(part.floor[which]), limit)
            for (part, which), rows in zip(pairs, batches, strict=True)
            if which.any()
        ]
        return float(sum(fit.cost.sum() for fit in fits))

    def part_of(first: int, end: int) -> list[Rows]:
        numbers = np.arange(length)[None, :, None]
        return [part.rows.only((numbers >= first) & (numbers < end)) for part in evidence]

    length = evidence[0].rows.valid.shape[1]
    costs = {steps: cost(rows_at(steps)) for steps in DELAYS}
    best = min(costs, key=costs.__getitem__)
    # The delay must explain most of what is wrong. A row that fits costs 1, and a block some 10.
    prompt = cost(part_of(0, length))
    sound = count + 10 * sum(which.sum() for which in chosen)
    if prompt - costs[best] <= max(_DELAY_GAIN, (prompt - sound) / 2):
        return 0.0
    # Late inputs can also mimic a plant that changes within the episode.
    cuts = np.linspace(0, length, 7).astype(int)[1:-1]
    changed = min(cost(part_of(0, cut)) + cost(part_of(cut, length)) for cut in cuts)
    return best if costs[best] < changed else 0.0


@dataclass(frozen=True)
class Misfit:
    """An episode's χ² at the parameters that suit it best, and the number of its readings."""

    squares: float
    count: int

    @classmethod
    def of(cls, evidence: list[Evidence], wild: int) -> "Misfit":
        """`wild` readings were left out of the evidence, and count as residuals at the gate."""
        squares = wild * WILD**2
        count = wild
        for part in evidence:
            triangles = part.belief, part.prior, part.prior / _WIDE
            fits = [Trial(t, part.rows).solve(1 / part.floor[:, None, :] ** 2) for t in triangles]
            best = np.argmin([fit.deviance for fit in fits], axis=0)
            squares += np.choose(best, [fit.deviance - fit.volume for fit in fits]).sum()
            count += int(part.rows.valid.sum())
        return cls(float(np.nan_to_num(squares, nan=np.inf)), count)

    @property
    def is_large(self) -> bool:
        """Whether there is enough to gain that a cause could be found."""
        # Of readings that fit, one episode in a hundred gets the closer look.
        return bool(self.squares > max(chdtri(max(self.count, 1), 0.01), chdtri(1, _CHANCE)))

    def beats(self, other: "Misfit", freed: int, alone: bool = True) -> bool:
        """Say whether freeing so many numbers paid. If `alone`, little else may be wrong."""
        left = _EXPLAINED * (self.squares - self.count) if alone else 0.0
        return bool(other.squares - self.squares > max(chdtri(freed, _CHANCE), left))


def find_false_record(
    model: Model, readings: Readings, suspects: list[Mask], misfit: Callable[[Readings], Misfit]
) -> Readings:
    """Return the readings with one of the suspect inputs blanked, or a free start, if that pays."""
    stated = misfit(readings)
    if not stated.is_large:
        return readings
    options = [(readings.without_inputs(spike), int(spike.sum())) for spike in suspects]
    if model.sensors:
        options += [(replace(readings, astray=breadth), model.nx) for breadth in _ASTRAY]
    best = readings
    least = np.inf
    for option, freed in options:
        found = misfit(option)
        # A wider start is a vaguer claim, and pays for that as in a marginal likelihood.
        cost = found.squares + 2 * np.log(max(option.astray, 1.0))
        if cost < least and found.beats(stated, freed):
            best = option
            least = cost
    return best


def slopes(space: StateSpace, data: Transitions, theta: Array) -> Array:
    """Return A = ∂f/∂x among the states that are read, at a few of the steps that are whole."""
    size = space.model.ny
    whole = np.flatnonzero(np.isfinite(np.hstack([data.states, data.inputs])).all(axis=1))
    probes = whole[:: max(1, whole.size // _PROBES)]
    along = data.contexts[probes], data.states[probes], data.inputs[probes]
    found = [space.move(*point, theta)[1][:size, :size] for point in zip(*along, strict=True)]
    return np.nan_to_num(found or [np.zeros((size, size))], posinf=0.0, neginf=0.0)


def find_difference(values: Array, errors: Array, a: Array, loud: Mask) -> tuple[int, int] | None:
    """Return (i, j) if the reading of state j is the last change of state i over the time step.

    Then the next reading of j predicts i far better than the present one, as the model has it.
    """
    changes = np.diff(values, axis=0)
    for i, j in zip(*np.nonzero(a * loud[:, None] * (1 - np.eye(len(a)))), strict=True):
        both = np.abs([errors[:, i], errors[:, i] - a[i, j] * changes[:, j]])
        both = both[:, np.isfinite(both).all(axis=0)]
        # Three times better in the median is beyond chance for ten steps.
        if both.shape[1] >= 8 and 3 * np.median(both[1]) < np.median(both[0]):
            return int(i), int(j)
    return None


def find_dependence(residuals: Array, variables: Array) -> int | None:
    """Return the variable of which the residuals are most clearly some function, if any.

    Sorted by such a variable, neighbouring residuals are alike (von Neumann's test).
    """
    known = np.isfinite(residuals) & np.isfinite(variables).all(axis=1)
    errors = residuals[known]
    variables = variables[known]
    if errors.size < 8 or not errors.std() > 0:
        return None
    ordered = ((errors - errors.mean()) / errors.std())[np.argsort(variables, 0, kind="stable")]
    scores = (ordered[1:] * ordered[:-1]).sum(axis=0) / errors.size**0.5
    scores[np.ptp(variables, axis=0) == 0] = 0.0
    return int(scores.argmax()) if ndtr(-scores.max()) * scores.size < _DEPENDENCE else None


@dataclass(frozen=True)
class NoiseSplit:
    """Standard deviations by state, of the process and of its sensor."""

    process: Array
    sensors: Array


def split_noise(
    statistics: ResidualStatistics, a: Array, stated: Array, found_before: bool
) -> NoiseSplit | None:
    """Find the share of the residuals' excess variance that comes from the sensors.

    With sensor noise v of variance R, a residual is wₖ + vₖ₊₁ − A·vₖ. So its variance is
    Q + R + (A∘A)·R, and its covariance with the next is −Aⱼⱼ·Rⱼ. The first gives R if the sensors
    explain it all, and the second, by regression on what that R predicts, how much they do.
    """
    size = stated.size
    odd = statistics.odd[:size] & (stated > 0)
    if not odd.any():
        return None
    variance = statistics.variance[:size] * stated**2
    excess = np.where(odd, variance - stated**2, 0.0)
    sensors = np.zeros(size)
    mixing = (np.eye(size) + (a**2).mean(axis=0))[np.ix_(odd, odd)]
    total = variance[odd]
    sensors[odd] = total * nnls(mixing * total / total[:, None], excess[odd] / total)[0]
    expected = -np.diag(a.mean(axis=0)) * sensors / np.where(odd, variance, 1.0)
    weights = statistics.pairs[:size] * expected**2
    if not weights.sum() > 0:
        return None
    own = statistics.correlation[:size] / np.where(expected != 0, expected, np.inf)
    pooled = weights @ own / weights.sum()
    # A state goes by all of them, unless its own correlation clearly says otherwise.
    apart = np.abs(own - pooled) * np.sqrt(weights) > 3
    share = np.where(apart, own, pooled)
    certainty = np.where(apart, weights, weights.sum()) ** 0.5
    shown = share * certainty > (_STAY if found_before else _ENTER)
    share = np.where((1 - share) * certainty < 2, 1.0, share) * shown
    if not (share * sensors).any():
        return None
    sensors *= share
    rest = np.zeros(size)
    rest[odd] = np.maximum(excess[odd] - mixing @ sensors[odd], 0.0)
    return NoiseSplit(np.sqrt(stated**2 + rest), np.sqrt(sensors))
