"""Inputs that have no effect: from some step on, the plant goes on as if none were sent."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.load import CONSTANT
from cbmpc_ros.learning.checks.outliers import LASTING, LEAST_FOR_SCALE
from cbmpc_ros.learning.odds import CLEAR, PROOF
from cbmpc_ros.model.arrays import Array, Mask

# Friction that holds a plant against more than this part of an input's range is a fault too.
_FRICTION = 1 / 8
# Each input that is tried alone costs some fits.
MOST_ALONE = 8


class NoEffect(NamedTuple):
    """Some inputs had no effect.

    Attributes:
        onset: The first such step.
        inputs: Marks those inputs.
        cost: That of the account in which they had none.
        is_fault: Whether they were large, and either sudden or at a bound. Small inputs may be held
            by friction, and slow ones may be a controller's answer to a load that grows.
    """

    onset: int
    inputs: Mask
    cost: float
    is_fault: bool


def find_no_effect(account: Account, onsets: list[int], to_beat: float) -> NoEffect | None:
    """Return the cheapest claim that inputs had no effect, if it is cheaper than `to_beat`.

    The claim needs only clear odds: a wide prior allows for an effect of zero too, and a belief
    that has learnt that never moves the plant again.
    """
    model = account.stream.space.model
    sent = account.readings.inputs
    expected = _errors(account, sent)
    # The step from which the belief's mean stopped predicting the plant.
    misses = np.log1p(expected).max(axis=1) - np.log1p(PROOF / LASTING)
    misses = np.cumsum(misses[::-1])[::-1]
    if not misses.max() > 0:
        return None
    groups = [np.ones(model.nu, bool)]
    if 1 < model.nu <= MOST_ALONE:
        groups += list(np.eye(model.nu, dtype=bool))
    firsts = {int(misses.argmax()), *onsets}
    if account.stream.noise:
        # A filter shows it only some steps after it began.
        firsts = {max(first - lag, 0) for first in firsts for lag in range(LASTING + 1)}
    best = None
    for onset, group in product(sorted(firsts), groups):
        if np.isnan(sent[onset:, group]).all():
            continue
        missed = expected[onset:].sum()
        for claim in _claims(account, onset, group, missed):
            if claim.cost < to_beat:
                to_beat = claim.cost
                # A plant that is only slow to answer shows some of the effect.
                left = np.square(claim.residuals / account.judge.level)[onset:]
                is_still = left.sum() < max(2 * claim.valid[onset:].sum(), missed / PROOF**2)
                best = NoEffect(onset, group, to_beat, is_still and _were_large(account, claim))
    return best


def _claims(account: Account, onset: int, group: Mask, missed: float) -> Iterator[Account]:
    """Yield accounts in which the plant went on with no input, with the last, or with any other."""
    model = account.stream.space.model
    readings = account.readings
    sent = readings.inputs
    calm = model.clip(np.zeros(model.nu))
    last = sent[onset - 1] if onset else model.delay.initial
    for held in [calm] if np.array_equal(last, calm) else [last, calm]:
        acting = sent.copy()
        acting[onset:, group] = held[group]
        claim = account.edited(replace(readings, inputs=acting), CLEAR)
        if _errors(account, acting)[onset:].sum() < missed - PROOF**2:
            yield claim
    varied = np.ptp(sent, axis=0) > _FRICTION * (model.input_upper - model.input_lower)
    if not onset and varied[group].any() and account.error_costs.sum() > PROOF:
        noisy = account.stream.process[: model.nx_task] > 0
        yield claim.explained(load_rates=CONSTANT * noisy)


def _errors(account: Account, inputs: Array) -> Array:
    """Return the squares of the readings' innovations at the belief's mean, under these inputs."""
    judge = account.judge
    batches = account.rows
    if inputs is not account.readings.inputs or not judge.is_exact(account.stream):
        batches = judge.source(account.stream, replace(account.readings, inputs=inputs))(
            account.believed
        )
    errors = [rows.residuals(centre) for rows, centre in zip(batches, account.centres, strict=True)]
    return np.square(judge.posterior.by_output(errors) / judge.level)[
        :, : account.readings.values.shape[1]
    ]


def _were_large(account: Account, claim: Account) -> bool:
    """Say whether the inputs that were lost were large, and either sudden or at a bound."""
    model = account.stream.space.model
    sent = account.readings.inputs
    width = model.input_upper - model.input_lower
    lost = np.abs(sent - claim.readings.inputs) / width
    large = lost > _FRICTION
    # A guarded plan keeps a reserve, so its inputs stop short of their bounds.
    at_bound = np.minimum(sent - model.input_lower, model.input_upper - sent) < _FRICTION * width
    # Before an episode nothing was lost, and of the time before any other record nothing is known.
    first = account.readings.breaks.get(0)
    before = np.vstack([*[lost[:1] * (not (first and first.at_start))] * LASTING, lost])[
        : len(lost)
    ]
    sudden = np.abs(lost - before) > _FRICTION
    return bool(large.any(axis=1).sum() >= LEAST_FOR_SCALE and (large & (at_bound | sudden)).any())
