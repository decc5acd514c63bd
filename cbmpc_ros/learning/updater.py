"""Takes checked rows into the posterior, with no more weight than their residuals bear out."""

from typing import NamedTuple

import numpy as np

from cbmpc_ros.learning.checks.change import Verdict
from cbmpc_ros.learning.checks.drift import DriftTest
from cbmpc_ros.learning.checks.evidence import Evidence
from cbmpc_ros.learning.checks.settings import FALSE_ALARM, CheckSettings
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.regression import UNPADDED
from cbmpc_ros.model.arrays import Array, Mask

# An error of the model's form comes back in each episode, and more episodes do not average it out.
# Keeping this share of the past caps the belief at what two episodes say.
_KEPT_UNDER_MISFIT = 0.5
# A discount that rises by this factor is news, and not the scatter of its estimate.
_NEWS = 2.0


class Changes(NamedTuple):
    """By output: whether an episode reopened its block, and whether that block keeps moving."""

    changed: Mask
    drifting: Mask


class Updater:
    """Call `begin` for each episode, then `reopen` and `discard` as needed, and then `update`.

    Attributes:
        first_step: The step of the present episode from which the plant is taken to have changed.
    """

    def __init__(self, posterior: Posterior, settings: CheckSettings) -> None:
        self._posterior = posterior
        self._settings = settings
        self._drift_tests = [DriftTest(blocks) for blocks in posterior.blocks]
        self._discount = np.ones(posterior.regression.noise.size + 1)
        # By batch and block: the mean of z before the episode, and whether it has been reopened.
        self._centres: list[Array] = []
        self._reopened: list[Mask] = []
        self.first_step = 0

    def begin(self) -> None:
        """Start on an episode."""
        self._centres = [blocks.centre for blocks in self._posterior.blocks]
        self._reopened = [np.zeros(len(centre), bool) for centre in self._centres]
        self.first_step = 0

    def reopen(self, verdicts: list[Verdict]) -> bool:
        """Drop what the changed blocks have learnt, and say whether there were any."""
        for number, verdict in enumerate(verdicts):
            which = verdict.changed
            if which.any():
                self._posterior.blocks[number].reopen(which, verdict.breadth)
                self._drift_tests[number].restart(which)
                self._reopened[number] |= which
                self.first_step = max(self.first_step, int(verdict.change.max()))
        return any(verdict.changed.any() for verdict in verdicts)

    def discard(self, outputs: Mask) -> None:
        """Drop what was learnt from these outputs, because it was biased."""
        parts = zip(self._posterior.blocks, self._drift_tests, self._reopened, strict=True)
        for blocks, drift_test, reopened in parts:
            which = np.isin(blocks.batch.outputs, np.flatnonzero(outputs)).sum(axis=1) > 0
            blocks.reopen(which)
            drift_test.restart(which)
            reopened[which] = False

    def update(self, evidence: list[Evidence], discount: Array, misfit: Mask) -> Changes:
        """Learn an episode's rows.

        Args:
            evidence: The rows of each batch.
            discount: How many rows count as one, by output.
            misfit: Marks the outputs whose errors are systematic.
        """
        discount = np.append(discount, 1.0)
        misfit = np.append(misfit, False)
        rise = discount / self._discount
        self._discount = discount
        level = FALSE_ALARM / sum(len(centre) for centre in self._centres)
        changed = np.zeros(discount.size, bool)
        drifting = np.zeros(discount.size, bool)
        for number, part in enumerate(evidence):
            blocks = part.blocks
            drift_test = self._drift_tests[number]
            reopened = self._reopened[number]
            outputs = blocks.batch.outputs
            wrong = np.asarray(misfit[outputs].any(axis=1))
            if self._settings.finds_misfit:
                # Errors that are found now were probably there before, and taken at face value.
                worse = rise[outputs].max(axis=1)
                kept = np.where(worse > _NEWS, 1 / worse, np.where(wrong, _KEPT_UNDER_MISFIT, 1.0))
                if (kept < 1).any():
                    blocks.forget(kept)
            if self._settings.finds_small_changes:
                chance = drift_test.add(part.rows.over(np.sqrt(discount[outputs])), part.unit)
                shifted = (chance < level) & ~reopened
                blocks.reopen(shifted)
                drift_test.restart(shifted)
                reopened |= shifted
            blocks.update(part.rows, discount[outputs])
            drift_test.follow(reopened, wrong, blocks.centre - self._centres[number])
            changed[outputs[reopened]] = True
            drifting[outputs[reopened & drift_test.drifting]] = True
        return Changes(changed[UNPADDED], drifting[UNPADDED])
