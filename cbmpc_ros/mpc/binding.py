"""Which limits held an episode's plans back, and what set their margins."""

import math
from dataclasses import dataclass

import numpy as np

from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.model import Model
from cbmpc_ros.mpc.margins.tightening import CAUSES
from cbmpc_ros.mpc.problem import Plan, Problem
from cbmpc_ros.native.twins import twin

HORIZON = "horizon"
_REASONS = {
    "delta": "by `caution.delta`",
    "noise": "for the noise",
    "parameters": "for the unknown parameters",
    HORIZON: "to be safe after the horizon",
}
# A plan is taken to touch a margin that it misses by this part, which no solver's error reaches.
_TOUCHES = 0.01
_MOST_KEPT = 3


@dataclass(frozen=True)
class Binding:
    """A limit that an episode's plans kept away from, and why.

    Attributes:
        limit: Its name, such as `x <= 1`.
        cause: "noise" or "parameters", whichever took more of its margin; "delta" if δₖ was more
            than either; or "horizon" if plans came up to it only after their horizon.
        margin: The mean distance that those plans kept from it within their horizon, in the unit
            of the limit. It is negative if they broke it.
        steps: At how many steps it was the first that the plan came up to. It is 0 if no plan came
            up to any, and the rest then describes the margin that was nearest.
    """

    limit: str
    cause: str
    margin: float
    steps: int

    def __str__(self) -> str:
        if not self.steps:
            return f"no plan came up to a margin; the nearest was that of '{self.limit}'"
        if self.margin < 0:
            return f"no plan could keep '{self.limit}'"
        return f"'{self.limit}' kept {self.margin:.3g} away {_REASONS.get(self.cause, self.cause)}"


def in_words(bindings: tuple[Binding, ...]) -> str:
    """Describe an episode's bindings in one line."""
    return "; ".join(dict.fromkeys(map(str, bindings)))


class Bindings:
    """Collects them over an episode."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._has_ends = bool(model.ends.any())
        # By constraint and cause: the number of steps, and the sum of their distances.
        self._reached: dict[tuple[int, str], tuple[int, float]] = {}
        self._nearest: tuple[float, Binding] | None = None

    def note(self, problem: Problem, plan: Plan) -> Binding | None:
        """Count the plan whose first input is used, and return the limit that it came up to."""
        if problem.causes is None:
            return None
        model = self._model
        distances = 1 - model.constraints(plan.states[1:], problem.parameters, problem.contexts[1:])
        ignored = problem.early_ends(model) & (distances < 0) if self._has_ends else None
        # Without an end, nothing follows a tail's last state, which so may come to lie anywhere.
        if model.endless and problem.tail and distances[-1].min() >= 0:
            ignored = np.zeros(distances.shape, bool) if ignored is None else ignored
            ignored[-1] = True
        stage, row, gap, is_touched = _nearest_limit(distances, problem.margins, ignored, _TOUCHES)
        if not is_touched and self._nearest and gap >= self._nearest[0]:
            return None
        cause = CAUSES[problem.causes[stage, row]]
        if stage >= problem.fine:
            cause = HORIZON
        kept = float(distances[: problem.fine, row].min())
        if not math.isfinite(kept):
            kept = float(np.nan_to_num(kept))
        if stage < problem.fine and kept >= 0:
            kept = float(distances[stage, row])
        kept *= model.constraint_scales[row]
        if is_touched:
            steps, total = self._reached.get((row, cause), (0, 0.0))
            self._reached[row, cause] = steps + 1, total + kept
            return Binding(model.constraint_names[row], cause, kept, 1)
        self._nearest = gap, Binding(model.constraint_names[row], cause, kept, 0)
        return None

    def foremost(self) -> tuple[Binding, ...]:
        """Return those that were reached at the most steps, or else the nearest."""
        if not self._reached:
            return (self._nearest[1],) if self._nearest else ()
        ranked = sorted(self._reached.items(), key=lambda item: -item[1][0])[:_MOST_KEPT]
        names = self._model.constraint_names
        return tuple(
            Binding(names[row], cause, total / steps, steps)
            for (row, cause), (steps, total) in ranked
        )


@twin("nearest_limit")
def _nearest_limit(
    distances: Array, margins: Array, ignored: Mask | None, touches: float
) -> tuple[int, int, float, bool]:
    """Find the first margin that a plan touches, or else the nearest.

    Returns:
        Its stage, its constraint, the gap to it, and whether it is touched.
    """
    gaps = np.nan_to_num(distances - margins)
    if ignored is not None:
        gaps[ignored] = np.inf
    touched = (gaps <= touches * margins).any(axis=1)
    stage = int(touched.argmax() if touched.any() else gaps.min(axis=1).argmin())
    row = int(gaps[stage].argmin())
    return stage, row, float(gaps[stage, row]), bool(touched.any())
