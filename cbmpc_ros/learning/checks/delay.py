"""Inputs that act later than the task states."""

from collections.abc import Iterator

from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.explanation import LONGEST_DELAY


def with_delay(account: Account) -> Iterator[Account]:
    """Yield accounts with other delays: in whole steps, and in half steps beside the best."""
    whole = [account.explained(delay=float(steps)) for steps in range(LONGEST_DELAY + 1)]
    whole = [
        account if o.stream.explanation.delay == account.stream.explanation.delay else o
        for o in whole
    ]
    yield from whole
    best = min(whole, key=lambda option: option.cost).stream.explanation.delay
    for steps in (best - 0.5, best + 0.5):
        if 0 < steps < LONGEST_DELAY:
            yield account.explained(delay=steps)
