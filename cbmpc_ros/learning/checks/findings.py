"""What the checks of the data have seen, and what to try, in words for the user."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbmpc_ros.model.arrays import Array, Mask

_MOST_NAMES = 4
_LEFT_OUT = {
    "outliers": (
        "Outliers in {names}: {count} readings so far were far from what the others predict, or "
        "next to such a one, and were left out of the learning. If more come, check the sensor "
        "and its link."
    ),
    "stuck": (
        "The sensor of {names} was stuck: {count} readings so far repeated the last one while the "
        "model expected a change, and were left out of the learning. Check the sensor and its "
        "driver, or whether the plant met a stop that the model lacks."
    ),
}
# A named cause explains these vaguer findings, and takes their place.
_EXPLAINS = {
    "delay": ("noise", "misfit"),
    "sensor_noise": ("noise", "misfit"),
    "misfit": ("noise",),
    "drift": ("change",),
    "no_effect": ("noise", "misfit"),
}


@dataclass(frozen=True)
class Finding:
    """A warning about the data.

    Attributes:
        kind: A fixed word for programs, such as "outliers" or "change". docs/data.md lists them.
        text: What was seen and what to try, in words for the user.
        episode: The last episode in which this was seen, counted from 0.
    """

    kind: str
    text: str
    episode: int

    def is_recent(self, episodes: int) -> bool:
        """Say whether this was seen in the last three episodes.

        Args:
            episodes: How many episodes have been learnt.
        """
        return self.episode >= episodes - 3


class Findings:
    """Puts what the checks see into words.

    Args:
        outputs: The names of the readings and the rewards.
        inputs: The names of the inputs.
        dt: The time step, in seconds.

    Attributes:
        by_kind: The latest finding of each kind.
        left_out: How many readings were not learnt from, by kind.
        episode: The number of the present episode, counted from 0.
        place: Names a step of the present data, if they are not an episode.
    """

    def __init__(self, outputs: list[str], inputs: list[str], dt: float) -> None:
        self._outputs = outputs
        self._inputs = inputs
        self._dt = dt
        self._faulty_inputs = np.zeros(len(inputs), bool)
        self.by_kind: dict[str, Finding] = {}
        self.left_out: Counter[str] = Counter()
        self._faulty = {kind: np.zeros(len(outputs), bool) for kind in _LEFT_OUT}
        self.episode = 0
        self.place: Callable[[int], str] | None = None

    @property
    def had_no_effect(self) -> bool:
        """Whether any steps were left out since their inputs did nothing."""
        return "no_effect" in self.left_out

    def withdraw(self, kind: str) -> None:
        """Take back the finding of this kind, if there is one."""
        self.by_kind.pop(kind, None)

    def faults(self, kind: str, faults: Mask) -> None:
        """Count the readings left out, which are marked by step and output."""
        if not faults.any():
            return
        self.left_out[kind] += int(faults.sum())
        if kind in _LEFT_OUT:
            self._faulty[kind] |= faults.any(axis=0)
            names = self._names(self._faulty[kind])
            self._note(kind, _LEFT_OUT[kind].format(names=names, count=self.left_out[kind]))

    def numerics(self, step: int, text: str) -> None:
        """Note that the model's own arithmetic failed at `step`, as `text` says."""
        where = (
            f"At about {self.place(step)}" if self.place else f"At step {step} of {self._period}"
        )
        self._note(
            "numerics",
            f"{where}, {text} That is no fault of the plant, and such steps count for little or "
            "nothing in the learning.",
        )

    def bound(self, name: str, value: float) -> None:
        """Note that the data put the parameter `name` at `value`, beyond its bound."""
        self._note(
            "bound",
            f"The data put '{name}' at {value:.4g}, clearly beyond its bound, where it is held. So "
            "the model does not fit them. Widen the bound, or check the signs and the units.",
        )

    def input_outliers(self, faults: Mask) -> None:
        """Count the inputs left out, which are marked by step and input."""
        if not faults.any():
            return
        self.left_out["input_outliers"] += int(faults.sum())
        self._faulty_inputs |= faults.any(axis=0)
        self._note(
            "input_outliers",
            f"Outliers in the input {listed(self._inputs, self._faulty_inputs)}: the plant did "
            f"not answer {self.left_out['input_outliers']} values so far that stand out from their "
            "neighbours, and they were left out of the learning. Check that the inputs recorded "
            "are those that acted.",
        )

    def start(self) -> None:
        """Note that the plant began far from the task's start."""
        self._note(
            "start",
            f"The plant began {self._period} far from the task's start, in a state that the first "
            "reading does not show. The learning took the start from the readings, but the "
            "controller's first steps trusted the task. Correct `set_start`, or widen its spread.",
        )

    def angle(self, which: Mask) -> None:
        """Note that the marked outputs jump by whole turns."""
        self._note(
            "angle",
            f"The reading of {self._names(which)} jumps by a whole turn, as a wrapped angle does. "
            "The jumps were undone for the learning. Give it in radians, and name it in the "
            "task's `set_angles`, or `angles` in YAML.",
        )

    def no_effect(self, inputs: Mask, step: int, count: int, is_fault: bool) -> None:
        """Note that the marked inputs did nothing from `step` on, which cost `count` steps."""
        self.left_out["no_effect"] += count
        done = f"Those {count} steps were left out of" if count else "It was left out of"
        seen = (
            f"the input {listed(self._inputs, inputs)} had no effect {self._since(step)}. {done} "
            "the learning."
        )
        if is_fault:
            advice = "Check that the drive is on and obeys, and that nothing blocks the plant."
            self._note("no_effect", f"The plant ignored its commands: {seen} {advice}")
        else:
            advice = "Look for friction or a dead band, a load that grows, or a drive that is off."
            self._note("misfit", f"The model misses something: {seen} {advice}")

    def other_mode(self, which: Mask) -> None:
        """Note that the belief behind the marked outputs was at a wrong optimum."""
        self._note(
            "mode",
            f"The belief had settled on a wrong optimum: by {self._period}, quite other parameters "
            f"fitted {self._names(which)} better, and the earlier data too. The belief has moved "
            "there. If that recurs, narrow the prior, or excite the plant over a wider range.",
        )

    def passing(self, which: Mask, step: int) -> None:
        """Note that the marked outputs followed other parameters for too short a time to tell."""
        self._note(
            "misfit",
            f"{self._names(which)} followed other parameters {self._since(step)}. That is too "
            "little to tell a change of the plant from a passing disturbance, so those steps were "
            "left out, and the belief was widened to hold both.",
        )

    def load(self, which: Mask, sizes: Array, moves: bool, is_pinned: bool) -> None:
        """Note loads of these sizes a step, which the model lacks, behind the marked outputs."""
        what = (
            "a load that moves"
            if moves
            else f"a constant load, of up to {np.abs(sizes).max():.2g} a step"
        )
        doubt = " An input stood at its bound, so check too that the drive is not reversed or weak."
        self._note(
            "misfit",
            f"The model misses something in {self._names(which)}: {what}. It is estimated and "
            "allowed for, and kept out of the parameters. Look for dynamics that the model lacks, "
            "such as friction, a weight or a slow disturbance, and add a term for it."
            + doubt
            * is_pinned,
        )

    def change(self, which: Mask, step: int, drifting: bool) -> None:
        """Note that the plant behind the marked outputs drifts, or changed at `step`."""
        names = self._names(which)
        period = self._period
        if drifting:
            self._note(
                "drift",
                f"The plant keeps changing: the parameters behind {names} drift, and had moved "
                f"again by {period}. The belief was reopened, and is kept wide enough to "
                "follow. If that is expected, give those parameters a `drift`, or in a task with "
                "episodes set `learning.forgetting` below 1.",
            )
            return
        self._note(
            "change",
            f"The plant has changed: {self._since(step)}, {names} followed other parameters than "
            "were believed. The belief about them was reopened, and learns the new plant. If "
            "nothing was meant to change, check the load, the actuators and the prior.",
        )

    def delay(self, steps: float, declared: float) -> None:
        """Note a delay of `steps` steps on top of the `declared` ones."""
        total = steps + declared
        self._note(
            "delay",
            f"The inputs seem to act with a delay of about {total:g} step{'s' * (total != 1)} "
            f"({total * self._dt:.3g} s), where the task states {declared:g}. The learning "
            "allows for it, and the controller looks that far ahead. State it with the task's "
            f"`set_delay({total:g})`, or `delay` in YAML.",
        )

    def sensor_noise(self, levels: Array) -> None:
        """Note sensor noise that the task does not state, with its level on each output."""
        order = [i for i in np.argsort(-levels, kind="stable")[:_MOST_NAMES] if levels[i] > 0]
        sizes = ", ".join(f"{levels[i]:.2g} on '{self._outputs[i]}'" for i in order)
        more = int(np.count_nonzero(levels)) - len(order)
        self._note(
            "sensor_noise",
            f"The readings carry sensor noise, of about {sizes}{f' and {more} more' * (more > 0)}. "
            "The learning filters them, but the controller does not. State the noise with "
            "the task's `set_measurements`, or `measurements` in YAML.",
        )

    def difference(self, source: int, rate: int) -> None:
        """Note that the output `rate` is a difference of the output `source`."""
        position = self._outputs[source]
        speed = self._outputs[rate]
        self._note(
            "sensor_noise",
            f"'{speed}' seems to be no measurement, but a difference of '{position}', so it lags "
            f"and magnifies that sensor's noise. The belief was widened. State '{position}' "
            f"without '{speed}' in the task's `set_measurements`, or `measurements` in YAML, and "
            "a filter will estimate the rest.",
        )

    def misfit(self, which: Mask, level: float, correlation: float, follows: str) -> None:
        """Note residuals, of `level` times the stated noise, that are not white noise."""
        how = f"follow '{follows}'" if follows else f"are correlated in time ({correlation:+.2f})"
        self._note(
            "misfit",
            f"The model misses something in {self._names(which)}: the residuals {how}, and are "
            f"{level:.1f} times the stated noise. The belief was "
            "widened. Look for dynamics that the model lacks, such as friction, "
            "saturation or a slow disturbance, and add a term for it.",
        )

    def noise(self, which: Mask, level: float) -> None:
        """Note that the marked outputs have up to `level` times the stated noise."""
        self._note(
            "noise",
            f"The residuals of {self._names(which)} are up to {level:.1f} times the stated noise. "
            "The belief was widened. Raise the task's noise levels or set `learning.learn_noise`. "
            "Under `thompson` and `nominal`, check that `caution.delta` covers that noise.",
        )

    def _note(self, kind: str, text: str) -> None:
        self.by_kind[kind] = Finding(kind, text, self.episode)
        for vaguer in _EXPLAINS.get(kind, ()):
            # One from long before was about something else.
            if vaguer in self.by_kind and self.by_kind[vaguer].episode >= self.episode - 15:
                del self.by_kind[vaguer]

    @property
    def _period(self) -> str:
        return "the logs" if self.place else f"episode {self.episode + 1}"

    def _since(self, step: int) -> str:
        if self.place:
            return f"from about {self.place(step)} on"
        return f"from about step {step} of {self._period} on" if step else f"in {self._period}"

    def _names(self, which: Mask) -> str:
        return listed(self._outputs, which)


def listed(names: list[str], which: Mask) -> str:
    """Return the first few of the marked names, in quotes."""
    chosen = [f"'{names[index]}'" for index in np.flatnonzero(which)]
    more = len(chosen) - _MOST_NAMES
    return ", ".join(chosen[:_MOST_NAMES]) + f" and {more} more" * (more > 0)
