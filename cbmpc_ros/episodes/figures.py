"""What a report shows of an episode, which a long run stores so that no step has to be read."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from cbmpc_ros.episodes.episode import Episode
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.mpc.binding import Binding
from cbmpc_ros.mpc.command import Status


@dataclass(frozen=True)
class Figures:
    """An episode without its steps.

    Attributes:
        summary: What `Episode.summary` returns.
        sample: The episode's.
        bindings: Likewise.
        solve_times: The median and the longest, in seconds, or NaN if nothing was solved.
        statuses: The number of steps of each `Status`.
        first: As for a `Trace`.
    """

    summary: dict[str, Any]
    sample: Sample
    bindings: tuple[Binding, ...]
    solve_times: tuple[float, float]
    statuses: list[int]
    first: int

    @classmethod
    def of(cls, episode: Episode) -> "Figures":
        """Return an episode's."""
        trace = episode.trace
        solved = trace.solve_times[trace.solve_times > 0]
        times = (float(np.median(solved)), float(solved.max())) if solved.size else (np.nan, np.nan)
        counts = [int((trace.statuses == status).sum()) for status in Status]
        return cls(episode.summary(), episode.sample, episode.bindings, times, counts, trace.first)

    def as_json(self) -> dict[str, Any]:
        """Return it as plain values, but for what has columns of its own."""
        return {
            "summary": self.summary,
            "bindings": [asdict(binding) for binding in self.bindings],
            "solve_times": self.solve_times,
            "statuses": self.statuses,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any], sample: Sample, first: int) -> "Figures":
        """Undo `as_json`."""
        bindings = tuple(Binding(**own) for own in data["bindings"])
        median, longest = data["solve_times"]
        return cls(data["summary"], sample, bindings, (median, longest), data["statuses"], first)


@dataclass(frozen=True)
class Totals:
    """Sums over episodes. Each but the first is that of a key of `Episode.summary`."""

    episodes: int = 0
    steps: int = 0
    unsafe: int = 0
    aborted: int = 0
    solver_failures: int = 0
    missed_deadlines: int = 0
    unconverged_solves: int = 0

    def plus(self, summaries: Iterable[Mapping[str, Any]]) -> "Totals":
        """Return the sums with further episodes."""
        sums = asdict(self)
        for summary in summaries:
            sums = {key: total + int(summary.get(key, 1)) for key, total in sums.items()}
        return Totals(**sums)
