"""Draws systems until their unsafe episodes decide on the risk.

The episodes of one system share its parameters and its data, so they are never pooled. Each episode
number is counted across the systems, and the largest count is bounded. That needs no correction:
its bound is at least that of the episode whose chance is really the largest.
"""

import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from cbmpc_ros.analysis.risk.bounds import Look, is_last, upper_bound
from cbmpc_ros.analysis.risk.runner import Runner
from cbmpc_ros.analysis.risk.systems import Approach, Job


@dataclass(frozen=True)
class Tally:
    """What the drawn systems showed.

    Attributes:
        changes: The config values that it was made with in place of the setup's, by dotted key.
        systems: How many were drawn.
        counts: For each episode number, the systems in which it was unsafe.
        bound: On the chance that the riskiest of those episodes is unsafe.
        holds: Whether that is within `caution.risk`.
        failures: The unsafe episodes, the worst first.
        worst: The worst episode, unsafe or not.
    """

    changes: Mapping[str, Any]
    systems: int
    counts: list[int]
    bound: float
    holds: bool
    failures: list[Approach]
    worst: Approach


def measure(
    runner: Runner,
    looks: Sequence[Look],
    episodes: int,
    changes: Mapping[str, Any],
    first_system: int = 0,
) -> Tally:
    """Simulate up to one look after another, until one is the last.

    A look waits for all of its systems, so the order in which they finish changes nothing.

    Args:
        runner: What simulates.
        looks: When the count may be looked at.
        episodes: How many each system runs.
        changes: Config values in place of the setup's, by dotted key.
        first_system: The number of the first, which picks the draws.
    """
    risk = runner.setup.config.caution.risk
    counts = [0] * episodes
    failures: list[Approach] = []
    worst: list[Approach] = []
    done = 0
    began = time.monotonic()
    for look in looks:
        jobs = [Job(first_system + k, episodes, changes) for k in range(done, look.systems)]
        with closing(runner.run(jobs)) as results:
            for approaches in results:
                done += 1
                worst = [min(worst + approaches, key=lambda approach: approach.rank)]
                for approach in approaches:
                    if approach.unsafe:
                        counts[approach.episode] += 1
                        failures.append(approach)
                left = (time.monotonic() - began) / done * (look.systems - done)
                runner.tick(
                    f"systems: {done}/{look.systems}, unsafe: {max(counts)}, "
                    f"about {left:.0f} s to the next decision"
                )
        if is_last(look, max(counts), risk):
            break
    bound = upper_bound(max(counts), done, look.alpha)
    failures.sort(key=lambda approach: approach.rank)
    return Tally(changes, done, counts, bound, bound <= risk, failures, worst[0])
