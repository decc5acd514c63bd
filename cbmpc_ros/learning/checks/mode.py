"""A belief that has settled on a wrong optimum of a model that is not linear in θ.

Its rows are linearised there, so no later episode can lead it away. It shows as the same few
outliers in each episode. A search from the prior, on the last episodes together, may explain them.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.outliers import LASTING
from cbmpc_ros.learning.odds import PROOF
from cbmpc_ros.learning.readings import Readings


class ModeSearch:
    """Keeps the last episodes of one plant."""

    def __init__(self) -> None:
        self._episodes: deque[Readings] = deque(maxlen=LASTING)
        self._refuted = 0

    def forget(self) -> None:
        """Drop the episodes, since the plant has changed."""
        self._episodes.clear()
        self._refuted = 0

    def better_than(self, account: Account) -> Account | None:
        """Take an episode. If there is a better optimum, return the earlier ones fitted there."""
        earlier = list(self._episodes)
        self._episodes.append(account.readings)
        judge = account.judge
        if not (account.outliers.any() or (judge.level > 1).any() or account.unexplained.any()):
            return None
        self._refuted += 1
        # A model that is simply wrong is refuted for good, so the searches get ever rarer.
        if not earlier or self._refuted & (self._refuted - 1):
            return None
        judge = replace(judge, level=np.ones(judge.level.size))
        prior = [blocks.empty for blocks in judge.posterior.blocks]
        readings = Readings.joined([*earlier, account.readings])
        here = Account(judge, prior, account.stream, readings, account.theta)
        there = judge.account(prior, account.stream, readings, thorough=True)
        # It must also leave less than it explains, as a change must.
        gain = here.cost - there.cost
        if not gain > max(PROOF, there.unexplained.sum()):
            return None
        return replace(there, readings=Readings.joined(earlier))
