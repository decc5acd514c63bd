"""Inputs that have no effect: from some step on, the plant goes on as if none were sent."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.outliers import LASTING, LEAST_FOR_SCALE
from cbmpc_ros.learning.odds import CLEAR, PROOF
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.model.arrays import Array, Mask

# Friction that holds a plant against more than this part of an input's range is a fault too.
_FRICTION = 1 / 8
# Each input that is tried alone costs some fits.
MOST_ALONE = 8


class NoEffect(NamedTuple):
    """Some inputs had no effect.

    Attributes:
        onset: The first such step.
        end: The step at which they acted again, or the number of steps.
        inputs: Marks those inputs.
        account: The one in which they had none.
        is_fault: Whether they were large, and either sudden or at a bound. Small inputs may be held
            by friction, and slow ones may be a controller's answer to a load that grows.
    """

    onset: int
    end: int
    inputs: Mask
    account: Account
    is_fault: bool

    def learnable(self, readings: Readings) -> Readings:
        """Return the readings without those steps, unless other inputs still drove the plant."""
        if not self.inputs.all():
            return replace(readings, inputs=self.account.readings.inputs)
        ignored = np.zeros(readings.inputs.shape, bool)
        ignored[self.onset : self.end] = True
        return readings.without_inputs(ignored)


def find_no_effect(accounts: list[Account], onsets: list[int], to_beat: float) -> NoEffect | None:
    """Return the cheapest claim that inputs had no effect, if it is cheaper than `to_beat`.

    It is added to each of the `accounts`. Where the belief would otherwise unlearn their effect,
    the claim needs only clear odds: a wide prior allows for zero too, and a belief that has learnt
    that never moves the plant again.
    """
    claims = (claim for account in accounts for claim in _claims(account, onsets))
    cheaper = (claim for claim in claims if claim.account.cost < to_beat)
    return min(cheaper, key=lambda claim: claim.account.cost, default=None)


def _claims(account: Account, onsets: list[int]) -> Iterator[NoEffect]:
    """Yield the claims that the plant went on with no input, or with the last one."""
    model = account.stream.space.model
    sent = account.readings.inputs
    missed = _errors(account, sent)
    # No claim mends more than was missed beyond the noise.
    if np.maximum(missed - 1, 0.0).sum() <= PROOF**2:
        return
    # The stretch in which the belief's mean predicted the plant worst.
    misses = np.r_[0, np.cumsum(np.log1p(missed).max(axis=1) - np.log1p(PROOF / LASTING))]
    worst = int(np.argmax(misses - np.minimum.accumulate(misses)))
    if not worst:
        return
    firsts = {int(misses[:worst].argmin()), *onsets}
    if account.stream.noise:
        # A filter shows it only some steps after it began.
        firsts = {max(first - lag, 0) for first in firsts for lag in range(LASTING + 1)}
    if account.stream.explanation.load_rates is not None:
        # A load hides it for as long as the inputs stay the same.
        firsts.add(0)
    groups = [np.ones(model.nu, bool)]
    if 1 < model.nu <= MOST_ALONE:
        groups += list(np.eye(model.nu, dtype=bool))
    calm = model.clip(np.zeros(model.nu))
    for onset, group in product(sorted(firsts), groups):
        last = sent[onset - 1] if onset else model.delay.initial
        for held in [calm] if np.array_equal(last, calm) else [last, calm]:
            if claim := _claim(account, missed, onset, held, group):
                yield claim


def _claim(
    account: Account, missed: Array, onset: int, held: Array, group: Mask
) -> NoEffect | None:
    """Return the claim that a group of inputs stayed at `held`, if that mends the prediction."""
    readings = account.readings
    sent = readings.inputs
    if np.isnan(sent[onset:, group]).all():
        return None
    acting = sent.copy()
    acting[onset:, group] = held[group]
    errors = _errors(account, acting)
    mended = np.cumsum((np.log1p(missed) - np.log1p(errors))[onset:].sum(axis=1))
    # That they act again is a further claim.
    ends = mended.max() - mended[-1] > PROOF
    end = onset + int(mended.argmax()) + 1 if ends else len(sent)
    before = missed[onset:end].sum()
    if not errors[onset:end].sum() < before - PROOF**2:
        return None
    price = PROOF * ends + (CLEAR if _unlearns(account, acting) else PROOF)
    options = []
    # A filter shows the end late too.
    lag = LASTING if ends and account.stream.noise else 0
    for last in range(max(end - lag, onset + 1), end + 1):
        inputs = np.vstack([acting[:last], sent[last:]])
        options.append((account.edited(replace(readings, inputs=inputs), price), last))
    claim, end = min(options, key=lambda option: option[0].cost)
    # A plant that is only slow to answer shows some of the effect.
    left = np.square(claim.residuals / account.judge.level)[onset:end].sum()
    is_still = left < max(2 * claim.valid[onset:end].sum(), before / PROOF**2)
    return NoEffect(onset, end, group, claim, is_still and _were_large(account, claim))


def _unlearns(account: Account, acting: Array) -> bool:
    """Say whether the account's fit loses over half of what the belief expected of lost inputs."""
    without = replace(account, readings=replace(account.readings, inputs=acting))
    expected = 0.0
    left = 0.0
    for rows, others, centre, fit in zip(
        account.rows, without.rows, account.centres, account.fits, strict=True
    ):
        before, after = (
            others.residuals(z) - rows.residuals(z) for z in (centre, fit.solution.centre)
        )
        expected += (before * before).sum()
        left += (before * after).sum()
    return bool(left < expected / 2)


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


def is_pinned(account: Account, onset: int = 0) -> bool:
    """Say whether some input stood at a bound in most steps from `onset` on."""
    return bool(_at_bound(account)[onset:].any(axis=1).mean() > 1 / 2)


def _at_bound(account: Account) -> Mask:
    """Mark the inputs that stood at a bound, or as near as a plan that keeps a reserve goes."""
    model = account.stream.space.model
    sent = account.readings.inputs
    room = np.minimum(sent - model.input_lower, model.input_upper - sent)
    return np.asarray(room < _FRICTION * (model.input_upper - model.input_lower))


def _were_large(account: Account, claim: Account) -> bool:
    """Say whether the inputs that were lost were large, and either sudden or at a bound."""
    model = account.stream.space.model
    sent = account.readings.inputs
    width = model.input_upper - model.input_lower
    lost = np.abs(sent - claim.readings.inputs) / width
    large = lost > _FRICTION
    # Before an episode nothing was lost, and of the time before any other record nothing is known.
    first = account.readings.breaks.get(0)
    before = np.vstack([*[lost[:1] * (not (first and first.at_start))] * LASTING, lost])[
        : len(lost)
    ]
    sudden = np.abs(lost - before) > _FRICTION
    return bool(
        large.any(axis=1).sum() >= LEAST_FOR_SCALE and (large & (_at_bound(account) | sudden)).any()
    )
