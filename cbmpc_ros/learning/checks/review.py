"""The checks together: of all the accounts that they offer of some readings, the cheapest wins.

The stored posterior and `fit` review a whole episode or log, the controller its latest steps
whenever one surprises it, and a robot's supervisor those of its own.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cbmpc_ros.learning.checks.change import Change, try_change
from cbmpc_ros.learning.checks.delay import with_delay
from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.load import with_constant_loads, with_loads
from cbmpc_ros.learning.checks.no_effect import NoEffect, find_no_effect
from cbmpc_ros.learning.checks.records import (
    with_jumps,
    without_false_inputs,
    without_faulty_readings,
)
from cbmpc_ros.learning.checks.scan import Scan, ShiftScore, Suspicion
from cbmpc_ros.learning.checks.sensor_noise import with_resolution, with_sensor_noise
from cbmpc_ros.learning.checks.stuck import find_stuck, without_stuck
from cbmpc_ros.learning.odds import CLEAR, PROOF, halfway
from cbmpc_ros.model.arrays import Mask

# Each round adopts one claim, and few records have more faults than this.
_MOST_ROUNDS = 5

# A check offers other accounts of the same readings.
Check = Callable[[Account], Iterable[Account]]


@dataclass(frozen=True)
class Verdict:
    """What became of some readings.

    Attributes:
        account: The cheapest one in which the plant stayed the same.
        stuck: Marks the readings of stuck sensors, by step and output.
        change: One that may be cheaper still.
        no_effect: Set if the cheapest of all is that some inputs had no effect.
        scores: The evidence so far for a change, which the next review adds to. None counts
            where a misfit may pass for a change.
    """

    account: Account
    stuck: Mask
    change: Change | None = None
    no_effect: NoEffect | None = None
    scores: list[ShiftScore] | None = None


def review(first: Account, earlier: list[ShiftScore] | None = None) -> Verdict:
    """Judge the readings of an account that has the standing explanation."""
    judge = first.judge
    stuck = np.zeros(first.valid.shape, bool)
    if not judge.settings.judges:
        return Verdict(first, stuck)
    coarse = with_resolution(first)
    first = coarse if judge.settings.explains else first
    if judge.hindsight and (stuck := find_stuck(coarse)).any():
        readings = without_stuck(first.readings, stuck)
        first = (
            replace(first, readings=readings)
            .explained(resolution=judge.standing.resolution)
            .refitted()
        )
        first = with_resolution(first) if judge.settings.explains else first

    scan = Scan(first, earlier)
    suspicion = scan.best()
    humble = _humblest(first, is_refuted=_is_refuted(first) or bool(suspicion))
    changes = [try_change(first, suspicion, humble)] if suspicion else []
    if humble is not first:
        # A fault may have hidden a change, and so may what was made of it.
        others = [humble]
        if humble.readings is not first.readings and humble.stream is not first.stream:
            others.insert(0, replace(humble, stream=first.stream))
        for other in others:
            scan = Scan(other, earlier)
            changes.append((found := scan.best()) and try_change(other, found, humble))
    if (
        judge.hindsight
        and not judge.posterior.regression.is_linear
        and first.cost > PROOF
        and _is_refuted(first)
    ):
        changes.append(_far_change(first, humble))
    change = min(filter(None, changes), key=lambda c: (not c.is_proved, c.cost), default=None)

    no_effect = None
    if judge.settings.explains:
        to_beat = min(humble.cost, change.cost + judge.change_price) if change else humble.cost
        accounts = [first]
        if humble is not first or change:
            # Whatever was claimed may stand for lost inputs and a constant load together.
            accounts.append(with_constant_loads(first))
        onsets = [own.cuts[0] for own in (change, suspicion) if own]
        no_effect = find_no_effect(accounts, onsets, to_beat)
    if change and no_effect:
        change = replace(change, is_proved=False)
    scores = None
    if judge.hindsight and not (change and change.is_confounded):
        scores = scan.remembered(Suspicion(change.cuts, [], change.breadths) if change else None)
    return Verdict(humble, stuck, change, no_effect, scores)


def suspicions(first: Account) -> Iterator[bool]:
    """Yield, for one part of a review after another, whether it has anything to look into.

    If none has, a review within an episode leaves the account as it is.
    """
    yield _is_refuted(first)
    yield with_resolution(first) is not first or Scan(first, None).best() is not None
    is_humblest = _humblest(first, is_refuted=False) is first
    yield not is_humblest or find_no_effect([first], [], first.cost) is not None


def _is_refuted(account: Account) -> bool:
    """Say whether the innovations come halfway to a proof that they are not white noise."""
    errors = account.surprises * account.valid
    lagged = (errors[1:] * errors[:-1]).sum(axis=0)
    count = np.maximum(account.valid.sum(axis=0), 1)
    # A sum of products has an exponential tail, as in Bernstein's bound.
    lasting = lagged**2 / (count + np.abs(lagged))
    limit = halfway(int(account.valid.any(axis=0).sum()))
    return bool(account.outliers.any() or np.fmax(lasting, account.level_gain).max() > limit)


def _humblest(account: Account, is_refuted: bool) -> Account:
    """Adopt one claim after another, for as long as the account gets cheaper by it."""
    adopted = None
    for _ in range(_MOST_ROUNDS):
        offers = [
            (option, check)
            for check in _checks(account, is_refuted)
            if check is not adopted or check is without_faulty_readings
            for option in check(account)
            if option is not account
        ]
        best, adopted = min(offers, key=lambda offer: offer[0].cost, default=(account, None))
        # A false reading costs the same whether it is blanked or not, and must not be a regressor.
        if not best.cost < account.cost + (CLEAR if adopted is without_faulty_readings else -1):
            break
        account = best.refitted() if account.judge.hindsight else best
        is_refuted = is_refuted and _is_refuted(account)
    return account


def _checks(account: Account, is_refuted: bool) -> list[Check]:
    """Return the checks that could make an account cheaper, by one claim more or by one less."""
    judge = account.judge
    explanation = account.stream.explanation
    explains = judge.settings.explains
    # A lone outlier costs less than the claim of a load or of noisy sensors.
    is_lasting = is_refuted and (judge.hindsight or account.outliers.any(axis=1).sum() != 1)
    is_lasting = is_lasting or (is_refuted and account.costs.sum() - account.charges.sum() > PROOF)
    wanted: dict[Check, object] = {
        without_faulty_readings: True,
        without_false_inputs: is_refuted and judge.hindsight,
        with_jumps: explains and is_lasting,
        with_loads: explains and (is_lasting or explanation.load_rates is not None),
        with_delay: explains and (is_refuted or (explanation.delay and judge.hindsight)),
        with_sensor_noise: explains and (is_lasting or (explanation.noise and judge.hindsight)),
    }
    return [check for check, is_wanted in wanted.items() if is_wanted]


def _far_change(account: Account, humble: Account) -> Change | None:
    """Look for other parameters as widely as the prior reaches, where no tangent leads."""
    wrong = account.judge.posterior.by_block(account.costs > PROOF)
    gains = [np.where(own.any(axis=1), PROOF, 0.0) for own in wrong]
    return try_change(
        account, Suspicion([0], gains, [np.ones(own.size) for own in gains]), humble, thorough=True
    )
