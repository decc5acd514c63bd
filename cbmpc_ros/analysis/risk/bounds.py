"""Exact bounds on a chance, and when to stop drawing systems.

The count of unsafe episodes is looked at after a few numbers of systems that are fixed beforehand.
Each look has a Clopper-Pearson bound that is wrong with its own chance, and those chances add up to
`ALPHA`. So the bound at the last look is valid, whatever made it the last.
"""

import math
from typing import NamedTuple

from scipy.special import bdtrc, betaincinv

# The chance that a reported bound is too low.
ALPHA = 0.05
# Enough to show a risk of 0.001. No more are drawn unless the user asks.
MOST_SYSTEMS = 6_000
# What is drawn for a risk that cannot be shown with that many, to find what is plainly wrong.
_FEW_SYSTEMS = 1_000
# The looks that only end a plain failure, and the part of alpha that each takes.
_EARLY_LOOKS = 40, 120
_EARLY_SHARE = 0.01
# A controller well within its risk ends at the first full look, so that has most of alpha. It
# takes 3% more systems than it would with all of it.
_FIRST_SHARE = 0.9
# The later looks, as multiples of the first. They let a third of the risk hold four times in five.
_LATER_LOOKS = 3, 6
# A count that would be as rare as this at the stated risk speaks clearly against it.
_CLEAR = 0.002


class Look(NamedTuple):
    """After so many systems, a bound is taken that is wrong with the chance `alpha`."""

    systems: int
    alpha: float


def upper_bound(unsafe: int, systems: int, alpha: float) -> float:
    """Return the chance at which so few unsafe episodes would be seen with probability `alpha`."""
    if unsafe == systems:
        return 1.0
    return float(betaincinv(unsafe + 1, systems - unsafe, 1 - alpha))


def clearly_above(unsafe: int, systems: int, chance: float) -> bool:
    """Say whether so many unsafe episodes are clear evidence of more than this chance."""
    return unsafe > 0 and bool(bdtrc(unsafe - 1, systems, chance) < _CLEAR)


def systems_needed(risk: float, alpha: float = ALPHA) -> int:
    """Return the fewest systems that can show a risk, which they do if all are safe."""
    return math.ceil(math.log(alpha) / math.log1p(-risk))


def first_look(risk: float, alpha: float = ALPHA) -> int:
    """Return the number of systems after which `looks` can first show a risk."""
    return systems_needed(risk, _FIRST_SHARE * alpha)


def looks(risk: float, alpha: float = ALPHA) -> list[Look]:
    """Return the looks that decide on a risk, with bounds that are wrong with `alpha` in all."""
    first = first_look(risk, alpha)
    later = sorted({min(factor * first, MOST_SYSTEMS) for factor in _LATER_LOOKS} - {first})
    if first > MOST_SYSTEMS:
        first = _FEW_SYSTEMS
        later = []
    found = [Look(count, _EARLY_SHARE * alpha) for count in _EARLY_LOOKS if 2 * count < first]
    found.append(Look(first, _FIRST_SHARE * alpha))
    left = alpha - sum(look.alpha for look in found)
    return found + [Look(count, left / len(later)) for count in later]


def is_last(look: Look, unsafe: int, risk: float) -> bool:
    """Say whether to stop: the risk holds, or is clearly passed, or more would hardly show it."""
    if upper_bound(unsafe, look.systems, look.alpha) <= risk:
        return True
    could_hold = look.systems >= systems_needed(risk, look.alpha)
    return clearly_above(unsafe, look.systems, risk) or (
        could_hold and unsafe >= risk * look.systems
    )
