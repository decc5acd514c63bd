"""Inputs that act later than the task states."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbmpc_ros.learning.blocks import Rows
from cbmpc_ros.learning.checks.evidence import Evidence
from cbmpc_ros.learning.checks.outliers import robust_fit
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.model.arrays import Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.sensing import Delay

DELAYS = (0.5, 1.0, 2.0, 3.0, 4.0)
# What a delay must gain in −2·log likelihood: a little more than explaining one outlier would.
_DELAY_GAIN = 35.0
# A delay shows in any few blocks that have it.
_MOST_BLOCKS = 8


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
