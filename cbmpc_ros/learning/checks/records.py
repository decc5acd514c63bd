"""Records that are false in places: in a reading, in an input, or by a jump of the state."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.outliers import LASTING, charges, sensor_faults
from cbmpc_ros.learning.odds import CLEAR, PROOF
from cbmpc_ros.learning.readings import runs_of
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model

# How far a state is tried to have jumped, in its reach. Each suits any jump up to the next.
_BREADTHS = (1.0, 30.0, 1000.0)


def without_faulty_readings(account: Account) -> Iterator[Account]:
    """Yield accounts in which readings were false. Each pays what it would have as an outlier."""
    size = account.readings.values.shape[1]
    has_memory = bool(account.stream.noise) or account.stream.explanation.load_rates is not None
    # A spike may spoil so much of a filter's record that it passes for larger noise.
    swamped = has_memory and (account.level_gain > PROOF / 2).any()
    if not (swamped or account.outliers[:, :size].any()):
        return
    readings = account.readings
    begins = 0 in readings.breaks
    first = np.zeros(readings.values.shape, bool)
    if not account.stream.noise:
        faults = sensor_faults(account.outliers, account.residuals)
        faults[:, size:] = False
        # A fault in the first step may lie at either end of it.
        first[0] = faults[0, :size] & begins
        if faults.any():
            price = (account.charges + np.log(account.innovations.variances) * account.valid)[
                faults
            ].sum()
            yield account.edited(readings.without(faults).without_values(first), price)
    elif begins and (wild := np.abs(account.foreseen[0, :size]) > account.limit).any():
        first[0] = wild
        price = charges(wild[None], account.foreseen[:1, :size]).sum()
        yield account.edited(readings.without_values(first), price).refitted()
    # Within an episode, the gate of a task with measurements has withheld what it may.
    if not has_memory or (account.stream.space.model.sensors and not account.judge.hindsight):
        return
    yield from _one_at_a_time(account, lambda own: own.surprises * own.outliers)
    if swamped:
        yield from _one_at_a_time(
            account, lambda own: own.foreseen * (np.abs(own.foreseen) > own.limit)
        )


def _one_at_a_time(account: Account, wild_in: Callable[[Account], Array]) -> Iterator[Account]:
    """Blank the first wild reading of each run, since it makes a filter find the next ones wild."""
    size = account.readings.values.shape[1]
    blank = np.zeros(account.valid.shape, bool)
    errors = np.zeros(blank.shape)
    patience = account.judge.settings.patience
    start = account
    for _ in range(2 * patience):
        sizes = wild_in(account)[:, :size]
        wild = np.abs(sizes).max(axis=1) > 0
        if not wild.any():
            return
        steps = np.flatnonzero(wild & ~np.r_[False, wild[:-1]])
        # A gross one may have bent the fit, and so have made the lesser ones.
        largest = np.abs(sizes[steps]).max(axis=1)
        steps = steps[largest > largest.max() / account.limit]
        faults = np.zeros_like(blank)
        faults[steps, :size] = (
            np.abs(sizes[steps]) > np.abs(sizes[steps]).max(axis=1, keepdims=True) / 2
        )
        blank |= faults
        errors[faults] = (wild_in(account) * np.sqrt(account.innovations.variances))[faults]
        before = account
        edited = start.edited(start.readings.without(blank), charges(blank, errors).sum())
        account = replace(edited, tangent=before.tangent).refitted()
        yield account
        if account.cost > before.cost + PROOF * steps.size:
            # These were no faults.
            return


def with_jumps(account: Account) -> Iterator[Account]:
    """Yield accounts in which a filtered state was far from its stated start, or jumped later."""
    if not account.stream.noise:
        return
    readings = account.readings
    size = readings.values.shape[1]
    wild = account.outliers[:, :size].sum(axis=1, keepdims=True) > 0
    options = [[run.start + 1 for _, run in runs_of(wild, 2)]]
    foreseen = (np.abs(account.foreseen[:-1, :size]) > account.limit).any(axis=1)
    if foreseen.any() and [int(foreseen.argmax()) + 1] not in options:
        options.append([int(foreseen.argmax()) + 1])
    if account.stream.space.model.sensors and 0 in readings.breaks:
        options.append([0])
    for rows in filter(None, options):
        price = (PROOF + CLEAR) * len(rows)
        found = [account.edited(readings.with_jumps(rows, breadth), price) for breadth in _BREADTHS]
        yield min(found, key=lambda option: option.cost).refitted()


def without_false_inputs(account: Account) -> Iterator[Account]:
    """Yield accounts in which inputs that stand out from their neighbours did not act."""
    readings = account.readings
    model = account.stream.space.model
    gross, others = input_spikes(model, readings.inputs, account.judge.settings.input_margin)
    if gross.any():
        # Nothing else vouches for an input so far beyond its bounds.
        yield account.edited(readings.without_inputs(gross), CLEAR).refitted()
    for spike in others if account.judge.settings.explains else []:
        yield account.edited(readings.without_inputs(spike), PROOF + 2 * CLEAR * spike.sum())


def input_spikes(model: Model, inputs: Array, margin: float) -> tuple[Mask, list[Mask]]:
    """Return the inputs that stand out far beyond their bounds, and the next likeliest spikes.

    Far is `margin` times the bounds' width. These are only suspects: the plant's answer decides.
    """
    width = model.input_upper - model.input_lower
    known = np.where(np.isfinite(inputs), inputs, model.input_lower + width / 2)
    apart = (known - median_filter(known, (2 * LASTING + 1, 1), mode="mirror")) / width
    offsets = np.abs(known - np.median(known, axis=0))
    # The 90% quantile, rounded down. NumPy 1.21 names that option of `quantile` differently.
    usual = np.sort(offsets, axis=0)[int(0.9 * (len(offsets) - 1))]
    beyond = np.abs(known - model.clip(known)) > width * margin
    # Inputs in the wrong unit are all beyond their bounds, and none of them is a spike.
    gross = beyond & (np.abs(apart) * width > np.maximum(usual, width / 2))
    apart[gross | ~np.isfinite(inputs)] = 0.0
    if not model.sensors:
        # Its one wrong row shows as an outlier, unless it outweighs all the other rows.
        apart[offsets**2 <= len(inputs) / LASTING * usual**2] = 0.0
    others: list[Mask] = []
    # Each suspect costs a fit, and a spike that matters is among the largest.
    while apart.any() and len(others) < LASTING:
        step, column = np.unravel_index(np.abs(apart).argmax(), apart.shape)
        runs = runs_of(apart[:, [column]] / apart[step, column] > 1 / 2)
        spike = np.zeros_like(gross)
        spike[next(run for _, run in runs if run.start <= step < run.stop), column] = True
        others.append(spike)
        apart[spike] = 0.0
    return gross, others
