"""Hands simulations to the cores or to a cluster, and says how far they have come."""

import json
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import cached_property, partial

from cbmpc_ros.analysis.risk.systems import Approach, Job, Simulator, simulate_described
from cbmpc_ros.analysis.workers import on_cluster, on_cores
from cbmpc_ros.episodes.setup import Setup

# Jobs that wait at one time. Each takes memory until all of them are done.
_BATCH = 2_000
# Two lines of progress are this many seconds apart, or this part of the time so far.
_PAUSE = 2.0
_PAUSE_SHARE = 0.1
_ADVICE = "Run the command again."


class Runner:
    """Simulates systems of one setup.

    Args:
        setup: What `from_belief` returns.
        workers: The number of local processes, or None for one a core.
        scheduler: The address of a Dask scheduler to run on instead.
        log: Takes each line of progress.
    """

    def __init__(
        self,
        setup: Setup,
        workers: int | None = None,
        scheduler: str | None = None,
        log: Callable[[str], object] | None = None,
    ) -> None:
        self.setup = setup
        self._workers = workers
        self._scheduler = scheduler
        self._log = log
        self._simulator = Simulator(setup)
        self._began = time.monotonic()
        self._last_line = self._began

    def run(self, jobs: Sequence[Job]) -> Generator[list[Approach], None, None]:
        """Yield each job's episodes, in any order. Closing the generator drops the other jobs."""
        for first in range(0, len(jobs), _BATCH):
            batch = jobs[first : first + _BATCH]
            if self._scheduler:
                work = partial(simulate_described, self._description)
                results = on_cluster(work, batch, self._scheduler, _ADVICE)
            else:
                # Before the fork, so that the solver is compiled and loaded once.
                self._simulator.prepare(batch[0].changes)
                results = on_cores(self._simulator, batch, self._workers, _ADVICE)
            with closing(results):
                yield from results

    def say(self, text: str) -> None:
        """Give a line of progress."""
        self._last_line = time.monotonic()
        if self._log:
            self._log(text)

    def tick(self, text: str) -> None:
        """Give a line of progress, unless there has just been one."""
        now = time.monotonic()
        if now - self._last_line > max(_PAUSE, _PAUSE_SHARE * (now - self._began)):
            self.say(text)

    @cached_property
    def _description(self) -> str:
        return json.dumps({**self.setup.describe(), "truth": None})
