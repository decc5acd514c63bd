"""A load that the model lacks: constant, or moving at one of some rates."""

import numpy as np

from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.odds import CLEAR

# A load that moves no faster than this is constant.
CONSTANT = 1e-8
# The filter's gain goes from 0.1 to 0.9 over the rest. At ten times the best rate, a step costs
# under 0.4 more.
_RATES = (CONSTANT, 1e-2, 1e-1, 1.0, 10.0)


def with_loads(account: Account) -> list[Account]:
    """Return the account without loads, and the likeliest ones with some."""
    stream = account.stream
    noisy = stream.process[: stream.space.model.nx_task] > 0
    has_loads = stream.explanation.load_rates is not None
    none = account.explained(load_rates=None) if has_loads else account
    options = [
        none,
        *(account.explained(load_rates=rate * noisy) for rate in _RATES if noisy.any()),
    ]
    if len(options) == 1:
        return options
    # Each state takes the rate that suits it, where it is read. A filter cannot tell them apart.
    if stream.space.model.sensors:
        rates = np.where(np.eye(noisy.size), _RATES[np.argmin([o.cost for o in options[1:]])], 0.0)
        singles = [account.explained(load_rates=own) for own in rates[noisy][: len(_RATES)]]
        return [*options, *singles]
    costs = np.array([option.costs[: noisy.size] for option in options])
    costs[1:] += account.judge.load_prices(noisy.size)
    rates = np.take([0.0, *_RATES], np.nan_to_num(costs, nan=np.inf).argmin(axis=0)) * noisy
    return [none, account.explained(load_rates=rates)] if rates.any() else [none]


def with_constant_loads(account: Account) -> Account:
    """Return the account with a constant load on each state that it fits badly."""
    stream = account.stream
    size = stream.space.model.nx_task
    is_wrong = bool(stream.space.model.sensors) or account.costs[:size] > CLEAR
    rates = CONSTANT * (stream.process[:size] > 0) * is_wrong
    return account.explained(load_rates=rates if rates.any() else None)
