"""A robot whose readings go on, and which no longer does as it is told."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cbmpc_ros.episodes.recorder import Recorder
from cbmpc_ros.episodes.setup import Setup
from cbmpc_ros.learning.checks.findings import listed
from cbmpc_ros.learning.checks.judge import Account, Judge
from cbmpc_ros.learning.checks.load import with_constant_loads
from cbmpc_ros.learning.checks.no_effect import NoEffect, find_no_effect
from cbmpc_ros.learning.checks.review import review
from cbmpc_ros.learning.checks.scan import Scan
from cbmpc_ros.learning.checks.settings import CHECKS
from cbmpc_ros.learning.explanation import AS_STATED, LONGEST_DELAY
from cbmpc_ros.learning.odds import WINDOW
from cbmpc_ros.learning.pausable import Pausable
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import GAP, START, Readings
from cbmpc_ros.learning.state_space import StateSpace
from cbmpc_ros.learning.stream import Stream
from cbmpc_ros.model.arrays import Array
from cbmpc_ros.model.signals import SIGNALS

NO_EFFECT = "no effect"
# A drive may take this long to release its brake and to answer.
_PATIENCE_SECONDS = 0.5
# The node's one thread also keeps the deadlines, so a review takes only about this part of a step.
_SHARE = 0.1


class Obedience:
    """Reviews an episode's latest steps as the learning would, with the prior for its belief."""

    def __init__(self, setup: Setup) -> None:
        model = setup.model
        config = setup.config
        self._model = model
        self._posterior = Posterior(model, setup.prior, config.learning)
        regression = self._posterior.regression
        level = np.ones(regression.noise.size)
        self._judge = Judge(self._posterior, CHECKS[config.checks], AS_STATED, level, False)
        self._stream = Stream(StateSpace(model), regression, setup.prior.state_noise)
        self._is_on = self._judge.settings.explains and not config.robot.dry_run
        self._least = max(2 * LONGEST_DELAY, math.ceil(_PATIENCE_SECONDS / model.dt))
        self._seen = 0
        # The passes that fit into a step. A review takes up to a few dozen.
        self._passes = max(int(_SHARE * model.dt / regression.seconds_a_pass), 1)
        self._review: Pausable | None = None
        self._found = ""
        if self._is_on:
            self._stream.space.build_filters(regression.learnt_dynamic)

    def forget(self) -> None:
        """Drop any review, since its episode is over."""
        if self._review:
            self._review.abandon()
        self._review = None
        self._found = ""

    def go_on(self) -> None:
        """Do a step's share of the review that is under way, if there is one."""
        if self._review and self._review.run_for(self._passes):
            self._review = None

    def ignored(self, recorder: Recorder, start: Array, timeline: Array) -> str:
        """Name the inputs that have had no effect for too long, if there are any."""
        if self._review or self._found:
            return self._found
        count = len(recorder.steps)
        is_new = count != self._seen
        self._seen = count
        if not (self._is_on and is_new and count >= self._least and self._posterior.blocks):
            return ""
        first = max(count - self._least - WINDOW, 0)
        steps = recorder.steps[first:]
        before = recorder.steps[first - 1].reading if first else start
        readings = Readings(
            recorder.first + np.arange(first, count, dtype=float),
            np.array([before, *(step.reading for step in steps)]),
            np.array([step.input for step in steps]),
            np.full((len(steps), 2), np.nan),
            timeline[first : count + 1, SIGNALS],
            {0: GAP if recorder.first + first else START},
        )
        self._review = Pausable(partial(self._look_at, readings, first))
        self.go_on()
        return self._found

    @np.errstate(all="ignore")
    def _look_at(self, readings: Readings, first: int, pause: Callable[[], None]) -> None:
        """Review the steps from `first` on, and note any inputs that have had no effect."""
        posterior = self._posterior
        judge = replace(self._judge, pause=pause)
        account = Account(judge, posterior.triangles, self._stream, readings, posterior.mean)
        accounts = [account, with_constant_loads(account)]
        suspicion = Scan(account, None).best()
        # The other checks take longer, and so are asked only about a suspect.
        found = find_no_effect(accounts, suspicion.cuts if suspicion else [], np.inf)
        if self._goes_on(found, len(readings)):
            found = review(account.refitted()).no_effect
        if not (found and self._goes_on(found, len(readings))):
            return
        self._found = (
            f"the input {listed(self._model.input_names, found.inputs)} has had no effect since "
            f"step {first + found.onset}. Check that the robot's controller is active and obeys, "
            "and that nothing blocks the robot"
        )

    def _goes_on(self, found: NoEffect | None, steps: int) -> bool:
        return bool(found and found.is_fault and found.end == steps >= found.onset + self._least)
