"""Takes screened rows into the posterior, with no more weight than their residuals bear out."""

import numpy as np

from cbmpc_ros.learning.audit import Evidence
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.residuals import FALSE_ALARM
from cbmpc_ros.learning.screening import Verdict
from cbmpc_ros.learning.shifts import Shifts
from cbmpc_ros.model.arrays import Array, Mask

# An error of the model's form comes back in each episode, and more episodes do not average it out.
# Keeping this share of the past caps the belief at what two episodes say.
_KEPT_UNDER_MISFIT = 0.5
# A discount that rises by this factor is news, and not the scatter of its estimate.
_NEWS = 2.0


class Absorber:
    """After `absorb`, `changed` and `drifting` mark the outputs whose blocks were reopened.

    `first_step` is then the step from which the change was seen.
    """

    def __init__(self, posterior: Posterior, rough: bool) -> None:
        self._posterior = posterior
        self._rough = rough
        self._shifts = [Shifts(blocks) for blocks in posterior.blocks]
        self._discount = np.ones(posterior.regression.noise.size + 1)
        self.begin()

    def begin(self) -> None:
        """Start on an episode."""
        self._centres = [blocks.centre for blocks in self._posterior.blocks]
        self._jumped = [np.zeros(len(centre), bool) for centre in self._centres]
        self.changed, self.drifting = np.zeros((2, self._discount.size - 1), bool)
        self.first_step = 0

    def reopen(self, verdicts: list[Verdict]) -> bool:
        """Drop what the changed blocks have learnt, and say whether there were any."""
        for number, verdict in enumerate(verdicts):
            which = verdict.change >= 0
            if which.any():
                self._posterior.blocks[number].reopen(which, verdict.breadth)
                self._shifts[number].restart(which)
                self._jumped[number] |= which
                self.first_step = max(self.first_step, int(verdict.change.max()))
        return any((verdict.change >= 0).any() for verdict in verdicts)

    def discard(self, outputs: Mask) -> None:
        """Drop what was learnt from these outputs, because it was biased."""
        parts = zip(self._posterior.blocks, self._shifts, self._jumped, strict=True)
        for blocks, shifts, jumped in parts:
            which = np.isin(blocks.batch.outputs, np.flatnonzero(outputs)).sum(axis=1) > 0
            blocks.reopen(which)
            shifts.restart(which)
            jumped[which] = False

    def absorb(self, evidence: list[Evidence], discount: Array, misfit: Mask) -> None:
        """Learn rows, of which `discount` count as one. Both that and `misfit` are by output."""
        discount = np.append(discount, 1.0)
        misfit = np.append(misfit, False)
        rise = discount / self._discount
        self._discount = discount
        level = FALSE_ALARM / sum(len(centre) for centre in self._centres)
        changed, drifting = np.zeros((2, discount.size), bool)
        for number, part in enumerate(evidence):
            blocks = part.blocks
            shifts = self._shifts[number]
            outputs = part.blocks.batch.outputs
            wrong = np.asarray(misfit[outputs].any(axis=1))
            # A rough model's best fit moves with the path flown, which is no change of the plant.
            if not self._rough:
                # Errors that are found now were probably there before, and taken at face value.
                worse = rise[outputs].max(axis=1)
                kept = np.where(worse > _NEWS, 1 / worse, np.where(wrong, _KEPT_UNDER_MISFIT, 1.0))
                if (kept < 1).any():
                    blocks.forget(kept)
                chance = shifts.add(part.rows.over(np.sqrt(discount[outputs])), part.unit)
                shifted = (chance < level) & ~self._jumped[number]
                blocks.reopen(shifted)
                shifts.restart(shifted)
                self._jumped[number] |= shifted
            blocks.update(part.rows, discount[outputs])
            shifts.follow(self._jumped[number], wrong, blocks.centre - self._centres[number])
            changed[outputs[self._jumped[number]]] = True
            drifting[outputs[self._jumped[number] & shifts.drifting]] = True
        self.changed = changed[:-1]
        self.drifting = drifting[:-1]
