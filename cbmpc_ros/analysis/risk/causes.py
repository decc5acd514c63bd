"""Finds what makes systems unsafe, by running them again without one source of chance at a time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cbmpc_ros.analysis.risk.runner import Runner
from cbmpc_ros.analysis.risk.systems import Job, Source, starts, truth_of
from cbmpc_ros.episodes.setup import Setup

# Each parameter that is tried takes a run of every unsafe system, so both are kept few.
_MOST_SYSTEMS = 24
_MOST_PARAMETERS = 6


class Cause(NamedTuple):
    """Without the `source`, `cured` of so many unsafe `systems` were safe. None cured a third."""

    source: Source | None
    cured: int
    systems: int


def find_cause(
    runner: Runner, systems: Sequence[int], episodes: int, cautious: Mapping[str, Any]
) -> Cause:
    """Name the source without which most of the unsafe systems are safe.

    Args:
        runner: What simulates.
        systems: Those that were unsafe with the setup's own config.
        episodes: How many each runs.
        cautious: Changes that cure what settings can cure, which so takes no blame.
    """

    def still_unsafe(
        among: Sequence[int], changes: Mapping[str, Any], without: Source | None = None
    ) -> list[int]:
        found = []
        for approaches in runner.run([Job(k, episodes, changes, without) for k in among]):
            runner.tick("looking for what to narrow")
            if any(approach.unsafe for approach in approaches):
                found.append(approaches[0].system)
        return sorted(found)

    chosen = sorted(set(systems))[:_MOST_SYSTEMS]
    stubborn = still_unsafe(chosen, cautious)
    changes = cautious if stubborn else {}
    chosen = stubborn or chosen
    cured = {
        source: len(chosen) - len(still_unsafe(chosen, changes, source))
        for source in _sources(runner.setup, chosen)
    }
    best = max(cured, key=cured.__getitem__, default=None)
    # Any change at all cures some of the systems that were only just unsafe.
    if best is None or 3 * cured[best] < len(chosen):
        return Cause(None, 0, len(chosen))
    return Cause(best, cured[best], len(chosen))


def _sources(setup: Setup, systems: Sequence[int]) -> list[Source]:
    """Return what varies, with the parameters that are furthest out in these systems first."""
    model = setup.model
    prior = setup.prior
    uncertain = prior.std > 0
    offsets = np.array([truth_of(setup, system) for system in systems]) - prior.mean
    squares = np.square(offsets / np.where(uncertain, prior.std, 1.0)).mean(axis=0)
    far = {name: squares[own].max() for name, own in model.slices.items() if uncertain[own].any()}
    names = sorted(far, key=far.__getitem__, reverse=True)[:_MOST_PARAMETERS]
    found = [Source("parameter", name) for name in names]
    if np.ptp(starts(setup), axis=0).any():
        found.append(Source("start"))
    if prior.state_noise.any() or model.sensors:
        found.append(Source("noise"))
    return found
