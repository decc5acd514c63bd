"""A change of the plant, which must explain the readings better than any misfit does.

No model is right, and the best fit of a wrong one moves with the path taken. So to fit the readings
as two plants always gains something. A change is believed only if it beats every account that needs
none, and if it explains more than it leaves unexplained.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from cbmpc_ros.learning.blocks import MATRIX, centre_of, inverse_of, widened
from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.load import with_loads
from cbmpc_ros.learning.checks.no_effect import is_pinned
from cbmpc_ros.learning.checks.scan import Scan, Suspicion, breadth_price
from cbmpc_ros.learning.odds import CLEAR, PROOF
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.model.arrays import Array, Mask


@dataclass(frozen=True)
class Change:
    """A change that the readings may show. The lists are by batch and block.

    Attributes:
        cuts: The first step after it, or several if the plant drifts.
        breadths: Its size at each of those, or 0 for a block that stayed as it was.
        moves: How far z has moved.
        outputs: Marks those of the blocks that changed.
        cost: That of the account with it, not counting the price of its proof.
        is_proved: Whether it wins at its full price too.
        is_confounded: Whether it may as well be an error of the model in some range of values.
    """

    cuts: list[int]
    breadths: list[Array]
    moves: list[Array]
    outputs: Mask
    cost: float
    is_proved: bool
    is_confounded: bool

    @property
    def plausible_moves(self) -> list[Array]:
        """The moves, cut to three of the prior's standard deviations."""
        lengths = [np.linalg.norm(move, axis=1, keepdims=True) for move in self.moves]
        return [
            move / np.maximum(own / 3, 1.0) for move, own in zip(self.moves, lengths, strict=True)
        ]


class Split:
    """An account's readings in parts, fitted as one plant and as a new one from each cut on.

    Attributes:
        start: The account of the steps before the first cut.
        stay: Those of the later parts, if the plant stayed the same.
        move: Those if it changed.
        breadths: By batch and block, how far it may have.
        leaves_prior: Whether that is further than the prior reaches.
        gains: What that gains.
    """

    def __init__(self, account: Account, suspicion: Suspicion, thorough: bool = False) -> None:
        judge = account.judge
        self._whole = account
        pairs = zip(suspicion.breadths, suspicion.gains, strict=True)
        self.breadths = [own * (gain > PROOF / 2) for own, gain in pairs]
        self.leaves_prior = max(own.max() for own in self.breadths) > 1
        self.start = replace(account, readings=account.readings.between(0, suspicion.cuts[0]))
        if suspicion.cuts[0] and judge.hindsight:
            self.start = self.start.refitted()
        self.stay: list[Account] = []
        self.move: list[Account] = []
        for steps in pairwise([*suspicion.cuts, len(account.readings)]):
            self.stay.append(self._next(self.stay, *steps, changes=False))
            moved = self._next(self.move, *steps, changes=True)
            self.move.append(moved.refitted(thorough) if judge.hindsight else moved)
        # Other parameters also make a filter expect other noise, which is no error of the old ones.
        saved = np.sum(
            [a.error_costs - b.error_costs for a, b in zip(self.stay, self.move, strict=True)],
            axis=0,
        )
        earlier = suspicion.from_earlier or [0 * own for own in self.breadths]
        self.gains = [
            (own.sum(axis=1) + before - len(self.move) * breadth_price(breadths)) * (breadths > 0)
            for own, before, breadths in zip(
                judge.posterior.by_block(saved), earlier, self.breadths, strict=True
            )
        ]

    @property
    def cost(self) -> float:
        """That of the readings' errors, if the plant changed."""
        parts = [self.start, *self.move] if len(self.start.readings) else self.move
        return float(sum(part.error_costs.sum() for part in parts))

    def unexplained(self, depth: int) -> Array:
        """Return by output what the parts leave, once so many further changes are allowed for."""
        total = np.zeros(self._whole.valid.shape[1])
        for part in filter(lambda part: len(part.readings), (self.start, *self.move)):
            left = part.unexplained
            if depth and left.sum() > PROOF and (suspicion := Scan(part, None).best()):
                split = Split(part, suspicion)
                further = left if split.is_confounded() else split.unexplained(depth - 1)
                # A further change counts only if it is the end of the matter.
                left = np.where(further < left / PROOF + PROOF, further, left)
            total += left
        if self.leaves_prior:
            # Beyond the prior, what still needs a moving load is no new plant of this model.
            total += sum(_load_cost(part) for part in self.move)
        return total

    def is_confounded(self) -> bool:
        """Say whether some reading or input tells the two plants apart as well as the time does.

        Saturation, a dead band and a stop all make one plant of large values and one of small ones.
        Only earlier records that the model has fitted rule that out otherwise.
        """
        whole = self._whole
        if whole.judge.is_borne_out or len(self.move) > 1 or not len(self.start.readings):
            return False
        fits = [self.start.fits, self.move[-1].fits]
        old, new = (
            whole.judge.posterior.by_output(
                [
                    rows.residuals(fit.solution.centre)
                    for rows, fit in zip(whole.rows, own, strict=True)
                ]
            )
            for own in fits
        )
        changed = whole.judge.posterior.of_blocks(self.breadths) > 0
        saved = ((old**2 - new**2) / whole.judge.level**2)[:, changed].sum(axis=1)
        sent = whole.readings.inputs
        variables = np.hstack([whole.readings.values[:-1], sent, np.abs(sent)])
        order = np.argsort(variables, axis=0)
        below = np.cumsum(saved[order], axis=0)[:-1]
        # No threshold lies between equal values.
        is_edge = np.diff(np.take_along_axis(variables, order, axis=0), axis=0) > 0
        best = np.maximum(below, saved.sum() - below).max(initial=0.0, where=is_edge)
        return bool(best > saved[len(self.start.readings) :].sum() - PROOF)

    def _next(self, earlier: list[Account], first: int, last: int, changes: bool) -> Account:
        before = earlier[-1] if earlier else self.start
        beliefs = before.after if first else before.beliefs
        stream = before.innovations.following if first else before.stream
        if changes:
            stream = detached(before.judge.posterior, stream, beliefs, self.breadths)
            beliefs = [
                widened(belief, own) for belief, own in zip(beliefs, self.breadths, strict=True)
            ]
        readings = self._whole.readings.between(first, last)
        return Account(before.judge, beliefs, stream, readings, before.tangent)


def _load_cost(account: Account) -> Array:
    """Return by output what an account's loads add to the cost of its innovations' variances."""
    if account.stream.explanation.load_rates is None:
        return np.zeros(account.valid.shape[1])
    ratios = (
        account.innovations.variances / account.explained(load_rates=None).innovations.variances
    )
    return np.asarray(np.where(account.valid, np.log(ratios), 0.0).sum(axis=0))


def try_change(
    account: Account, suspicion: Suspicion, humble: Account, thorough: bool = False
) -> Change | None:
    """Return the change that is suspected, if at no price it would beat the `humble` account."""
    judge = account.judge
    settings = judge.settings
    onset = suspicion.cuts[0]
    split = Split(account, suspicion, thorough)
    while account.stream.noise and len(suspicion.cuts) == 1 and onset:
        # A filter shows a change only some steps after it began.
        earlier = Split(account, suspicion._replace(cuts=[onset - 1]))
        if not earlier.cost < split.cost - 1:
            break
        split = earlier
        onset -= 1
    cuts = [onset, *suspicion.cuts[1:]]
    proof = judge.change_price + 2 * np.log(sum(map(len, split.gains)))
    counts = [rows.valid[:, onset:].sum(axis=(1, 2)) for rows in account.rows]
    proved = [
        gain > proof + settings.change_gain * n for gain, n in zip(split.gains, counts, strict=True)
    ]
    is_proved = any(map(np.any, proved)) and len(account.readings) - onset >= settings.change_steps
    changed = proved if is_proved else [gain > 0 for gain in split.gains]
    gain = sum(own[which].sum() for own, which in zip(split.gains, changed, strict=True))
    if not gain > 0:
        return None

    before = (
        split.start.cost if onset else account.claimed + judge.price(account.stream.explanation)
    )
    unchanged = before + sum(part.costs.sum() for part in split.stay)
    cost = unchanged - gain
    # At rest, vast parameters do what any load does, so they get no lower price than it. But an
    # input at its bound does not hold that load, and only a belief in the change tries another.
    is_held = not is_pinned(account, onset)
    is_vast = split.leaves_prior and is_held
    rival = humble.cost
    if not is_held and humble.stream.explanation.load_rates is not None:
        rival += sum(breadth_price(own).sum() for own in split.breadths)
    # Against any other claim, such as an outlier, it must also be clear which of the two holds.
    to_prove = rival - CLEAR * bool(humble.claimed or humble.outliers.any())
    if cost < rival and len(split.stay) == 1 and (onset or is_vast or not settings.explains):
        # A load may have begun there just as well.
        (stay,) = split.stay
        for option in (own for own in with_loads(stay) if own is not stay):
            loaded = unchanged - stay.cost + option.cost
            rival = min(rival, loaded)
            dearer = judge.price(option.stream.explanation) - judge.change_price
            to_prove = min(to_prove, loaded - dearer * is_vast - CLEAR)
    if not cost < rival:
        return None
    is_proved = is_proved and cost + judge.change_price < to_prove
    outputs = judge.posterior.of_blocks(changed) > 0
    depths = (0, 2) if judge.hindsight else (0,)
    is_proved = is_proved and any(
        split.unexplained(d)[outputs].sum() < rival - cost for d in depths
    )

    # The controller must answer it either way.
    is_confounded = judge.hindsight and split.is_confounded()

    parts = zip(split.move[-1].fits, split.stay[0].centres, changed, strict=True)
    moves = [(fit.solution.centre - centre) * own[:, None] for fit, centre, own in parts]
    breadths = [own * which for own, which in zip(split.breadths, changed, strict=True)]
    return Change(
        cuts, breadths, moves, outputs, cost, is_proved and not is_confounded, is_confounded
    )


def detached(
    posterior: Posterior, stream: Stream, beliefs: list[Array], breadths: list[Array]
) -> Stream:
    """Return a stream whose state no longer depends on the parameters of the blocks that change."""
    pairs = zip(posterior.blocks, beliefs, strict=True)
    std = [
        np.linalg.norm(blocks.root @ inverse_of(belief[MATRIX]), axis=2) for blocks, belief in pairs
    ]
    changed = posterior.scatter([own[:, None] for own in breadths]) > 0
    theta = posterior.theta_at(list(map(centre_of, beliefs)))
    return stream.detached(changed, theta, posterior.scatter(std))
