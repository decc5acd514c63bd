"""Inputs that have no effect: from some step on, the plant goes on as if none were sent."""

from dataclasses import replace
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
_MOST_ALONE = 8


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

    The plant may have gone on without any input, with the last one, or with some other that is
    constant. The claim needs only clear odds: a wide prior allows for an effect of zero too, and a
    belief that has learnt that never moves the plant again.
    """
    model = account.stream.space.model
    readings = account.readings
    sent = readings.inputs
    expected = _errors(account, sent)
    # The step from which the belief's mean stopped predicting the plant.
    misses = np.log1p(expected).max(axis=1) - np.log1p(PROOF / LASTING)
    misses = np.cumsum(misses[::-1])[::-1]
    if not misses.max() > 0:
        return None
    groups = [np.ones(model.nu, bool)]
    if 1 < model.nu <= _MOST_ALONE:
        groups += list(np.eye(model.nu, dtype=bool))
    calm = model.clip(np.zeros(model.nu))
    best = None
    for onset in sorted({int(misses.argmax()), *onsets}):
        last = sent[onset - 1] if onset else model.delay.initial
        for held in [calm] if np.array_equal(last, calm) else [calm, last]:
            for group in groups:
                acting = sent.copy()
                acting[onset:, group] = held[group]
                options = []
                claim = account.edited(replace(readings, inputs=acting), CLEAR)
                if _errors(account, acting)[onset:].sum() < expected[onset:].sum() - PROOF**2:
                    options.append(claim)
                moved = (
                    np.ptp(sent[onset:, group], axis=0)
                    > _FRICTION * (model.input_upper - model.input_lower)[group]
                )
                if not onset and held is calm and moved.any() and account.cost > PROOF:
                    noisy = account.stream.process[: model.nx_task] > 0
                    options.append(claim.explained(load_rates=CONSTANT * noisy))
                for option in options:
                    if option.cost < to_beat:
                        to_beat = option.cost
                        best = NoEffect(onset, group, to_beat, _is_fault(account, acting, onset))
    return best


def _errors(account: Account, inputs: Array) -> Array:
    """Return the squares of the innovations at the belief's mean, were these inputs to act."""
    believed = account.believed
    rows = account.judge.source(account.stream, replace(account.readings, inputs=inputs))(believed)
    posterior = account.judge.posterior
    errors = [own.residuals(centre) for own, centre in zip(rows, account.centres, strict=True)]
    return np.square(posterior.by_output(errors) / account.judge.level)[
        :, : account.readings.values.shape[1]
    ]


def _is_fault(account: Account, acting: Array, onset: int) -> bool:
    model = account.stream.space.model
    sent = account.readings.inputs[onset:]
    width = model.input_upper - model.input_lower
    lost = np.abs(sent - acting[onset:]) / width
    large = lost > _FRICTION
    # A guarded plan keeps a reserve, so its inputs stop short of their bounds.
    at_bound = np.minimum(sent - model.input_lower, model.input_upper - sent) < _FRICTION * width
    before = np.pad(lost, ((LASTING, 0), (0, 0)))[: len(lost)]
    sudden = np.abs(lost - before) > _FRICTION
    return bool(large.any(axis=1).sum() >= LEAST_FOR_SCALE and (large & (at_bound | sudden)).any())
