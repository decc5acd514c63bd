"""A run's finished episodes, each counted once, however they come to be known."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cbmpc_ros import limits
from cbmpc_ros.episodes.episode import Episode, Trace
from cbmpc_ros.episodes.figures import Totals
from cbmpc_ros.episodes.scoring import known_states
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.episodes.store import RunReader
from cbmpc_ros.errors import CbmpcError
from cbmpc_ros.learning.sampling import Sample
from cbmpc_ros.scene.scene import Trajectory

DRAWN = 10
BACKLOG = 1000
_RETRY_SECONDS = 2.0
T = TypeVar("T")


class Score(NamedTuple):
    reward: float
    value: float
    unsafe: bool


class EpisodeHistory:
    """Episodes come as messages, and those that were skipped come from the run's file.

    `recent` holds the last DRAWN episodes, and `scores` the figures of the last BACKLOG.
    """

    def __init__(self, setup: Setup, run: int | None) -> None:
        self._setup = setup
        self._run = run
        self._counted = bytearray()
        self._failed = -np.inf
        self.totals: Counter[str] = Counter()
        self.recent: dict[int, Episode] = {}
        self._trajectories: list[Trajectory] | None = None
        self._drawn: dict[int, Trajectory] = {}
        self.scores: dict[int, Score] = {}

    @property
    def finished(self) -> int:
        return len(self._counted)

    @property
    def uncounted(self) -> int:
        return self.finished - self.totals["episodes"]

    @property
    def last(self) -> Episode | None:
        return self.recent[max(self.recent)] if self.recent else None

    @property
    def trajectories(self) -> list[Trajectory]:
        """The recent episodes, newest first. It is the same list until they change."""
        if self._trajectories is None:
            self._drawn = {
                index: self._drawn.get(index) or self._trajectory(self.recent[index])
                for index in sorted(self.recent, reverse=True)
            }
            self._trajectories = list(self._drawn.values())
        return self._trajectories

    @property
    def can_read(self) -> bool:
        """Whether the run's file is worth a try: it may be on another machine, or damaged."""
        return bool(self._setup.config.out) and time.monotonic() - self._failed > _RETRY_SECONDS

    def has(self, index: int) -> bool:
        return index < self.finished and bool(self._counted[index])

    def expect(self, finished: int) -> None:
        """Note that at least this many episodes are over."""
        if self.finished < finished <= limits.EPISODES:
            self._counted += bytes(finished - self.finished)

    def hear(self, index: int, trace: Trace) -> None:
        self.expect(index + 1)
        if index < self.finished and not self.has(index):
            setup = self._setup
            unknown = Sample.certain(self._setup.model.prior.mean)
            self._add(setup.score(index, trace, unknown))

    def catch_up(self, seconds: float) -> None:
        """Read skipped episodes, the newest first, for about this much processor time."""
        if not (self.uncounted and self.can_read):
            return

        def read(file: RunReader) -> None:
            end = time.thread_time() + seconds
            if file.endless:
                self._count_old(file)
            index = self.finished
            while (index := self._counted.rfind(0, 0, index)) >= 0:
                self._add(file.episode(index))
                if time.thread_time() > end:
                    break

        self._with_file(read)

    def running(self, index: int) -> Trace | None:
        """Return what the run's file has of an episode that is under way."""

        def read(file: RunReader) -> Trace | None:
            # Counted last, since the episode may end in between.
            found = file.unfinished()
            return found[1] if found and file.count() == index else None

        return self._with_file(read) if self.can_read else None

    def _count_old(self, file: RunReader) -> None:
        """Count all but the stretches that are drawn, from their figures or the file's sums."""
        old = self.finished - DRAWN
        if self._counted.find(0, 0, max(old, file.dropped().episodes)) < 0:
            return
        dropped, summaries = file.summaries()
        self.expect(dropped.episodes)
        old = max(old, dropped.episodes)
        summaries = [own for own in summaries if own["index"] < old or self.has(own["index"])]
        self._counted[:old] = bytes([1]) * old
        self.totals = Counter(asdict(dropped.plus(summaries)))
        for own in summaries[-BACKLOG:]:
            self._score(own)

    def _trajectory(self, episode: Episode) -> Trajectory:
        return episode.trajectory._replace(states=known_states(self._setup.model, episode.trace))

    def _with_file(self, read: Callable[[RunReader], T]) -> T | None:
        # Never kept open: the manager could then not fold its log into the file.
        with suppress(CbmpcError), RunReader(Path(str(self._setup.config.out))) as file:
            if file.get("run") == self._run:
                return read(file)
        self._failed = time.monotonic()
        return None

    def _add(self, episode: Episode) -> None:
        figures = episode.summary()
        self._counted[episode.index] = 1
        self.totals.update(asdict(Totals().plus([figures])))
        _keep(self.recent, DRAWN, episode.index, episode)
        self._trajectories = None
        self._score(figures)

    def _score(self, figures: Mapping[str, Any]) -> None:
        reward = figures["reward"]
        score = Score(reward, reward - figures["penalty"], figures["unsafe"])
        _keep(self.scores, BACKLOG, figures["index"], score)


def _keep(newest: dict[int, T], most: int, index: int, value: T) -> None:
    newest[index] = value
    if len(newest) > most:
        del newest[min(newest)]
