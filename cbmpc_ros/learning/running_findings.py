"""The warnings of a task without an end, which come from the controller's own reviews."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from cbmpc_ros.learning.checks.diagnosis import Diagnosis
from cbmpc_ros.learning.checks.findings import Finding, Findings
from cbmpc_ros.learning.checks.judge import Account
from cbmpc_ros.learning.checks.review import Verdict
from cbmpc_ros.model.arrays import Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.model.outputs import REWARD_COUNT, REWARDS


class RunningFindings(Findings):
    """Puts them in the estimator's words. Set `episode` to the number of each stretch.

    Args:
        model: The task's.
        warn: Takes a warning's text when its kind first appears, and when it comes back.
    """

    def __init__(self, model: Model, warn: Callable[[str], object]) -> None:
        outputs = model.output_names
        if model.sensors:
            outputs = model.sensors.names + outputs[REWARDS]
        super().__init__(outputs, model.input_names, model.dt)
        self._model = model
        self._warn = warn
        # The last step whose inputs are known to have had no effect.
        self._idle_until = -1

    def found(self, verdict: Verdict) -> None:
        """Take a verdict that proves a change, or that inputs have no effect."""
        steps = verdict.account.readings.steps.astype(int)
        length = self._model.steps - 1
        if idle := verdict.no_effect:
            count = int((steps[idle.onset : idle.end] > self._idle_until).sum())
            self._idle_until = steps[idle.end - 1]
            self.no_effect(idle.inputs, steps[idle.onset] % length, count, idle.is_fault)
        elif change := verdict.change:
            self.change(change.outputs, steps[change.cuts[0]] % length, drifting=False)

    def closed(self, account: Account, diagnosis: Diagnosis) -> None:
        """Take some steps that have become final."""
        self.faults("outliers", account.outliers & ~np.asarray(diagnosis.against_model).any())
        if failure := account.numerical_failure():
            self.numerics(failure[0] % (self._model.steps - 1), failure[1])
        if account.judge.settings.explains:
            load, _ = account.innovations.following.load(account.theta)
            explanation = replace(diagnosis.explanation, load=load)
            replace(diagnosis, explanation=explanation).report(account, self)

    def withheld(self, kind: str, readings: Mask) -> None:
        """Count the entries of one reading for which the model has stood in."""
        size = self._model.ny if self._model.sensors else self._model.nx
        self.faults(kind, np.pad(readings, (0, size + REWARD_COUNT - readings.size))[None])

    def recall(self, warnings: Iterable[Finding], left_out: Mapping[str, int]) -> None:
        """Go on from what an earlier controller found."""
        self.by_kind = {warning.kind: warning for warning in warnings}
        self.left_out = Counter(left_out)
        self._idle_until = -1

    def _note(self, kind: str, text: str) -> None:
        last = self.by_kind.get(kind)
        super()._note(kind, text)
        # The controller has said at once that the plant has changed or does not obey, and that
        # the model's arithmetic fails.
        is_said = kind in ("change", "no_effect", "numerics")
        if not (is_said or (last and last.is_recent(self.episode))):
            self._warn(f"Episode {self.episode + 1}: {text}")
